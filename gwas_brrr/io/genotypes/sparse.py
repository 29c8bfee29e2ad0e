"""Genotypes as lists of the samples that differ from the rest."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gwas_brrr.arrays import Bools, Floats32, Ints, Sparse

SampleColumns = NDArray[
    np.int32
]  # for each sample of a file, its column in the study; -1 if it has none
# Where a variant's mean count times its share of missing calls is below this, taking those calls
# for 0 in place of the mean moves a z-score by about a thousandth at most. They need no listing.
NEGLIGIBLE = 1e-6


class Carriers(NamedTuple):
    """For some variants in turn, the samples that have the listed allele or lack a call.

    A reader lists whichever allele is cheaper for it, which is nearly always the rarer one.
    """

    lengths: Ints  # (variants,)
    samples: NDArray[np.int32]  # columns of the study
    counts: Floats32  # NaN for a missing call
    lists_other: Bools  # (variants,): whether the listed allele is ``other_allele``
    n_missing: Ints  # (variants,), listed or not

    @classmethod
    def of_counts(cls, counts: Floats32, columns: NDArray[np.int32]) -> "Carriers":
        """From the effect allele's counts, (variants, columns), which are overwritten."""
        some = counts[:, :: 1 + counts.shape[1] // 64]
        lists_other = np.asarray((some > 1).sum(axis=1) > (some < 1).sum(axis=1))
        counts[lists_other] = 2 - counts[lists_other]
        variants, samples = np.divmod(np.flatnonzero(counts != 0), counts.shape[1])
        return cls.of_entries(variants, columns[samples], counts[variants, samples], lists_other)

    @classmethod
    def of_entries(
        cls, variants: Ints, samples: NDArray[np.int32], counts: Floats32, lists_other: Bools
    ) -> "Carriers":
        """``variants`` numbers each entry's variant, and ascends."""
        lengths, n_missing = (
            np.bincount(own, minlength=len(lists_other))
            for own in (variants, variants[np.isnan(counts)])
        )
        return cls(lengths, samples, counts, lists_other, n_missing)

    @classmethod
    def joined(cls, parts: Sequence[Sequence[NDArray[Any]]]) -> "Carriers":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def matrix(self, n_samples: int) -> Sparse:
        """(variants, samples)."""
        starts = np.append(0, np.cumsum(self.lengths))
        starts = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)
        return csr_array((self.counts, self.samples, starts), (len(self.lengths), n_samples))


def in_blocks(variants: Ints, per_variant: int, most: int) -> list[Ints]:
    """Blocks of at most ``most`` calls or bytes, unless one variant is larger; at least one."""
    size = max(most // per_variant, 1)
    return [variants[start : start + size] for start in range(0, max(len(variants), 1), size)]
