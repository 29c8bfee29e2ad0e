"""The effects that the latent-noise model fits to a region."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.stats.null_model import NullModel
from gwas_brrr.stats.region import RegionStatistics


class PosteriorEffects(NamedTuple):
    on_factors: Floats  # (P, S) per allele
    snp_shares: Floats  # (P,) of the fitted variance; they sum to 1, and LD can make one negative
    factor_shares: Floats  # (S,) of the same
    variance_explained: Floats  # (K,) of each trait

    def per_allele(self, weights: Floats) -> "PosteriorEffects":
        """For SNPs whose counts were multiplied by ``weights``, (P,)."""
        return self._replace(on_factors=self.on_factors * weights[:, None])


def posterior_effects(
    region: RegionStatistics, times_gram: Callable[[Floats], Floats], null: NullModel
) -> PosteriorEffects:
    """The posterior mean of the SNPs' effects on the factors, and how the fit is shared out.

    Factor h has the ridge estimate (information_h X'X + I / scale)^-1 X' f_h, where f_h is its
    score and scale is the prior variance of an effect. ``times_gram`` takes B, (P, S), to X'X B.
    """
    scale = null.genotype_scale(region.eigenvalues, region.dofs)
    shrinkage = 1 / (1 + scale * np.outer(region.eigenvalues, null.information))
    on_factors = scale * region.to_snps(shrinkage * (region.projected @ null.to_factors))
    covariances = times_gram(on_factors)
    fitted_gram = on_factors.T @ covariances
    by_snp = np.sum((on_factors @ null.shares) * covariances, axis=1)
    by_factor = np.sum(fitted_gram * null.shares, axis=1)
    total = by_snp.sum() or 1.0
    explained = np.sum((fitted_gram @ null.loadings) * null.loadings, axis=0) / null.dof
    return PosteriorEffects(on_factors, by_snp / total, by_factor / total, explained)
