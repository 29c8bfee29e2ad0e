"""The tests of rare variants: those of any region, and the burden test."""

import numpy as np

from gwas_brrr.arrays import Bools, Floats
from gwas_brrr.stats import omnibus
from gwas_brrr.stats.fine_mapping import log_bayes_factors
from gwas_brrr.stats.guard import Guard
from gwas_brrr.stats.region import MIN_UNEXPLAINED, RegionStatistics
from gwas_brrr.stats.suite import Outcome, RegionTests, Suite

_WEIGHTS = {"one_snp": 2, "cca": 1, "lm": 1}


class BurdenSuite(Suite):
    """The burden is the sum of a region's weighted columns: all variants act in one direction.

    It is tested as one SNP is, by one_snp, cca and lm, which Cauchy's rule joins. Where it explains
    the traits better than any column does, ``lead_snp`` is P, one past the last column.
    """

    def run(self, region: RegionStatistics, guard: Guard | None = None) -> RegionTests:
        tests, burden = super().run(region, guard), self.test("burden", region, guard)
        tests = tests._replace(p_burden=burden.p, is_shrunk=tests.is_shrunk or burden.is_shrunk)
        p_values = {name: getattr(tests, f"p_{name}") for name in omnibus.WEIGHTS}
        tests = tests._replace(p_omnibus=omnibus.omnibus(p_values))
        if len(region.squares) > 1 and burden.p < np.nanmin([tests.p_one_snp, tests.p_lm]):
            dof, total = self.traits.dof, region.summed(np.ones(len(region.squares)))
            z = np.vstack([region.z_scores(dof)[tests.lead_snp], total.z_scores(dof)])
            if log_bayes_factors(z, self.traits).argmax():
                return tests._replace(lead_snp=len(region.squares))
        return tests

    def test(self, name: str, region: RegionStatistics, guard: Guard | None = None) -> Outcome:
        if name != "burden":
            return super().test(name, region, guard)
        return self.sum_test(np.ones(len(region.squares)), region, guard)

    def sum_test(self, weights: Floats, region: RegionStatistics, guard: Guard | None) -> Outcome:
        """The burden test of the one column X weights; 1 if the covariates explain that."""
        if not _varies(weights, region):
            return Outcome(1.0)
        total, own = region.summed(weights), guard and guard.summed(weights)
        outcomes = [(w, Suite.test(self, name, total, own)) for name, w in _WEIGHTS.items()]
        p = omnibus.cauchy((weight, outcome.p) for weight, outcome in outcomes)
        return Outcome(p, is_shrunk=any(outcome.is_shrunk for _, outcome in outcomes))

    def may_reach(self, name: str, level: float, batch: RegionStatistics) -> Bools:
        ones = np.ones(len(batch.squares))
        if name != "burden" or not _varies(ones, batch):
            return super().may_reach(name, level, batch)
        total = batch.summed(ones)
        return np.asarray(np.any([self.may_reach(part, level, total) for part in _WEIGHTS], 0))


def _varies(weights: Floats, region: RegionStatistics) -> bool:
    left = np.sum((weights @ region.loadings) ** 2)
    return bool(left > MIN_UNEXPLAINED * (weights**2 @ region.squares))
