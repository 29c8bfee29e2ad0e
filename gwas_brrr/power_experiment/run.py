"""Run the paper's permutation experiment, and tabulate each method's power."""

import logging
import math
from collections import defaultdict
from dataclasses import dataclass, replace
from math import nan

import numpy as np
import pandas as pd

from gwas_brrr import limits
from gwas_brrr.arrays import Floats
from gwas_brrr.checks import listing
from gwas_brrr.cohort.matched import match_cohort
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.tables.samples import TableSource
from gwas_brrr.model.diagnostics import RHAT_LIMIT, effective_sample_size, split_rhat
from gwas_brrr.options.power import PowerOptions
from gwas_brrr.options.scan import Request
from gwas_brrr.parallel import single_threaded_blas
from gwas_brrr.power_experiment.cases import Case, build_cases, compare_with_scan
from gwas_brrr.power_experiment.worker import PowerTask, PowerWorker, TaskScores
from gwas_brrr.running.execution import Execution
from gwas_brrr.running.fingerprint import POWER_OPTIONS, cohort_fingerprint
from gwas_brrr.stages import begin_stage
from gwas_brrr.stats.permutations import exceeds, permutation_p
from gwas_brrr.variants.index import select_variants
from gwas_brrr.variants.regions import resolve_regions

log = logging.getLogger(__name__)

COLUMNS = ("region", "n_samples", "method", "score", "power", "p_perm", "n_perm", "rhat")
# Data sets in a task. A resumed run needs the same sizes, so they belong to the journal's format.
_SAMPLED_TASK = 2
_CLOSED_FORM_TASK = 1000


@dataclass(frozen=True, kw_only=True)
class PowerRow:
    """A row of the power table. Its fields keep their defaults where no test was possible."""

    region: str
    n_samples: int
    method: str
    repeat: int
    score: float = nan
    power: float = nan
    p_perm: float = nan
    n_perm: int = 0
    rhat: float = nan
    ess: float = nan  # for the log only


@dataclass(frozen=True)
class Trial:
    """The scores behind one row of the table."""

    scores: Floats  # observed, then permuted: PTVE, or a p-value
    trace: Floats | None  # (chains, iterations) of PTVE on the observed data


@dataclass(frozen=True)
class PowerResult:
    table: pd.DataFrame
    trials: dict[int, Trial]  # by row of the table
    heritabilities: dict[str, float]
    burn_in: int
    sample_ids: pd.DataFrame  # who was analysed, or subsampled from

    def by_method(self) -> pd.DataFrame:
        """Tabulate power as the paper does: methods by (region, samples), averaged over repeats."""
        wide = {
            (region, size): rows.groupby("method", sort=False)["power"].mean()
            for region, found in self.table.groupby("region", sort=False)
            for size, rows in found.groupby("n_samples", sort=False)
        }
        return pd.DataFrame(wide).rename_axis(columns=["region", "n_samples"])

    def null_scores(self) -> pd.DataFrame:
        keys = self.table.filter(["region", "n_samples", "method", "repeat"])
        parts = [
            keys.loc[[row] * len(trial.scores[1:])].assign(
                permutation=np.arange(1, len(trial.scores)), score=trial.scores[1:]
            )
            for row, trial in self.trials.items()
        ]
        return pd.concat(parts) if parts else keys.iloc[:0].assign(permutation=[], score=[])


