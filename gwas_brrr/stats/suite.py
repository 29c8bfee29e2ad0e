"""Every test of one region."""

import math
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Bools, Floats
from gwas_brrr.stats import omnibus
from gwas_brrr.stats.forms import QuadraticForm
from gwas_brrr.stats.guard.margins import Leverage
from gwas_brrr.stats.guard.shrinkage import Guard
from gwas_brrr.stats.likelihood_ratios import (
    OneSnpTest,
    multi_snp_form,
    multi_snp_weights,
    prior_shares,
)
from gwas_brrr.stats.null_model import NullModel
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.snp_tests import CanonicalTest, PairTest, SnpTest
from gwas_brrr.stats.tails import simes
from gwas_brrr.stats.traits import TraitSpectrum

GUARDED_BELOW = 0.05  # Above this p-value, the guard could change no verdict.
_FORMS = ("brrr", "factor", "multi_snp")
_FIRST_BATCH, _LARGEST_BATCH = 4, 64
_JOINED = (
    "p_brrr",
    "p_factor",
    "p_lm",
    "p_cca",
    "p_multi_snp",
    "p_one_snp",
    "p_burden",
    "p_skat",
    "p_omnibus",
)


class Outcome(NamedTuple):
    """Of one test."""

    p: float = math.nan
    min_p: float = math.nan  # of a test of single SNPs: the smallest p-value, uncorrected
    best: int = 0  # and that score's number
    is_shrunk: bool = False  # whether the guard changed the p-value


class RegionTests(NamedTuple):
    """Named after the table's columns. SNPs and traits are given by their number."""

    ptve: float
    ptve_null: float
    p_brrr: float
    p_factor: float
    p_lm: float
    p_cca: float
    p_combined: float
    lm_min_p: float
    cca_min_p: float
    top_snp: int
    top_trait: int
    p_multi_snp: float
    p_one_snp: float
    p_omnibus: float
    lead_snp: int
    is_shrunk: bool
    p_burden: float = math.nan
    p_skat: float = math.nan


class Suite:
    """The tests for one set of traits. Without ``null``, brrr and factor cannot be run.

    Without a guard, the p-values assume that either the traits or the genotypes are normal.
    """

    def __init__(self, traits: TraitSpectrum, null: NullModel | None = None) -> None:
        self.traits, self._null, self._shares = traits, null, prior_shares(traits)
        self.snp_tests: dict[str, SnpTest] = {
            "one_snp": OneSnpTest(traits),
            "lm": PairTest(traits),
        }
        if traits.has_cca:
            self.snp_tests["cca"] = CanonicalTest(traits)

    @property
    def null(self) -> NullModel:
        assert self._null is not None
        return self._null

    @property
    def has_null(self) -> bool:
        return self._null is not None

    def with_pairs_of(self, traits: TraitSpectrum) -> "Suite":
        """The same tests, but lm finds each trait where ``traits`` has it among the directions."""
        suite = copy(self)
        suite.snp_tests = self.snp_tests | {"lm": PairTest(traits)}
        return suite

    def run(self, region: RegionStatistics, guard: Guard | None = None) -> RegionTests:
        forms = {name: self.form(name, region) for name in _FORMS}
        scores = {name: float(form.score(region.projected)) for name, form in forms.items()}
        outcomes = {n: self._form_test(n, forms[n], scores[n], region, guard) for n in _FORMS}
        outcomes |= {name: self.test(name, region, guard) for name in ("one_snp", "lm", "cca")}
        floor = self.null.floor(region.eigenvalues, region.dofs)
        return self.joined(outcomes, floor + scores["brrr"], floor + forms["brrr"].null_mean)

    def joined(self, outcomes: dict[str, Outcome], ptve: float, ptve_null: float) -> RegionTests:
        """From each single test's outcome. Those of brrr and factor are NaN without ``null``."""
        p, lm = {name: outcome.p for name, outcome in outcomes.items()}, outcomes["lm"]
        needed = _FORMS if self.has_null else ("multi_snp",)
        if any(math.isnan(p[name]) for name in (*needed, *self.snp_tests)):
            raise FloatingPointError("A test gave no number")
        top_snp, top_trait = divmod(lm.best, len(self.traits.squares))
        leading = min(self.snp_tests, key=lambda name: p[name] / omnibus.WEIGHTS[name])
        return RegionTests(
            ptve=ptve,
            ptve_null=ptve_null,
            p_combined=simes([p["brrr"], p["factor"], p["lm"], p["cca"]]),
            lm_min_p=lm.min_p,
            cca_min_p=outcomes["cca"].min_p,
            top_snp=top_snp,
            top_trait=top_trait,
            p_omnibus=omnibus.omnibus(p),
            lead_snp=top_snp if leading == "lm" else outcomes[leading].best,
            is_shrunk=any(outcome.is_shrunk for outcome in outcomes.values()),
            **{f"p_{name}": value for name, value in p.items()},
        )

    def test(self, name: str, region: RegionStatistics, guard: Guard | None = None) -> Outcome:
        """One test, named as in its column; NaN if this suite lacks it."""
        if name == "omnibus":
            parts = {part: self.test(part, region, guard).p for part in omnibus.WEIGHTS}
            return Outcome(omnibus.omnibus(parts))
        if name in self.snp_tests:
            return self._snp_test(name, region, guard)
        if name in _FORMS:
            form = self.form(name, region)
            return self._form_test(name, form, float(form.score(region.projected)), region, guard)
        return Outcome()

    def may_reach(self, name: str, level: float, batch: RegionStatistics) -> Bools:
        """Which data sets of a batch can have a p-value of ``level`` or less in this test.

        They must then have it without the guard, and a combination only if one of its tests has.
        That is far quicker to see.
        """
        reaches = np.zeros(len(batch.cross), dtype=bool)
        if name == "omnibus":
            for part in omnibus.WEIGHTS:
                reaches |= self.may_reach(part, level, batch)
        elif test := self.snp_tests.get(name):
            best = test.best_scores(batch)
            order = np.argsort(-best)
            for number, region in zip(order, data_sets(batch, order), strict=True):
                if test.simes(best[[number]])[0] > level:
                    break
                reaches[number] = test.simes(np.sort(test.scores(region)))[1] <= level
        elif name in _FORMS:
            form = self.form(name, batch)
            reaches = reaching(form, form.score(batch.projected), level)
        return reaches

    def form(self, name: str, region: RegionStatistics) -> QuadraticForm:
        """The score of brrr, factor or multi_snp."""
        if name == "multi_snp":
            return multi_snp_form(region, self._shares, self.traits.dof)
        return self.null.form(name, region.eigenvalues, region.dofs)

    def _form_test(
        self,
        name: str,
        form: QuadraticForm,
        score: float,
        region: RegionStatistics,
        guard: Guard | None,
    ) -> Outcome:
        p = form.tail(score)
        if guard is None or not p < GUARDED_BELOW:
            return Outcome(p)
        factor = guard.form_shrinkage(region, form, self._leverage(name, region, guard), p)
        return Outcome(form.tail(factor * score), is_shrunk=True) if factor < 1 else Outcome(p)

    def _leverage(self, name: str, region: RegionStatistics, guard: Guard) -> Leverage:
        """Of the samples' traits, as this form weighs them.

        The fewer directions a region has, the more multi_snp weighs the traits' small ones, where
        the outliers lie. Regions with about as many directions share one leverage.
        """
        if name != "multi_snp":
            return guard.traits.leverage(name, self.null.metric(name))
        n_directions = 2 ** round(-math.log2(region.typical_share))
        weights = multi_snp_weights(1 / n_directions, self._shares)
        return guard.traits.leverage(f"{name} {n_directions}", weights)

    def _snp_test(self, name: str, region: RegionStatistics, guard: Guard | None) -> Outcome:
        """The guard goes down from the top score, until Simes' rule rests on guarded ones."""
        test = self.snp_tests[name]
        scores = test.scores(region)
        min_p, p, n_used = test.simes(np.sort(scores))
        if guard is None or not p < GUARDED_BELOW:
            return Outcome(p, min_p, int(scores.argmax()))
        unguarded, order, done = p, np.argsort(-scores, kind="stable"), 0
        leverage = guard.traits.leverage(name, test.weights) if test.weights.any() else None
        n_settled = 0  # The top scores that are guarded, with no unguarded one among them.
        while n_settled < n_used and p < GUARDED_BELOW and done < len(scores):
            batch = order[done : done + min(max(done, _FIRST_BATCH), _LARGEST_BATCH)]
            tilts = test.tilts(region, batch)
            scores[batch] *= guard.snp_shrinkage(region, tilts, leverage, unguarded, len(scores))
            done += len(batch)
            min_p, p, n_used = test.simes(np.sort(scores))
            best_open = scores[order[done]] if done < len(scores) else 0.0
            n_settled = int(np.count_nonzero(scores[order[:done]] >= best_open))
        return Outcome(p, min_p, int(scores.argmax()), p > unguarded)


