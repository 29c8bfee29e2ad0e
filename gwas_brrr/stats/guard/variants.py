"""Guard the tests of many single variants, each on its own."""

from functools import cached_property

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.stats.guard.margins import Margin
from gwas_brrr.stats.guard.shrinkage import FAMILIES_BELOW, Guard, edgeworth_terms, is_off


class VariantGuard(Guard):
    """The guard of a few variants that all need it, so their residuals are made once."""

    def margin(self, snps: Ints) -> Margin:
        return self._margin.select(snps)

    @cached_property
    def _margin(self) -> Margin:
        return Margin.of(self.residuals(np.arange(self.genotypes.shape[0])))

    def off_pairs(self, snps: Ints, z: Floats, trait_shapes: Floats, p: Floats) -> Bools:
        """Whether the guard may change each of these SNPs' tests with each trait, (k, K).

        ``trait_shapes``, (2, K), are the traits' skewness and excess kurtosis. They are the same
        for every SNP, so nearly all pairs are cleared without reading the traits again.
        """
        x_skew, x_kurtosis = self.margin(snps).standardise()
        x_shapes = x_skew[:, None], np.maximum(x_kurtosis, 0)[:, None]
        skew, kurtosis = edgeworth_terms(x_shapes, (trait_shapes[0], trait_shapes[1]), z, self.dof)
        has_families = (p < FAMILIES_BELOW) & (self.traits.relatives is not None)
        return is_off(skew**2 / 2, kurtosis, p[:, None], z.shape[1]) | has_families[:, None]
