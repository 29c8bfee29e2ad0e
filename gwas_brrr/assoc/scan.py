"""A scan from start to finish."""

import logging
import math
from collections import Counter, defaultdict
from typing import Any

from gwas_brrr.assoc.effects import RegionEffects, leading_effects
from gwas_brrr.assoc.execution import Execution
from gwas_brrr.assoc.fingerprint import fingerprint
from gwas_brrr.assoc.options import Request, ScanOptions, parse_shard
from gwas_brrr.assoc.scan_result import ScanRecord, ScanResult
from gwas_brrr.assoc.scanner import Scanner, ScanTask, untested_row
from gwas_brrr.assoc.setting import FrameFacts, Setting, log_frames
from gwas_brrr.assoc.table import finish_table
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

log = logging.getLogger(__name__)

# Small enough that an interruption loses little and threads finish together.
_TASK_SNPS, _TASK_REGIONS, _TASK_MCMC_REGIONS = 2000, 40, 2


def run_scan(
    genotypes: Genotypes, pheno: TableSource, request: Request[ScanOptions], execution: Execution
) -> ScanResult:
    options = request.options
    regions = resolve_regions(select_variants(genotypes, request.data), request.regions)
    shard, n_shards = parse_shard(options.shard)
    mine = range(len(regions) * (shard - 1) // n_shards, len(regions) * shard // n_shards)
    if n_shards > 1:
        log.info("Shard %s takes %s of %s regions.", options.shard, len(mine), len(regions))

    with single_threaded_blas():
        study = match_cohort(genotypes, pheno, request.data)
        prints = fingerprint(study, regions, request)
        setting = Setting.prepare(study, options, request.model, execution.threads)
        del study
        results = execution.begin(prints)
        shared, facts = None, []
        if not setting.leaves_chromosomes_out:
            frame, null, fact = setting.fit(WHOLE_GENOME, execution.threads)
            shared, facts = (frame, null), [fact]
        scanner = Scanner(setting, options, shared)

        finished = {row["number"] for result in results for row in result["rows"]}
        blocked = {number for number in mine if setting.obstacle(regions[number])}
        skipped = finished | blocked
        tasks = _tasks(scanner, [(n, regions[n]) for n in mine if n not in skipped])
        sizes = [sum(len(region.variants) + 10 for _, region in task) for task in tasks]
        results += execution.run(scanner, tasks, sizes)
        results.sort(key=lambda result: result["rows"][0]["number"])

        rows = [row for result in results for row in result["rows"]]
        table = finish_table(rows + [untested_row(setting, n, regions[n]) for n in blocked])
        if shared:
            effects = scanner.explain(regions, table, *shared)
        else:
            facts = [FrameFacts(**result["facts"]) for result in results]
            found = [RegionEffects(**one) for result in results for one in result["effects"]]
            effects = leading_effects(found, table)

    _log_rows(rows)
    traits = setting.cohort.trait_names
    fewest_copies = min((row.get("fewest_copies", math.inf) for row in rows), default=math.inf)
    heritabilities = log_frames(facts, traits, fewest_copies)
    return ScanResult(table, ScanRecord(prints, len(table), list(traits), heritabilities, effects))


def _tasks(scanner: Scanner, regions: ScanTask) -> list[ScanTask]:
    if not scanner.shared:
        groups = defaultdict(list)
        for number, region in regions:
            groups[scanner.setting.group(region)].append((number, region))
        return list(groups.values())
    most = _TASK_MCMC_REGIONS if scanner.options.engine == "mcmc" else _TASK_REGIONS
    tasks: list[ScanTask] = []
    n_snps = _TASK_SNPS
    for number, region in regions:
        if n_snps >= _TASK_SNPS or len(tasks[-1]) == most:
            tasks.append([])
            n_snps = 0
        tasks[-1].append((number, region))
        n_snps += len(region.variants)
    return tasks


def _log_rows(rows: list[dict[str, Any]]) -> None:
    dropped: Counter[str] = Counter()
    for row in rows:
        dropped.update(row.get("dropped", ()))
    if dropped:
        log.info(
            "Dropped SNPs, counted in each region that holds them: %s.", describe_dropped(dropped)
        )
    if unsettled := [row["region"] for row in rows if row.get("rhat", 1) > RHAT_LIMIT]:
        log.warning(
            "The chains have not converged (R-hat of PTVE above %g) for %d region(s): %s. Their "
            "PTVE is unreliable; p-values are unaffected. Raise --iterations.",
            RHAT_LIMIT,
            len(unsettled),
            listing(unsettled),
        )
