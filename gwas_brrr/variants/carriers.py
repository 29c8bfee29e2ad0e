"""Blocks of genotypes as lists of carriers of the minor allele, after the filters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints, Sparse
from gwas_brrr.io.genotypes.sparse import NEGLIGIBLE_MISSING, SampleColumns
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.variants.dosages import DosageReader

_CARRIED = 0.5  # the least dosage that rounds to a copy, and so makes a carrier


@dataclass(frozen=True)
class CarrierBlock:
    """The V variants of a block that passed the filters."""

    counts: Sparse  # (V, N): copies of the minor allele; NaN for a missing call that matters
    variants: Ints  # rows of the genotype file
    frequencies: Floats  # of the minor allele
    copies: Floats
    is_minor_other: Bools  # whether the minor allele is ``other_allele``
    dropped: dict[str, int]  # reason -> number of variants

    @cached_property
    def imputed(self) -> Sparse:
        """The counts, with the mean where a call is missing."""
        return self._with_missing_as(np.repeat(2 * self.frequencies, np.diff(self.counts.indptr)))

    @cached_property
    def called(self) -> Sparse:
        """The counts, without the missing calls."""
        called = self._with_missing_as(0.0).copy()
        called.eliminate_zeros()
        return called

    @cached_property
    def carrier_counts(self) -> Ints:
        """Each variant's number of carriers."""
        before = np.append(0, np.cumsum(self.counts.data >= _CARRIED))
        return np.asarray(np.diff(before[self.counts.indptr]))

    def n_carriers(self, members: Ints) -> int:
        if len(members) == 1:
            return int(self.carrier_counts[members[0]])
        return int(np.count_nonzero(self._is_carrier(members)))

    def carriers(self, members: Ints) -> Ints:
        """List the carriers of any of these variants, given by their number in the block."""
        return np.flatnonzero(self._is_carrier(members))

    def _is_carrier(self, members: Ints) -> Bools:
        counts = self.counts
        is_carrier = np.zeros(counts.shape[1], dtype=bool)
        _mark_carriers(
            members, counts.indptr.astype(np.int64), counts.indices, counts.data, is_carrier
        )
        return is_carrier

    def _with_missing_as(self, values: Floats | float) -> Sparse:
        counts = self.counts
        filled = np.where(np.isnan(counts.data), values, counts.data).astype(np.float32)
        return csr_array((filled, counts.indices, counts.indptr), counts.shape)


@dataclass(frozen=True)
class CarrierReader:
    """A reader of carriers, with the samples and the filters of ``dosages``."""

    dosages: DosageReader

    @cached_property
    def _places(self) -> SampleColumns:
        places = np.full(len(self.dosages.genotypes.samples), -1, dtype=np.int32)
        places[self.dosages.samples] = np.arange(len(self.dosages.samples))
        return places

    def read(self, variants: Ints) -> CarrierBlock:
        n_samples = len(self.dosages.samples)
        listed = self.dosages.genotypes.read_carriers(variants, self._places)
        copies, squares, fractions = _tally(listed.lengths, listed.counts)
        n_called, missing = n_samples - listed.n_missing, listed.n_missing / n_samples
        means = copies / np.maximum(n_called, 1)
        centred = squares - copies * means
        kept, dropped = self.dosages.passing(variants, means, missing, centred, fractions > 0)
        is_negligible = np.repeat(means * missing < NEGLIGIBLE_MISSING, listed.lengths)
        listed.counts[is_negligible & np.isnan(listed.counts)] = 0
        counts = listed.matrix(n_samples)
        counts.eliminate_zeros()
        counts.sort_indices()  # so that sums are the same from every format
        counts = counts[kept] if dropped else counts
        is_major = means[kept] > 1
        if is_major.any():
            flipped = [csr_array(2 - counts[[row]].toarray()) for row in np.flatnonzero(is_major)]
            order = np.argsort(np.argsort(is_major, kind="stable"))
            counts = csr_array(vstack([counts[~is_major], *flipped]))[order]
        return CarrierBlock(
            counts,
            variants[kept],
            np.minimum(means, 2 - means)[kept] / 2,
            np.minimum(copies, 2 * n_called - copies)[kept],
            listed.lists_other[kept] ^ is_major,
            dropped,
        )


@kernel
def _tally(lengths: Ints, counts: Floats32) -> Floats:
    """Sum each variant's called counts, their squares and their fractional parts, (3, V)."""
    sums, start = np.empty((3, len(lengths))), 0
    for variant in range(len(lengths)):
        copies = squares = fractions = 0.0
        for entry in range(start, start + lengths[variant]):
            count = np.float64(counts[entry]) if counts[entry] == counts[entry] else 0.0
            copies, squares = copies + count, squares + count * count
            fractions += abs(count - np.rint(count))
        sums[0, variant], sums[1, variant], sums[2, variant] = copies, squares, fractions
        start += lengths[variant]
    return sums


@kernel
def _mark_carriers(
    members: Ints, starts: Ints, samples: Ints, counts: Floats32, is_carrier: Bools
) -> None:
    for variant in members:
        for entry in range(starts[variant], starts[variant + 1]):
            is_carrier[samples[entry]] |= counts[entry] >= _CARRIED
