"""Run a scan from start to finish."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import pandas as pd

from gwas_brrr.arrays import Bools
from gwas_brrr.assoc.from_scan import earlier_scan, require_same_study
from gwas_brrr.assoc.permutation_cost import PermutationCost
from gwas_brrr.assoc.study import cohort_study, require_traits, summary_study
from gwas_brrr.assoc.worker import ScanTask, ScanWorker, TaskResult, fit_source
from gwas_brrr.assoc.writers import carried_over, scan_streams, with_default_windows
from gwas_brrr.checks import listing
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.sumstats.ld_matrix import LdMatrix
from gwas_brrr.io.tables.samples import TableSource
from gwas_brrr.model.diagnostics import RHAT_LIMIT
from gwas_brrr.options.scan import Request, ScanOptions, parse_shard, shard_members
from gwas_brrr.parallel import single_threaded_blas
from gwas_brrr.results.effects import leading_effects
from gwas_brrr.results.failures import lacked_memory, warn_of_failures
from gwas_brrr.results.inflation import is_inflated
from gwas_brrr.results.mask_table import masks_table
from gwas_brrr.results.record import ScanRecord, ScanResult
from gwas_brrr.results.rows import ScanRow
from gwas_brrr.results.signals import Signal, in_rank_order, with_signals
from gwas_brrr.results.table import bonferroni, finish_table, threshold
from gwas_brrr.running.execution import FEW_TASKS, Execution
from gwas_brrr.running.workers import Workers
from gwas_brrr.signals.sharing import WORTH_FORKS
from gwas_brrr.signals.task import SignalTask, signal_tasks
from gwas_brrr.sources.facts import log_facts
from gwas_brrr.stages import begin_stage
from gwas_brrr.variants.dosages import describe_dropped, warn_of_missing_calls
from gwas_brrr.variants.regions import Region

log = logging.getLogger(__name__)

# A judgement: tasks small enough that an interruption loses little and threads finish together.
_TASK_SNPS = 2000
_TASK_REGIONS = 40
_TASK_MCMC_REGIONS = 2
_EDGE_REGIONS = 5
_SPARE_CORE = 0.25  # A judgement: a search that could use less of a further core does without.


def run_scan(
    genotypes: Genotypes | LdMatrix,
    pheno: TableSource | None,
    request: Request[ScanOptions],
    execution: Execution,
    save_table: Callable[[ScanResult], None] = lambda result: None,
) -> ScanResult:
    """Test the regions and find the signals. ``save_table`` gets the result before any search."""
    require_traits(pheno, request.options)
    earlier = None
    if request.options.from_scan is not None:
        earlier, request = earlier_scan(request)
    elif not isinstance(genotypes, LdMatrix):
        request = with_default_windows(request)
    options, threads = request.options, execution.threads
    is_whole = parse_shard(options.shard)[1] == 1

    with single_threaded_blas():
        if pheno is None or isinstance(genotypes, LdMatrix):
            study = summary_study(genotypes, request, threads)
        else:
            study = cohort_study(genotypes, pheno, request, threads)
        sources, regions, search, fingerprint, settings, *_ = study
        sample_ids, variance, duplicates = study.sample_ids, study.variance, study.duplicate_ids
        if earlier:
            require_same_study(earlier, options.from_scan, fingerprint, regions)
        stored, outdated = _resumed(list(map(TaskResult.from_json, execution.begin(fingerprint))))
        begin_stage("fitting the null model")
        groups = [] if sources.is_loco else sorted(set(map(sources.group, regions)), reverse=True)
        shared = {n: fit_source(sources, n, request.model, options.seed, threads) for n in groups}
        worker = ScanWorker(sources, search, request.model, options, shared, outdated)
        worker = replace(worker, kept=None if execution.scheduler else {})
        if earlier:
            table, masks = earlier.table, earlier.masks
            record = replace(earlier.record, traits=list(sources.trait_names))
            pending = carried_over(earlier, options)
        else:
            pending = []
            if streams := scan_streams(request, study):
                assert execution.spool is not None
                worker = replace(worker, streams=streams)
                stored = _with_rows_spooled(stored, streams.are_spooled(execution.spool))
                in_shard = shard_members(options.shard, len(regions))
                pending = streams.pending(execution.spool, in_shard)
            table, record, stored = _test_regions(worker, regions, stored, execution, is_whole)
            rows = [row for result in stored for row in result.rows]
            masks = masks_table(rows, table) if options.is_rare else None
            n_masks = None if masks is None else len(masks)
            record = replace(record, fingerprint=fingerprint, settings=settings, n_masks=n_masks)
            if duplicates is not None:
                record = replace(record, n_duplicates=len(duplicates))
            if variance:
                checked, found = variance.checked, variance.found
                record = replace(record, checked_covariates=checked, unequal_variance=found)
        # A part of a scan cannot know whether the whole will look inflated.
        is_part = not is_whole or request.data.chr is not None
        is_unadjusted = options.kinship is None and not options.shuffle
        if is_unadjusted and (is_part or is_inflated(table)):
            record = replace(record, has_structure=sources.has_structure())
        result = ScanResult(table, record, sample_ids, masks, duplicates, pending)
        if not is_whole:
            return result
        known, searches = _searches(regions, table, stored, earlier is not None)
        if searches and not earlier:
            save_table(result)
        signals = in_rank_order(known + _signals(worker, searches, execution))
    record = replace(record, signals=signals)
    return replace(result, table=with_signals(table, signals), record=record)


def _test_regions(
    worker: ScanWorker,
    regions: list[Region],
    stored: list[TaskResult],
    execution: Execution,
    is_whole: bool,
) -> tuple[pd.DataFrame, ScanRecord, list[TaskResult]]:
    """Test the regions, and return the table, its record and every finished task."""
    sources, shard = worker.sources, worker.options.shard
    in_shard = shard_members(shard, len(regions))
    if not is_whole:
        log.info("Shard %s takes %s of %s regions.", shard, len(in_shard), len(regions))
    blocked = [
        worker.untested_row(number, regions[number], obstacle)
        for number in in_shard
        if (obstacle := sources.obstacle(regions[number]))
    ]
    if is_whole:
        worker = replace(worker, likely_threshold=bonferroni(len(in_shard) - len(blocked)))
    if streams := worker.streams:
        if n_large := sum(row.status == "too_many_variants" for row in blocked):
            log.info("The variants of %s region(s) too large to test still get rows.", n_large)
        blocked = [row for row in blocked if not streams.ownership.span(row.number)]
    done = {row.number for result in stored for row in result.rows}
    blocked = [row for row in blocked if row.number not in done]
    skipped = done | {row.number for row in blocked}
    tasks = _tasks(worker, [(n, regions[n]) for n in in_shard if n not in skipped])
    sizes = [sum(len(region.variants) + 10 for _, region in task) for task in tasks]
    begin_stage("testing regions")
    cost, results = PermutationCost(sum(map(len, tasks))), list(stored)

    def collect(result: dict[str, Any]) -> None:
        results.append(TaskResult.from_json(result))
        cost.add(results[-1].rows)

    with execution.sink() if streams else nullcontext() as sink:
        if streams:
            worker = replace(worker, streams=replace(streams, sink=sink))
        execution.run(worker, tasks, sizes, worker.prepare, collect)
    results.sort(key=lambda result: [row.number for row in result.rows[:1]])

    rows = [row for result in results for row in result.rows]
    table, traits = finish_table(rows + blocked), sources.trait_names
    failures = [one for result in results for one in result.failures]
    if worker.shared:
        facts = [fitted.facts for fitted in worker.shared.values()]
        effects = worker.explain(regions, table, worker.shared, failures)
    else:
        facts = [result.facts for result in results if result.facts]
        effects = leading_effects([one for result in results for one in result.effects], table)
    _log_rows(rows)
    warn_of_failures(failures)
    record = ScanRecord({}, len(table), list(traits), log_facts(facts, traits), effects)
    return table, record, results


def _searches(
    regions: list[Region], table: pd.DataFrame, finished: list[TaskResult], is_stored: bool
) -> tuple[list[Signal], list[SignalTask]]:
    """Return the stored signals that hold at the table's threshold, and the searches still due."""
    level = threshold(table)
    found = {
        one.chromosome: one.signals
        for result in finished
        for one in result.signals
        if one.threshold <= level <= one.holds_up_to and not one.is_outdated
    }
    if any(one.is_outdated for result in finished for one in result.signals):
        log.info("Release 0.2.0 began this run, so its signals and their effects are found again.")
    every = signal_tasks(regions, table, level, is_stored)
    tasks = [task for task in every if task.regions[0].chromosome not in found]
    return [signal for signals in found.values() for signal in signals], tasks


