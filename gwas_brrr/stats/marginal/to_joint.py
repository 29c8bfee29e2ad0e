"""Derive a SNP's joint effects from several SNPs' marginal ones and their LD."""

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.stats.effects import WHOLE, SnpEffects, pseudo_inverse, t_test


def joint_from_marginal(
    alone: SnpEffects, correlations: Floats, ld_noise: float, shared: Floats | None = None
) -> SnpEffects:
    """Estimate the first SNP's effects given the rest, from their marginal ones, (L, K), and LD.

    A SNP acts also in the samples that lack it, so unlike in GCTA-COJO, the sample sizes change
    only the error. ``shared``, (K, L, L), counts each pair's common samples; by default, all of
    the one with fewer. A panel's correlations err with the variance ``ld_noise``.
    """
    is_known = ~np.isnan(alone.betas).T  # (K, L)
    counts = alone.counts.T * is_known
    n, t = np.maximum(counts - 1, 1), np.nan_to_num(alone.betas / alone.errors).T
    lengths = np.sqrt(np.maximum(n - 1, 1) + t**2)
    r, ld = t / lengths, correlations * (is_known[:, None] & is_known[:, :, None])
    inverse, rank = pseudo_inverse(ld, np.ones(len(correlations)))
    slopes, first, dofs = (
        np.einsum("kij,kj->ki", inverse, r),
        inverse[:, 0],
        counts[:, 0] - 1 - rank,
    )
    explained = np.clip(np.sum(slopes * r, axis=1), 0, 1 - 1e-12)

    if shared is None:
        shared = np.minimum(counts[:, None], counts[:, :, None])
    noise = ld * np.maximum(shared - 1, 0) / (n[:, None] * n[:, :, None])
    most = n.max(axis=1, keepdims=True)
    variances = np.maximum(np.einsum("ki,kij,kj->k", first, noise, first), first[:, 0] / most[:, 0])
    variances *= (1 - explained) * n[:, 0] / np.maximum(dofs, 1)
    # LD errs in the panel, and in the samples of a SNP that has fewer than the rest.
    by_others = np.einsum("ki,kij,kj->k", slopes[:, 1:], ld[:, 1:, 1:], slopes[:, 1:])
    variances += ld_noise * by_others * first[:, 0]
    variances += explained * np.sum(first**2 * (1 / n - 1 / most), axis=1)
    variances *= np.sum(first * ld[:, 0], axis=1) > WHOLE
    per_allele = alone.errors[0] * lengths[:, 0]
    return t_test(slopes[:, 0] * per_allele, variances * per_allele**2, dofs, alone.counts[0])