def reaching(form: QuadraticForm, scores: Floats, level: float) -> Bools:
    """Which of the form's scores have a p-value of ``level`` or less."""
    reaches = np.zeros(len(scores), dtype=bool)
    for number in np.argsort(-scores):
        if form.tail(scores[number]) > level:
            break
        reaches[number] = True
    return reaches


def data_sets(batch: RegionStatistics, numbers: Iterable[int]) -> Iterable[RegionStatistics]:
    """Those data sets of a batch, each on its own."""
    return (replace(batch, cross=batch.cross[n], projected=batch.projected[n]) for n in numbers)


def joined_tests(masks: Sequence[RegionTests]) -> tuple[RegionTests, int]:
    """The gene's result, and the number of the mask with the least p_omnibus.

    Each test's p-values are joined by Simes' rule, which holds for masks that overlap and is
    exact for those that do not. PTVE and the leading SNPs and trait are the best mask's.
    """
    best = min(range(len(masks)), key=lambda number: masks[number].p_omnibus)
    if len(masks) == 1:
        return masks[0], best
    p = {name: simes([getattr(one, name) for one in masks]) for name in _JOINED}
    tests = masks[best]._replace(
        p_combined=simes([p["p_brrr"], p["p_factor"], p["p_lm"], p["p_cca"]]),
        is_shrunk=any(one.is_shrunk for one in masks),
        **p,  # type: ignore[arg-type]
    )
    return tests, best


def strengths(
    test: str,
    suite: Suite,
    masks: Sequence[tuple[RegionStatistics, Guard | None]],
    batches: Iterable[Sequence[RegionStatistics]],
) -> Iterator[Floats]:
    """-log of the test's joined p-value in each data set; 0 where it is surely below the observed.

    Each of ``batches`` holds the same data sets for every mask.
    """
    guards = [guard for _, guard in masks]

    def p_value(regions: Iterable[RegionStatistics]) -> float:
        return simes([suite.test(test, *mask).p for mask in zip(regions, guards, strict=True)])

    level = 1.01 * p_value(region for region, _ in masks)
    for batch in batches:
        reaches = np.logical_or.reduce([suite.may_reach(test, level, own) for own in batch])
        values, rivals = np.zeros(len(reaches)), np.flatnonzero(reaches)
        sets = zip(*(data_sets(own, rivals) for own in batch), strict=True)
        values[rivals] = [-math.log(p_value(regions)) for regions in sets]
        yield values