def _signals(worker: ScanWorker, tasks: list[SignalTask], execution: Execution) -> list[Signal]:
    if not tasks:
        return []
    begin_stage("finding signals")
    total = sum(task.n_significant for task in tasks)
    forks = execution.forks and execution.threads > 1 and total >= WORTH_FORKS
    if not execution.scheduler:  # A chromosome with most of the hits gets most of the cores.
        shares = [execution.threads * task.n_significant / total for task in tasks]
        cores = [Workers(max(math.ceil(share - _SPARE_CORE), 1), forks) for share in shares]
        tasks = [task._replace(workers=own) for task, own in zip(tasks, cores, strict=True)]
    if forks:
        tasks = sorted(tasks, key=lambda task: -task.n_significant)
    sizes = [task.n_significant for task in tasks]
    finished = execution.run(worker, tasks, sizes, worker.prepare_search, are_long=forks)
    results = list(map(TaskResult.from_json, finished))
    warn_of_failures(sorted(one for result in results for one in result.failures))
    return [signal for result in results for one in result.signals for signal in one.signals]


def _resumed(stored: list[TaskResult]) -> tuple[list[TaskResult], dict[int, ScanRow]]:
    """Split stored tasks into those that still stand and the rows to test again."""
    outdated = {row.number: row for task in stored for row in task.rows if row.is_outdated}
    if outdated:
        log.info(
            "Release 0.1.0 began this run. The p-values of its %s finished region(s) are computed "
            "again, with today's tests.",
            f"{len(outdated):,}",
        )
    standing, seen = [], set[int]()
    for task in reversed(stored):  # A task that was done again is stored twice.
        numbers = {row.number for row in task.rows}
        is_due = any(row.is_outdated or lacked_memory(row.status) for row in task.rows)
        is_due |= any(failure.is_of_memory for failure in task.failures)  # It may have more now.
        if seen.isdisjoint(numbers) and not is_due:
            standing.append(task)
            seen |= numbers
    return standing[::-1], outdated


