"""The interface that every source of genotypes offers."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike, NDArray

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.io.genotypes.calls import Calls
from gwas_brrr.io.genotypes.handles import Handles
from gwas_brrr.io.genotypes.sparse import Carriers, SampleColumns, in_blocks
from gwas_brrr.io.variant_table import VariantTable

MALE, FEMALE = 1, 2
_BLOCK_CALLS = 2**21  # 8 MB of counts
_FREQUENCY_SAMPLES = 5000  # give a frequency to within 0.005
_PROBED_VARIANTS, _PROBED_SAMPLES = 200, 2000  # ample to tell a haploid chromosome from a diploid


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

    @abstractmethod
    def read(self, variants: Ints, samples: Ints) -> Floats32:
        """A new (variants, samples) array for these row numbers. Safe to call from threads."""

    def read_compact(self, variants: Ints, samples: Ints) -> Calls | Floats32:
        """The same, but as bits if all are hard calls."""
        counts = self.read(variants, samples)
        return Calls.of_counts(counts) or counts

    def read_carriers(self, variants: Ints, places: SampleColumns) -> Carriers:
        """The same as lists. A format that can do so without a row for each sample has its own."""
        samples = np.flatnonzero(places >= 0)
        blocks = in_blocks(variants, len(samples), _BLOCK_CALLS)
        return Carriers.joined(
            [Carriers.of_counts(self.read(block, samples), places[samples]) for block in blocks]
        )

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
        return float(one.sum() / expected) if expected >= 5 and (none * two).any() else np.nan

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.samples), len(self.variants)

    @cached_property
    def _handles(self) -> Handles:
        """For a reader that keeps files open."""
        return Handles(self)

    def __getstate__(self) -> dict[str, Any]:
        """A cluster worker opens the files itself, from whatever folder it runs in."""
        state = {name: value for name, value in vars(self).items() if name != "_handles"}
        return state | {"paths": tuple(path.resolve() for path in self.paths)}

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        n_samples, n_variants = self.shape
        return np.asarray(self.read(np.arange(n_variants), np.arange(n_samples)).T, dtype=dtype)

    def __repr__(self) -> str:
        return f"<Genotypes: {self.shape[0]:,} samples x {self.shape[1]:,} variants>"
