"""The paper's permutation experiment, from start to finish."""

import logging
import math
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gwas_brrr import limits
from gwas_brrr.arrays import Floats
from gwas_brrr.assoc.baselines import null_shapes
from gwas_brrr.assoc.execution import Execution
from gwas_brrr.assoc.fingerprint import fingerprint
from gwas_brrr.assoc.options import PowerOptions, Request
from gwas_brrr.assoc.permutations import exceeds, permutation_p
from gwas_brrr.assoc.power_cases import BASELINES, Case, PowerTask, PowerWorker, build_cases
from gwas_brrr.assoc.table import finish_table, read_scan_rows
from gwas_brrr.assoc.tails import beta_tail
from gwas_brrr.checks import listing
from gwas_brrr.cohort.matched import MatchedCohort, match_cohort
from gwas_brrr.cohort.regions import Region, resolve_regions
from gwas_brrr.cohort.variants import select_variants
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes import Genotypes
from gwas_brrr.io.tables import TableSource
from gwas_brrr.model.diagnostics import RHAT_LIMIT, effective_sample_size, split_rhat
from gwas_brrr.parallel import single_threaded_blas

log = logging.getLogger(__name__)

COLUMNS = ("region", "n_samples", "method", "score", "power", "p_perm", "n_perm", "rhat")
# Data sets in a task. A resumed run needs the same sizes, so they belong to the journal's format.
_SAMPLED_TASK, _CLOSED_FORM_TASK = 2, 1000


@dataclass(frozen=True)
class Trial:
    """What stands behind one row of the table."""

    scores: Floats  # observed, then permuted: PTVE, or the smallest p-value for lm and cca
    trace: Floats | None  # (chains, iterations) of PTVE on the observed data


@dataclass(frozen=True)
class PowerResult:
    table: pd.DataFrame
    trials: dict[int, Trial]  # by row of the table
    heritabilities: dict[str, float]
    burn_in: int

    def by_method(self) -> pd.DataFrame:
        """Power in the paper's shape: methods by (region, samples), averaged over repeats."""
        wide = {
            (region, size): rows.groupby("method", sort=False)["power"].mean()
            for region, own in self.table.groupby("region", sort=False)
            for size, rows in own.groupby("n_samples", sort=False)
        }
        return pd.DataFrame(wide).rename_axis(columns=["region", "n_samples"])

    def null_scores(self) -> pd.DataFrame:
        keys = self.table[
            [c for c in ("region", "n_samples", "method", "repeat") if c in self.table]
        ]
        parts = [
            keys.loc[[row] * len(trial.scores[1:])].assign(
                permutation=np.arange(1, len(trial.scores)), score=trial.scores[1:]
            )
            for row, trial in self.trials.items()
        ]
        return pd.concat(parts) if parts else keys.iloc[:0].assign(permutation=[], score=[])


def top_of_scan(
    path: Path, count: int, flags: dict[str, Any]
) -> tuple[dict[str, Any], pd.DataFrame]:
    """``flags``, changed to ask for the best regions of an ``.assoc.tsv`` file; and those rows.

    With a source of regions among them, the scan gives only names: a set of variants has no other
    way back to its members.
    """
    if "gene" in flags:
        raise InputError("Both --gene and --from-scan choose the regions. Give one of them.")
    table = finish_table(read_scan_rows(path))
    top = table[table["status"] == "ok"].head(count)
    if top.empty:
        raise InputError(f"{path} has no tested region. Name regions with --gene instead.")
    log.info("The top regions of %s: %s.", path, listing(top["region"], 20))
    if "regions" in flags or "tile_kb" in flags:
        return flags | {"gene": list(top["region"])}, top
    if flags.get("flank_kb"):
        raise InputError(f"The regions of {path} already hold their flanks. Leave out --flank-kb.")
    return flags | {"regions": top}, top


