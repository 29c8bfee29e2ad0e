"""The tests of rare variants: those of any region, the burden test, and SKAT."""

from functools import cached_property

import numpy as np

from gwas_brrr.arrays import Bools, Floats
from gwas_brrr.stats import omnibus
from gwas_brrr.stats.fine_mapping import log_bayes_factors
from gwas_brrr.stats.forms import QuadraticForm
from gwas_brrr.stats.guard.shrinkage import Guard
from gwas_brrr.stats.region import MIN_UNEXPLAINED, RegionStatistics
from gwas_brrr.stats.snp_tests import PairTest
from gwas_brrr.stats.suite import GUARDED_BELOW, Outcome, RegionTests, Suite, reaching

_WEIGHTS = {"one_snp": 2, "cca": 1, "lm": 1}


class RareSuite(Suite):
    """Adds two tests to the omnibus.

    The burden is the sum of a region's weighted columns: all variants act in one direction. It is
    tested as one SNP is, by one_snp, cca and lm, which Cauchy's rule joins. Where it explains the
    traits better than any column does, ``lead_snp`` is P, one past the last column.

    skat is |X'y|^2 for each trait y (Wu et al., 2011), with Bonferroni's factor for the best of
    them: variants act either way, on one trait.
    """

    def run(self, region: RegionStatistics, guard: Guard | None = None) -> RegionTests:
        tests = super().run(region, guard)
        burden, skat = (self.test(name, region, guard) for name in ("burden", "skat"))
        is_shrunk = tests.is_shrunk or burden.is_shrunk or skat.is_shrunk
        tests = tests._replace(p_burden=burden.p, p_skat=skat.p, is_shrunk=is_shrunk)
        p_values = {name: getattr(tests, f"p_{name}") for name in omnibus.WEIGHTS}
        tests = tests._replace(p_omnibus=omnibus.omnibus(p_values))
        if len(region.squares) > 1 and burden.p < np.nanmin([tests.p_one_snp, tests.p_lm]):
            dof, total = self.traits.dof, region.summed(np.ones(len(region.squares)))
            z = np.vstack([region.z_scores(dof)[tests.lead_snp], total.z_scores(dof)])
            if log_bayes_factors(z, self.traits).argmax():
                return tests._replace(lead_snp=len(region.squares))
        return tests

    def test(self, name: str, region: RegionStatistics, guard: Guard | None = None) -> Outcome:
        if name == "skat":
            return self._skat(region, guard)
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

    def trait_p_values(self, weights: Floats, region: RegionStatistics, guard: Guard) -> Floats:
        """The guarded t test of the one column X weights against each trait, (K,)."""
        test, total, own = self.snp_tests["lm"], region.summed(weights), guard.summed(weights)
        scores = test.scores(total)
        p_values = np.array([test.simes(score)[0] for score in scores[:, None]])
        for trait in np.flatnonzero(p_values < GUARDED_BELOW)[:, None]:
            factor = own.snp_shrinkage(total, test.tilts(total, trait), None, p_values[trait[0]], 1)
            p_values[trait] = test.simes(scores[trait] * factor)[0]
        return p_values

    def may_reach(self, name: str, level: float, batch: RegionStatistics) -> Bools:
        if name == "skat":
            shares = (batch.eigenvalues / batch.eigenvalues.sum()).astype(np.float32)
            parts = PairTest(self.traits).by_trait(batch.projected)
            best = np.hstack([(shares @ (part * part)).max(axis=1) for part in parts]).astype(float)
            return reaching(self._skat_form(batch, 0), best, level / len(self.traits.squares))
        ones = np.ones(len(batch.squares))
        if name != "burden" or not _varies(ones, batch):
            return super().may_reach(name, level, batch)
        total = batch.summed(ones)
        return np.asarray(np.any([self.may_reach(part, level, total) for part in _WEIGHTS], 0))

    def _skat(self, region: RegionStatistics, guard: Guard | None) -> Outcome:
        """The guard goes down from the best trait, until no other can beat the guarded ones."""
        scores = self._skat_scores(region)
        order, count = np.argsort(-scores, kind="stable").tolist(), len(scores)
        plain = min(count * self._skat_form(region, 0).tail(scores[order[0]]), 1.0)
        if guard is None or not plain < GUARDED_BELOW:
            return Outcome(plain)
        p = 1.0
        for trait in order:
            form = self._skat_form(region, trait)
            own = form.tail(scores[trait])
            if count * own < min(p, GUARDED_BELOW):
                leverage = guard.traits.leverage(f"trait {trait}", self._along[:, [trait]])
                factor = guard.form_shrinkage(region, form, leverage, own)
                p = min(p, count * form.tail(factor * scores[trait]))
            else:
                p = min(p, count * own)
                break
        return Outcome(p, is_shrunk=p > plain)

    @cached_property
    def _along(self) -> Floats:
        """Each trait as a unit vector among the directions, (R, K)."""
        return np.asarray(self.traits.to_traits / np.sqrt(self.traits.dof))

    def _skat_scores(self, region: RegionStatistics) -> Floats:
        """(K,)."""
        shares = region.eigenvalues / region.eigenvalues.sum()
        return np.asarray(self.traits.dof * shares @ (region.projected @ self._along) ** 2)

    def _skat_form(self, region: RegionStatistics, trait: int) -> QuadraticForm:
        along, shares = (
            self._along[:, trait],
            region.eigenvalues[:, None] / region.eigenvalues.sum(),
        )
        return QuadraticForm(
            lambda u: shares * (u @ along)[..., None] * along, shares, region.dofs, self.traits.dof
        )


def _varies(weights: Floats, region: RegionStatistics) -> bool:
    left = region.square_of(weights)
    return bool(left > MIN_UNEXPLAINED * (weights**2 @ region.squares))
