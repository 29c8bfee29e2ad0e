"""The guard for lists of carriers, at a cost that does not grow with the other samples."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gwas_brrr.arrays import Floats, Floats32, Ints, Sparse
from gwas_brrr.stats.guard.margins import Margin, thinned
from gwas_brrr.stats.guard.shrinkage import FamilyTraits, Guard, SampleTraits
from gwas_brrr.stats.guard.sums import add_product, scatter_rows
from gwas_brrr.stats.products import sparse_times

_CARRIERS = 4096  # The most that are read. A judgement: time against accuracy.


class _Reading(NamedTuple):
    """The M samples that a guard reads."""

    places: Ints  # each entry's sample among them, or -1
    counts: Floats  # (M,): the number of samples that each stands for
    basis_rows: Floats32  # (C, M): their covariates


def _times(columns: Sparse, to_rows: Sparse) -> Sparse:
    product = csr_array(columns @ to_rows.T)
    product.sort_indices()
    return product


class CarrierGuard(Guard):
    """A guard that reads the carriers, and samples that stand for the rest."""

    def __init__(self, columns: Callable[[], Sparse], traits: SampleTraits) -> None:
        """Take a function that makes the columns, (P, N), as most guards are never needed."""
        self._columns, self.traits = columns, traits

    @cached_property
    def genotypes(self) -> Sparse:  # type: ignore[override]
        return self._columns()

    def margin(self, snps: Ints) -> Margin:
        x, (places, counts, basis_rows) = self.genotypes, self._reading
        rows = scatter_rows(snps, x.indptr.astype(np.int64), places, x.data, len(counts))
        add_product(rows, -self._on_covariates[snps], basis_rows)
        return Margin.of(rows, counts)

    def burden(self) -> "CarrierGuard":
        return CarrierGuard(self._sum, self.traits)

    def column(self, snp: int) -> "CarrierGuard":
        return CarrierGuard(partial(self._row, snp), self.traits)

    def _rotated(self, traits: FamilyTraits) -> "CarrierGuard":
        return CarrierGuard(partial(_times, self.genotypes, traits.to_rows), traits)

    def _sum(self) -> Sparse:
        return csr_array(np.ones((1, self.genotypes.shape[0]), dtype=np.float32)) @ self.genotypes

    def _row(self, snp: int) -> Sparse:
        x = self.genotypes
        ends = x.indptr[snp : snp + 2]
        entries = slice(*ends)
        return csr_array((x.data[entries], x.indices[entries], ends - ends[0]), (1, x.shape[1]))

    @cached_property
    def _on_covariates(self) -> Floats32:
        return sparse_times(self.genotypes, self.traits.basis)

    @cached_property
    def _reading(self) -> _Reading:
        """Choose the samples to read; carriers of the rarest alleles stand for themselves."""
        x, (others, counts) = self.genotypes, self.traits.by_covariates
        if len(others) == x.shape[1]:
            return _Reading(x.indices.astype(np.int64), counts, self.traits.basis_rows)
        squares, lengths = x.data * x.data, np.diff(x.indptr)
        shares = squares / np.repeat(np.add.reduceat(squares, x.indptr[:-1]), lengths)
        is_carrier = np.zeros(x.shape[1], dtype=bool)
        is_carrier[x.indices] = True
        carriers, numbers = np.flatnonzero(is_carrier), np.empty(x.shape[1], dtype=np.int32)
        numbers[carriers] = np.arange(len(carriers))
        owners = numbers[x.indices]
        chosen, stood_for = thinned(np.bincount(owners, shares).astype(float), _CARRIERS)
        places = np.full(len(carriers), -1)
        places[chosen] = np.arange(len(chosen))
        is_other = ~is_carrier[others]
        others, counts = others[is_other], counts[is_other]
        counts = counts * ((x.shape[1] - len(carriers)) / max(counts.sum(), 1))
        basis_rows = self.traits.basis_rows.take(np.append(carriers[chosen], others), axis=1)
        return _Reading(places[owners], np.append(stood_for, counts), basis_rows)