def run_power(
    genotypes: Genotypes,
    pheno: TableSource,
    request: Request[PowerOptions],
    execution: Execution,
    scanned: object = None,
) -> PowerResult:
    """``scanned`` may be the rows of a scan that the regions came from."""
    options = request.options
    regions = resolve_regions(select_variants(genotypes, request.data), request.regions)
    if len(regions) > limits.POWER_REGIONS:
        raise InputError(
            f"power would run on {len(regions):,} regions; its limit is {limits.POWER_REGIONS}. "
            "Choose a few with --gene or --from-scan. To permute every region of a genome, use "
            "assoc --permute-below 1."
        )
    with single_threaded_blas():
        study = match_cohort(genotypes, pheno, request.data)
        if isinstance(scanned, pd.DataFrame) and {"region", "n_snps"} <= set(scanned):
            _compare_with_scan(study, regions, scanned)
        cases, heritabilities = build_cases(study, regions, request, execution.threads)
        results = execution.begin(fingerprint(study, regions, request))
        worker = PowerWorker(cases, request.model, options)
        sampled = [method for method in options.method_list if worker.is_sampled(method)]
        if sampled and options.engine == "fast":
            log.info("No closed form for %s: one chain for each data set.", listing(sampled))
        finished = {(result["case"], result["method"], result["start"]) for result in results}
        tasks = [task for task in _tasks(worker) if task[:3] not in finished]
        costs = dict.fromkeys(sampled, worker.n_chains * request.model.n_iter / 10)
        sizes = [(task.stop - task.start) * costs.get(task.method, 1) for task in tasks]
        results += execution.run(worker, tasks, sizes)

    parts = defaultdict(list)
    for result in sorted(results, key=lambda result: result["start"]):
        parts[result["case"], result["method"]].append(result)
    rows: list[dict[str, Any]] = []
    trials = {}
    for number, case in enumerate(cases):
        for method in options.method_list:
            row = {"region": case.region, "n_samples": case.n_samples, "method": method}
            row |= {"n_perm": 0, "repeat": case.repeat}
            if (number, method) in parts:
                trials[len(rows)], outcome = _judge(case, method, parts[number, method], request)
                row |= outcome
            rows.append(row)
    _log_convergence(rows)
    table = pd.DataFrame(rows, columns=[*COLUMNS, *(["repeat"] if options.repeats > 1 else [])])
    return PowerResult(table, trials, heritabilities, request.model.n_burn_in)


def _compare_with_scan(study: MatchedCohort, regions: list[Region], scanned: pd.DataFrame) -> None:
    for region in regions:
        before = scanned.loc[scanned["region"] == region.name, "n_snps"].tolist()
        now = len(study.dosages.read(region.variants[: limits.REGION_SNPS]).variants)
        if before and now not in before:
            log.warning(
                "%s has %d SNPs here but had %d in the scan, so this is another test. Repeat the "
                "scan's filters; if it used sets of variant IDs, give its --regions too.",
                region.name,
                now,
                before[0],
            )


def _tasks(worker: PowerWorker) -> list[PowerTask]:
    tasks, stop = [], worker.options.permutations + 1
    for number, case in enumerate(worker.cases):
        for method in worker.options.method_list:
            if case.data and (method != "cca" or case.data.traits.has_cca):
                size = _SAMPLED_TASK if worker.is_sampled(method) else _CLOSED_FORM_TASK
                starts = range(0, stop, size)
                tasks += [PowerTask(number, method, at, min(at + size, stop)) for at in starts]
    return tasks


def _judge(
    case: Case, method: str, parts: list[dict[str, Any]], request: Request[PowerOptions]
) -> tuple[Trial, dict[str, Any]]:
    assert case.data is not None
    scores = np.concatenate([part["scores"] for part in parts])
    n_exceeding, n_done = int(exceeds(scores[0], scores[1:]).sum()), len(scores) - 1
    trace, rhat, ess = None, math.nan, math.nan
    if method in BASELINES:
        shapes = null_shapes(case.data.traits, method)
        scores = np.array([beta_tail(r2, *shapes) for r2 in scores])
    elif "trace" in parts[0]:
        trace = np.array(parts[0]["trace"])
        draws = trace[:, request.model.n_burn_in :]
        rhat, ess = float(split_rhat(draws)), float(effective_sample_size(draws))
    else:
        scores += case.null.floor(case.data.gains(case.null), case.data.directions.dofs)
    return Trial(scores, trace), {
        "score": scores[0],
        "power": (n_done - n_exceeding) / n_done,
        "p_perm": permutation_p(n_exceeding, n_done),
        "n_perm": n_done,
        "rhat": rhat,
        "ess": ess,
    }


def _log_convergence(rows: list[dict[str, Any]]) -> None:
    unsettled = []
    for row in rows:
        if not math.isnan(row.get("rhat", math.nan)):
            name = f"{row['method']} on {row['region']} in {row['n_samples']:,} samples"
            log.info("PTVE of %s: R-hat %.3f, ESS %.0f.", name, row["rhat"], row["ess"])
            unsettled += [name] * (row["rhat"] > RHAT_LIMIT)
    if unsettled:
        log.warning(
            "The chains have not converged (R-hat above %g) for %s. Permutation p-values stay "
            "valid, but the score is noisy and power suffers. Raise --iterations.",
            RHAT_LIMIT,
            listing(unsettled),
        )
