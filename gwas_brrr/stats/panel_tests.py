"""The tests that stay valid when the LD comes from other people than the z-scores do.

A weight on the region's direction i other than its variance d_i divides by a panel's small
eigenvalues, which are too small, and the test then rejects far too often. So BRRR's tests cannot
be run, and multi_snp takes the weight d_i. The tests of single SNPs use no LD.
"""

import math

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.stats import omnibus
from gwas_brrr.stats.guard.shrinkage import Guard
from gwas_brrr.stats.likelihood_ratios import multi_snp_weights
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.suite import Outcome, RegionTests, Suite
from gwas_brrr.stats.tails import chi_square_sum_tail


def sum_test(region: RegionStatistics, shares: Floats, dof: int) -> float:
    """The p-value of sum_js v_j w_s z_js^2, whose mean by chance does not depend on the LD.

    v_j is SNP j's share of the genotype variance, and w is multi_snp's weights for a typical
    direction and the traits' prior ``shares``, (R,). The panel gives only the shape of the null:
    chi-squares weighted by d_i w_s.
    """
    total = region.squares.sum()
    weights = multi_snp_weights(region.typical_share, shares)
    score = dof * np.einsum("js,js->s", region.cross, region.cross) @ weights / total
    degrees = np.repeat(region.dofs, len(weights))
    return chi_square_sum_tail(np.outer(region.direction_shares, weights).ravel(), degrees, score)


class PanelSuite(Suite):
    """multi_snp as ``sum_test``, with one_snp, lm and cca. The rest is NaN."""

    def test(self, name: str, region: RegionStatistics, guard: Guard | None = None) -> Outcome:
        if name == "multi_snp":
            return Outcome(sum_test(region, self._shares, self.traits.dof))
        return Outcome() if name in ("brrr", "factor") else super().test(name, region)

    def run(self, region: RegionStatistics, guard: Guard | None = None) -> RegionTests:
        outcomes = {name: self.test(name, region) for name in ("brrr", "factor", *omnibus.WEIGHTS)}
        return self.joined(outcomes, math.nan, math.nan)
