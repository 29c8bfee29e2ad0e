"""Run a replication from start to finish."""

import logging
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from gwas_brrr.assoc.study import Focus, Study, cohort_study, require_traits, summary_study
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.sumstats.ld_matrix import LdMatrix
from gwas_brrr.io.tables.samples import TableSource
from gwas_brrr.model.settings import FIELD_OF_FLAG, ModelSettings
from gwas_brrr.options.data import RegionOptions, field_names, pick
from gwas_brrr.options.rare import RareOptions
from gwas_brrr.options.scan import Request, ScanOptions, asks_for_scan
from gwas_brrr.parallel import single_threaded_blas
from gwas_brrr.replication import statuses
from gwas_brrr.replication.discovery import Discovery, read_discovery
from gwas_brrr.replication.matching import (
    Target,
    find_targets,
    lead_region,
    shared_traits,
    trait_places,
)
from gwas_brrr.replication.outcome import Outcome
from gwas_brrr.replication.overlap import warn_of_overlap
from gwas_brrr.replication.result import Replication
from gwas_brrr.replication.worker import ReplicationTask, ReplicationWorker
from gwas_brrr.results.table import sort_column
from gwas_brrr.running.execution import Execution
from gwas_brrr.sources.facts import SourceFacts, log_facts
from gwas_brrr.stages import begin_stage
from gwas_brrr.variants.index import select_variants

log = logging.getLogger(__name__)

_FOR_SCANS = ("permutations", "permute_below", "engine")
_FOR_GENES = tuple(name for name in field_names(RareOptions) if name != "mac")
_NOTABLE_OFFSET = 0.1  # standard errors: a judgement, about a third of a p-value near 0.01


def run_replication(
    genotypes: Genotypes | LdMatrix,
    pheno: TableSource | None,
    request: Request[ScanOptions],
    execution: Execution,
    sort_by: str | None = None,
) -> Replication:
    """Test every signal of the discovery. ``sort_by`` is a scan's, and only checked here."""
    require_traits(pheno, request.options)
    assert request.options.replicate is not None
    discovery = read_discovery(request.options.replicate)
    request = _own_request(request, discovery, sort_by)
    if isinstance(genotypes, LdMatrix) and (genotypes.variants["effect_allele"] == "effect").any():
        raise InputError(
            "The z-scores do not say which alleles they count, so no direction can be compared "
            "with the discovery's. Add the columns effect_allele and other_allele."
        )
    index = select_variants(genotypes, request.data)
    targets = find_targets(discovery, index, request.regions if request.options.is_rare else None)
    found = {t.signal.number: Outcome(signal=t.signal.number, status=t.obstacle) for t in targets}
    result = Replication(discovery, [], request.options.shuffle)
    if targets := [target for target in targets if target.candidates or target.gene]:
        regions = [target.gene or lead_region(target, index) for target in targets]
        focus = Focus(index, regions, partial(shared_traits, discovery))
        with single_threaded_blas():
            if pheno is None or isinstance(genotypes, LdMatrix):
                study = summary_study(genotypes, request, execution.threads, focus)
            else:
                study = cohort_study(genotypes, pheno, request, execution.threads, focus)
            places = _places(discovery, study)
            found |= _test(discovery, targets, study, places, execution)
            if request.options.kinship is None and not request.options.shuffle:
                _warn_of_structure(study)
        result = replace(
            result,
            places=places,
            settings=study.settings,
            sample_ids=study.sample_ids,
            duplicate_ids=study.duplicate_ids,
        )
    result = replace(result, outcomes=[found[signal.number] for signal in discovery.listed])
    _log_outcomes(result)
    _warn_of_conditions(result)
    if not result.is_control:
        warn_of_overlap(discovery, result.tested, result.sample_ids)
    return result


def _own_request(
    request: Request[ScanOptions], discovery: Discovery, sort_by: str | None
) -> Request[ScanOptions]:
    """Reset the options that only a scan uses, with a warning if no scan goes with this."""
    options, usual = request.options, ScanOptions()
    names = _FOR_SCANS if discovery.is_rare else (*_FOR_SCANS, *_FOR_GENES)
    if not asks_for_scan(request):
        if stray := _changed(request.regions, RegionOptions(), field_names(RegionOptions)):
            raise InputError(
                f"--{stray[0].replace('_', '-')} is for --regions, which --replicate does not "
                "need. Leave it out. To replicate only some signals, delete the others' rows."
            )
        fields = _changed(request.model, ModelSettings(), tuple(FIELD_OF_FLAG.values()))
        ignored = _changed(options, usual, names if discovery.signals else _FOR_SCANS)
        ignored += [flag for flag, field in FIELD_OF_FLAG.items() if field in fields]
        ignored += ["sort_by"] if sort_column(sort_by) != sort_column(None) else []
        if ignored:
            log.warning(
                "%s: ignored, as only a scan of --regions or --tile-kb would use that.",
                listing(f"--{name.replace('_', '-')}" for name in ignored),
            )
    options = replace(options, from_scan=None, **{name: getattr(usual, name) for name in names})
    if options.is_rare and options.max_maf is None:
        cut_offs = {signal.burden.max_maf for signal in discovery.signals if signal.burden}
        options = replace(options, max_maf=sorted(cut_offs))
    return replace(request, options=options)


