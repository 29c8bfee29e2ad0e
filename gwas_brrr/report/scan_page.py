"""The page of ``assoc`` and ``merge``."""

from functools import partial
from typing import Any

import pandas as pd

from gwas_brrr.options.scan import parse_shard
from gwas_brrr.report import gene_figures, signal_figures
from gwas_brrr.report.canvas import stamped
from gwas_brrr.report.page import Drawing, Page
from gwas_brrr.report.scan_figures import against, drivers, manhattan, quantiles, variant_manhattan
from gwas_brrr.report.summaries import permutation_finding, ranked, scan_finding, signals_table
from gwas_brrr.results.record import ScanResult
from gwas_brrr.results.signals import N_PLOTTED, Signal
from gwas_brrr.results.table import CONTROL, PLACE, bonferroni, places, reported_test, threshold
from gwas_brrr.results.variants import GENOME_WIDE, VariantsKind, VariantSummary
from gwas_brrr.results.verdicts import inflation_note
from gwas_brrr.stats.registry import TESTS, with_new_tests

_SHOWN = with_new_tests([
    "region", "chrom", "start", "end", "n_snps", "signal", "p_omnibus", "q_omnibus", "carried_by",
    "lead_snp", "top_trait", "p_multi_snp", "p_one_snp", "p_burden", "p_skat", "ptve",
    "ptve_null", "p_brrr", "p_factor", "p_lm", "p_cca", "p_combined", "rank_brrr", "rank_lm",
    "rank_cca", "p_perm_omnibus", "status",
])  # fmt: skip
_CODED = ("chrom", "carried_by", "top_trait", "status")  # They repeat, so rows hold their numbers.
_NOT_WITH_A_PANEL = ("ptve", "ptve_null", "p_brrr", "p_factor", "rank_brrr", "p_perm_omnibus")


def scan_page(result: ScanResult) -> Page:
    table, record, reported = ranked(result.table), result.record, reported_test(result.table)
    tested = table[table["status"] == "ok"]
    limit = threshold(table) / parse_shard(record.settings.shard or "1/1")[1]
    rivals = [test for test in ("lm", "cca") if tested[f"p_{test}"].notna().any()]
    has_brrr = bool(tested["p_brrr"].notna().any())
    rows = tested.set_index(PLACE).sort_index()
    genes = [(one, rows.loc[[one.place]].iloc[0]) for one in record.effects]
    genes.sort(key=lambda gene: gene[1][f"p_{reported}"])
    hits = [gene for gene in genes if gene[1][f"p_{reported}"] < limit]
    signals = record.signals or []
    genes = [] if signals else hits or genes[:3]
    labels = _labels(tested, signals)

    figures: dict[str, Drawing] = {}
    if len(tested):
        for test in (reported, "brrr") if has_brrr else (reported,):
            figures[f"manhattan_{test}"] = partial(manhattan, tested, test, limit, labels)
        figures["qq"] = partial(quantiles, tested)
    variants, variant_limit = None, GENOME_WIDE
    if (written := record.streamed.get(VariantsKind.flag)) and written.facts["n_rows"]:
        variants = VariantSummary.from_json(written.facts)
        n_variants = variants.n_rows * parse_shard(record.settings.shard or "1/1")[1]
        variant_limit = max(bonferroni(n_variants), GENOME_WIDE)
        figures["manhattan_variants"] = partial(variant_manhattan, variants, variant_limit)
    for rival in rivals if has_brrr else ():
        figures[f"brrr_against_{rival}"] = partial(against, tested, rival, limit, labels)
    for number, (effects, _) in enumerate(genes, 1):
        figures[f"top_region_{number}"] = partial(drivers, effects, record.traits)
    if signals:
        figures["signals_by_traits"] = partial(signal_figures.heatmap, signals, record.traits)
    for number, signal in enumerate(signals[:N_PLOTTED], 1):
        nearby = table[table["chrom"] == signal.lead_region.chrom]
        figures[f"signal_{number}"] = (
            partial(gene_figures.gene, signal, record.traits)
            if signal.gene
            else partial(signal_figures.locus, signal, nearby, record.traits)
        )
    if CONTROL in table:
        mark = "Shuffled traits: negative control"
        figures = {name: partial(stamped, draw, mark) for name, draw in figures.items()}

    found = {test: tested[f"p_{test}"] < limit for test in ("brrr", *rivals)}
    n_finders = sum(found.values())
    content = {
        "finding": scan_finding(result),
        "inflation": inflation_note(result),
        "n_samples": int(table["n_samples"].max()) if len(table) else 0,
        "n_traits": len(record.traits),
        "n_tested": len(tested),
        "n_untested": len(table) - len(tested),
        "permutations": permutation_finding(result),
        "signals": signals[:N_PLOTTED],
        "loci": _loci(result),
        "is_heatmap_cut": len(signals) > signal_figures.MAX_SIGNALS
        or len(record.traits) > signal_figures.MAX_TRAITS,
        "reported": reported,
        "has_brrr": has_brrr,
        "is_control": CONTROL in table,
        "carried": tested.loc[tested["p_omnibus"] < limit, "carried_by"].value_counts().to_dict(),
        "threshold": limit,
        "variants": variants,
        "variant_threshold": variant_limit,
        "rivals": rivals,
        "only": {
            t: tested.loc[hit & (n_finders == 1), "region"].tolist() for t, hit in found.items()
        },
        "genes": genes,
        "has_hits": bool(hits),
        "heritabilities": record.heritabilities,
        "settings": record.settings,
        "unequal_variance": record.unequal_variance,
        "table": _table_data(table) | {"sorted": f"p_{reported}"},
    }
    return Page("scan.html", content, figures)


def _labels(tested: pd.DataFrame, signals: list[Signal]) -> "pd.Series[str]":
    """Label the regions. With signals, only lead regions are named; a window by its lead SNP."""
    if not signals:
        return tested["region"]
    names = {}
    for signal in reversed(signals):
        place = signal.lead_region
        names[place] = signal.lead_snp if place.is_window else place.region
    return pd.Series([names.get(place) for place in places(tested)], tested.index, dtype=object)


def _loci(result: ScanResult) -> pd.DataFrame:
    """Build the table of signals, whose cells of names wrap and are never cut."""
    loci, signals = signals_table(result), result.record.signals or []
    loci["top_traits"] = [", ".join(one.top_traits(result.record.traits)) for one in signals]
    loci["position"] = [f"{one.lead_region.chrom}:{one.lead_pos}" for one in signals]
    shown = ["signal", "lead_region", "lead_snp", "position", "p_omnibus", "p_conditional"]
    shown += ["ld_mismatch"] if "ld_mismatch" in loci else []
    return loci[[*shown, "carried_by", "n_regions", "n_credible", "top_traits"]]


def _table_data(table: pd.DataFrame) -> dict[str, Any]:
    columns, labels = {}, {}
    absent = [f"p_{t.name}" for t in TESTS if t.is_rare and table[f"p_{t.name}"].isna().all()]
    if table["p_brrr"].isna().all() and table["p_lm"].notna().any():
        absent += _NOT_WITH_A_PANEL
    shown = [name for name in _SHOWN if name not in absent]
    for name in shown:
        cells = table[name]
        if name in _CODED:
            codes, names = pd.factorize(cells)
            columns[name], labels[name] = codes.tolist(), names.tolist()
        else:
            columns[name] = cells.astype(object).where(cells.notna(), None).tolist()
    return {"names": shown, "columns": columns, "labels": labels}
