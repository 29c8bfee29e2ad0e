"""Find one chromosome's signals from the rows of a scan, and describe them."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from gwas_brrr.errors import InputError
from gwas_brrr.io.variant_table import VariantTable
from gwas_brrr.results.cohorts import CohortEffects
from gwas_brrr.results.rows import Place
from gwas_brrr.results.signals import ChromosomeSignals, LocalPlot, Signal, TraitEffects
from gwas_brrr.results.table import places
from gwas_brrr.signals.credible import Surroundings, credible_snps, described
from gwas_brrr.signals.linked import LinkedRegions, are_adjacent
from gwas_brrr.signals.selection import Selection
from gwas_brrr.sources.source import Source
from gwas_brrr.stats.suite import Suite
from gwas_brrr.variants.regions import Region

# A region that just missed the threshold, or lies next to one that passed, can hold the causal SNP.
SUGGESTIVE = 0.01  # a judgement: coverage of credible sets against regions read again
_PLOTTED_SNPS = 600  # a judgement: detail against the size of the record


class SignalTask(NamedTuple):
    """The regions that a search may read, in the order of the chromosome."""

    regions: list[Region]
    p_values: list[float]  # p_omnibus
    threshold: float

    @classmethod
    def of(cls, tested: Sequence[tuple[Region, float]], threshold: float) -> "SignalTask":
        """Select the regions from all tested ones of a chromosome, given in order."""
        chosen = {n for n, (_, p) in enumerate(tested) if p < max(threshold, SUGGESTIVE)}
        for number, (region, p) in enumerate(tested):
            near = range(max(number - 1, 0), min(number + 2, len(tested))) if p < threshold else ()
            chosen.update(n for n in near if are_adjacent(tested[n][0], region))
        kept = [tested[number] for number in sorted(chosen)]
        return cls([region for region, _ in kept], [p for _, p in kept], threshold)


# A study names the search that suits its own kind of source, which is the second argument.
SignalSearch: TypeAlias = Callable[[SignalTask, Any, Suite, VariantTable], ChromosomeSignals]


def find_signals(
    kind: type[LinkedRegions], task: SignalTask, source: Source, suite: Suite, table: VariantTable
) -> ChromosomeSignals:
    linked = kind(source, suite, task.regions)
    best = int(np.argmin(task.p_values))
    again = linked.retest(best, ()).p if linked.has_snps(best) else 1.0
    require_same_test(task.regions[best], task.p_values[best], again)
    selection = Selection(linked, task.p_values, task.threshold)
    owners = {
        number: max(selection.choices, key=lambda one: selection.claim(one, number))
        for number in selection.significant
    }
    joined = {c.lead: linked.joined_with(c.region, selection.others(c)) for c in selection.choices}
    signals = []
    for choice, effects in zip(selection.choices, linked.effects(joined), strict=True):
        given = selection.given(choice)
        near = selection.surroundings(choice.region, choice.lead, given)
        members = [task.regions[number] for number, one in owners.items() if one is choice]
        p_omnibus = task.p_values[choice.region]
        variant = table.variants.iloc[choice.lead]
        credible = credible_snps(linked, near, choice.lead, given)
        signals.append(
            Signal(
                lead_region=Place.of(task.regions[choice.region]),
                members=list(map(Place.of, members)),
                lead_snp=table.labels[choice.lead],
                lead_pos=int(variant["pos"]),
                effect_allele=variant["effect_allele"],
                other_allele=variant["other_allele"],
                frequency=linked.frequency(choice.lead),
                p_omnibus=p_omnibus,
                p_conditional=linked.retest(choice.region, given).p if given else p_omnibus,
                log_bayes_factor=float(near.candidates.max()),
                n_snps=len(choice.snps),
                credible_snps=table.labels[credible].tolist(),
                credible=described(linked, near, choice.lead, credible, table),
                betas=effects.marginal.betas.tolist(),
                errors=effects.marginal.errors.tolist(),
                p_values=effects.marginal.p_values.tolist(),
                counts=effects.marginal.counts.tolist(),
                joint=TraitEffects.of(*effects.joint[:3]),
                by_cohort=CohortEffects.of(effects.by_cohort) if effects.by_cohort else None,
                plot=_plot(near, choice.lead, table),
                ld_mismatch=choice.is_contradicted if linked.checks_ld else None,
            )
        )
    holds_up_to = min(selection.nearest_miss, max(task.threshold, SUGGESTIVE))
    return ChromosomeSignals(task.regions[0].chromosome, task.threshold, holds_up_to, signals)


def require_same_test(region: Region, scanned: float, again: float) -> None:
    """Refuse a stored table from other data. The slack is for another machine's chains."""
    if abs(math.log(again / scanned)) > 0.7 - 0.05 * math.log(scanned):
        raise InputError(
            f"{region.name} has a p_omnibus of {scanned:.3g} in the scan, but {again:.3g} with "
            "these inputs. Give --from-scan the scan's own genotypes, traits, regions and options."
        )


def _plot(near: Surroundings, lead: int, table: VariantTable) -> LocalPlot:
    """Select the SNPs to plot: the strongest, and an even share of the rest."""
    order = np.argsort(-np.where(near.variants == lead, np.inf, near.log_factors), kind="stable")
    order = order[np.isfinite(near.log_factors[order])]
    half = _PLOTTED_SNPS // 2
    shown = np.append(order[:half], order[half :: 1 + len(order) // half])
    return LocalPlot(
        table.variants["pos"].to_numpy()[near.variants[shown]].tolist(),
        np.round(near.log_factors[shown] / math.log(10), 2).tolist(),
        np.round(near.r2[shown], 2).tolist(),
    )


def signal_tasks(regions: Iterable[Region], scan: pd.DataFrame, level: float) -> list[SignalTask]:
    """Make a task for each chromosome with a hit. ``regions`` are in the genome's order."""
    tested = scan[scan["status"] == "ok"]
    p_values = dict(zip(places(tested), tested["p_omnibus"].tolist(), strict=True))
    by_chromosome = defaultdict(list)
    for region in regions:
        if (place := Place.of(region)) in p_values:
            by_chromosome[region.chromosome].append((region, p_values[place]))
    with_hits = (pairs for pairs in by_chromosome.values() if min(p for _, p in pairs) < level)
    return [SignalTask.of(pairs, level) for pairs in with_hits]
