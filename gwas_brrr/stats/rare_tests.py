"""The tests that ``--rare`` adds: the burden test and SKAT."""

from functools import cached_property
from typing import cast

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.stats.base import Outcome, RegionTest
from gwas_brrr.stats.forms import QuadraticForm
from gwas_brrr.stats.guard.shrinkage import Guard
from gwas_brrr.stats.region import MIN_UNEXPLAINED, RegionStatistics
from gwas_brrr.stats.registry import WEIGHTS
from gwas_brrr.stats.snp_tests import PairTest, SnpTest
from gwas_brrr.stats.tails import cauchy


class BurdenTest(RegionTest):
    """A test of the sum of the weighted columns, for variants that all act in one direction.

    The sum is tested as one SNP is, by one_snp, cca and lm, which Cauchy's rule joins.
    """

    @cached_property
    def _parts(self) -> list[tuple[int, SnpTest]]:
        names = [name for name in ("one_snp", "cca", "lm") if name in self.earlier]
        return [(WEIGHTS[name], cast(SnpTest, self.earlier[name])) for name in names]

    def outcome(self, region: RegionStatistics, guard: Guard | None = None) -> Outcome:
        """Test the sum; its p-value is 1 if the covariates explain it."""
        if not _burden_varies(region):
            return Outcome(1.0)
        total, guard = region.burden(), guard and guard.burden()
        outcomes = [(weight, test.outcome(total, guard)) for weight, test in self._parts]
        p = cauchy((weight, outcome.p) for weight, outcome in outcomes)
        return Outcome(p, is_shrunk=any(outcome.is_shrunk for _, outcome in outcomes))

    def of_columns(self, columns: Ints, region: RegionStatistics, guard: Guard) -> list[float]:
        """Test each of these columns alone, as the sum is tested."""
        scores = [test.scores(region).reshape(len(region.squares), -1) for _, test in self._parts]
        p_values = []
        for column in columns.tolist():
            own, parts = guard.column(column), []
            for (weight, test), by_column in zip(self._parts, scores, strict=True):
                if (p := test.simes(by_column[column])[1]) < test.guarded_below:
                    alone = region.of_column(region.squares[column], region.cross[[column]])
                    p = test.outcome(alone, own).p
                parts.append((weight, p))
            p_values.append(cauchy(parts))
        return p_values

    def may_reach(self, level: float, batch: RegionStatistics) -> Bools:
        if not _burden_varies(batch):
            return np.zeros(len(batch.cross), dtype=bool)
        total = batch.burden()
        return np.asarray(np.any([test.may_reach(level, total) for _, test in self._parts], axis=0))


class SkatTest(RegionTest):
    """SKAT (Wu et al., 2011): |X'y|^2 for each trait y, for variants that act either way on it.

    The best trait's p-value takes Bonferroni's factor.
    """

    def outcome(self, region: RegionStatistics, guard: Guard | None = None) -> Outcome:
        """Guard the traits from the best down, until no other can beat the guarded ones."""
        by_trait = (region.projected @ self._unit_traits) ** 2
        scores = self.traits.dof * region.direction_shares @ by_trait
        order, count = np.argsort(-scores, kind="stable").tolist(), len(scores)
        unguarded = min(count * self._form(region, 0).tail(scores[order[0]]), 1.0)
        if guard is None or not unguarded < self.guarded_below:
            return Outcome(unguarded)
        p = 1.0
        for trait in order:
            form = self._form(region, trait)
            if count * (trait_p := form.tail(scores[trait])) >= min(p, self.guarded_below):
                p = min(p, count * trait_p)
                break
            factor = 1.0
            for view in guard.views(count * trait_p):
                leverage = view.traits.leverage(f"trait {trait}", self._unit_traits[:, [trait]])
                factor = min(factor, view.form_shrinkage(region, form, leverage, trait_p))
            p = min(p, count * form.tail(factor * scores[trait]))
        return Outcome(p, is_shrunk=p > unguarded)

    def may_reach(self, level: float, batch: RegionStatistics) -> Bools:
        shares = batch.direction_shares.astype(np.float32)
        parts = PairTest(self.traits).by_trait(batch.projected)
        best = np.hstack([(shares @ (part * part)).max(axis=1) for part in parts]).astype(float)
        return self._form(batch, 0).reaches(best, level / len(self.traits.squares))

    @cached_property
    def _unit_traits(self) -> Floats:
        """The traits as unit vectors among their directions, (R, K)."""
        return np.asarray(self.traits.to_traits / np.sqrt(self.traits.dof))

    def _form(self, region: RegionStatistics, trait: int) -> QuadraticForm:
        along = self._unit_traits[:, trait]
        shares = region.direction_shares[:, None]

        def apply(u: Floats) -> Floats:
            return np.asarray(shares * (u @ along)[..., None] * along)

        dof, scales = self.traits.dof, region.null_scales
        return QuadraticForm(apply, shares, region.dofs, dof, null_scales=scales)


def _burden_varies(region: RegionStatistics) -> bool:
    return bool(region.burden_square > MIN_UNEXPLAINED * region.squares.sum())
