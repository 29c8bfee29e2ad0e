"""The interface of a region's tests, and the base of those that score a quadratic form."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from gwas_brrr.arrays import Bools
from gwas_brrr.stats.forms import QuadraticForm
from gwas_brrr.stats.guard.margins import Leverage
from gwas_brrr.stats.guard.shrinkage import Guard
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.traits import TraitSpectrum

if TYPE_CHECKING:
    from gwas_brrr.stats.null_model import NullModel


class Outcome(NamedTuple):
    """The result of one test in one region."""

    p: float = math.nan
    min_p: float = math.nan  # of a test of single SNPs: the smallest p-value, uncorrected
    best: int = 0  # and that score's number
    is_shrunk: bool = False  # whether the guard changed the p-value
    score: float = math.nan  # of a quadratic form
    form: QuadraticForm | None = None


@dataclass(eq=False)
class RegionTest(ABC):
    """A test for one set of traits. Without a guard, it takes traits or genotypes as normal."""

    traits: TraitSpectrum
    null: "NullModel | None" = None
    earlier: Mapping[str, "RegionTest"] = field(default_factory=dict)  # in the table of tests
    guarded_below: ClassVar[float] = 0.05  # Above this p-value, the guard could change no verdict.

    @property
    def can_run(self) -> bool:
        return True

    @abstractmethod
    def outcome(self, region: RegionStatistics, guard: Guard | None = None) -> Outcome: ...

    def may_reach(self, level: float, batch: RegionStatistics) -> Bools:
        """Screen a batch of permutations: False where the p-value is surely above ``level``.

        The guard only raises p-values, so a screen can do without it.
        """
        return np.ones(len(batch.cross), dtype=bool)


class FormTest(RegionTest):
    """A test whose score is a quadratic form in all of a region's statistics."""

    @abstractmethod
    def form(self, region: RegionStatistics) -> QuadraticForm: ...

    @abstractmethod
    def leverage(self, region: RegionStatistics, guard: Guard) -> Leverage:
        """Return the samples' leverages, with the traits weighted as the form weights them."""

    def outcome(self, region: RegionStatistics, guard: Guard | None = None) -> Outcome:
        form, factor = self.form(region), 1.0
        p = form.tail(score := float(form.score(region.projected)))
        if guard and p < self.guarded_below:
            views = guard.views(p)
            factor = min(g.form_shrinkage(region, form, self.leverage(region, g), p) for g in views)
            p = form.tail(factor * score) if factor < 1 else p
        return Outcome(p, is_shrunk=factor < 1, score=score, form=form)

    def may_reach(self, level: float, batch: RegionStatistics) -> Bools:
        form = self.form(batch)
        return form.reaches(form.score(batch.projected), level)
