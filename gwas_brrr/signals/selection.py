"""Choose a chromosome's independent signals by stepwise conditioning."""

import math
from dataclasses import dataclass, field
from heapq import nsmallest

import numpy as np

from gwas_brrr.signals.caches import memoised
from gwas_brrr.signals.credible import Surroundings, best_despite_miscalls, without
from gwas_brrr.signals.linked import Given, LinkedRegions, Retest
from gwas_brrr.signals.sharing import Sharing
from gwas_brrr.signals.task import are_adjacent

# What a signal leaves in its own region, or in a neighbour that it mostly explains, is a second
# signal only if one SNP is genome-wide significant. Else the first takes SNPs in to explain it.
_SECOND_SIGNAL = 5e-8  # the conventional genome-wide level
_EXPLAINED = 0.05  # the conventional nominal level
_MAX_SUPPORT = 30  # SNPs taken in: a judgement, which bounds the time
_NEIGHBOURS = 8  # regions in a row without LD, which end a signal: a judgement, of reach and time
_MIN_R2 = 0.1  # with the lead, to stand in for it: a judgement, as in clumping
_CHANCE_LD = 25.0  # n r2 that unlinked SNPs do not reach: five standard errors, squared
_MAX_ROUNDS = 2  # of forward and backward steps: a judgement, which bounds the time
_AHEAD = 8  # tests for each thread, when all regions are due: a judgement, of waste against waiting
_TIED = 1 - 1e-4  # Influences this close differ only by rounding.
_REACH = 500_000  # base pairs around a signal whose LD is contradicted: a judgement


@dataclass
class Choice:
    """A signal under selection."""

    region: int
    lead: int
    support: list[int] = field(default_factory=list)  # further SNPs of a gene with many weak ones
    is_contradicted: bool = False  # by the LD, so that nothing near it can be told from it

    @property
    def snps(self) -> list[int]:
        return [self.lead, *self.support]


