"""Choose a chromosome's independent signals by stepwise conditioning."""

import math
from dataclasses import dataclass, field

import numpy as np

from gwas_brrr.signals.credible import Surroundings, best_despite_miscalls, without
from gwas_brrr.signals.linked import Given, LinkedRegions, Retest, are_adjacent

# What a signal leaves in its own region, or in a neighbour that it mostly explains, is a second
# signal only if one SNP is genome-wide significant. Else the first takes SNPs in to explain it.
_SECOND_SIGNAL = 5e-8  # the conventional genome-wide level
_EXPLAINED = 0.05  # the conventional nominal level
_MAX_SUPPORT = 30  # SNPs taken in: a judgement, which bounds the time
_NEIGHBOURS = 8  # regions on each side to search for a lead: a judgement, of reach against time
_MIN_R2 = 0.1  # with the lead, to stand in for it: a judgement, as in clumping
_CHANCE_LD = 25.0  # n r2 that unlinked SNPs do not reach: five standard errors, squared
_MAX_ROUNDS = 2  # of forward and backward steps: a judgement, which bounds the time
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
    """The stepwise search. ``p_values`` are the scan's, for each of ``linked.regions``."""

    def __init__(self, linked: LinkedRegions, p_values: list[float], threshold: float) -> None:
        self._linked, self._p_values, self._threshold = linked, p_values, threshold
        self._least_r2 = max(_MIN_R2, min(_CHANCE_LD / linked.n_rows, 0.5))
        self.nearest_miss = math.inf  # The result is the same for any threshold up to this.
        self.significant = [number for number, p in enumerate(p_values) if self._passes(p)]
        self.choices: list[Choice] = []
        for _ in range(_MAX_ROUNDS):
            self._forward()
            if not self._backward():
                break

    def others(self, choice: Choice) -> set[int]:
        """Return the other signals' leads; their further SNPs could stand in for this one's."""
        return {other.lead for other in self.choices if other is not choice}

    def given(self, choice: Choice) -> Given:
        """Return the SNPs that a signal's p-value and credible set are conditional on."""
        return self._linked.most_relevant(choice.region, self.others(choice))

    def claim(self, choice: Choice, number: int) -> tuple[bool, bool, float]:
        """Rank a signal's claim to a region: first by leading it, then by its influence there."""
        influence = sum(self._linked.influence(number, snp) for snp in choice.snps)
        return choice.region == number, self._absorbs(choice, number), influence

    def surroundings(self, region: int, lead: int, given: Given) -> Surroundings:
        """Score the SNPs of the regions that are in LD with ``lead``, or next to its own.

        Outliers are left out if they sway that, as one wrong call in them can outweigh all others.
        """
        linked, numbers = self._linked, self._regions_around(region, lead)
        variants = np.concatenate([linked.variants(number) for number in numbers])
        first = np.unique(variants, return_index=True)[1]
        regions = np.repeat(numbers, [len(linked.variants(number)) for number in numbers])
        r2 = np.concatenate([linked.r2(number, lead) for number in numbers])[first]
        factors = linked.log_bayes_factors(numbers, given)[first]
        # Two SNPs can be alike in all that the given ones leave of them.
        left = linked.partial_r2(numbers, lead, given)[first] if given else r2
        is_proxy = np.maximum(r2, left) >= self._least_r2
        near = Surroundings(variants[first], regions[first], r2, factors, is_proxy)
        return without(linked, near, lead, given, linked.outliers(lead, given))

    def _regions_around(self, region: int, lead: int) -> list[int]:
        linked = self._linked
        near = range(len(self._p_values))[max(region - _NEIGHBOURS, 0) : region + _NEIGHBOURS + 1]
        return [
            number
            for number in sorted(near, key=self._p_values.__getitem__)
            if linked.r2(number, lead).max() >= self._least_r2
            or are_adjacent(linked.regions[number], linked.regions[region])
        ]

    def _passes(self, p: float) -> bool:
        if p >= self._threshold:
            self.nearest_miss = min(self.nearest_miss, p)
        return p < self._threshold

    def _snps(self) -> set[int]:
        return {snp for choice in self.choices for snp in choice.snps}

    def _given_all(self, number: int) -> Retest:
        return self._linked.retest(number, self._linked.linked(number, self._snps()))

    def _without_outliers(self, number: int, lead: int, given: Given) -> Retest:
        """Retest a region. If its lead is in LD with a given SNP, no few outliers may carry it."""
        linked, test = self._linked, self._linked.retest(number, given)
        is_lead = linked.variants(number) == lead
        is_in_ld = any(linked.r2(number, snp)[is_lead].max() >= self._least_r2 for snp in given)
        if is_in_ld and (left_out := linked.outliers(lead, given, is_fitted=False)):
            again = linked.retest(number, (*given, *left_out))
            return Retest(max(test.p, again.p), max(test.p_single, again.p_single), test.lead)
        return test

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
            latest[best] = self._p_given(best, snps, is_guarded=n_tests[best] == 1)
            n_tests[best] += 1

    def _forward(self) -> None:
        linked = self._linked
        remaining = self._open({n: self._p_values[n] for n in self.significant})
        while remaining and len(self._snps()) < linked.n_rows / 2:
            if (best := self._best(remaining)) is None:
                return
            linked.remember(best, lead := self._given_all(best).lead)
            test = self._without_outliers(best, lead, linked.linked(best, self._snps()))
            owners = [one for one in self.choices if self._may_be_left_by(one, best, test)]
            if self.choices and not self._passes(test.p):
                del remaining[best]
            elif owners and not (test.p_single < _SECOND_SIGNAL and self._passes(test.p_single)):
                self._take_in(max(owners, key=lambda one: self.claim(one, best)), best)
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
            or self._linked.r2(number, choice.lead).max() >= self._least_r2
        )

    def _open(self, p_values: dict[int, float]) -> dict[int, float]:
        flagged = [one for one in self.choices if one.is_contradicted]
        return {n: p for n, p in p_values.items() if not any(self._absorbs(c, n) for c in flagged)}

    def _may_be_left_by(self, choice: Choice, number: int, test: Retest) -> bool:
        regions = self._linked.regions
        return test.lead in self._linked.variants(choice.region) or (
            are_adjacent(regions[number], regions[choice.region])
            and test.p**2 > self._p_values[number]
        )

    def _take_in(self, choice: Choice, number: int) -> None:
        while (
            len(choice.support) < _MAX_SUPPORT and (test := self._given_all(number)).p < _EXPLAINED
        ):
            self._linked.remember(number, test.lead)
            choice.support.append(test.lead)

    def _refine(self, choice: Choice) -> bool:
        """Move the lead to the likeliest SNP in LD with it, and say whether it moved.

        The best region need not hold that SNP, and a proxy would leave part of a strong signal.
        """
        others = self.others(choice)
        given = self._linked.linked(choice.region, others)
        near = self.surroundings(choice.region, choice.lead, given)
        is_open = near.is_proxy & np.isin(near.regions, self.significant)
        is_open &= ~np.isin(near.variants, list(others))
        factors = np.where(is_open, near.log_factors, -np.inf)
        best, now = int(factors.argmax()), int(np.argmax(near.variants == choice.lead))
        best = best if factors[best] > factors[now] + 1e-3 else now
        if self._linked.feels_miscalls(choice.lead) and np.isfinite(factors[best]):
            best = best_despite_miscalls(self._linked, near, factors, best, given)
        if best == now:
            return False
        choice.region, choice.lead = int(near.regions[best]), int(near.variants[best])
        choice.support = []  # It was chosen for the old lead.
        self._linked.remember(choice.region, choice.lead)
        return True

    def _backward(self) -> bool:
        """Reconsider each signal given the later ones, and say whether that changed any.

        A SNP between two causal ones can lead at first, and have nothing left once both are found.
        """
        has_changed = sum(map(self._refine, self._in_ld())) > 0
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
        return self._without_outliers(choice.region, choice.lead, given).p

    def _in_ld(self) -> list[Choice]:
        return [one for one in self.choices if self._linked.linked(one.region, self.others(one))]
