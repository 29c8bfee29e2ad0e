"""Build, rank and read back the table of a scan."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats
from gwas_brrr.checks import listing, require_choice
from gwas_brrr.errors import InputError
from gwas_brrr.io.chromosomes import chromosome_order
from gwas_brrr.io.genotypes.plink_text import parse_position
from gwas_brrr.io.output import PRINTED
from gwas_brrr.io.tables.cells import read_rows, unescape_formula
from gwas_brrr.io.tables.numbers import as_number
from gwas_brrr.results.rows import SHUFFLED, Place, ScanRow
from gwas_brrr.stats.registry import P_VALUES, with_new_tests

log = logging.getLogger(__name__)

# Every release has written these.
FIRST_COLUMNS = (
    "region", "chrom", "start", "end", "n_snps", "n_samples", "ptve", "ptve_null",
    "p_brrr", "p_factor", "p_lm", "p_cca", "p_combined", "q_combined",
    "rank_brrr", "rank_lm", "rank_cca", "lm_min_p", "cca_min_p", "top_snp", "top_trait",
    "p_perm", "n_perm", "status",
)  # fmt: skip
COLUMNS = with_new_tests((
    *FIRST_COLUMNS,
    "p_multi_snp", "p_one_snp", "p_burden", "p_omnibus", "q_omnibus", "rank_omnibus", "lead_snp",
    "signal", "p_perm_omnibus", "n_perm_omnibus", "p_skat",
))  # fmt: skip
CONTROL = "control"  # A last column, in the tables of a negative control only.
PLACE = list(Place._fields)
TEXTS = ("region", "chrom", "top_snp", "top_trait", "status", "lead_snp", CONTROL)
COUNTS = ("start", "end", "n_snps", "n_samples", "n_perm")
OPTIONAL_COUNTS = ("n_perm_omnibus",)
_N_TOP = 5  # regions with fitted effects, by each of three tests: a judgement, of the record's size


def finish_table(rows: Sequence[ScanRow]) -> pd.DataFrame:
    """Order and rank the rows.

    Numbers are first rounded as they will be printed, so that merging printed shards gives the very
    table of a single run.
    """
    columns: dict[str, Any] = {}
    by_name = [row.cells for row in rows]
    for name in (*COLUMNS, CONTROL) if any(row.control for row in rows) else COLUMNS:
        cells = [row.get(name) for row in by_name]  # The rest is filled in later.
        if name in TEXTS:
            columns[name] = pd.Series(cells, dtype=object)
        elif name in COUNTS:
            columns[name] = np.array(cells, dtype=np.int64)
        elif name in OPTIONAL_COUNTS:
            columns[name] = pd.array(cells, dtype="Int64")
        else:
            columns[name] = as_printed(np.array(cells, dtype=np.float64))
    table = pd.DataFrame(columns)
    for test in ("combined", "omnibus"):
        table[f"q_{test}"] = as_printed(_q_values(table[f"p_{test}"].to_numpy()))
    for test in ("brrr", "lm", "cca", "omnibus"):
        table[f"rank_{test}"] = table[f"p_{test}"].rank(method="min").astype("Int64")
    chromosomes = sorted(set(table["chrom"]), key=lambda label: (chromosome_order(label), label))
    keys = table.assign(
        weakness=table["ptve_null"] - table["ptve"],
        order=table["chrom"].map({label: number for number, label in enumerate(chromosomes)}),
    )
    ties = ["weakness", "p_omnibus", "order", "start", "end", "region"]
    order = keys.sort_values(["p_brrr", *ties]).index  # A panel's LD gives no p_brrr.
    return table.loc[order].reset_index(drop=True)


def bonferroni(n_tests: int) -> float:
    return 0.05 / max(n_tests, 1)


def threshold(table: pd.DataFrame) -> float:
    """Return Bonferroni's threshold, at 0.05 over the tested regions."""
    return bonferroni(int((table["status"] == "ok").sum()))


def reported_test(table: pd.DataFrame) -> str:
    """Name the test to report: ``omnibus``, unless rows from release 0.1.0 lack it."""
    is_outdated = table["p_omnibus"].isna() & (table["status"] == "ok")
    return "combined" if is_outdated.any() else "omnibus"


