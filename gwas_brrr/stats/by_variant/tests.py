"""Run the one_snp, lm and cca tests on each variant alone, and join them.

A variant gets the p-values of a region that holds nothing else, from the products that its gene
already has.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints, blocks
from gwas_brrr.stats.base import RegionTest
from gwas_brrr.stats.by_variant.log_tails import BetaSimes, far_log_ratio_tail, log_cauchy
from gwas_brrr.stats.guard.shrinkage import Guard, SampleTraits
from gwas_brrr.stats.guard.variants import VariantGuard
from gwas_brrr.stats.likelihood_ratios import OneSnpTest
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.registry import WEIGHTS
from gwas_brrr.stats.snp_tests import SnpTest
from gwas_brrr.stats.suite import Suite
from gwas_brrr.stats.tails import SMALLEST_P

TESTS = ("one_snp", "lm", "cca")
_GUARDED_BELOW = math.log(RegionTest.guarded_below)
_TABLE_END = math.log(1e-250)  # well short of where the table of one_snp's tail levels off
_BATCH_PAIRS = 2**18  # SNPs times traits; 2 MB of doubles
_GUARDED_CALLS = 2**18  # 1 MB of float32, which stays in the cache
_FEWEST_GUARDED = 8  # at a time, as each batch reads all the covariates and traits


class Columns(NamedTuple):
    """Some of a region's SNPs."""

    region: RegionStatistics
    guard: Guard | None
    numbers: Ints
    has_results: Bools | None = None  # (those SNPs, K), if some traits' may be filled in


class VariantResults(NamedTuple):
    log_p: Floats  # (P, 4): of the joined test, and of ``TESTS``; NaN for one that cannot run
    top_traits: Ints  # (P,)
    is_shrunk: Bools  # (P,): whether the guard raised a p-value


class VariantTests:
    """The tests of single variants against one source's traits."""

    def __init__(self, suite: Suite) -> None:
        self._traits = suite.traits
        tests = ((name, suite.tests.get(name)) for name in TESTS)
        self._tests = {name: test for name, test in tests if isinstance(test, SnpTest)}
        rank, dof = suite.traits.cca_rank, suite.traits.dof
        self._simes = {
            "lm": BetaSimes(0.5, (dof - 1) / 2, len(suite.traits.squares)),
            "cca": BetaSimes(rank / 2, (dof - rank) / 2, 1),
        }
        self._trait_shapes: Floats | None = None

    def run(self, parts: Sequence[Columns]) -> VariantResults:
        """Test the variants of all the parts, in their order. There must be some."""
        results = [self._batch(_Batch(batch)) for batch in self._batches(parts)]
        return VariantResults(*map(np.concatenate, zip(*results, strict=True)))

    def _batches(self, parts: Sequence[Columns]) -> Iterator[list[Columns]]:
        batch: list[Columns] = []
        n_pairs = 0
        for part in parts:
            batch.append(part)
            if (n_pairs := n_pairs + len(part.numbers) * len(self._traits.squares)) > _BATCH_PAIRS:
                yield batch
                batch, n_pairs = [], 0
        if batch:
            yield batch

    def _batch(self, batch: "_Batch") -> VariantResults:
        scores = {name: batch.scores(test) for name, test in self._tests.items()}
        log_p = {name: self._log_p(name, scores[name])[0] for name in scores}
        unguarded = np.array(list(log_p.values()))
        for rows, guard in batch.guards(np.flatnonzero(unguarded.min(axis=0) < _GUARDED_BELOW)):
            region = batch.statistics(rows)
            for name, test in self._tests.items():
                if len(snps := np.flatnonzero(log_p[name][rows] < _GUARDED_BELOW)):
                    own = rows[snps]
                    p = np.maximum(np.exp(log_p[name][own]), SMALLEST_P)
                    if name == "lm":
                        shrunk = self._shrunk_pairs(region, guard, snps, scores[name][own], p)
                    else:
                        factors = test.shrinkage(region, guard, snps, p, 1)
                        shrunk = scores[name][own] * factors[:, None]
                    if (is_lower := (shrunk < scores[name][own]).any(axis=1)).any():
                        scores[name][own] = shrunk
                        log_p[name][own[is_lower]] = self._log_p(name, shrunk[is_lower])[0]
        known = np.array(list(log_p.values()))
        if np.isnan(known).any():
            raise FloatingPointError("A test of a single variant gave no number")
        is_one_test = len(self._traits.squares) == 1  # All three are then the t test.
        joined = log_p["lm"] if is_one_test else log_cauchy([WEIGHTS[n] for n in log_p], known)
        columns = [log_p.get(name, np.full(len(joined), np.nan)) for name in TESTS]
        is_shrunk = np.asarray((known > unguarded).any(axis=0))
        top_traits = batch.top_traits(scores["lm"])
        return VariantResults(np.column_stack([joined, *columns]), top_traits, is_shrunk)

    def _log_p(self, name: str, scores: Floats) -> tuple[Floats, Ints]:
        """Return each row's log p-value, and the number of its top scores that this rests on."""
        test, dof = self._tests[name], self._traits.dof
        if not isinstance(test, OneSnpTest):
            return self._simes[name](scores)
        log_p = np.log(test.tails(scores[:, 0]))
        for row in np.flatnonzero(log_p < _TABLE_END).tolist():
            log_p[row] = far_log_ratio_tail(test.weights, dof, scores[row, 0])
        return log_p, np.ones(len(scores), dtype=np.int64)

    def _shrunk_pairs(
        self, region: RegionStatistics, guard: VariantGuard, snps: Ints, scores: Floats, p: Floats
    ) -> Floats:
        """Guard each SNP's scores from the top down, until Simes' rule rests on guarded ones."""
        z, n_traits = np.sqrt(self._traits.dof * scores), scores.shape[1]
        is_open, scores = guard.off_pairs(snps, z, self._shapes(guard.traits), p), scores.copy()
        test = self._tests["lm"]
        while len(rows := np.flatnonzero(is_open.any(axis=1))):
            log_p, ranks = self._log_p("lm", scores[rows])
            least_used = np.sort(scores[rows], axis=1)[np.arange(len(rows)), n_traits - ranks]
            is_due = is_open[rows] & (scores[rows] >= least_used[:, None])
            is_due[log_p >= _GUARDED_BELOW] = False
            is_open[rows[~is_due.any(axis=1)]] = False
            due_rows, due_traits = np.nonzero(is_due)
            for part in blocks(len(due_rows), guard.genotypes.shape[1]):
                own, traits = rows[due_rows[part]], due_traits[part]
                pairs = snps[own] * n_traits + traits
                scores[own, traits] *= test.shrinkage(region, guard, pairs, p[own], n_traits)
                is_open[own, traits] = False
        return scores

    def _shapes(self, traits: SampleTraits) -> Floats:
        """Return each trait's skewness and excess kurtosis, (2, K), which are computed once."""
        if self._trait_shapes is None:
            mixing, margin = self._traits.to_traits.T, traits.margin
            parts = blocks(len(mixing), len(margin.shares))
            shapes = [margin.mixed(mixing[part]).standardise() for part in parts]
            self._trait_shapes = np.hstack(shapes)
        return self._trait_shapes


