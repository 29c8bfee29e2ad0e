"""The table of a scan: its columns, order, ranks and q-values."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.cells import read_rows, restore
from gwas_brrr.io.chromosomes import chromosome_order
from gwas_brrr.io.number_cells import as_number
from gwas_brrr.io.output import PRINTED
from gwas_brrr.io.plink_text import parse_position

COLUMNS = (
    "region", "chrom", "start", "end", "n_snps", "n_samples", "ptve", "ptve_null",
    "p_brrr", "p_factor", "p_lm", "p_cca", "p_combined", "q_combined",
    "rank_brrr", "rank_lm", "rank_cca", "lm_min_p", "cca_min_p", "top_snp", "top_trait",
    "p_perm", "n_perm", "status",
)  # fmt: skip
TESTS = ("brrr", "factor", "lm", "cca", "combined")
PLACE = ["region", "chrom", "start", "end"]
_TEXTS = ("region", "chrom", "top_snp", "top_trait", "status")
_COUNTS = ("start", "end", "n_snps", "n_samples", "n_perm")
_N_TOP = 5  # By p_brrr, and again by p_combined.


def finish_table(rows: Sequence[dict[str, Any]]) -> pd.DataFrame:
    """Order and rank the rows.

    Numbers are first rounded as they will be printed, so that merging printed shards gives the very
    table of a single run.
    """
    columns: dict[str, Any] = {}
    for name in COLUMNS:
        cells = [row.get(name) for row in rows]
        if name in _TEXTS:
            columns[name] = pd.Series(cells, dtype=object)
        elif name in _COUNTS:
            columns[name] = np.array(cells, dtype=np.int64)
        else:
            columns[name] = _as_printed(np.array(cells, dtype=np.float64))
    table = pd.DataFrame(columns)
    table["q_combined"] = _as_printed(_q_values(table["p_combined"].to_numpy()))
    for test in ("brrr", "lm", "cca"):
        table[f"rank_{test}"] = table[f"p_{test}"].rank(method="min").astype("Int64")
    chromosomes = sorted(set(table["chrom"]), key=lambda label: (chromosome_order(label), label))
    keys = table.assign(
        weakness=table["ptve_null"] - table["ptve"],
        order=table["chrom"].map({label: number for number, label in enumerate(chromosomes)}),
    )
    order = keys.sort_values(["p_brrr", "weakness", "order", "start", "end", "region"]).index
    return table.loc[order].reset_index(drop=True)


def _as_printed(values: Floats) -> Floats:
    return np.array([PRINTED % value for value in values.tolist()], dtype=np.float64)


def _q_values(p_values: Floats) -> Floats:
    """Benjamini and Hochberg's, over the values that are not NaN."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    q_values = np.full(len(p_values), np.nan)
    scaled = p_values[order] * len(order) / np.arange(1, len(order) + 1)
    q_values[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return q_values


def top_regions(table: pd.DataFrame) -> list[tuple[Any, ...]]:
    """The places of the leading regions by p_brrr and by p_combined, in the table's order."""
    tested = table[table["status"] == "ok"]
    leaders = tested.index[:_N_TOP].union(tested["p_combined"].nsmallest(_N_TOP).index)
    return list(tested.loc[leaders, PLACE].itertuples(index=False, name=None))


def read_scan_rows(path: Path) -> list[dict[str, Any]]:
    """The rows of an ``.assoc.tsv`` file."""
    lines = read_rows(path)
    _, header = next(lines, (0, []))
    if absent := [name for name in COLUMNS if name not in header]:
        raise InputError(
            f"{path} lacks the column(s) {listing(absent, 4)}. Give an .assoc.tsv file as "
            "gwas-brrr assoc wrote it."
        )
    rows = []
    for number, cells in lines:
        where = f"{path}, line {number},"
        if len(cells) != len(header):
            raise InputError(
                f"{where} has {len(cells)} cells for {len(header)} columns. The file is cut short "
                "or edited: copy it again, or repeat the scan."
            )
        named = dict(zip(header, cells, strict=True))
        is_tested = named["status"] == "ok"
        if is_tested != (as_number(named["p_brrr"]) is not None):
            raise InputError(
                f"{where} has the status {named['status'][:40]!r} with {named['p_brrr'][:40]!r} as "
                "p_brrr, which no scan writes. Copy the file again, or repeat the scan."
            )
        rows.append({name: _parse(name, named[name], is_tested, where) for name in COLUMNS})
    return rows


def _parse(name: str, cell: str, is_tested: bool, where: str) -> Any:
    if name in _TEXTS:
        return None if name.startswith("top_") and not is_tested else restore(cell)
    is_needed = name in _COUNTS or (is_tested and name in ("ptve", "p_lm", "p_combined"))
    if cell in ("NA", "") and not is_needed:
        return None
    if name in _COUNTS:
        return parse_position(cell, f"{where} {name}")
    value = as_number(cell)
    is_p = name.startswith("p_") or name.endswith("_p")
    if value is None or not (0 < value <= 1 if is_p else 0 <= value < 2**53):
        raise InputError(
            f"{where} has {cell[:40]!r} as {name}, which no scan writes. Copy the file again, or "
            "repeat the scan."
        )
    return value
