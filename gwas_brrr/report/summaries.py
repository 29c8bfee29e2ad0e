"""Findings in plain words, and closing summaries for the terminal."""

from typing import TYPE_CHECKING

import pandas as pd

from gwas_brrr.checks import listing
from gwas_brrr.results.record import ScanResult
from gwas_brrr.results.signals import loci_table
from gwas_brrr.results.table import CONTROL, places, reported_test, sorted_by, threshold
from gwas_brrr.results.verdicts import (
    contradicted,
    inflation_note,
    leading_tests,
    permutation_limit,
    permuted,
)

if TYPE_CHECKING:
    from gwas_brrr.power_experiment.run import PowerResult
    from gwas_brrr.predict.compare import Comparison
    from gwas_brrr.predict.fit import FitResult
    from gwas_brrr.scores.evaluation import Evaluation

_N_SHOWN = 5
_N_SIGNALS = 10
CONTROL_LABEL = "Negative control: the traits are shuffled, so any hit is false. "


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    """Sort by the test to report, adding each row's leading test as ``carried_by``."""
    return sorted_by(table.assign(carried_by=leading_tests(table)), f"p_{reported_test(table)}")


def scan_finding(result: ScanResult) -> str:
    table, signals = result.table, result.record.signals
    n_tested, limit = int((table["status"] == "ok").sum()), threshold(table)
    label = CONTROL_LABEL if CONTROL in table else ""
    if not n_tested:
        return f"{label}No region could be tested; the status column says why."
    if shard := result.record.settings.shard:
        return (
            f"{label}This is shard {shard}, with {n_tested:,} tested region(s). Which of them are "
            "significant depends on the whole scan: join the shards with merge."
        )
    column = f"p_{reported_test(table)}"
    n_hits = int((table[column] < limit).sum())
    test = f"{column} below {limit:.2g}, Bonferroni at 0.05"
    if not n_hits:
        return f"{label}None of {n_tested:,} tested region(s) is significant ({test})."
    verb = "is" if n_hits == 1 else "are"
    share = f"{n_hits:,} of {n_tested:,} tested region(s) {verb} significant"
    if signals:
        count = f"{len(signals):,} independent signal{'s' if len(signals) > 1 else ''}"
        return f"{label}{count}: {share} ({test})."
    if column != "p_omnibus":
        return f"{label}{share} ({test})."
    return (
        f"{label}{share} ({test}). To group them into independent signals, run assoc with the "
        "scan's inputs and --from-scan on the merged table."
    )


def signals_table(result: ScanResult) -> pd.DataFrame:
    """Build the loci table, with each lead region's leading test and the credible set's size."""
    table, signals = result.table, result.record.signals or []
    carried = dict(zip(places(table), leading_tests(table), strict=True))
    return loci_table(signals, result.record.traits, result.record.settings.is_summary).assign(
        carried_by=[carried[one.lead_region] for one in signals],
        n_credible=pd.array([len(one.credible_snps) or None for one in signals], dtype="Int64"),
    )


def permutation_finding(result: ScanResult) -> str:
    table = result.table
    test = "omnibus" if reported_test(table) == "omnibus" else "brrr"
    if not (n_permuted := len(permuted(table, test))):
        return ""
    limit = "" if result.record.settings.shard else permutation_limit(table)
    return (
        f"Permutations checked p_{test} in {n_permuted:,} region(s), and contradict it in "
        f"{len(contradicted(table, test)) or 'none'}. {limit}"
    ).strip()


def scan_summary(result: ScanResult) -> str:
    table = result.table
    leaders = ranked(table[table["status"] == "ok"]).head(_N_SHOWN)
    verdict = ["p_omnibus", "carried_by", "lead_snp"]
    if reported_test(table) != "omnibus":
        verdict = ["p_combined", "top_snp"]
    columns = ["region", *verdict, "top_trait", "ptve", "ptve_null", "p_brrr", "p_lm", "p_cca"]
    if leaders["p_brrr"].isna().all():
        columns = ["region", *verdict, "top_trait", "p_multi_snp", "p_one_snp", "p_lm", "p_cca"]
    title = "Top regions of the shuffled traits" if CONTROL in table else "Top regions"
    top = f"{title}:\n{as_text(leaders[columns])}\n\n" if len(leaders) else ""
    if signals := result.record.signals:
        shown = signals_table(result).head(_N_SIGNALS)
        shown["top_trait"] = [s.top_traits(result.record.traits)[0] for s in signals[:_N_SIGNALS]]
        columns = ["signal", "lead_region", "lead_snp", "p_conditional", "carried_by", "n_regions"]
        columns += ["ld_mismatch"] if any(one.ld_mismatch for one in signals) else []
        top += f"Top signals:\n{as_text(shown[[*columns, 'top_trait']])}\n\n"
    findings = scan_finding(result), inflation_note(result), permutation_finding(result)
    return f"\n{top}" + "\n".join(filter(None, findings))


def power_summary(result: "PowerResult") -> str:
    shaped = result.by_method().to_string(float_format="{:.2f}".format, na_rep="NA")
    return f"\nPower: the share of permuted scores that are weaker than the observed.\n{shaped}"


def fit_summary(result: "FitResult") -> str:
    best = result.table.nlargest(_N_SHOWN, "r2")[["trait", "r2", "r2_se", "mse", "mse_mean"]]
    return f"\nBest-predicted traits, in held-out samples:\n{as_text(best)}\n\n{result.verdict}"


def accuracy_finding(result: "Evaluation") -> str:
    table = result.overall
    n_clear = int(((table["r2_low"] > 0) & (table["slope"] > 0)).sum())
    beyond = f", beyond {listing(result.covariates)}" if result.covariates else ""
    finding = (
        f"In {result.n_samples:,} samples, the mean r2 of {table['r2'].count()} trait(s) is "
        f"{table['r2'].mean():.4f}{beyond}. For {n_clear}, the 95% interval is above 0."
    )
    if n_reversed := int(((table["r2_low"] > 0) & (table["slope"] < 0)).sum()):
        finding += (
            f" For {n_reversed}, predictions clearly go the wrong way, which r2 does not show."
        )
    if result.uses_measured:
        finding += (
            " Each trait was predicted from the sample's other traits too, not by genes alone."
        )
    return finding


def accuracy_summary(result: "Evaluation") -> str:
    best = result.overall.nlargest(_N_SHOWN, "r2").drop(columns="group")
    return f"\nBest-predicted traits:\n{as_text(best)}\n\n{accuracy_finding(result)}"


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
    second, gap = table["method"].iloc[1], table["mse"].iloc[1] - best["mse"]
    return (
        f"{finding} It is ahead of every other (paired p below 0.05), and of {second} by {gap:.2g}."
    )


def comparison_summary(result: "Comparison") -> str:
    shown = as_text(result.table().round({"seconds": 1}), digits=5)
    return (
        f"\nHeld-out error relative to predicting the mean:\n{shown}\n\n"
        f"{comparison_finding(result)}\n{result.predictable.sum()} of {len(result.predictable)} "
        "traits are predictable: some method beats the mean on them."
    )


def as_text(table: pd.DataFrame, digits: int = 3) -> str:
    return table.to_string(index=False, na_rep="NA", float_format=lambda x: f"{x:.{digits}g}")
