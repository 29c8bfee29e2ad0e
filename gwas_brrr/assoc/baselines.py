"""Pairwise regression (lm) and per-SNP canonical correlation (cca), from X'Y."""

import math
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.assoc.frame import TraitSpace
from gwas_brrr.assoc.tails import beta_simes


class Baselines(NamedTuple):
    p_lm: float
    lm_min_p: float
    p_cca: float
    cca_min_p: float
    top_snp: int
    top_trait: int


def pair_r2(traits: TraitSpace, cross: Floats, squares: Floats) -> Floats:
    """Squared partial correlations: ``cross`` (P, data sets, rank) to (P, data sets, K)."""
    n_snps, n_sets, rank = cross.shape
    pairs = (cross.reshape(-1, rank) @ traits.to_traits).reshape(n_snps, n_sets, -1)
    pairs *= pairs
    pairs /= traits.dof * squares[:, None, None]
    return pairs


def canonical_r2(traits: TraitSpace, cross: Floats, squares: Floats) -> Floats:
    """Each SNP's R-squared on all traits: (P, data sets, rank) to (P, data sets)."""
    live = cross[:, :, : traits.cca_rank]
    return np.asarray(np.einsum("ibk,ibk->ib", live, live) / squares[:, None])


def null_shapes(traits: TraitSpace, method: str) -> tuple[float, float]:
    """Either R-squared is Beta by chance; these are the t test and the exact F test."""
    n_regressors = 1 if method == "lm" else traits.cca_rank
    return n_regressors / 2, (traits.dof - n_regressors) / 2


def baseline_tests(traits: TraitSpace, cross: Floats, squares: Floats) -> Baselines:
    pairs = pair_r2(traits, cross[:, None], squares).ravel()
    top_snp, top_trait = divmod(int(pairs.argmax()), len(traits.gram))
    pairs.sort()
    lm_min_p, p_lm = beta_simes(pairs, *null_shapes(traits, "lm"))
    cca_min_p = p_cca = math.nan
    if traits.has_cca:
        snps = np.sort(canonical_r2(traits, cross[:, None], squares).ravel())
        cca_min_p, p_cca = beta_simes(snps, *null_shapes(traits, "cca"))
    return Baselines(p_lm, lm_min_p, p_cca, cca_min_p, top_snp, top_trait)
