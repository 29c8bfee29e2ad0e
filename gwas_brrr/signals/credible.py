"""Compare the SNPs that may cause a signal, so that no few samples decide between them."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.io.variant_table import VariantTable
from gwas_brrr.results.signals import CredibleSet
from gwas_brrr.signals.linked import Given, LinkedRegions, Snps
from gwas_brrr.sources.source import Snp
from gwas_brrr.stats.fine_mapping import causal_probabilities, credible_set

_N_RIVALS = 10  # SNPs that may be behind only through wrong calls: a judgement, of time
_N_PROXIES = 4  # that predict the lead's calls: a judgement, two on each side in a cross
_POOLED_R2 = 0.5  # A judgement: further from the lead, missing samples seldom decide.
_SAME_R2 = 0.999  # A SNP this close to the lead is its copy, and cannot check its calls.
_CLEARLY = 3.0  # in log Bayes factors: the 20 to 1 of a 95% set
_SWAYED = 1.0  # A judgement: an ordinary sample or two can shift the odds by less.
_OUTLIER_COST = 2.0  # A judgement: under that, so that one sample on the edge moves no lead.


class Surroundings(NamedTuple):
    """The SNPs of the regions around a lead SNP, once each."""

    variants: Ints  # ascending
    regions: Ints  # the best region that holds each
    rows: Ints  # in that region
    r2: Floats
    log_factors: Floats
    is_proxy: Bools  # whether its LD with the lead lets it be the causal SNP
    is_scored: Bools  # at least the proxies; the others' log factors are minus infinity

    @property
    def snps(self) -> Snps:
        return Snps(self.variants, self.regions, self.rows)

    def given(self, linked: LinkedRegions, given: Given) -> "Surroundings":
        """Score the SNPs, given these."""
        factors = np.full(len(self.variants), -np.inf)
        factors[self.is_scored] = linked.log_bayes_factors(self.snps.take(self.is_scored), given)
        return self._replace(log_factors=factors)

    @property
    def candidates(self) -> Floats:
        """The proxies' log Bayes factors; minus infinity for the others."""
        return np.where(self.is_proxy, self.log_factors, -np.inf)


def without(
    linked: LinkedRegions, near: Surroundings, lead: int, given: Given, samples: Given
) -> Surroundings:
    """Score the SNPs again without these samples, if they sway the odds of the likely ones."""
    if not samples:
        return near
    again = near.given(linked, (*given, *samples))
    if not np.isfinite(again.log_factors[near.variants == lead]).all():
        return near  # They are all of the lead's carriers.
    likely = np.union1d(credible_set(near.candidates), credible_set(again.candidates))
    shifts = again.log_factors[likely] - near.log_factors[likely]
    return again if np.ptp(shifts) > _SWAYED else near


def credible_snps(linked: LinkedRegions, near: Surroundings, lead: int, given: Given) -> list[int]:
    """List the 95% credible set, the lead, and any SNP that odd or missing samples keep out."""
    place = int(np.argmax(near.variants == lead))
    places = [credible_set(near.candidates), np.array([place])]
    if linked.feels_miscalls(lead):
        rivals, scores = _rivals(linked, near, near.candidates, place, given)
        places.append(rivals[scores > scores[0] - _CLEARLY])
    factors, close = near.candidates, np.flatnonzero(near.is_proxy & (near.r2 >= _POOLED_R2))
    odds = linked.pooled_odds(near.snps.take(close), lead, given)
    if (is_pooled := ~np.isnan(odds)).any():
        factors[close[is_pooled]] = factors[place] + odds[is_pooled]
        places.append(credible_set(factors))
    closest = np.argsort(-near.r2, kind="stable")
    proxies = closest[(near.is_proxy & (near.r2 < _SAME_R2))[closest]][:_N_PROXIES]
    if len(proxies) and (odd := linked.odd_calls(lead, tuple(near.variants[proxies].tolist()))):
        left_out = tuple(sorted({*odd, *linked.outliers(lead, given)}))
        places.append(credible_set(without(linked, near, lead, given, left_out).candidates))
    places.append(np.flatnonzero(linked.twins(near.snps, (lead,), near.r2[:, None])))
    return list(dict.fromkeys(near.variants[np.hstack(places)].tolist()))


def described(
    linked: LinkedRegions, near: Surroundings, lead: int, snps: list[int], table: VariantTable
) -> CredibleSet:
    """Describe the SNPs of a credible set, with their probabilities and their LD with the lead."""
    places = np.searchsorted(near.variants, snps)
    return CredibleSet.of(
        Snp.listed(table, near.variants[places]),
        causal_probabilities(near.candidates)[places],
        linked.correlations(near.snps.take(places), lead),
    )


def best_despite_miscalls(
    linked: LinkedRegions, near: Surroundings, factors: Floats, best: int, given: Given
) -> int:
    """Reconsider the best SNP, as a few wrong calls put one of large effect behind its proxies."""
    rivals, scores = _rivals(linked, near, factors, best, given)
    is_clear = np.isfinite(scores[0]) and scores.max() > scores[0] + _CLEARLY
    return int(rivals[scores.argmax()]) if is_clear else best


def _rivals(
    linked: LinkedRegions, near: Surroundings, factors: Floats, first: int, given: Given
) -> tuple[Ints, Floats]:
    """Score one SNP and the best others without any one's outliers, each at a cost for its own."""
    order = np.argsort(-factors, kind="stable")[:_N_RIVALS]
    rivals = np.append(first, order[np.isfinite(factors[order]) & (order != first)])
    outliers = [linked.outliers(snp, given) for snp in near.variants[rivals].tolist()]
    if len(set(outliers)) == 1:
        return rivals[:1], np.zeros(1)
    left_out = sorted(set(chain(*outliers)))
    scores = linked.log_bayes_factors(near.snps.take(rivals), (*given, *left_out))
    return rivals, scores - _OUTLIER_COST * np.array(list(map(len, outliers)))
