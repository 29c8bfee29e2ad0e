"""The interface that every source of genotypes offers."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike, NDArray

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints
from gwas_brrr.io.genotypes.calls import Calls
from gwas_brrr.io.genotypes.handles import Handles
from gwas_brrr.io.genotypes.sparse import Carriers, SampleColumns, in_blocks
from gwas_brrr.io.variant_table import VariantTable

MALE = 1
FEMALE = 2
INFO_KEYS = ("R2", "DR2", "INFO")  # imputation quality, as Minimac, Beagle and IMPUTE call it
_BLOCK_CALLS = 2**21  # 8 MB of counts
_FREQUENCY_SAMPLES = 5000  # give a frequency to within 0.005
_PROBED_VARIANTS = 200  # A judgement: ample to tell a haploid chromosome from a diploid one.
_PROBED_SAMPLES = 2000  # A judgement: ample for the same purpose.
_MIN_HETEROZYGOTES = 5  # expected ones; the usual least count for comparing with an expectation


class Genotypes(VariantTable, ABC):
    """Allele counts that stay on disk until they are asked for.

    ``numpy.asarray(genotypes)`` reads all of them, as samples by variants with NaN where missing.

    Attributes, beside those of ``VariantTable``:
        samples: one row per sample in file order; text columns ``fid`` and ``iid``, and ``sid``
            where a .psam file needs it to tell samples apart.
        sexes: 1 for male, 2 for female and 0 for unknown, if the source says.
    """

    samples: pd.DataFrame
    sexes: NDArray[np.int8] | None = None
    has_half_calls = False
    has_uncalled_haploids = False  # with a dosage, at a variant where no haploid has a call

    @abstractmethod
    def read(self, variants: Ints, samples: Ints) -> Floats32:
        """Read these rows' dosages into a new (variants, samples) array. Thread-safe."""

    def read_seen(self, variants: Ints, samples: Ints) -> Floats32:
        """Read as ``read`` does, but complete a half call such as ./1 with the major allele."""
        return self.read(variants, samples)

    def read_compact(self, variants: Ints, samples: Ints) -> Calls | Floats32:
        """Read genotypes as packed bits if all are hard calls, and otherwise as dosages."""
        counts = self.read(variants, samples)
        return Calls.of_counts(counts) or counts

    def read_carriers(self, variants: Ints, places: SampleColumns) -> Carriers:
        """Read genotypes as lists of carriers. Formats with a sparse path override this."""
        samples = np.flatnonzero(places >= 0)
        blocks = in_blocks(variants, len(samples), _BLOCK_CALLS)
        return Carriers.joined(
            [Carriers.of_counts(self.read_seen(part, samples), places[samples]) for part in blocks]
        )

    def stated_info(self) -> Floats32:
        """Return each variant's imputation quality as the file gives it; NaN where it does not."""
        return np.full(len(self.variants), np.nan, dtype=np.float32)

    def males(self) -> Bools:
        """Flag the samples that are known to be male, and so haploid on X."""
        return np.zeros(len(self.samples), bool) if self.sexes is None else self.sexes == MALE

    def allele_frequencies(self, rows: Ints, samples: Ints | None) -> tuple[Floats, Floats]:
        samples = np.arange(len(self.samples)) if samples is None else samples
        counts = self.read(rows, samples[:: 1 + len(samples) // _FREQUENCY_SAMPLES])
        n_called = np.isfinite(counts).sum(axis=1)
        return np.nansum(counts, axis=1) / np.where(n_called, 2 * n_called, np.nan), n_called

    def heterozygosity(self, rows: Ints, sex: int | None = None) -> float:
        samples = np.flatnonzero(self.sexes == sex) if sex else np.arange(len(self.samples))
        if not len(samples):
            return np.nan
        rows = rows[:: 1 + len(rows) // _PROBED_VARIANTS]
        calls = np.rint(self.read(rows, samples[:: 1 + len(samples) // _PROBED_SAMPLES]))
        none, one, two = (np.count_nonzero(calls == count, axis=1) for count in range(3))
        expected = np.sum(
            (2 * none + one) * (2 * two + one) / np.maximum(2 * (none + one + two), 1)
        )
        # Some files count one copy as 0 or 1, which looks heterozygous but never shows both ends.
        is_informative = expected >= _MIN_HETEROZYGOTES and (none * two).any()
        return float(one.sum() / expected) if is_informative else np.nan

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.samples), len(self.variants)

    @cached_property
    def _handles(self) -> Handles:
        """The files that the reader keeps open."""
        return Handles(self)

    def __getstate__(self) -> dict[str, Any]:
        """Drop open files and resolve paths, so that a cluster worker can open them itself."""
        state = {name: value for name, value in vars(self).items() if name != "_handles"}
        return state | {"paths": tuple(path.resolve() for path in self.paths)}

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        n_samples, n_variants = self.shape
        return np.asarray(self.read(np.arange(n_variants), np.arange(n_samples)).T, dtype=dtype)

    def __repr__(self) -> str:
        return f"<Genotypes: {self.shape[0]:,} samples x {self.shape[1]:,} variants>"
