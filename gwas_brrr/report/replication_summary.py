"""A replication's finding in plain words, and its summary for the terminal."""

from gwas_brrr.replication import statuses
from gwas_brrr.replication.result import Replication
from gwas_brrr.report.summaries import CONTROL_LABEL, as_text

_N_SHOWN = 10
_SHOWN = ["signal", "lead_region", "snp", "status", "p_replication", "effect_ratio", "replicated"]


def replication_finding(result: Replication) -> str:
    label, tested = CONTROL_LABEL if result.is_control else "", result.tested
    if not result.outcomes:
        return f"{label}The discovery has no signal to replicate."
    if not tested:
        return f"{label}None of the discovery's {len(result.outcomes):,} signal(s) could be tested."
    limit = result.threshold
    finding = (
        f"{label}{sum(one.p < limit for one in tested):,} of {len(tested):,} tested signal(s) "
        f"replicate (p_replication below {limit:.2g}, Bonferroni at 0.05), and "
        f"{sum(one.p < 0.5 for one in tested):,} go the discovery's way."
    )
    counts = {
        "clearly go the opposite way": sum(one.p > max(1 - limit, 0.975) for one in tested),
        "had a stand-in for their lead": sum(one.status == statuses.STAND_IN for one in tested),
        "more could not be tested": len(result.outcomes) - len(tested),
    }
    return " ".join([finding, *(f"{count:,} {what}." for what, count in counts.items() if count)])


def replication_summary(result: Replication) -> str:
    table, top = result.table, ""
    if len(table):
        part = f" (the first {_N_SHOWN} of {len(table):,})" if len(table) > _N_SHOWN else ""
        shown = table[_SHOWN].head(_N_SHOWN).fillna({"replicated": "NA"})
        top = f"Replication{part}:\n{as_text(shown)}\n\n"
    return f"\n{top}{replication_finding(result)}"