class Selection:
    """The stepwise search among the regions of ``linked``. Its result is ``choices``."""

    def __init__(self, linked: LinkedRegions, threshold: float, sharing: Sharing) -> None:
        self._linked, self._threshold, self._sharing = linked, threshold, sharing
        self._p_values, self.memo = linked.p_values, linked.memo
        self._least_r2 = max(_MIN_R2, min(_CHANCE_LD / linked.n_rows, 0.5))
        self.nearest_miss = math.inf  # The result is the same for any threshold up to this.
        self.significant = [number for number, p in enumerate(self._p_values) if self._passes(p)]
        self.choices: list[Choice] = []

    def run(self) -> None:
        self._sharing.rehearse(self._rehearsed, self.significant)
        for _ in range(_MAX_ROUNDS):
            self._forward(self.significant)
            if not self._backward():
                break

    def _rehearsed(self, numbers: list[int]) -> set[int]:
        """Search some regions on one core, as if there were no others; return the SNPs found."""
        alone = Selection(self._linked, self._threshold, Sharing(self._linked))
        alone._forward(numbers)
        alone._refine_all()
        return alone._snps()

    def others(self, choice: Choice) -> set[int]:
        """Return the other signals' leads; their further SNPs could stand in for this one's."""
        return {other.lead for other in self.choices if other is not choice}

    def given(self, choice: Choice) -> Given:
        """Return the SNPs that a signal's p-value and credible set are conditional on."""
        return self._linked.most_relevant(choice.region, self.others(choice))

    def owner(self, number: int, choices: list[Choice]) -> Choice:
        """Find the signal that leads a region, or else absorbs it, or has most influence there."""
        choices = [one for one in choices if one.region == number] or choices
        choices = [one for one in choices if self._absorbs(one, number)] or choices
        snps = [snp for one in choices for snp in one.snps]
        starts = np.cumsum([0, *(1 + len(one.support) for one in choices[:-1])])
        totals = np.add.reduceat(self._linked.influence(number, snps), starts)
        return choices[int(np.argmax(totals >= _TIED * totals.max()))]  # The first was stronger.

    @memoised
    def surroundings(self, region: int, lead: int, given: Given, scores_all: bool) -> Surroundings:
        """Score the lead's proxies, or all SNPs, in the regions in LD with it or next to its own.

        Outliers are left out if they sway that, as one wrong call in them can outweigh all others.
        """
        linked = self._linked
        snps = linked.snps(list(self._regions_around(region, lead)))
        r2 = linked.r2_with(snps, lead)
        # Two SNPs can be alike in all that the given ones leave of them.
        left = linked.partial_r2(snps, lead, given) if given else r2
        is_proxy = np.maximum(r2, left) >= self._least_r2
        near = Surroundings(*snps, r2, np.empty(0), is_proxy, is_proxy | scores_all)
        return without(linked, near.given(linked, given), lead, given, linked.outliers(lead, given))

    @memoised
    def _regions_around(self, region: int, lead: int) -> tuple[int, ...]:
        linked, found = self._linked, [region]
        for side in (range(region - 1, -1, -1), range(region + 1, len(self._p_values))):
            last = region
            for number in side:
                if abs(number - last) > _NEIGHBOURS:
                    break
                if (
                    are_adjacent(linked.regions[number], linked.regions[region])
                    or linked.r2(number, (lead,)).max() >= self._least_r2
                ):
                    found.append(last := number)
        return tuple(sorted(sorted(found), key=self._p_values.__getitem__))

    def _passes(self, p: float) -> bool:
        if p >= self._threshold:
            self.nearest_miss = min(self.nearest_miss, p)
        return p < self._threshold

    def _snps(self) -> set[int]:
        return {snp for choice in self.choices for snp in choice.snps}

    def _given_all(self, number: int) -> Retest:
        return self._linked.retest(number, self._linked.linked(number, self._snps()))

    def _strictly(self, number: int, lead: int, given: Given) -> Retest:
        """Retest a region, which must not owe its p-value to what the given SNPs leave.

        They may have missing calls, or effects that differ by group. If its lead is in LD with
        one of them, a few outliers may carry it too.
        """
        linked, test = self._linked, self._linked.retest(number, given)
        further = linked.partial_terms(number, lead, given)
        if given and self._is_in_ld(number, lead, given):
            further += linked.outliers(lead, given, is_fitted=False)
        if further:
            again = linked.retest(number, (*given, *further))
            return Retest(max(test.p, again.p), max(test.p_single, again.p_single), test.lead)
        return test

    @memoised
    def _is_in_ld(self, number: int, lead: int, given: Given) -> bool:
        r2 = self._linked.r2(number, given)[self._linked.variants(number) == lead]
        return bool(r2.max() >= self._least_r2)

    def _p_given(self, number: int, snps: set[int], is_guarded: bool) -> float:
        given = self._linked.linked(number, snps)
        return self._linked.retest(number, given, is_guarded).p if given else self._p_values[number]

    def _best(self, latest: dict[int, float]) -> int | None:
        """Find the best region given all signals, if it passes. ``latest`` has each one's last p.

        Conditioning seldom helps a region, so one is tested again only when its last p is the best:
        first without the guard, then with it. All are tested again before the search gives up.
        """
        snps, n_tests = self._snps(), dict.fromkeys(latest, 0)
        while True:
            best = min(latest, key=latest.__getitem__)
            if not self._passes(latest[best]):
                if n_tests[best := min(n_tests, key=n_tests.__getitem__)]:
                    return None
            elif n_tests[best] == 2:
                return best
            if not n_tests[best]:
                self._test_ahead(best, latest, n_tests, snps)
            latest[best] = self._p_given(best, snps, is_guarded=n_tests[best] == 1)
            n_tests[best] += 1

    def _test_ahead(
        self, best: int, latest: dict[int, float], n_tests: dict[int, int], snps: set[int]
    ) -> None:
        """Test ``best`` unguarded, beside the regions that are likely to follow it."""
        linked, threads = self._linked, self._sharing.threads
        if threads.cores == 1:
            return
        given = linked.linked(best, snps)
        if given and not linked.has_tested(best, given, False):
            due = [number for number, count in n_tests.items() if not count]
            if latest[best] < self._threshold:
                due = nsmallest(threads.cores, due, key=latest.__getitem__)
            threads.map(lambda n: self._p_given(n, snps, False), due[: _AHEAD * threads.cores])

    def _forward(self, numbers: list[int]) -> None:
        linked = self._linked
        remaining = self._open({n: self._p_values[n] for n in numbers})
        while remaining and len(self._snps()) < linked.n_rows / 2:
            if (best := self._best(remaining)) is None:
                return
            lead = self._given_all(best).lead
            test = self._strictly(best, lead, linked.linked(best, self._snps()))
            owners = self._may_leave(best, test)
            if self.choices and not self._passes(test.p):
                del remaining[best]
            elif owners and not (test.p_single < _SECOND_SIGNAL and self._passes(test.p_single)):
                self._take_in(self.owner(best, owners), best)
                del remaining[best]
            else:
                self.choices.append(choice := Choice(best, test.lead))
                self._refine(choice)
                self._check_ld(choice)
                if choice.is_contradicted:
                    del remaining[best]
                    remaining = self._open(remaining)

    def _check_ld(self, choice: Choice) -> None:
        """Flag a signal whose LD is contradicted, and merge it with any that it may echo."""
        if not self._linked.checks_ld:
            return
        given = self._linked.linked(choice.region, self.others(choice))
        numbers = self._regions_around(choice.region, choice.lead)
        if self._linked.contradicts(numbers, choice.lead, given):
            choice.is_contradicted = True
            near = [one for one in self.choices if self._absorbs(choice, one.region)]
            near[0].is_contradicted = True
            self.choices = [one for one in self.choices if one not in near[1:]]

    def _absorbs(self, choice: Choice, number: int) -> bool:
        first, second = self._linked.regions[choice.region], self._linked.regions[number]
        return choice.is_contradicted and (
            max(first.start, second.start) - min(first.end, second.end) <= _REACH
            or self._linked.r2(number, (choice.lead,)).max() >= self._least_r2
        )

    def _open(self, p_values: dict[int, float]) -> dict[int, float]:
        flagged = [one for one in self.choices if one.is_contradicted]
        return {n: p for n, p in p_values.items() if not any(self._absorbs(c, n) for c in flagged)}

    def _may_leave(self, number: int, test: Retest) -> list[Choice]:
        """List the signals of which this test's finding may be a remainder."""
        regions, holders = self._linked.regions, self._linked.holders(test.lead)
        is_explained = test.p**2 > self._p_values[number]
        return [
            one
            for one in self.choices
            if (one.region in holders and test.lead in self._linked.variants(one.region))
            or (is_explained and are_adjacent(regions[number], regions[one.region]))
        ]

    def _take_in(self, choice: Choice, number: int) -> None:
        while (
            len(choice.support) < _MAX_SUPPORT and (test := self._given_all(number)).p < _EXPLAINED
        ):
            choice.support.append(test.lead)

    def _refine(self, choice: Choice) -> bool:
        """Move the lead to the likeliest SNP in LD with it, and say whether it moved."""
        region, lead = self._likeliest(choice)
        if lead == choice.lead:
            return False
        choice.region, choice.lead = region, lead
        choice.support = []  # It was chosen for the old lead.
        return True

    def _likeliest(self, choice: Choice) -> tuple[int, int]:
        """Find that SNP and its region.

        The best region need not hold it, and a proxy would leave part of a strong signal.
        """
        others = self.others(choice)
        given = self._linked.linked(choice.region, others)
        near = self.surroundings(choice.region, choice.lead, given, False)
        is_open = near.is_proxy & (np.take(self._p_values, near.regions) < self._threshold)
        is_open &= [snp not in others for snp in near.variants.tolist()]
        factors = np.where(is_open, near.log_factors, -np.inf)
        best, now = int(factors.argmax()), int(np.argmax(near.variants == choice.lead))
        best = best if factors[best] > factors[now] + 1e-3 else now
        if self._linked.feels_miscalls(choice.lead) and np.isfinite(factors[best]):
            best = best_despite_miscalls(self._linked, near, factors, best, given)
        return int(near.regions[best]), int(near.variants[best])

    def _refine_all(self) -> bool:
        """Refine each signal that is in LD with another, and say whether any moved."""
        in_ld, threads, has_changed = self._in_ld(), self._sharing.threads, False
        for start in range(0, len(in_ld), threads.cores):
            batch = in_ld[start : start + threads.cores]
            if len(batch) > 1:
                threads.map(self._likeliest, batch)
            has_changed |= sum(map(self._refine, batch)) > 0
        return has_changed

    def _backward(self) -> bool:
        """Reconsider each signal given the later ones, and say whether that changed any.

        A SNP between two causal ones can lead at first, and have nothing left once both are found.
        """
        has_changed = self._refine_all()
        due = [
            c for c in self.choices if not self._linked.has_tested(c.region, self.given(c), True)
        ]
        self._sharing.map(self._p_beside_others, due)
        while len(self.choices) > 1:
            p_values = [self._p_beside_others(choice) for choice in self.choices]
            if self._passes(max(p_values)):
                break
            in_ld, has_changed = self._in_ld(), True
            dropped = self.choices.pop(int(np.argmax(p_values)))
            for choice in in_ld:
                if choice is not dropped and self._linked.linked(choice.region, {dropped.lead}):
                    self._refine(choice)
        return has_changed

    def _p_beside_others(self, choice: Choice) -> float:
        if not (given := self.given(choice)):
            return self._p_values[choice.region]
        return self._strictly(choice.region, choice.lead, given).p

    def _in_ld(self) -> list[Choice]:
        return [one for one in self.choices if self._linked.linked(one.region, self.others(one))]
