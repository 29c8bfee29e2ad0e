"""Findings in plain words, and closing summaries for the terminal."""

from typing import TYPE_CHECKING

import pandas as pd

from gwas_brrr.checks import listing
from gwas_brrr.results.table import CONTROL, sorted_by
from gwas_brrr.results.verdicts import (
    FEWEST_FOR_INFLATION,
    carriers,
    contradicted,
    inflation,
    permutation_limit,
    permuted,
    reported_test,
    threshold,
)

if TYPE_CHECKING:
    from gwas_brrr.power_experiment.result import PowerResult
    from gwas_brrr.predict.compare import Comparison
    from gwas_brrr.predict.fit import FitResult

_N_SHOWN = 5
_CONTROL_LABEL = "Negative control: the traits are shuffled, so any hit is false. "


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    """Best first by the test to report, with the test that carried each row as ``carried_by``."""
    return sorted_by(table.assign(carried_by=carriers(table)), f"p_{reported_test(table)}")


def scan_finding(table: pd.DataFrame) -> str:
    n_tested, limit = int((table["status"] == "ok").sum()), threshold(table)
    label = _CONTROL_LABEL if CONTROL in table else ""
    if not n_tested:
        return f"{label}No region could be tested; the status column says why."
    column = f"p_{reported_test(table)}"
    hits = sorted_by(table[table[column] < limit], column)["region"]
    test = f"{column} below {limit:.2g}, Bonferroni at 0.05"
    if hits.empty:
        return f"{label}None of {n_tested:,} tested region(s) is significant ({test})."
    verb = "is" if len(hits) == 1 else "are"
    share = f"{len(hits):,} of {n_tested:,} tested region(s)"
    return f"{label}{share} {verb} significant ({test}): {listing(hits, 5)}."


def permutation_finding(table: pd.DataFrame) -> str:
    test = "omnibus" if reported_test(table) == "omnibus" else "brrr"
    if not (n_permuted := len(permuted(table, test))):
        return ""
    return (
        f"Permutations checked p_{test} in {n_permuted:,} region(s), and contradict it in "
        f"{len(contradicted(table, test)) or 'none'}. {permutation_limit(table)}"
    ).strip()


def inflation_finding(table: pd.DataFrame) -> str:
    if table["p_brrr"].count() < FEWEST_FOR_INFLATION:
        return "There are too few regions to judge the inflation factor."
    return f"The inflation factor of p_brrr is {inflation(table['p_brrr']):.2f}; 1 is ideal."


def scan_summary(table: pd.DataFrame) -> str:
    leaders = ranked(table[table["status"] == "ok"]).head(_N_SHOWN)
    verdict = ["p_omnibus", "carried_by", "lead_snp"]
    if reported_test(table) != "omnibus":
        verdict = ["p_combined", "top_snp"]
    columns = ["region", *verdict, "top_trait", "ptve", "ptve_null", "p_brrr", "p_lm", "p_cca"]
    title = "Top regions of the shuffled traits" if CONTROL in table else "Top regions"
    top = f"{title}:\n{_text(leaders[columns])}\n\n" if len(leaders) else ""
    findings = scan_finding(table), inflation_finding(table), permutation_finding(table)
    return f"\n{top}" + "\n".join(filter(None, findings))


def power_summary(result: "PowerResult") -> str:
    shaped = result.by_method().to_string(float_format="{:.2f}".format, na_rep="NA")
    return f"\nPower: the share of permuted scores below the observed one.\n{shaped}"


def fit_summary(result: "FitResult") -> str:
    best = result.table.nlargest(_N_SHOWN, "r2")[["trait", "r2", "mse", "mse_mean"]]
    return f"\nBest-predicted traits, in held-out samples:\n{_text(best)}\n\n{result.verdict}"


def comparison_finding(result: "Comparison") -> str:
    table, pairs = result.table(), result.differences()
    best = table.iloc[0]
    if best["method"] == "mean":
        return "No method predicts better than the mean."
    level = pairs[(pairs["method"] == best["method"]) & (pairs["p"] >= 0.05)]["other"].tolist()
    finding = f"{best['method']} has the lowest error: {best['mse']:.4f} of the mean's."
    if "mean" in level:
        return f"{finding} That is within chance of predicting the mean (paired p of 0.05 or more)."
    if level:
        return (
            f"{finding} It is not clearly ahead of {listing(level, 20)} (paired p of 0.05 or more)."
        )
    return f"{finding} It is ahead of every other method (paired p below 0.05)."


def comparison_summary(result: "Comparison") -> str:
    shown = _text(result.table().round({"seconds": 1}), digits=5)
    return (
        f"\nHeld-out error relative to predicting the mean:\n{shown}\n\n"
        f"{comparison_finding(result)}\n{result.predictable.sum()} of {len(result.predictable)} "
        "traits are predictable: some method beats the mean on them."
    )


def _text(table: pd.DataFrame, digits: int = 3) -> str:
    return table.to_string(index=False, na_rep="NA", float_format=lambda x: f"{x:.{digits}g}")
