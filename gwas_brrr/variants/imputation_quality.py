"""Filter variants by imputation quality (``--min-info``), as a file states it or as MaCH's r²."""

import logging
from dataclasses import dataclass

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.variants.chromosomes import haploid_variants

log = logging.getLogger(__name__)

POORLY_IMPUTED = "poorly imputed (--min-info)"
_SLACK = 1e-6  # A score exactly on the threshold passes, though it is held in single precision.
_FEWEST_SAMPLES = 50  # With fewer, MaCH's r² has a standard error above 0.14.
_PROBED_VARIANTS = 200  # A judgement: ample to tell whether a file holds dosages.


@dataclass(frozen=True)
class InfoFilter:
    least: float
    stated: Floats32  # by row of the genotype file; NaN where it gives no score
    spread: Floats32  # by row: the variance of true genotypes, over that of diploids
    is_measurable: bool  # whether there are enough samples to compute a score

    @classmethod
    def of(cls, genotypes: Genotypes, samples: Ints, least: float) -> "InfoFilter":
        stated, spread = genotypes.stated_info(), _spread(genotypes, samples)
        return cls(least, stated, spread, len(samples) >= _FEWEST_SAMPLES)

    def fails(self, variants: Ints, means: Floats, variances: Floats, is_dosage: Bools) -> Bools:
        """Judge variants by the file's score, or else by the variance of their dosages.

        MaCH's r² is that variance over the one expected of true genotypes. Of hard calls it
        would measure only the departure from Hardy-Weinberg proportions, so they pass.
        """
        expected = means * (1 - means / 2) * self.spread[variants]
        is_measured = is_dosage & (expected > 0) & self.is_measurable
        measured = np.divide(variances, expected, out=np.ones(len(means)), where=is_measured)
        stated = self.stated[variants]
        return np.asarray(np.where(np.isnan(stated), measured, stated) < self.least - _SLACK)

    def fails_among(self, genotypes: Genotypes, variants: Ints, samples: Ints) -> Bools:
        """Read these variants and judge them, whether or not they vary."""
        counts = genotypes.read(variants, samples)
        n_called = np.maximum(np.isfinite(counts).sum(axis=1), 1)
        means, squares = (np.nansum(counts**n, axis=1, dtype=float) / n_called for n in (1, 2))
        return self.fails(variants, means, squares - means**2, has_dosages(counts))

    def log_basis(self, genotypes: Genotypes, samples: Ints) -> None:
        """Say where the scores come from, and warn if there are none."""
        unstated = np.flatnonzero(np.isnan(self.stated))
        probed = unstated[:: 1 + len(unstated) // _PROBED_VARIANTS, None]
        is_computed = self.is_measurable and any(
            has_dosages(genotypes.read(row, samples))[0] for row in probed
        )
        bases = []
        if n_stated := len(self.stated) - len(unstated):
            bases.append(f"the score that {genotypes.source} gives {n_stated:,} variants")
        if is_computed:
            bases.append(
                f"MaCH's r2 in these samples for the dosages of {len(unstated):,} variants"
            )
        if bases:
            log.info("--min-info goes by %s.", ", and ".join(bases))
        else:
            lack = "hard calls" if self.is_measurable else "too few samples to compute one"
            log.warning(
                "--min-info drops nothing, as %s has no imputation score, and %s. List the "
                "well-imputed variants in --extract instead.",
                *(genotypes.source, lack),
            )


def has_dosages(counts: Floats32) -> Bools:
    """Whether each row of (variants, samples) has a value that is no whole number."""
    return np.array([(np.abs(row - np.rint(row)) > 0).any() for row in counts], dtype=bool)


def _spread(genotypes: Genotypes, samples: Ints) -> Floats32:
    """Allow for haploids, whose 0 or 2 varies twice as much: males on X, and all on Y and MT."""
    is_x, is_haploid = haploid_variants(genotypes)
    return np.asarray(1 + is_x * genotypes.males()[samples].mean() + is_haploid, dtype=np.float32)
