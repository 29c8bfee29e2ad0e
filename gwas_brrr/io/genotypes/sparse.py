"""Sparse genotypes: each variant as a list of its carriers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gwas_brrr.arrays import Bools, Floats32, Ints, Sparse

SampleColumns = NDArray[np.int32]  # each file sample's column in the study; -1 if it has none
# Where a variant's mean count times its share of missing calls is below this, taking those calls
# for 0 in place of the mean moves a z-score by about a thousandth at most. They need no listing.
NEGLIGIBLE_MISSING = 1e-6
_GUESS_SAMPLES = 64  # to guess the rarer allele; a judgement, as a wrong guess only costs time


class Carriers(NamedTuple):
    """The samples that carry the listed allele or lack a call, variant after variant.

    A reader lists whichever allele is cheaper for it, which is nearly always the rarer one.
    """

    lengths: Ints  # (variants,)
    samples: NDArray[np.int32]  # columns of the study
    counts: Floats32  # NaN for a missing call
    lists_other: Bools  # (variants,): whether the listed allele is ``other_allele``
    n_missing: Ints  # (variants,), listed or not

    @classmethod
    def of_counts(cls, counts: Floats32, columns: NDArray[np.int32]) -> "Carriers":
        """List the carriers in effect-allele dosages, (variants, columns), overwriting those."""
        subsample = counts[:, :: 1 + counts.shape[1] // _GUESS_SAMPLES]
        lists_other = np.asarray((subsample > 1).sum(axis=1) > (subsample < 1).sum(axis=1))
        counts[lists_other] = 2 - counts[lists_other]
        variants, samples = np.divmod(np.flatnonzero(counts != 0), counts.shape[1])
        return cls.of_entries(variants, columns[samples], counts[variants, samples], lists_other)

    @classmethod
    def of_entries(
        cls, variants: Ints, samples: NDArray[np.int32], counts: Floats32, lists_other: Bools
    ) -> "Carriers":
        """Collect entries, given each one's variant number in ascending order."""
        lengths = np.bincount(variants, minlength=len(lists_other))
        n_missing = np.bincount(variants[np.isnan(counts)], minlength=len(lists_other))
        return cls(lengths, samples, counts, lists_other, n_missing)

    @classmethod
    def joined(cls, parts: Sequence[Sequence[NDArray[Any]]]) -> "Carriers":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def matrix(self, n_samples: int) -> Sparse:
        """Return the counts as a sparse (variants, samples) matrix."""
        starts = np.append(0, np.cumsum(self.lengths))
        starts = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)
        return csr_array((self.counts, self.samples, starts), (len(self.lengths), n_samples))


def in_blocks(variants: Ints, per_variant: int, most: int) -> list[Ints]:
    """Split into blocks (at least one) of up to ``most`` calls or bytes, or one variant."""
    size = max(most // per_variant, 1)
    return [variants[start : start + size] for start in range(0, max(len(variants), 1), size)]
