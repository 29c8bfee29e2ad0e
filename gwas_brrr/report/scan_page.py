"""The page of ``assoc`` and ``merge``."""

from typing import Any

import pandas as pd

from gwas_brrr.report import scan_figures
from gwas_brrr.report.canvas import style
from gwas_brrr.report.page import Page
from gwas_brrr.report.summaries import inflation_finding, scan_finding
from gwas_brrr.results.record import ScanResult
from gwas_brrr.results.table import PLACE
from gwas_brrr.results.verdicts import contradicted, threshold

_SHOWN = [
    "region", "chrom", "start", "end", "n_snps", "ptve", "ptve_null", "p_brrr", "p_factor", "p_lm",
    "p_cca", "p_combined", "q_combined", "rank_brrr", "rank_lm", "rank_cca", "top_snp", "top_trait",
    "p_perm", "status",
]  # fmt: skip
_CODED = ("chrom", "top_trait", "status")  # They repeat, so rows hold their numbers.


def scan_page(result: ScanResult) -> Page:
    table, record = result.table, result.record
    tested, limit = table[table["status"] == "ok"], threshold(table)
    rivals = [test for test in ("lm", "cca") if tested[f"p_{test}"].notna().any()]
    rows = tested.set_index(PLACE).sort_index()
    genes = [(one, rows.loc[[one.place]].iloc[0]) for one in record.effects]
    genes.sort(key=lambda gene: gene[1]["p_combined"])
    hits = [gene for gene in genes if min(gene[1]["p_combined"], gene[1]["p_brrr"]) < limit]
    genes = hits or genes[:3]

    figures = {}
    with style():
        if len(tested):
            for test in ("combined", "brrr"):
                figures[f"manhattan_{test}"] = scan_figures.manhattan(tested, test, limit)
            figures["qq"] = scan_figures.quantiles(tested)
        for rival in rivals:
            figures[f"brrr_against_{rival}"] = scan_figures.against(tested, rival, limit)
        for number, (effects, _) in enumerate(genes, 1):
            figures[f"top_region_{number}"] = scan_figures.drivers(effects, record.traits)

    found = {test: tested[f"p_{test}"] < limit for test in ("brrr", *rivals)}
    n_finders = sum(found.values())
    content = {
        "finding": scan_finding(table),
        "inflation": inflation_finding(table),
        "n_samples": int(table["n_samples"].max()) if len(table) else 0,
        "n_traits": len(record.traits),
        "n_tested": len(tested),
        "n_untested": len(table) - len(tested),
        "n_permuted": int((table["n_perm"] > 0).sum()),
        "n_contradicted": len(contradicted(table)),
        "threshold": limit,
        "rivals": rivals,
        "only": {
            t: tested.loc[hit & (n_finders == 1), "region"].tolist() for t, hit in found.items()
        },
        "genes": genes,
        "has_hits": bool(hits),
        "heritabilities": record.heritabilities,
        "options": record.fingerprint,
        "table": _table_data(table),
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
