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
from gwas_brrr.io.cells import Row, cell_text, read_rows, restore
from gwas_brrr.io.number_cells import LARGEST, ColumnParser
from gwas_brrr.io.table_layout import Layout, find_layout, id_columns, rival_id_names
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


def read_table(
    source: TableSource,
    genotyped: pd.DataFrame,
    role: str,
    missing_codes: Sequence[str] = (),
    categories: Collection[str] = (),
) -> SampleTable:
    """Read a file, a DataFrame or an array. ``role`` is the option's name, such as ``pheno``.

    The columns named in ``categories`` keep their spelling, so that 1.1 and 1.10 stay apart.
    """
    if isinstance(source, pd.Series):
        source = source.to_frame()
    if isinstance(source, pd.DataFrame | np.ndarray):
        return _from_memory(source, genotyped, role, missing_codes, categories)
    path = Path(source)
    rows = read_rows(path)
    head = list(islice(rows, _HEAD_ROWS))
    if not head:
        return _without_samples(path, role)
    layout = find_layout(path, head, genotyped, role.upper())
    _require_clear_names(str(path), layout.names)
    parsers = {
        index: ColumnParser(missing_codes, layout.names[index] in categories)
        for index in range(len(layout.names))
        if index not in (layout.fid, layout.iid)
    }
    data = _whole_rows(path, chain(head[layout.first_row :], rows), layout)
    lines: list[int] = []
    fids: list[str] = []
    iids: list[str] = []
    while block := list(islice(data, max(1, _BLOCK_CELLS // len(layout.names)))):
        lines += [number for number, _ in block]
        cells = list(zip(*(cells for _, cells in block), strict=True))
        iids += map(restore, cells[layout.iid])
        fids += map(restore, () if layout.fid is None else cells[layout.fid])
        for index, parser in parsers.items():
            parser.add(cells[index])
    if not lines:
        return _without_samples(path, role)
    _check_decimal_marks(path, list(parsers.values()), lines)
    return SampleTable(str(path), fids or None, iids, _named_columns(path, layout, parsers), lines)


def _without_samples(path: Path, role: str) -> SampleTable:
    if role != "remove":  # Quality control writes an empty list when nobody fails.
        raise InputError(f"{path} is empty: it has no samples. Give a row for each sample.")
    return SampleTable(str(path), None, [], {})


def _whole_rows(path: Path, rows: Iterator[Row], layout: Layout) -> Iterator[Row]:
    width = len(layout.names)
    named = max([layout.iid, *(index for index, name in enumerate(layout.names) if name)]) + 1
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
        if not cells[layout.iid]:
            raise InputError(f"{path}, line {number}, has no sample ID. Add it or delete the row.")
        yield number, cells


def _require_clear_names(source: str, names: list[str]) -> None:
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
    path: Path, layout: Layout, parsers: dict[int, ColumnParser]
) -> dict[str, Column]:
    columns = {}
    for index, parser in parsers.items():
        name, column = layout.names[index], Column(parser.values(), parser.texts)
        if name in _PEDIGREE_COLUMNS or (not name and index < layout.iid):
            log.info("%s: ignoring column %d (%s).", path, index + 1, name or "row names")
        elif name:
            columns[name] = column
        elif column.texts or not np.isnan(column.values).all():
            raise InputError(f"{path}: column {index + 1} has values but no name. Name it.")
    return columns


def _from_memory(
    source: pd.DataFrame | NDArray[Any],
    genotyped: pd.DataFrame,
    role: str,
    missing_codes: Sequence[str],
    categories: Collection[str],
) -> SampleTable:
    label = f"The {role} table"
    frame = pd.DataFrame(source)
    if isinstance(source, np.ndarray):
        frame.columns = pd.Index([f"{role.upper()}{i + 1}" for i in range(frame.shape[1])])
    elif id_columns([str(name) for name in frame.index.names])[1] is not None:
        frame = frame.reset_index()
    names = [str(name) for name in frame.columns]
    _require_clear_names(label, names)
    fid, iid = id_columns(names)
    fids = None if fid is None else [cell_text(value) for value in frame.iloc[:, fid]]
    if iid is not None:
        iids = [cell_text(value) for value in frame.iloc[:, iid]]
    elif isinstance(frame.index, pd.MultiIndex):
        fids, iids = ([cell_text(key[level]) for key in frame.index] for level in (0, 1))
    elif isinstance(source, np.ndarray):
        if len(frame) != len(genotyped):
            raise InputError(
                f"{label} has {len(frame):,} rows for {len(genotyped):,} genotyped samples. Give "
                "one row for each, in their order, or a DataFrame with an IID column."
            )
        fids, iids = list(genotyped["fid"]), list(genotyped["iid"])
    elif frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))):
        raise InputError(
            f"{label} has no sample IDs. Add an IID column or index; or, if its rows are in the "
            "order of the genotypes, pass a NumPy array."
        )
    else:
        iids = [cell_text(value) for value in frame.index]
    columns = {}
    for index, name in enumerate(names):
        if index not in (fid, iid):
            columns[name] = _column_in_memory(
                frame.iloc[:, index], missing_codes, name in categories
            )
    return SampleTable(label, fids, iids, columns)


def _column_in_memory(
    cells: "pd.Series[Any]", missing_codes: Sequence[str], is_category: bool
) -> Column:
    if pd.api.types.is_any_real_numeric_dtype(cells) or pd.api.types.is_bool_dtype(cells):
        values = cells.to_numpy(dtype=np.float64, na_value=np.nan)
        if not missing_codes and not (np.abs(values) >= LARGEST).any():
            return Column(values, {})
        cells = pd.Series(values)
    texts = ["" if pd.isna(cell) else cell_text(cell) for cell in cells.tolist()]
    if isinstance(cells.dtype, pd.CategoricalDtype):
        labels = {row: text for row, text in enumerate(texts) if text}
        return Column(np.full(len(texts), np.nan), labels)
    parser = ColumnParser(missing_codes, is_category)
    parser.add(texts)
    return Column(parser.values(), parser.texts)
