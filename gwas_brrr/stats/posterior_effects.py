"""The effects that the latent-noise model fits to a region."""

from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats, Singles
from gwas_brrr.stats.directions import Directions
from gwas_brrr.stats.null_model import NullModel


class PosteriorEffects(NamedTuple):
    on_factors: Floats  # (P, S) per allele
    snp_shares: Floats  # (P,) of the fitted variance; they sum to 1, and LD can make one negative
    factor_shares: Floats  # (S,) of the same
    variance_explained: Floats  # (K,) of each trait


def posterior_effects(
    x: Singles, directions: Directions, factor_scores: Singles, null: NullModel
) -> PosteriorEffects:
    """The posterior mean of the SNPs' effects on the factors, and how the fit is shared out.

    Factor h has the ridge estimate (information_h X'X + I / scale)^-1 X' f_h, where f_h is its
    score and scale is the prior variance of an effect. ``x`` is X', (P, n), and ``factor_scores``
    is (n, S).
    """
    scale = null.genotype_scale(directions.eigenvalues, directions.dofs)
    shrinkage = 1 / (1 + scale * np.outer(directions.eigenvalues, null.information))
    on_factors = scale * directions.to_snps(x, shrinkage * (directions.vectors @ factor_scores))
    fitted = x.T @ on_factors.astype(np.float32)
    covariances = (x @ fitted).astype(np.float64)
    fitted_gram = on_factors.T @ covariances
    by_snp = np.sum((on_factors @ null.shares) * covariances, axis=1)
    by_factor = np.sum(fitted_gram * null.shares, axis=1)
    total = by_snp.sum() or 1.0
    explained = np.sum((fitted_gram @ null.loadings) * null.loadings, axis=0) / null.dof
    return PosteriorEffects(on_factors, by_snp / total, by_factor / total, explained)
