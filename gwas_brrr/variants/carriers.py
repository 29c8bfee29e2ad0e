"""Blocks of genotypes as lists of carriers of the minor allele, after the filters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from gwas_brrr.arrays import Bools, Floats, Ints, Sparse
from gwas_brrr.io.genotypes.sparse import NEGLIGIBLE_MISSING, SampleColumns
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
        is_one = len(members) == 1
        return int(self.carrier_counts[members[0]]) if is_one else len(self.carriers(members))

    def carriers(self, members: Ints) -> Ints:
        """List the carriers of any of these variants, given by their number in the block."""
        counts, is_member = self.counts, np.zeros(len(self.variants), dtype=bool)
        is_member[members] = True
        is_carrier = np.zeros(counts.shape[1], dtype=bool)
        entries = np.repeat(is_member, np.diff(counts.indptr)) & (counts.data >= _CARRIED)
        is_carrier[counts.indices[entries]] = True
        return np.flatnonzero(is_carrier)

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
        owners = np.repeat(np.arange(len(variants)), listed.lengths)
        is_missing = np.isnan(listed.counts)
        values = np.where(is_missing, 0.0, listed.counts).astype(float)
        copies, squares = (np.bincount(owners, part, len(variants)) for part in (values, values**2))
        n_called, missing = n_samples - listed.n_missing, listed.n_missing / n_samples
        means = copies / np.maximum(n_called, 1)
        is_dosage = np.bincount(owners[values != np.rint(values)], minlength=len(variants)) > 0
        centred = squares - copies * means
        kept, dropped = self.dosages.passing(variants, means, missing, centred, is_dosage)
        listed.counts[is_missing & (means * missing < NEGLIGIBLE_MISSING)[owners]] = 0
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
