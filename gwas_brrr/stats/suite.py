"""Run every test of a region, and join their p-values, over tests and over masks."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from pkgutil import resolve_name
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Bools, Floats
from gwas_brrr.stats.base import Outcome, RegionTest
from gwas_brrr.stats.fine_mapping import log_bayes_factors
from gwas_brrr.stats.guard.shrinkage import Guard
from gwas_brrr.stats.null_model import NullModel
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.registry import COMBINED, TESTS, WEIGHTS
from gwas_brrr.stats.snp_tests import PairTest, SnpTest
from gwas_brrr.stats.tails import cauchy, simes
from gwas_brrr.stats.traits import TraitSpectrum

_TIE_MARGIN = 1.01  # far above the rounding of a permutation's single precision


class RegionTests(NamedTuple):
    """A region's results, named after the table's columns. SNPs and traits go by their number."""

    p: dict[str, float]  # for each of ``registry.P_VALUES``; NaN for a test that was not run
    ptve: float
    ptve_null: float
    lm_min_p: float
    cca_min_p: float
    top_snp: int
    top_trait: int
    lead_snp: int  # one past the last column, if the burden explains the traits best
    is_shrunk: bool


class Suite:
    """The tests of ``registry.TESTS`` that suit one set of traits and one kind of evidence."""

    def __init__(
        self,
        traits: TraitSpectrum,
        null: NullModel | None = None,
        *,
        is_rare: bool = False,
        has_panel_ld: bool = False,
    ) -> None:
        self.traits, self._null, self.tests = traits, null, dict[str, RegionTest]()
        for entry in TESTS:
            function = entry.with_panel_ld if has_panel_ld else entry.function
            if function and (is_rare or not entry.is_rare):
                test = resolve_name(f"{__package__}.{function}")(traits, null, dict(self.tests))
                if test.can_run:
                    self.tests[entry.name] = test

    @property
    def null(self) -> NullModel:
        assert self._null is not None
        return self._null

    @property
    def has_null(self) -> bool:
        return self._null is not None

    def with_pairs_of(self, traits: TraitSpectrum) -> "Suite":
        """Copy the suite, with lm finding each trait where ``traits`` has it."""
        suite = copy(self)
        suite.tests = self.tests | {"lm": PairTest(traits)}
        return suite

    def run(self, region: RegionStatistics, guard: Guard | None = None) -> RegionTests:
        outcomes = {entry.name: self.test(entry.name, region, guard) for entry in TESTS}
        p = {name: outcome.p for name, outcome in outcomes.items()}
        lm, brrr = outcomes["lm"], outcomes["brrr"]
        if any(math.isnan(p[name]) for name in self.tests):
            raise FloatingPointError("A test gave no number")
        top_snp, top_trait = divmod(lm.best, len(self.traits.squares))
        by_snp = [name for name in WEIGHTS if isinstance(self.tests.get(name), SnpTest)]
        leading = min(by_snp, key=lambda name: p[name] / WEIGHTS[name])
        lead = top_snp if leading == "lm" else outcomes[leading].best
        if len(region.squares) > 1 and p["burden"] < min(p["one_snp"], p["lm"]):
            lead = self._column_or_burden(region, lead)
        floor = self.null.floor(region.eigenvalues, region.dofs) if brrr.form else math.nan
        return RegionTests(
            p | {"omnibus": omnibus(p), "combined": _combined(p)},
            ptve=floor + brrr.score,
            ptve_null=floor + brrr.form.null_mean if brrr.form else math.nan,
            lm_min_p=lm.min_p,
            cca_min_p=outcomes["cca"].min_p,
            top_snp=top_snp,
            top_trait=top_trait,
            lead_snp=lead,
            is_shrunk=any(outcome.is_shrunk for outcome in outcomes.values()),
        )

    def test(self, name: str, region: RegionStatistics, guard: Guard | None = None) -> Outcome:
        """Run one test, or the omnibus. The p-value is NaN if this suite lacks the test."""
        if name == "omnibus":
            return Outcome(omnibus({part: self.test(part, region, guard).p for part in WEIGHTS}))
        return self.tests[name].outcome(region, guard) if name in self.tests else Outcome()

    def may_reach(self, name: str, level: float, batch: RegionStatistics) -> Bools:
        """Screen a batch of permutations. The omnibus reaches a level only if a test of it does."""
        reaches = np.zeros(len(batch.cross), dtype=bool)
        for part in self.tests.keys() & (WEIGHTS if name == "omnibus" else {name}):
            reaches |= self.tests[part].may_reach(level, batch)
        return reaches

    def _column_or_burden(self, region: RegionStatistics, column: int) -> int:
        dof, total = self.traits.dof, region.burden()
        z = np.vstack([region.z_scores(dof)[column], total.z_scores(dof)])
        return len(region.squares) if log_bayes_factors(z, self.traits).argmax() else column


def omnibus(p_values: Mapping[str, float]) -> float:
    """Join the weighted tests that have a p-value, by Cauchy's rule."""
    return cauchy((weight, p_values.get(test, math.nan)) for test, weight in WEIGHTS.items())


def _combined(p_values: Mapping[str, float]) -> float:
    return simes([p_values[name] for name in COMBINED])


def join_masks(masks: Sequence[RegionTests]) -> tuple[RegionTests, int]:
    """Join a gene's masks, and return the number of the one with the least p_omnibus too.

    Each test's p-values are joined by Simes' rule, which holds for masks that overlap and is
    exact for those that do not. PTVE and the leading SNPs and trait are the best mask's.
    """
    best = min(range(len(masks)), key=lambda number: masks[number].p["omnibus"])
    if len(masks) == 1:
        return masks[0], best
    p = {name: simes([mask.p[name] for mask in masks]) for name in masks[best].p}
    is_shrunk = any(mask.is_shrunk for mask in masks)
    return masks[best]._replace(p=p | {"combined": _combined(p)}, is_shrunk=is_shrunk), best


def permuted_log_p(
    test: str,
    suite: Suite,
    masks: Sequence[tuple[RegionStatistics, Guard | None]],
    batches: Iterable[Sequence[RegionStatistics]],
    observed_p: float | None = None,
) -> Iterator[Floats]:
    """Yield -log p of the test in each permutation; 0 where it is surely below the observed.

    Each of ``batches`` holds the same permutations for every mask. They begin with the observed
    data set, unless its p-value is given.
    """
    guards = [guard for _, guard in masks]

    def p_value(regions: Iterable[RegionStatistics]) -> float:
        return simes([suite.test(test, *mask).p for mask in zip(regions, guards, strict=True)])

    if observed_p is not None:
        yield np.array([-math.log(observed_p)])
    level = _TIE_MARGIN * (observed_p or p_value(region for region, _ in masks))
    for batch in batches:
        reaches = np.logical_or.reduce([suite.may_reach(test, level, mask) for mask in batch])
        rivals, start = np.flatnonzero(reaches), 0
        permuted = zip(*(mask.unbatched(rivals) for mask in batch), strict=True)
        # Each rival is yielded once it is scored, as the caller may then have enough.
        for number, regions in zip(rivals.tolist(), permuted, strict=True):
            yield np.append(np.zeros(number - start), -math.log(p_value(regions)))
            start = number + 1
        yield np.zeros(len(reaches) - start)
