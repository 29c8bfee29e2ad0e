"""Tests that score single SNPs, and give the region Simes' p-value over them."""

from abc import abstractmethod
from bisect import bisect
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.kernels.sorting import nth_least
from gwas_brrr.stats.base import Outcome, RegionTest
from gwas_brrr.stats.guard.margins import Leverage
from gwas_brrr.stats.guard.shrinkage import FAMILIES_BELOW, Guard, SnpTilts
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.tails import beta_simes, exponential_tilt
from gwas_brrr.stats.traits import TraitSpectrum

_BATCH_PAIRS = 2**18  # 1 MB of float32
_LEAST_VARIANCE = 1e-12  # of a direction, which conditioning can leave with none
_FIRST_BATCH = 4  # Scores guarded at a time. Judgements: wasted work against the calls' overhead.
_LARGEST_BATCH = 64
_R2_STEPS = np.append(0, np.geomspace(1e-9, 1, 2047))  # a percent apart


class SnpTest(RegionTest):
    """A test whose m scores in a region share one null distribution; larger is stronger."""

    @cached_property
    def weights(self) -> Floats:
        """The weights of the squared z-scores, (R,), as far as the score is a sum of those."""
        return np.zeros(len(self.traits.to_traits))

    def outcome(self, region: RegionStatistics, guard: Guard | None = None) -> Outcome:
        """Guard the scores from the top down, until Simes' rule rests on guarded ones."""
        scores = self.scores(region)
        min_p, p, n_used = self.simes(scores)
        if guard is None or not p < self.guarded_below:
            return Outcome(p, min_p, int(scores.argmax()))
        unguarded, unshrunk, order, done = p, scores.copy(), np.empty(0, int), 0
        n_settled = 0  # The top scores that are guarded, with no unguarded one among them.
        while n_settled < n_used and p < self.guarded_below and done < len(scores):
            stop = done + min(max(done, _FIRST_BATCH), _LARGEST_BATCH)
            if stop >= len(order):  # Only the top scores are ranked, as there can be millions.
                least = nth_least(unshrunk, max(len(scores) - 16 * stop, 0))
                top = np.setdiff1d(np.flatnonzero(scores >= least), order[:done], True)
                order = np.append(order[:done], top[np.argsort(-scores[top], kind="stable")])
            batch = order[done:stop]
            scores[batch] *= self.shrinkage(region, guard, batch, unguarded, len(scores))
            done += len(batch)
            min_p, p, n_used = self.simes(scores)
            best_open = scores[order[done]] if done < len(scores) else 0.0
            n_settled = int(np.count_nonzero(scores[order[:done]] >= best_open))
        return Outcome(p, min_p, int(scores.argmax()), p > unguarded)

    def shrinkage(
        self, region: RegionStatistics, guard: Guard, numbers: Ints, p: Floats | float, m: int
    ) -> Floats:
        """Return a factor, at most 1, for each of these scores. ``p`` is Simes' over ``m``."""
        tilts, p = self.tilts(region, numbers), np.broadcast_to(p, len(numbers))
        factors = guard.snp_shrinkage(region, tilts, self._leverage(guard), p, m)
        for view in guard.views(p.min())[1:]:
            due = np.flatnonzero(p < FAMILIES_BELOW)
            some = SnpTilts(tilts.snps[due], tilts.means[due], tilts.spreads[due])
            further = view.snp_shrinkage(region, some, self._leverage(view), p[due], m)
            factors[due] = np.minimum(factors[due], further)
        return factors

    def _leverage(self, guard: Guard) -> Leverage | None:
        """Return the samples' leverages, if the score is a sum over the traits' directions."""
        name, weights = type(self).__name__, self.weights
        return guard.traits.leverage(name, weights) if weights.any() else None

    def may_reach(self, level: float, batch: RegionStatistics) -> Bools:
        best, reaches = self.best_scores(level, batch), np.zeros(len(batch.cross), dtype=bool)
        order = np.argsort(-best)
        for number, region in zip(order, batch.unbatched(order), strict=True):
            if self.simes(best[[number]])[0] > level:
                break
            reaches[number] = self.simes(self.scores(region))[1] <= level
        return reaches

    @abstractmethod
    def scores(self, region: RegionStatistics) -> Floats:
        """Compute the m scores, (..., m)."""

    @abstractmethod
    def simes(self, scores: Floats) -> tuple[float, float, int]:
        """Return the smallest p-value, Simes' p-value, and how many top scores that rests on."""

    def best_scores(self, level: float, batch: RegionStatistics) -> Floats:
        """Return each permutation's highest score; any lower one will do if it misses ``level``."""
        return np.asarray(self.scores(batch).max(axis=1))

    def tilts(self, region: RegionStatistics, numbers: Ints) -> SnpTilts:
        """Tilt the null to give these scores. With tilt h, z_s is expected to be h w_s z_s."""
        z, tilts = region.z_scores(self.traits.dof)[numbers], np.empty(len(numbers))
        _fill_tilts(self.weights, np.ones(len(self.weights)), z**2 @ self.weights, tilts)
        return SnpTilts(numbers, tilts[:, None] * self.weights * z, tilts * self.weights.sum())