def _changed(given: object, usual: object, names: tuple[str, ...]) -> list[str]:
    return [name for name in names if str(getattr(given, name)) != str(getattr(usual, name))]


def _places(discovery: Discovery, study: Study) -> list[int]:
    places = list(trait_places(discovery, study.sources.trait_names).values())
    used = set(places)
    if lacking := [trait for place, trait in enumerate(discovery.traits) if place not in used]:
        log.warning(
            "%d of the discovery's %d traits are not among those used here, so the signals are "
            "tested without them: %s.",
            *(len(lacking), len(discovery.traits), listing(lacking, 200)),
        )
    return places


def _test(
    discovery: Discovery,
    targets: list[Target],
    study: Study,
    places: list[int],
    execution: Execution,
) -> dict[int, Outcome]:
    """Test the signals, in a task for each of the study's sources."""
    stored = execution.begin(study.fingerprint | {"--replicate": discovery.digest})
    groups: dict[int, dict[str, list[Target]]] = defaultdict(lambda: defaultdict(list))
    pairs = sorted(zip(targets, study.regions, strict=True), key=lambda t: t[0].signal.precedence)
    for target, region in pairs:
        annotated = replace(target, gene=region) if target.gene else target
        groups[study.sources.group(region)][region.chromosome].append(annotated)
    done = {result["group"] for result in stored}
    tasks = [ReplicationTask(n, list(one.values())) for n, one in groups.items() if n not in done]
    worker = ReplicationWorker(study.sources, np.array(places), discovery.signals)
    begin_stage("replicating signals")
    sizes = [sum(map(len, task.chromosomes)) for task in tasks]
    results = sorted([*stored, *execution.run(worker, tasks, sizes)], key=lambda one: one["group"])
    log_facts([pick(SourceFacts, one["facts"]) for one in results], study.sources.trait_names)
    return {one["signal"]: Outcome(**one) for result in results for one in result["outcomes"]}


def _warn_of_structure(study: Study) -> None:
    if study.sources.has_structure():
        log.warning(
            "The traits follow relatives or population structure here, which can replicate a false "
            "signal or hide a true one. Add --kinship, or --pcs for ancestry."
        )


def _warn_of_conditions(result: Replication) -> None:
    """Warn if the discovery was conditioned on more SNPs. Their IDs may differ by cohort."""
    theirs, ours = result.discovery.conditioned_on, result.settings.conditioned_on or ()
    if result.tested and len(theirs) > len(ours):
        log.warning(
            "The discovery was conditioned on %s, and this run on %s. A signal in LD with those "
            "SNPs can replicate by their effect alone, so give them to --condition.",
            *(listing(theirs, 20), listing(ours, 20) or "none"),
        )


def _log_outcomes(result: Replication) -> None:
    pairs = list(zip(result.discovery.listed, result.outcomes, strict=True))
    if stand_ins := [
        f"{one.snp} for {signal.lead.name}"
        for signal, one in pairs
        if one.status == statuses.STAND_IN
    ]:
        log.info("%d lead(s) are stood in for: %s.", len(stand_ins), listing(stand_ins, 20))
    for status, reason in statuses.REASONS.items():
        if numbers := [one.signal for one in result.outcomes if one.status == status]:
            log.warning("Signal(s) %s cannot be tested: %s.", listing(numbers, 20), reason)
    if pairs and all(one.status == statuses.ABSENT for one in result.outcomes):
        log.warning(
            "No signal is found in this cohort. Check that both have the same genome build or the "
            "same variant IDs, and the same chromosome labels (--chr-map)."
        )
    if lowered := [one.signal for one in result.tested if one.offset > _NOTABLE_OFFSET]:
        log.info(
            "Signal(s) %s have a neighbour whose lead is not tested here. The share of their "
            "effect that the discovery gave to its other signals does not count as replication.",
            listing(lowered, 20),
        )
    if unadjusted := [one.signal for one in result.tested if one.is_unadjusted]:
        log.warning(
            "Signal(s) %s have a neighbour whose lead is not tested here, and may only echo it. "
            "Joint effects would allow for that: run assoc --from-scan on the discovery.",
            listing(unadjusted, 20),
        )
