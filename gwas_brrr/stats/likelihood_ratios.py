"""The multi_snp and one_snp tests: likelihood ratios for effects that lie where the noise lies.

Along the traits' principal direction s, whose variance is l_s, an effect has a normal prior with a
variance in proportion to g_s = l_s^power / sum(l^power). A z-score with the prior variance a adds
z^2 a / (1 + a) to twice the log likelihood ratio. The prior's size is set in units of z^2, at what
a genome-wide study can just detect, so it suits any number of samples.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.stats.base import FormTest, Outcome
from gwas_brrr.stats.forms import QuadraticForm
from gwas_brrr.stats.guard.margins import Leverage
from gwas_brrr.stats.guard.shrinkage import Guard
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.snp_tests import SnpTest
from gwas_brrr.stats.tails import SMALLEST_P, chi_square_sum_tail, ratio_tail
from gwas_brrr.stats.traits import TraitSpectrum

# The priors were chosen for power on the data of docs/validation.md.
_MULTI_POWER = 0.75
_MULTI_SIZE = 70.0
ONE_POWER = 0.5
ONE_SIZE = 35.0
_TABLE_POINTS = 1500  # A judgement: start-up time against the error of interpolating the tail.


def prior_shares(traits: TraitSpectrum, power: float) -> Floats:
    """Return each direction's share of the prior, g_s = l_s^power / sum(l^power), (R,)."""
    shares: Floats = traits.variances**power
    return np.asarray(shares / shares.sum())


class MultiSnpTest(FormTest):
    """The test of effects at all SNPs: sum_is U_is^2 a_is / (1 + a_is), a_is = size d_i g_s.

    d_i is direction i's share of the region's genotype variance.
    """

    @cached_property
    def _shares(self) -> Floats:
        return prior_shares(self.traits, _MULTI_POWER)

    def weights(self, direction_shares: Floats | float) -> Floats:
        """Compute a_s / (1 + a_s), (..., R), for directions with these shares d."""
        priors = np.multiply.outer(_MULTI_SIZE * direction_shares, self._shares)
        return np.asarray(priors / (1 + priors))

    def form(self, region: RegionStatistics) -> QuadraticForm:
        weights, dof = self.weights(region.direction_shares), self.traits.dof
        has_fewer_traits = bool(self._shares @ self._shares > region.typical_share)
        return QuadraticForm(
            None, weights, region.dofs, dof, has_fewer_traits, null_scales=region.null_scales
        )

    def leverage(self, region: RegionStatistics, guard: Guard) -> Leverage:
        # The fewer directions a region has, the more weight goes to the traits' small ones, where
        # the outliers lie. Regions with about as many directions share one leverage.
        n_directions = 2 ** round(-math.log2(region.typical_share))
        return guard.traits.leverage(f"multi_snp {n_directions}", self.weights(1 / n_directions))


class PanelSumTest(MultiSnpTest):
    """The sum test that replaces multi_snp under a reference panel's LD: sum_js v_j w_s z_js^2.

    Any weight on direction i but its variance d_i divides by the panel's small eigenvalues, which
    are too small, and then rejects far too often. Here v_j is SNP j's share of the genotype
    variance and w a typical direction's weights, so the panel gives only the shape of the null.
    """

    def outcome(self, region: RegionStatistics, guard: Guard | None = None) -> Outcome:
        weights, total = self.weights(region.typical_share), region.squares.sum()
        squares = np.einsum("js,js->s", region.cross, region.cross)
        null_weights = np.outer(region.direction_shares, weights).ravel()
        degrees, score = np.repeat(region.dofs, len(weights)), self.traits.dof * squares @ weights
        return Outcome(chi_square_sum_tail(null_weights, degrees, score / total))


class OneSnpTest(SnpTest):
    """The test of one causal SNP j: sum_s z_js^2 a_s / (1 + a_s), with a_s = size g_s.

    Half the score is that SNP's log Bayes factor, up to a constant.
    """

    def __init__(self, traits: TraitSpectrum, *context: Any) -> None:
        super().__init__(traits, *context)
        priors = ONE_SIZE * prior_shares(traits, ONE_POWER)
        self.weights = priors / (1 + priors)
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
        return np.asarray(
            region.weighted_squares(self.weights) * (self.traits.dof / region.squares)
        )

    def tails(self, scores: Floats) -> Floats:
        """Return each score's p-value for normal traits."""
        depths = -np.log1p(-np.minimum(scores / self._highest, 1 - 1e-15))
        return np.asarray(np.exp(np.interp(depths, self._depths, self._log_tails)))

    def simes(self, scores: Floats) -> tuple[float, float, int]:
        p_values = self.tails(np.sort(scores)[::-1])
        if p_values[0] < 2 * SMALLEST_P:
            return SMALLEST_P, SMALLEST_P, 1
        scaled = p_values * (len(p_values) / np.arange(1, len(p_values) + 1))
        best = int(scaled.argmin())
        return float(p_values[0]), float(scaled[best]), best + 1
