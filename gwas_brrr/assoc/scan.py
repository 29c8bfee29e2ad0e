"""A scan from start to finish."""

import logging
from collections import Counter, defaultdict
from dataclasses import replace

from gwas_brrr.assoc.options import Request, ScanOptions
from gwas_brrr.assoc.worker import ScanTask, ScanWorker, TaskResult, fit_source
from gwas_brrr.checks import listing
from gwas_brrr.cohort.dosages import describe_dropped
from gwas_brrr.cohort.kinship import WHOLE_GENOME
from gwas_brrr.cohort.matched import match_cohort
from gwas_brrr.cohort.regions import resolve_regions
from gwas_brrr.cohort.variants import select_variants
from gwas_brrr.io.genotypes import Genotypes
from gwas_brrr.io.tables import TableSource
from gwas_brrr.model.diagnostics import RHAT_LIMIT
from gwas_brrr.parallel import single_threaded_blas
from gwas_brrr.results.effects import leading_effects
from gwas_brrr.results.record import ScanRecord, ScanResult
from gwas_brrr.results.rows import ScanRow
from gwas_brrr.results.table import finish_table
from gwas_brrr.running.execution import Execution
from gwas_brrr.running.fingerprint import fingerprint
from gwas_brrr.running.shards import shard_members
from gwas_brrr.sources.cohort_sources import CohortSources
from gwas_brrr.sources.facts import log_facts

log = logging.getLogger(__name__)

# Small enough that an interruption loses little and threads finish together.
_TASK_SNPS, _TASK_REGIONS, _TASK_MCMC_REGIONS = 2000, 40, 2


def run_scan(
    genotypes: Genotypes, pheno: TableSource, request: Request[ScanOptions], execution: Execution
) -> ScanResult:
    options = request.options
    regions = resolve_regions(select_variants(genotypes, request.data), request.regions)
    mine = shard_members(options.shard, len(regions))
    if len(mine) < len(regions):
        log.info("Shard %s takes %s of %s regions.", options.shard, len(mine), len(regions))

    with single_threaded_blas():
        matched = match_cohort(genotypes, pheno, request.data)
        prints = fingerprint(matched, regions, request.flags)
        sources = CohortSources.prepare(matched, options, execution.threads)
        sample_ids = matched.sample_ids
        del matched
        if options.shuffle:
            sources = replace(sources, cohort=sources.cohort.shuffled(options.seed))
            log.info(
                "Negative control (--shuffle): the adjusted traits are shuffled among samples."
            )
        results, outdated = _resumed([TaskResult.from_json(one) for one in execution.begin(prints)])
        shared = None
        if not sources.leaves_chromosomes_out:
            shared = fit_source(
                sources, WHOLE_GENOME, request.model, options.seed, execution.threads
            )
        worker = ScanWorker(sources, request.model, options, shared, outdated)

        blocked = [
            worker.untested_row(number, regions[number], obstacle)
            for number in mine
            if (obstacle := sources.obstacle(regions[number]))
        ]
        skipped = {row.number for result in (*results, TaskResult(blocked)) for row in result.rows}
        tasks = _tasks(worker, [(n, regions[n]) for n in mine if n not in skipped])
        sizes = [sum(len(region.variants) + 10 for _, region in task) for task in tasks]
        results += map(TaskResult.from_json, execution.run(worker, tasks, sizes))
        results.sort(key=lambda result: result.rows[0].number)

        rows = [row for result in results for row in result.rows]
        table = finish_table(rows + blocked)
        if shared:
            facts, effects = [shared.facts], worker.explain(regions, table, shared)
        else:
            facts = [result.facts for result in results if result.facts]
            effects = leading_effects([one for result in results for one in result.effects], table)

    _log_rows(rows)
    traits = sources.trait_names
    record = ScanRecord(prints, len(table), list(traits), log_facts(facts, traits), effects)
    return ScanResult(table, record, sample_ids)


def _resumed(stored: list[TaskResult]) -> tuple[list[TaskResult], dict[int, ScanRow]]:
    """The stored tasks that still stand, and the rows that have to be tested again."""
    outdated = {row.number: row for task in stored for row in task.rows if row.is_outdated}
    if outdated:
        log.info(
            "Release 0.1.0 began this run. The p-values of its %s finished region(s) are computed "
            "again, with today's tests.",
            f"{len(outdated):,}",
        )
    return [task for task in stored if not any(row.is_outdated for row in task.rows)], outdated


def _tasks(worker: ScanWorker, regions: ScanTask) -> list[ScanTask]:
    if not worker.shared:
        groups = defaultdict(list)
        for number, region in regions:
            groups[worker.sources.group(region)].append((number, region))
        return list(groups.values())
    most = _TASK_MCMC_REGIONS if worker.options.engine == "mcmc" else _TASK_REGIONS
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
        log.info(
            "Dropped SNPs, counted in each region that holds them: %s.", describe_dropped(dropped)
        )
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