def labelled(other: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Mark another table of the scan as a negative control, if the scan is one."""
    return other.assign(**{CONTROL: SHUFFLED}) if CONTROL in table else other


def sort_column(sort_by: str | None) -> str:
    """Return the column that ``--sort-by`` names, with or without its ``p_``."""
    test = "brrr" if sort_by is None else str(sort_by).removeprefix("p_")
    require_choice("--sort-by", test, P_VALUES)
    return f"p_{test}"


def sorted_by(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """Sort a finished table, best first. Ties keep their order, and NA comes last."""
    default = "p_brrr" if table["p_brrr"].notna().any() else "p_omnibus"
    if column != "p_brrr" and table[column].isna().all() and (table["status"] == "ok").any():
        log.warning("No region has a %s to sort by, so the order is that of %s.", column, default)
    return table.sort_values(column, kind="stable", ignore_index=True)


def as_printed(values: Floats) -> Floats:
    return np.array([PRINTED % value for value in values.tolist()], dtype=np.float64)


def _q_values(p_values: Floats) -> Floats:
    """Compute Benjamini and Hochberg's q-values, over the p-values that are not NaN."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    q_values = np.full(len(p_values), np.nan)
    scaled = p_values[order] * len(order) / np.arange(1, len(order) + 1)
    q_values[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return q_values


def top_regions(table: pd.DataFrame) -> list[Place]:
    """List the leading regions by p_brrr, p_combined and p_omnibus, in the table's order."""
    tested = table[table["status"] == "ok"]
    leaders = tested.index[:_N_TOP]
    for column in ("p_combined", "p_omnibus"):
        leaders = leaders.union(tested[column].dropna().nsmallest(_N_TOP).index)
    return places(tested.loc[leaders])


def places(table: pd.DataFrame) -> list[Place]:
    return list(map(Place, *(table[column].tolist() for column in PLACE)))


def read_scan_rows(path: Path) -> list[ScanRow]:
    """Read an ``.assoc.tsv`` file. Columns that its release lacked have no values."""
    lines = read_rows(path)
    _, header = next(lines, (0, []))
    if absent := [name for name in FIRST_COLUMNS if name not in header]:
        raise InputError(
            f"{path} lacks the column(s) {listing(absent, 4)}. Give an .assoc.tsv file as "
            "gwas-brrr assoc wrote it."
        )
    known = [name for name in (*COLUMNS, CONTROL) if name in header]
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
        if is_tested != (as_number(named["p_lm"]) is not None):
            status, p_lm = named["status"][:40], named["p_lm"][:40]
            raise _edited(where, f"the status {status!r} with {p_lm!r} as p_lm")
        if (as_number(named["p_brrr"]) is None) != (as_number(named["ptve"]) is None):
            raise _edited(where, "only one of ptve and p_brrr")
        values = {name: _parse(name, named[name], is_tested, where) for name in known}
        # A SNP or a trait may be called NA, so other cells say whether these hold a name.
        if not is_tested:
            values["top_snp"] = values["top_trait"] = None
        if values.get("p_omnibus") is None:
            values["lead_snp"] = None
        rows.append(ScanRow.from_cells(values))
    return rows


def _parse(name: str, cell: str, is_tested: bool, where: str) -> Any:
    if name in TEXTS:
        return None if name == CONTROL and cell == "NA" else unescape_formula(cell)
    is_needed = name in COUNTS or (is_tested and name in ("p_lm", "p_combined"))
    if cell in ("NA", "") and not is_needed:
        return None
    if name in COUNTS or name in OPTIONAL_COUNTS:
        return parse_position(cell, f"{where} {name}")
    value = as_number(cell)
    is_p = name.startswith("p_") or name.endswith("_p")
    if value is None or not (0 < value <= 1 if is_p else 0 <= value < 2**53):
        raise _edited(where, f"{cell[:40]!r} as {name}")
    return value


def _edited(where: str, fault: str) -> InputError:
    cure = "Copy the file again, or repeat the scan."
    return InputError(f"{where} has {fault}, which no scan writes. {cure}")
