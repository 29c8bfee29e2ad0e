"""Verdicts on a finished table: the tests behind its hits, and warnings."""

import logging
import math

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from gwas_brrr.checks import listing
from gwas_brrr.results.failures import failed_tests, warn_of_failures
from gwas_brrr.results.inflation import judge_inflation
from gwas_brrr.results.record import ScanRecord, ScanResult
from gwas_brrr.results.table import reported_test, threshold
from gwas_brrr.stats.registry import WEIGHTS
from gwas_brrr.stats.tails import SMALLEST_P

log = logging.getLogger(__name__)

_PERMUTED = {"omnibus": ("p_perm_omnibus", "n_perm_omnibus"), "brrr": ("p_perm", "n_perm")}


def leading_tests(table: pd.DataFrame) -> "pd.Series[str]":
    """Name, for each row, the test that adds most to p_omnibus: the least p / weight."""
    known = table[table["p_omnibus"].notna()]
    shares = pd.DataFrame({test: known[f"p_{test}"] / w for test, w in WEIGHTS.items()})
    return shares.idxmin(axis=1).astype(object).reindex(table.index)


def permuted(table: pd.DataFrame, test: str) -> pd.DataFrame:
    """Select the rows whose p-value of ``omnibus`` or ``brrr`` was checked by permutation."""
    return table[table[_PERMUTED[test][0]].notna()]


def contradicted(table: pd.DataFrame, test: str) -> pd.DataFrame:
    """Select rows whose permutations show the p-value threefold too small, beyond chance."""
    rows = permuted(table, test)
    p_perm, n_done = (rows[name].to_numpy(dtype=float) for name in _PERMUTED[test])
    p, count = rows[f"p_{test}"].to_numpy(), np.rint(p_perm * (n_done + 1)) - 1
    is_unlikely = bdtrc(count - 1, n_done.astype(int), p) < 1e-4 / max(len(rows), 1)
    refuted: pd.DataFrame = rows[(count > 3 * p * n_done) & is_unlikely]
    return refuted


def too_few_permutations(n_permutations: int, level: float) -> str:
    """Return a sentence if so many permutations cannot reach ``level``; else nothing."""
    needed = math.ceil(1 / level - 1e-6)
    if n_permutations >= needed:
        return ""
    return (
        f"{n_permutations:,} permutations are too few to confirm a hit at the scan's threshold of "
        f"{level:.2g}: they give no p-value below {1 / (n_permutations + 1):.2g}. That takes at "
        f"least --permutations {needed}."
    )


def permutation_limit(table: pd.DataFrame) -> str:
    """Say what the permutations of the table's hits cannot show, if anything."""
    rows, level = permuted(table, "omnibus"), threshold(table)
    counts = rows.loc[rows["p_omnibus"] < level, "n_perm_omnibus"]
    return too_few_permutations(int(counts.max()), level) if len(counts) else ""


def inflation_note(result: ScanResult) -> str:
    """Describe the inflation factor, unless a warning does."""
    inflation = judge_inflation(result.table, result.record)
    return "" if inflation.is_doubt else inflation.text


def log_verdicts(table: pd.DataFrame, record: ScanRecord) -> None:
    """Log the table's notes and warnings. No advice names an option that is already on."""
    untested = table.loc[table["status"] != "ok", "status"].value_counts().sort_index()
    if len(untested):
        is_trouble = untested.index.str.startswith(("failed", "too_many")).any()
        reasons = ", ".join(f"{count:,} {status}" for status, count in untested.items())
        log.log(logging.WARNING if is_trouble else logging.INFO, "Regions not tested: %s.", reasons)
        warn_of_failures(failed_tests(table))
    if (table.filter(regex="^p_|_p$") <= SMALLEST_P).any(axis=None):
        log.info("The regions' p-values below %g are given as that value.", SMALLEST_P)
    if reported_test(table) != "omnibus":
        log.warning(
            "%s region(s) were tested by release 0.1.0. They have no p_omnibus, so p_combined is "
            "reported, and their p-values can be far too small if the traits have sums, ratios or "
            "many zeros. Repeat that scan.",
            f"{table['p_brrr'].count() - table['p_omnibus'].count():,}",
        )
    if any(signal.is_outdated for signal in record.signals or []):
        log.warning(
            "These signals are from release 0.2.0. Their effects count filled cells and are not "
            "given each other, and n and the joint effects are NA. To find them again, run assoc "
            "with the scan's inputs and --from-scan."
        )
    if any(one.counts is None for one in record.effects):
        log.info(
            "Where n is NA in .trait_effects.tsv, an earlier release counted filled cells too."
        )
    if (inflation := judge_inflation(table, record)).is_doubt:
        log.warning("%s", inflation.text)
    if mismatched := [one.lead_snp for one in record.signals or [] if one.ld_mismatch]:
        log.warning(
            "The z-scores contradict the panel's LD around %d signal(s): %s. Each is kept as one "
            "signal, with ld_mismatch set; do not trust its lead SNP or credible set. The causes "
            "are a panel unlike the study, a wrong allele in a file, or causal SNPs in close LD.",
            *(len(mismatched), listing(mismatched)),
        )
    for test, (column, _) in _PERMUTED.items():
        if len(refuted := contradicted(table, test)):
            log.warning(
                "Permutations contradict p_%s for %d region(s): %s. Trust %s there, and look for "
                "outlying samples in %s.%s",
                test,
                len(refuted),
                listing(refuted["region"]),
                column,
                listing(refuted["top_trait"].unique()),
                " --transform rint tames them." if record.settings.transform == "none" else "",
            )