def _with_rows_spooled(stored: list[TaskResult], is_spooled: Bools) -> list[TaskResult]:
    """Keep the stored tasks whose rows by variant are on disk."""
    kept = [task for task in stored if all(is_spooled[row.number] for row in task.rows)]
    if n_lacking := len(stored) - len(kept):
        log.info("%s finished task(s) are done again, for their rows by variant.", f"{n_lacking:,}")
    return kept


def _tasks(worker: ScanWorker, regions: ScanTask) -> list[ScanTask]:
    groups = defaultdict(list)
    for number, region in regions:
        groups[worker.sources.group(region)].append((number, region))
    if not worker.shared:
        return list(groups.values())
    most = _TASK_MCMC_REGIONS if worker.options.engine == "mcmc" else _TASK_REGIONS
    tasks = [task for group in groups.values() for task in _short_tasks(group, most)]
    if len(tasks) <= FEW_TASKS:
        return tasks
    # Forks wait for the first task, and cores for the last ones.
    first, last = (_short_tasks(tasks[end], _EDGE_REGIONS) for end in (0, -1))
    return [*first, *tasks[1:-1], *last]


def _short_tasks(regions: ScanTask, most: int) -> list[ScanTask]:
    tasks: list[ScanTask] = []
    n_snps = _TASK_SNPS
    for number, region in regions:
        if n_snps >= _TASK_SNPS or len(tasks[-1]) == most:
            tasks.append([])
            n_snps = 0
        tasks[-1].append((number, region))
        n_snps += len(region.variants)
    return tasks


def _log_rows(rows: list[ScanRow]) -> None:
    dropped: Counter[str] = Counter()
    for row in rows:
        dropped.update(row.dropped)
    if dropped:
        reasons = describe_dropped(dropped)
        log.info("Dropped SNPs, counted in each region that holds them: %s.", reasons)
        warn_of_missing_calls(dropped, sum(row.n_snps for row in rows))
    if n_shrunk := sum(row.is_shrunk for row in rows):
        log.info(
            "In %s region(s) a p-value was raised, as outlying samples could share a rare allele "
            "by chance.",
            f"{n_shrunk:,}",
        )
    if unsettled := [row.region for row in rows if row.rhat > RHAT_LIMIT]:
        log.warning(
            "The chains have not converged (R-hat of PTVE above %g) for %d region(s): %s. Their "
            "PTVE is unreliable; p-values are unaffected. Raise --iterations.",
            RHAT_LIMIT,
            len(unsettled),
            listing(unsettled),
        )
