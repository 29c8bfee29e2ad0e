"""The largest inputs that are accepted. ``docs/inputs.md`` lists them for users."""

from typing import Final

TABLE_COLUMNS: Final = 100_000
TRAITS: Final = 5_000
WIDE_TRAITS: Final = 60_000  # where they outnumber the samples, and no K x K matrix is needed
COVARIATE_LEVELS: Final = 1_000
LINE_CHARACTERS: Final = 16 * 2**20
TEXT_BYTES: Final = 8 * 2**30  # after decompression
REGION_SNPS: Final = 50_000
REGION_CALLS: Final = 2 * 10**9  # SNPs x samples; four bytes each in memory
FIT_CALLS: Final = 5 * 10**8  # SNPs x samples, for all methods but the mixture
AUTO_BYTES: Final = 4 * 10**9  # Beyond this, auto leaves out those methods, which would take hours.
MIXTURE_TRAITS: Final = 1_000  # Each sweep decomposes their covariance.
MEASURED_TRAITS: Final = 1_000  # of a model that predict --measured can use
KINSHIP_SAMPLES: Final = 20_000
FAMILY_SAMPLES: Final = 3_000  # in one family of a sparse kinship
POWER_REGIONS: Final = 500
