"""The one reader of tables with a row per sample: traits, covariates and lists of samples."""

import logging
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gwas_brrr.arrays import Floats
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.cells import Row, read_rows, restore
from gwas_brrr.io.number_cells import ColumnParser
from gwas_brrr.io.table_layout import Layout, rival_id_names
from gwas_brrr.io.text import FilePath

log = logging.getLogger(__name__)

TableSource: TypeAlias = FilePath | pd.DataFrame | NDArray[Any]

_HEAD_ROWS = 1000
_BLOCK_CELLS = 200_000
_PEDIGREE_COLUMNS = ("SID", "PAT", "MAT")


@dataclass(frozen=True)
class Column:
    values: Floats  # NaN where the cell is missing or text
    texts: dict[int, str]  # row -> a cell that is neither a number nor a missing code


@dataclass(frozen=True)
class SampleTable:
    source: str  # for messages
    fids: list[str] | None
    iids: list[str]
    columns: dict[str, Column]
    lines: list[int] | None = None  # each row's line in the file

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}" if self.lines else f"row {row + 1}"


class TableFile:
    """A table's first rows, from which the caller chooses a layout; and then all of it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._rest = read_rows(path)
        self._numbered = list(islice(self._rest, _HEAD_ROWS))
        self.head = [cells for _, cells in self._numbered]

    def read(
        self, layout: Layout, role: str, missing_codes: Sequence[str], categories: Collection[str]
    ) -> SampleTable:
        """Columns without a header are named after ``role``, as in PHENO1."""
        path, names, iid = self.path, list(layout.names), layout.iid
        assert iid is not None
        if layout.n_titles:
            log.info("%s: skipped %d line(s) of title above the table.", path, layout.n_titles)
        if not layout.has_header:
            names[iid + 1 :] = [f"{role.upper()}{n}" for n in range(1, len(names) - iid)]
        require_clear_names(str(path), names)
        parsers = {
            index: ColumnParser(missing_codes, name in categories)
            for index, name in enumerate(names)
            if index not in (layout.fid, iid)
        }
        data = _whole_rows(path, chain(self._numbered[layout.first_row :], self._rest), names, iid)
        lines: list[int] = []
        fids: list[str] = []
        iids: list[str] = []
        while block := list(islice(data, max(1, _BLOCK_CELLS // len(names)))):
            lines += [number for number, _ in block]
            cells = list(zip(*(cells for _, cells in block), strict=True))
            iids += map(restore, cells[iid])
            fids += map(restore, () if layout.fid is None else cells[layout.fid])
            for index, parser in parsers.items():
                parser.add(cells[index])
        _check_decimal_marks(path, list(parsers.values()), lines)
        columns = _named_columns(path, names, iid, parsers)
        return SampleTable(str(path), fids or None, iids, columns, lines)


def _whole_rows(path: Path, rows: Iterator[Row], names: list[str], iid: int) -> Iterator[Row]:
    width = len(names)
    named = max([iid, *(index for index, name in enumerate(names) if name)]) + 1
    for number, cells in rows:
        if len(cells) != width:
            if cells[0].startswith("#"):
                log.info("%s: skipped the comment on line %d.", path, number)
                continue
            if len(cells) < named or any(cells[width:]):
                raise InputError(
                    f"{path}, line {number}, has {len(cells)} cells where the table has {named} "
                    f"columns: {listing(cells, 5)}. Write NA for missing values, and quote names "
                    "that hold the separator."
                )
            cells = (cells + [""] * width)[:width]
        if not cells[iid]:
            raise InputError(f"{path}, line {number}, has no sample ID. Add it or delete the row.")
        yield number, cells


def require_clear_names(source: str, names: list[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise InputError(
            f"{source} has more than one column named {listing(repeated)}. Rename or delete the "
            "copies."
        )
    if rivals := rival_id_names(names):
        raise InputError(
            f"{source} has several columns that could hold the sample IDs: {listing(rivals)}. Name "
            "the right one IID."
        )


def _check_decimal_marks(path: Path, parsers: list[ColumnParser], lines: list[int]) -> None:
    numeric = [parser for parser in parsers if len(parser.texts) <= parser.n_rows / 2]
    comma = next((parser.comma for parser in numeric if parser.comma), None)
    if comma is None:
        return
    where = f"{path}, line {lines[comma[0]]}, has {comma[1]!r}"
    cure = "Save the table with one decimal mark and without thousands separators."
    if point := next((parser.point for parser in numeric if parser.point), None):
        raise InputError(f"{where} while line {lines[point[0]]} has {point[1]!r}. {cure}")
    if not any(parser.has_comma_decimal for parser in numeric):
        raise InputError(f"{where}, whose comma could mark decimals or thousands. {cure}")
    log.info("%s: reading commas as decimal marks.", path)


def _named_columns(
    path: Path, names: list[str], iid: int, parsers: dict[int, ColumnParser]
) -> dict[str, Column]:
    columns = {}
    for index, parser in parsers.items():
        name, column = names[index], Column(parser.values(), parser.texts)
        if name in _PEDIGREE_COLUMNS or (not name and index < iid):
            log.info("%s: ignoring column %d (%s).", path, index + 1, name or "row names")
        elif name:
            columns[name] = column
        elif column.texts or not np.isnan(column.values).all():
            raise InputError(f"{path}: column {index + 1} has values but no name. Name it.")
    return columns