def run_power(
    genotypes: Genotypes,
    pheno: TableSource,
    request: Request[PowerOptions],
    execution: Execution,
    scanned: object = None,
) -> PowerResult:
    """Run the experiment. ``scanned`` may be the rows of a scan that the regions came from."""
    options = request.options
    regions = resolve_regions(select_variants(genotypes, request.data), request.regions)
    if len(regions) > limits.POWER_REGIONS:
        raise InputError(
            f"power would run on {len(regions):,} regions; its limit is {limits.POWER_REGIONS}. "
            "Choose a few with --gene or --from-scan. To permute every region of a genome, use "
            "assoc --permute-below 1."
        )
    with single_threaded_blas():
        matched = match_cohort(genotypes, pheno, request.data)
        if isinstance(scanned, pd.DataFrame) and {"region", "n_snps"} <= set(scanned):
            compare_with_scan(matched.dosages, regions, scanned)
        cases, heritabilities, corrections = build_cases(
            matched, regions, request, execution.threads
        )
        fingerprint = cohort_fingerprint(matched, regions, request, POWER_OPTIONS) | corrections
        stored = execution.begin(fingerprint)
        results = [scores for saved in stored if not (scores := TaskScores(**saved)).is_outdated]
        worker = PowerWorker(cases, request.model, options)
        sampled = [method for method in options.method_list if options.is_sampled(method)]
        if sampled and options.engine == "fast":
            log.info("No closed form for %s: one chain for each data set.", listing(sampled))
        finished = {(result.case, result.method, result.start) for result in results}
        tasks = [task for task in _tasks(worker) if task[:3] not in finished]
        costs = dict.fromkeys(sampled, worker.n_chains * request.model.n_iter / 10)
        sizes = [(task.stop - task.start) * costs.get(task.method, 1) for task in tasks]
        begin_stage("scoring permutations")
        results += [TaskScores(**result) for result in execution.run(worker, tasks, sizes)]

    parts = defaultdict(list)
    for result in sorted(results, key=lambda result: result.start):
        parts[result.case, result.method].append(result)
    rows: list[PowerRow] = []
    trials = {}
    for number, case in enumerate(cases):
        for method in options.method_list:
            row = PowerRow(
                region=case.region, n_samples=case.n_samples, method=method, repeat=case.repeat
            )
            if found := parts.get((number, method)):
                trials[len(rows)], row = _score_row(case, row, found, request.model.n_burn_in)
            rows.append(row)
    _log_convergence(rows)
    columns = [*COLUMNS, *(["repeat"] if options.repeats > 1 else [])]
    table = pd.DataFrame(map(vars, rows), columns=columns)
    return PowerResult(table, trials, heritabilities, request.model.n_burn_in, matched.sample_ids)


def _tasks(worker: PowerWorker) -> list[PowerTask]:
    tasks, stop = [], worker.options.permutations + 1
    for number, case in enumerate(worker.cases):
        for method in worker.options.method_list:
            if case.rows and (method != "cca" or case.rows.traits.has_cca):
                size = _SAMPLED_TASK if worker.options.is_sampled(method) else _CLOSED_FORM_TASK
                starts = range(0, stop, size)
                tasks += [PowerTask(number, method, at, min(at + size, stop)) for at in starts]
    return tasks


def _score_row(
    case: Case, row: PowerRow, parts: list[TaskScores], burn_in: int
) -> tuple[Trial, PowerRow]:
    assert case.rows is not None
    scores = np.concatenate([part.scores for part in parts])
    n_exceeding, n_done = int(exceeds(scores[0], scores[1:]).sum()), len(scores) - 1
    trace = None
    if parts[0].is_log_p:
        scores = np.exp(-scores)
    elif parts[0].trace:
        trace = np.array(parts[0].trace)
        draws = trace[:, burn_in:]
        row = replace(row, rhat=float(split_rhat(draws)), ess=float(effective_sample_size(draws)))
    else:
        scores += case.rows.ptve_floor(case.suite.null)
    return Trial(scores, trace), replace(
        row,
        score=scores[0],
        power=(n_done - n_exceeding) / n_done,
        p_perm=permutation_p(n_exceeding, n_done),
        n_perm=n_done,
    )


def _log_convergence(rows: list[PowerRow]) -> None:
    unsettled = []
    for row in rows:
        if not math.isnan(row.rhat):
            name = f"{row.method} on {row.region} in {row.n_samples:,} samples"
            log.info("PTVE of %s: R-hat %.3f, ESS %.0f.", name, row.rhat, row.ess)
            if row.rhat > RHAT_LIMIT:
                unsettled.append(name)
    if unsettled:
        log.warning(
            "The chains have not converged (R-hat above %g) for %s. Permutation p-values stay "
            "valid, but the score is noisy and power suffers. Raise --iterations.",
            RHAT_LIMIT,
            listing(unsettled),
        )
