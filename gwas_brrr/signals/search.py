"""Find one chromosome's signals from the rows of a scan, and describe them."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from gwas_brrr.errors import InputError
from gwas_brrr.io.variant_table import VariantTable
from gwas_brrr.results.cohorts import CohortEffects
from gwas_brrr.results.rows import Place
from gwas_brrr.results.signals import N_PLOTTED, ChromosomeSignals, LocalPlot, Signal, TraitEffects
from gwas_brrr.signals.credible import Surroundings, credible_snps, described
from gwas_brrr.signals.linked import LinkedRegions, Retest
from gwas_brrr.signals.selection import Choice, Selection
from gwas_brrr.signals.sharing import Sharing
from gwas_brrr.signals.task import SUGGESTIVE, SignalTask
from gwas_brrr.sources.source import Snp, Source
from gwas_brrr.stats.effects import LeadEffects
from gwas_brrr.stats.suite import Suite
from gwas_brrr.variants.regions import Region

_PLOTTED_SNPS = 600  # a judgement: detail against the size of the record


# A study names the search that suits its own kind of source, which is the second argument.
SignalSearch: TypeAlias = Callable[[SignalTask, Any, Suite, VariantTable], ChromosomeSignals]
_Kind: TypeAlias = Callable[[Any, Suite, SignalTask], LinkedRegions]


def find_signals(
    kind: _Kind, task: SignalTask, source: Source, suite: Suite, table: VariantTable
) -> ChromosomeSignals:
    linked = kind(source, suite, task)
    best = min(range(len(linked.regions)), key=linked.p_values.__getitem__)
    has_snps = len(source.read(linked.regions[best]).variants) > 0
    again = linked.run_test(best, (), True).p if has_snps else 1.0
    require_same_test(linked.regions[best], linked.p_values[best], again)
    for number, (region, p, p_single, lead_snp, n_snps) in enumerate(task.scanned):
        if n_snps is not None and p < task.threshold:
            _require_same_snps(region, n_snps, len(source.read(region).variants))
        leads = region.variants[table.labels[region.variants] == lead_snp]
        if len(leads) == 1:
            linked.scanned[number] = Retest(p, p_single, int(leads[0]))
    sharing = Sharing(linked, task.workers)
    selection = Selection(linked, task.threshold, sharing)
    selection.run()
    signals = _signals(linked, selection, sharing, table)
    holds_up_to = min(selection.nearest_miss, max(task.threshold, SUGGESTIVE))
    return ChromosomeSignals(linked.regions[0].chromosome, task.threshold, holds_up_to, signals)


def _signals(
    linked: LinkedRegions, selection: Selection, sharing: Sharing, table: VariantTable
) -> list[Signal]:
    choices, members = selection.choices, defaultdict(list)
    for number in selection.significant:
        members[selection.owner(number, choices).lead].append(Place.of(linked.regions[number]))
    joined = {c.lead: linked.joined_with(c.region, selection.others(c)) for c in choices}
    effects = dict(zip(joined, linked.effects(joined, sharing.threads.map), strict=True))

    def signal(choice: Choice) -> Signal:
        return _signal(linked, selection, choice, members[choice.lead], effects[choice.lead], table)

    signals = sharing.map(signal, choices)
    # No other signal of the chromosome can be among the genome's first.
    for n in sorted(range(len(signals)), key=lambda n: signals[n].rank_key)[:N_PLOTTED]:
        region, lead, given = choices[n].region, choices[n].lead, selection.given(choices[n])
        near = selection.surroundings(region, lead, given, True)
        signals[n] = replace(signals[n], plot=_plot(near, lead, table))
    return signals


def _signal(
    linked: LinkedRegions,
    selection: Selection,
    choice: Choice,
    members: list[Place],
    effects: LeadEffects,
    table: VariantTable,
) -> Signal:
    given, p_omnibus = selection.given(choice), linked.p_values[choice.region]
    near = selection.surroundings(choice.region, choice.lead, given, False)
    credible = credible_snps(linked, near, choice.lead, given)
    details = described(linked, near, choice.lead, credible, table)
    (lead,) = Snp.listed(table, np.array([choice.lead]))
    return Signal(
        lead_region=Place.of(linked.regions[choice.region]),
        members=members,
        lead_snp=lead.name,
        lead_pos=lead.position,
        effect_allele=lead.effect_allele,
        other_allele=lead.other_allele,
        frequency=linked.frequency(choice.lead),
        p_omnibus=p_omnibus,
        p_conditional=linked.retest(choice.region, given).p if given else p_omnibus,
        log_bayes_factor=float(near.candidates.max()),
        n_snps=len(choice.snps),
        credible_snps=table.labels[credible].tolist(),
        credible=details,
        betas=effects.marginal.betas.tolist(),
        errors=effects.marginal.errors.tolist(),
        p_values=effects.marginal.p_values.tolist(),
        counts=effects.marginal.counts.tolist(),
        joint=TraitEffects.of(*effects.joint[:3]),
        by_cohort=CohortEffects.of(effects),
        plot=None,
        ld_mismatch=choice.is_contradicted if linked.checks_ld else None,
    )


def require_same_test(region: Region, scanned: float, again: float) -> None:
    """Refuse a stored table from other data. The slack is for another machine's chains."""
    if abs(math.log(again / scanned)) > 0.7 - 0.05 * math.log(scanned):
        raise InputError(
            f"{region.name} has a p_omnibus of {scanned:.3g} in the scan, but {again:.3g} with "
            "these inputs. Give --from-scan the scan's own genotypes, traits, regions and options."
        )


def _require_same_snps(region: Region, scanned: int, again: int) -> None:
    if again != scanned:
        raise InputError(
            f"{region.name} has {scanned:,} tested SNPs in the scan, but {again:,} with these "
            "inputs. Give --from-scan the scan's own --regions, --extract and --exclude, or else "
            "repeat the scan."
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
