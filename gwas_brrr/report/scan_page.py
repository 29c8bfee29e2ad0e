"""The page of ``assoc`` and ``merge``."""

from typing import Any

import pandas as pd

from gwas_brrr.report import scan_figures
from gwas_brrr.report.canvas import stamp, style
from gwas_brrr.report.page import Page
from gwas_brrr.report.summaries import inflation_finding, permutation_finding, ranked, scan_finding
from gwas_brrr.results.record import ScanResult
from gwas_brrr.results.table import CONTROL, PLACE
from gwas_brrr.results.verdicts import reported_test, threshold

_SHOWN = [
    "region", "chrom", "start", "end", "n_snps", "p_omnibus", "q_omnibus", "carried_by", "lead_snp",
    "top_trait", "p_multi_snp", "p_one_snp", "ptve", "ptve_null", "p_brrr", "p_factor", "p_lm",
    "p_cca", "p_combined", "rank_brrr", "rank_lm", "rank_cca", "p_perm_omnibus", "status",
]  # fmt: skip
_CODED = ("chrom", "carried_by", "top_trait", "status")  # They repeat, so rows hold their numbers.


def scan_page(result: ScanResult) -> Page:
    table, record, reported = ranked(result.table), result.record, reported_test(result.table)
    tested, limit = table[table["status"] == "ok"], threshold(table)
    rivals = [test for test in ("lm", "cca") if tested[f"p_{test}"].notna().any()]
    rows = tested.set_index(PLACE).sort_index()
    genes = [(one, rows.loc[[one.place]].iloc[0]) for one in record.effects]
    genes.sort(key=lambda gene: gene[1][f"p_{reported}"])
    hits = [gene for gene in genes if gene[1][f"p_{reported}"] < limit]
    genes = hits or genes[:3]

    figures = {}
    with style():
        if len(tested):
            for test in (reported, "brrr"):
                figures[f"manhattan_{test}"] = scan_figures.manhattan(tested, test, limit)
            figures["qq"] = scan_figures.quantiles(tested)
        for rival in rivals:
            figures[f"brrr_against_{rival}"] = scan_figures.against(tested, rival, limit)
        for number, (effects, _) in enumerate(genes, 1):
            figures[f"top_region_{number}"] = scan_figures.drivers(effects, record.traits)
        for figure in figures.values() if CONTROL in table else ():
            stamp(figure, "Shuffled traits: negative control")

    found = {test: tested[f"p_{test}"] < limit for test in ("brrr", *rivals)}
    n_finders = sum(found.values())
    content = {
        "finding": scan_finding(table),
        "inflation": inflation_finding(table),
        "n_samples": int(table["n_samples"].max()) if len(table) else 0,
        "n_traits": len(record.traits),
        "n_tested": len(tested),
        "n_untested": len(table) - len(tested),
        "permutations": permutation_finding(table),
        "reported": reported,
        "is_control": CONTROL in table,
        "carried": tested.loc[tested["p_omnibus"] < limit, "carried_by"].value_counts().to_dict(),
        "threshold": limit,
        "rivals": rivals,
        "only": {
            t: tested.loc[hit & (n_finders == 1), "region"].tolist() for t, hit in found.items()
        },
        "genes": genes,
        "has_hits": bool(hits),
        "heritabilities": record.heritabilities,
        "options": record.fingerprint,
        "table": _table_data(table) | {"sorted": f"p_{reported}"},
    }
    return Page("scan.html", content, figures)


def _table_data(table: pd.DataFrame) -> dict[str, Any]:
    columns, labels = {}, {}
    for name in _SHOWN:
        cells = table[name]
        if name in _CODED:
            codes, names = pd.factorize(cells)
            columns[name], labels[name] = codes.tolist(), names.tolist()
        else:
            columns[name] = cells.astype(object).where(cells.notna(), None).tolist()
    return {"names": _SHOWN, "columns": columns, "labels": labels}
