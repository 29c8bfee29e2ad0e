"""Read a scan's table back."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.cells import read_rows, restore
from gwas_brrr.io.number_cells import as_number
from gwas_brrr.io.plink_text import parse_position
from gwas_brrr.results.rows import ScanRow
from gwas_brrr.results.table import COLUMNS, CONTROL, COUNTS, FIRST_COLUMNS, OPTIONAL_COUNTS, TEXTS


def read_scan_rows(path: Path) -> list[ScanRow]:
    """The rows of an ``.assoc.tsv`` file. Columns that its release lacked have no values."""
    lines = read_rows(path)
    _, header = next(lines, (0, []))
    if absent := [name for name in FIRST_COLUMNS if name not in header]:
        raise InputError(
            f"{path} lacks the column(s) {listing(absent, 4)}. Give an .assoc.tsv file as "
            "gwas-brrr assoc wrote it."
        )
    known = [name for name in (*COLUMNS, CONTROL) if name in header]
    stored = [field.name for field in fields(ScanRow) if field.name in known]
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
            raise InputError(
                f"{where} has the status {named['status'][:40]!r} with {named['p_lm'][:40]!r} as "
                "p_lm, which no scan writes. Copy the file again, or repeat the scan."
            )
        if (as_number(named["p_brrr"]) is None) != (as_number(named["ptve"]) is None):
            raise InputError(
                f"{where} has only one of ptve and p_brrr, which no scan writes. Copy the file "
                "again, or repeat the scan."
            )
        # A SNP or a trait may be called NA, so other cells say whether these hold a name.
        unnamed = ["top_snp", "top_trait"] * (not is_tested)
        unnamed += ["lead_snp"] * (as_number(named.get("p_omnibus", "NA")) is None)
        values = {name: _parse(name, named[name], is_tested, where) for name in known}
        values |= dict.fromkeys(unnamed)
        rows.append(ScanRow(**{name: values[name] for name in stored if values[name] is not None}))
    return rows


def _parse(name: str, cell: str, is_tested: bool, where: str) -> Any:
    if name in TEXTS:
        return None if name == CONTROL and cell == "NA" else restore(cell)
    is_needed = name in COUNTS or (is_tested and name in ("p_lm", "p_combined"))
    if cell in ("NA", "") and not is_needed:
        return None
    if name in COUNTS or name in OPTIONAL_COUNTS:
        return parse_position(cell, f"{where} {name}")
    value = as_number(cell)
    is_p = name.startswith("p_") or name.endswith("_p")
    if value is None or not (0 < value <= 1 if is_p else 0 <= value < 2**53):
        raise InputError(
            f"{where} has {cell[:40]!r} as {name}, which no scan writes. Copy the file again, or "
            "repeat the scan."
        )
    return value
