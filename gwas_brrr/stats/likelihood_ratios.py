"""The multi_snp and one_snp tests: likelihood ratios for effects that lie where the noise lies.

Along the traits' principal direction s, whose variance is l_s, an effect has a normal prior with a
variance in proportion to g_s = l_s^power / sum(l^power). A z-score with the prior variance a adds
z^2 a / (1 + a) to twice the log likelihood ratio. The prior's size is set in units of z^2, at what
a genome-wide study can just detect, so it suits any number of samples.
"""

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.stats.forms import QuadraticForm
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.snp_tests import SnpTest
from gwas_brrr.stats.tails import SMALLEST_P, ratio_tail
from gwas_brrr.stats.traits import TraitSpectrum

_MULTI_POWER, _MULTI_SIZE = 0.75, 70.0
ONE_POWER, ONE_SIZE = 0.5, 35.0
_TABLE_POINTS = 1500


def prior_shares(traits: TraitSpectrum, power: float = _MULTI_POWER) -> Floats:
    """g_s = l_s^power / sum(l^power), (R,)."""
    shares: Floats = traits.variances**power
    return np.asarray(shares / shares.sum())


def multi_snp_weights(direction_shares: Floats | float, shares: Floats) -> Floats:
    """a_s / (1 + a_s), (..., R), for directions with these shares of the genotype variance."""
    priors = np.multiply.outer(_MULTI_SIZE * direction_shares, shares)
    return np.asarray(priors / (1 + priors))


def multi_snp_form(region: RegionStatistics, shares: Floats, dof: int) -> QuadraticForm:
    """sum_is U_is^2 a_is / (1 + a_is), with a_is = size d_i g_s: every SNP has an effect.

    d_i is direction i's share of the region's genotype variance, and ``shares`` is g, (R,).
    """
    weights = multi_snp_weights(region.direction_shares, shares)
    has_fewer_traits = shares @ shares > region.typical_share
    return QuadraticForm(lambda u: weights * u, weights, region.dofs, dof, bool(has_fewer_traits))


class OneSnpTest(SnpTest):
    """sum_s z_js^2 a_s / (1 + a_s) for each SNP j, with a_s = size g_s: one SNP has the effect.

    Half the score is that SNP's log Bayes factor, up to a constant.
    """

    def __init__(self, traits: TraitSpectrum) -> None:
        priors = ONE_SIZE * prior_shares(traits, ONE_POWER)
        self.traits, self.weights = traits, priors / (1 + priors)
        # The weights are the same for every SNP, so the tail is tabulated. Far out, its logarithm
        # is nearly straight in -log(1 - score / the highest possible score).
        dof = traits.dof
        self._highest = dof * self.weights.max()
        furthest = min(4 * (self.weights.sum() - np.log(SMALLEST_P)) / self._highest, 25.0)
        self._depths = furthest * np.linspace(0, 1, _TABLE_POINTS) ** 2.5
        row, ones = self.weights[None], np.ones(len(priors))
        scores = -self._highest * np.expm1(-self._depths[1:])
        tails = [1.0, *(ratio_tail(row, ones[:1], ones, dof, score) for score in scores)]
        self._log_tails = np.minimum.accumulate(np.log(tails))

    def scores(self, region: RegionStatistics) -> Floats:
        return np.asarray(region.cross**2 @ self.weights * (self.traits.dof / region.squares))

    def tails(self, scores: Floats) -> Floats:
        """Each score's p-value, if the traits are normal."""
        depths = -np.log1p(-np.minimum(scores / self._highest, 1 - 1e-15))
        return np.asarray(np.exp(np.interp(depths, self._depths, self._log_tails)))

    def simes(self, ascending: Floats) -> tuple[float, float, int]:
        p_values = self.tails(ascending[::-1])
        if p_values[0] < 2 * SMALLEST_P:
            return SMALLEST_P, SMALLEST_P, 1
        scaled = p_values * (len(p_values) / np.arange(1, len(p_values) + 1))
        best = int(scaled.argmin())
        return float(p_values[0]), float(scaled[best]), best + 1
