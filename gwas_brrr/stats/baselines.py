"""The paper's baselines: pairwise regression (lm) and each SNP's canonical correlation (cca)."""

import math
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.tails import beta_simes
from gwas_brrr.stats.traits import TraitSpectrum


class SimesTest(NamedTuple):
    p: float  # Simes' p-value over the region's single tests
    min_p: float  # the smallest of them, uncorrected
    best: int  # its number


def pair_r2(traits: TraitSpectrum, cross: Floats, squares: Floats) -> Floats:
    """Each SNP's squared partial correlation with each trait, (x'y)^2 / (x'x y'y).

    ``cross`` is X'Q, (P, data sets, R), and ``squares`` is x'x, (P,). Returns (P, data sets, K).
    """
    n_snps, n_sets, rank = cross.shape
    pairs = (cross.reshape(-1, rank) @ traits.to_traits).reshape(n_snps, n_sets, -1)
    pairs *= pairs
    pairs /= traits.dof * squares[:, None, None]
    return pairs


def canonical_r2(traits: TraitSpectrum, cross: Floats, squares: Floats) -> Floats:
    """The R-squared of each SNP regressed on all traits, |Q'x|^2 / x'x.

    ``cross`` is X'Q, (P, data sets, R), and ``squares`` is x'x, (P,). Returns (P, data sets).
    """
    live = cross[:, :, : traits.cca_rank]
    return np.asarray(np.einsum("ibk,ibk->ib", live, live) / squares[:, None])


def null_shapes(traits: TraitSpectrum, method: str) -> tuple[float, float]:
    """The shapes (m / 2, (n - m) / 2) of the Beta distribution of an R-squared on m regressors.

    For ``lm`` m is 1, which gives the t test; for ``cca`` it is the traits' rank, the exact F test.
    """
    n_regressors = 1 if method == "lm" else traits.cca_rank
    return n_regressors / 2, (traits.dof - n_regressors) / 2


def lm_test(region: RegionStatistics, traits: TraitSpectrum) -> SimesTest:
    """The t test of each of the P x K SNP-trait pairs; ``best`` is SNP x K + trait."""
    r2 = pair_r2(traits, region.cross[:, None], region.squares)
    return _over_all(r2.ravel(), null_shapes(traits, "lm"))


def cca_test(region: RegionStatistics, traits: TraitSpectrum) -> SimesTest:
    """The F test of each of the P SNPs on all traits; NaN if there are too few samples."""
    if not traits.has_cca:
        return SimesTest(math.nan, math.nan, 0)
    r2 = canonical_r2(traits, region.cross[:, None], region.squares)
    return _over_all(r2.ravel(), null_shapes(traits, "cca"))


def _over_all(r2: Floats, shapes: tuple[float, float]) -> SimesTest:
    best = int(r2.argmax())
    r2.sort()
    min_p, p = beta_simes(r2, *shapes)
    return SimesTest(p, min_p, best)
