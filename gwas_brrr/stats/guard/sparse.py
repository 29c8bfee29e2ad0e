"""The guard for genotypes that are lists of carriers, at a cost that follows the carriers."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from gwas_brrr.arrays import Floats, Floats32, Ints, Sparse
from gwas_brrr.stats.guard.margins import Margin, thinned
from gwas_brrr.stats.guard.shrinkage import Guard, SampleTraits

_CARRIERS = 4096


class CarrierGuard(Guard):
    """Reads the genotypes at the carriers, and at samples that stand for everyone else."""

    def __init__(
        self, columns: Sparse, traits: SampleTraits, weights: Floats | None = None
    ) -> None:
        """For the ``columns``, (P, N); or with ``weights``, (P,), for their one weighted sum."""
        self._columns, self.traits, self._weights = columns, traits, weights

    @cached_property
    def genotypes(self) -> Sparse:  # type: ignore[override]
        if self._weights is None:
            return self._columns
        return csr_array(self._weights[None].astype(np.float32)) @ self._columns

    def margin(self, snps: Ints) -> Margin:
        return self._margin.select(snps)

    def summed(self, weights: Floats) -> "CarrierGuard":
        return CarrierGuard(self.genotypes, self.traits, weights)

    @cached_property
    def _margin(self) -> Margin:
        x, basis = self.genotypes, self.traits.basis
        samples, counts = self._samples()
        rows: Floats32 = x[:, samples].toarray()
        rows -= (x @ basis) @ basis[samples].T
        return Margin.of(rows, counts)

    def _samples(self) -> tuple[Ints, Floats]:
        """Carriers of the rarest alleles stand for themselves."""
        x, (others, counts) = self.genotypes, self.traits.by_covariates
        if len(others) == x.shape[1]:
            return others, counts
        squares, lengths = x.data * x.data, np.diff(x.indptr)
        shares = squares / np.repeat(np.add.reduceat(squares, x.indptr[:-1]), lengths)
        carriers, owners = np.unique(x.indices, return_inverse=True)
        chosen, stood_for = thinned(np.bincount(owners, shares).astype(float), _CARRIERS)
        is_other = ~np.isin(others, carriers, assume_unique=True)
        others, counts = others[is_other], counts[is_other]
        counts = counts * ((x.shape[1] - len(carriers)) / max(counts.sum(), 1))
        return np.append(carriers[chosen], others), np.append(stood_for, counts)