class _Batch:
    """The columns of several regions, as the rows of one table."""

    def __init__(self, parts: Sequence[Columns]) -> None:
        self._parts = parts
        self._starts = np.cumsum([0, *(len(part.numbers) for part in parts)])

    def scores(self, test: SnpTest) -> Floats:
        """Return a test's scores, (P, m)."""
        return np.concatenate(
            [
                test.scores(region).reshape(len(region.squares), -1)[numbers]
                for region, _, numbers, _ in self._parts
            ]
        )

    def top_traits(self, scores: Floats) -> Ints:
        """Find each row's highest score, (P, K), among the traits that have its SNP."""
        if known := [one.has_results for one in self._parts if one.has_results is not None]:
            scores = np.where(np.concatenate(known), scores, -1)
        return np.asarray(scores.argmax(axis=1))

    @cached_property
    def _products(self) -> tuple[Floats, Floats]:
        cross = np.concatenate([region.cross[numbers] for region, _, numbers, _ in self._parts])
        return cross, np.concatenate([one.region.squares[one.numbers] for one in self._parts])

    def statistics(self, rows: Ints) -> RegionStatistics:
        """Return these rows' products with the traits, without any LD."""
        cross, squares = (whole[rows] for whole in self._products)
        nothing = np.empty(0)
        return RegionStatistics(cross, squares, nothing, nothing, cross[:, :0], cross[:0])

    def guards(self, rows: Ints) -> Iterator[tuple[Ints, VariantGuard]]:
        """Yield these rows, a few at a time, with their guard; none if the source has no guard."""
        if (first := self._parts[0].guard) is None:
            return
        size = max(_GUARDED_CALLS // len(first.traits.rows), _FEWEST_GUARDED)
        for start in range(0, len(rows), size):
            some = rows[start : start + size]
            yield some, VariantGuard(self._genotypes(some), first.traits)

    def _genotypes(self, rows: Ints) -> Floats32:
        owners, pieces = np.searchsorted(self._starts, rows, side="right") - 1, []
        for owner in dict.fromkeys(owners.tolist()):
            _, guard, numbers, _ = self._parts[owner]
            assert guard is not None
            pieces.append(guard.genotypes[numbers[rows[owners == owner] - self._starts[owner]]])
        return np.concatenate(pieces)