@kernel
def _fill_tilts(weights: Floats, dofs: Floats, scores: Floats, tilts: Floats) -> None:
    for number in range(len(scores)):
        tilts[number] = exponential_tilt(weights, dofs, scores[number])


def pair_r2(region: RegionStatistics, traits: TraitSpectrum) -> Floats:
    """Compute each SNP's squared partial correlation with each trait, (..., P, K)."""
    pairs = region.cross @ traits.to_traits if region.pairs is None else region.pairs.copy()
    pairs *= pairs
    pairs *= 1 / (traits.dof * region.squares[:, None])
    return pairs


class PairTest(SnpTest):
    """The lm test: a t test of each of the P x K SNP-trait pairs, numbered SNP x K + trait.

    The score is the squared partial correlation, which is Beta(1/2, (n - 1) / 2) by chance.
    """

    def scores(self, region: RegionStatistics) -> Floats:
        return pair_r2(region, self.traits).reshape(*region.cross.shape[:-2], -1)

    def best_scores(self, level: float, batch: RegionStatistics) -> Floats:
        """Score only the SNPs whose bound on all their pairs reaches the level."""
        if batch.best_r2 is not None:
            return batch.best_r2
        dof, bounds = self.traits.dof, batch.weighted_squares(self._bounding) / batch.squares
        first = bisect(_R2_STEPS, False, key=lambda r2: self.simes(np.array([r2]))[0] <= level)
        sets, snps = np.nonzero(bounds >= _R2_STEPS[max(first - 1, 0)])
        best = np.zeros(bounds.shape)
        if len(sets):
            parts = self.by_trait(batch.cross[sets, snps, None])
            highest = np.hstack([np.abs(part, out=part).max(axis=(1, 2)) for part in parts])
            best[sets, snps] = highest**2 / (dof * batch.squares[snps])
        return np.asarray(best.max(axis=1))

    @cached_property
    def _bounding(self) -> Floats:
        """Weights w, (R,), with which sum_s w_s (x'q_s)^2 / x'x is at least any trait's r2.

        Cauchy and Schwarz allow any, after scaling. The directions' deviations give a tight bound.
        """
        weights = np.sqrt(np.maximum(self.traits.variances, _LEAST_VARIANCE))
        return weights * float(np.max(1 / weights @ self.traits.to_traits**2)) / self.traits.dof

    def by_trait(self, batch: Floats) -> Iterator[Floats32]:
        """Convert (data sets, P, R) to (data sets, P, K), a few at a time to bound the memory."""
        n_sets, n_rows, rank = batch.shape
        size = max(_BATCH_PAIRS // (n_rows * len(self.traits.squares)), 1)
        for first in range(0, n_sets, size):
            rows = batch[first : first + size].astype(np.float32, copy=False).reshape(-1, rank)
            yield (rows @ self._to_traits).reshape(-1, n_rows, len(self.traits.squares))

    @cached_property
    def _to_traits(self) -> Floats32:
        return np.ascontiguousarray(self.traits.to_traits, dtype=np.float32)

    def simes(self, scores: Floats) -> tuple[float, float, int]:
        return beta_simes(scores, 0.5, (self.traits.dof - 1) / 2)

    def tilts(self, region: RegionStatistics, numbers: Ints) -> SnpTilts:
        """Tilt the null along the pair's trait alone, as far as its z-score."""
        snps, traits = np.divmod(numbers, len(self.traits.squares))
        along = self.traits.to_traits[:, traits].T / np.sqrt(self.traits.dof)
        z = np.sum(region.z_scores(self.traits.dof)[snps] * along, axis=1, keepdims=True)
        return SnpTilts(snps, z * along, np.zeros(len(snps)))


class CanonicalTest(SnpTest):
    """The cca test: the exact F test of each of the P SNPs regressed on all traits.

    The score is the R-squared |Q'x|^2 / x'x, which is Beta(r / 2, (n - r) / 2) by chance, where r
    is the traits' rank.
    """

    @property
    def can_run(self) -> bool:
        return self.traits.has_cca

    @cached_property
    def weights(self) -> Floats:
        return (np.arange(len(self.traits.to_traits)) < self.traits.cca_rank).astype(float)

    def scores(self, region: RegionStatistics) -> Floats:
        return np.asarray(region.weighted_squares(self.weights) / region.squares)

    def simes(self, scores: Floats) -> tuple[float, float, int]:
        rank = self.traits.cca_rank
        return beta_simes(scores, rank / 2, (self.traits.dof - rank) / 2)
