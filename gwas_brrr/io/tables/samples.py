"""Read tables with a row per sample: phenotypes, covariates and lists of samples."""

import logging
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gwas_brrr.arrays import Floats
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.bulk import TableCells
from gwas_brrr.io.tables.cells import (
    Row,
    delimited_lines,
    is_workbook,
    read_rows,
    split_lines,
    unescape_formula,
)
from gwas_brrr.io.tables.layout import Layout
from gwas_brrr.io.tables.numbers import (
    ColumnParser,
    as_number,
    check_decimal_marks,
    is_missing_code,
)
from gwas_brrr.io.text import FilePath
from gwas_brrr.parallel import map_threads

log = logging.getLogger(__name__)

TableSource: TypeAlias = FilePath | pd.DataFrame | NDArray[Any]

_HEAD_ROWS = 1000  # a judgement: enough to find the header and the ID columns
_TOP_ROWS = 20  # a judgement: enough to tell a table's width
_BLOCK_CELLS = 200_000  # a judgement: fewer calls to pyarrow against less text in memory
_BLOCKS_AT_ONCE = 12  # a judgement: work for the threads against memory
PLINK_LABELS = ("SID", "PAT", "MAT")
_OXFORD_TRAITS = {"P", "B"}  # a .sample file's types: continuous and binary phenotypes
_OXFORD_COVARIATES = {"C", "D"}  # continuous and discrete covariates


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
    lines: list[int] | None = None  # each row's line in the file; its column, if transposed
    is_transposed: bool = False
    sids: list[str] | None = None  # PLINK 2's IDs of several samples from one individual
    id_name: str = ""  # of the column of IIDs
    set_aside: tuple[str, ...] = ()  # columns that by the file's format are not for this role
    categories: tuple[str, ...] = ()  # columns that the file declares to be categories
    below_limit: dict[str, float] = field(default_factory=dict)  # what such cells became, by column

    @classmethod
    def of_samples(
        cls, source: str, samples: pd.DataFrame, columns: dict[str, Column]
    ) -> "SampleTable":
        """Make a table with a row for each of the genotypes' ``samples``."""
        sids = list(samples["sid"]) if "sid" in samples else None
        return cls(source, list(samples["fid"]), list(samples["iid"]), columns, sids=sids)

    def place(self, row: int) -> str:
        if not self.lines:
            return f"row {row + 1}"
        return f"{'column' if self.is_transposed else 'line'} {self.lines[row]}"

    def cell(self, row: int, name: str) -> str:
        """Describe where a cell is, for a message."""
        across = "row" if self.is_transposed else "column"
        return f"{self.source}, {self.place(row)}, {across} {name!r}"


class TableFile:
    """An open table. The caller chooses a layout from ``head``, then reads all rows once."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._text = None if is_workbook(path) else delimited_lines(path)
        self._rest = split_lines(path, *self._text) if self._text else read_rows(path)
        self._top = list(islice(self._rest, _TOP_ROWS))
        self.top = [cells for _, cells in self._top]  # for a look that costs little

    @cached_property
    def _numbered(self) -> list[Row]:
        return [*self._top, *islice(self._rest, _HEAD_ROWS - _TOP_ROWS)]

    @cached_property
    def head(self) -> list[list[str]]:
        return [cells for _, cells in self._numbered]

    def columns(
        self, layout: Layout, columns: list[int], to_the_end: bool = False
    ) -> list[list[str]]:
        """Return these columns' cells in the first rows of data, or in all rows."""
        rows: Iterable[list[str]] = self.head
        if to_the_end and len(self.head) == _HEAD_ROWS:
            rows = (cells for _, cells in read_rows(self.path))
        last, data = max(columns), islice(rows, layout.first_row, None)
        picked = [
            [unescape_formula(cells[i]) for i in columns] for cells in data if len(cells) > last
        ]
        return [[cells[place] for cells in picked] for place in range(len(columns))]

    def whole_rows(self, layout: Layout) -> Iterator[Row]:
        """Yield the rows of data, each padded or trimmed to the header's width."""
        return self._fit_to_header(chain(self._numbered[layout.first_row :], self._rest), layout)

    def _fit_to_header(self, rows: Iterable[Row], layout: Layout) -> Iterator[Row]:
        width, path = len(layout.names), self.path
        named = max([layout.iid or 0, *(i for i, name in enumerate(layout.names) if name)]) + 1
        for number, cells in rows:
            if len(cells) != width:
                if cells[0].startswith("#"):
                    log.info("%s: skipped the comment on line %d.", path, number)
                    continue
                if len(cells) < named or any(cells[width:]):
                    raise InputError(
                        f"{path}, line {number}, has {len(cells)} cells where the table has "
                        f"{named} columns: {listing(cells, 5)}. Write NA for missing values, and "
                        "quote names that hold the separator."
                    )
                cells = (cells + [""] * width)[:width]
            yield number, cells

    def read(
        self,
        layout: Layout,
        role: str,
        missing_codes: Sequence[str],
        categories: Collection[str],
        threads: int = 1,
    ) -> SampleTable:
        """Read all rows. Columns without a header are named after ``role``, as in PHENO1."""
        path, names, iid = self.path, list(layout.names), layout.iid
        assert iid is not None
        if layout.n_titles:
            log.info("%s: skipped %d line(s) of title above the table.", path, layout.n_titles)
        if not layout.has_header:
            names[iid + 1 :] = [f"{role.upper()}{n}" for n in range(1, len(names) - iid)]
        require_distinct_names(str(path), names)
        sid = names.index("SID") if "SID" in names and names[iid] != "SID" else None
        id_columns = {index for index in (layout.fid, iid, sid) if index is not None}
        parsers = {
            index: ColumnParser(missing_codes, name in categories)
            for index, name in enumerate(names)
            if index not in id_columns
        }
        cells = TableCells(id_columns, parsers)
        lines, ids = self._read_into(cells, replace(layout, names=names), threads), cells.ids
        values = cells.values(missing_codes)
        if "" in ids[iid]:
            line = lines[ids[iid].index("")]
            raise InputError(f"{path}, line {line}, has no sample ID. Add it or delete the row.")
        aside = self._set_aside(layout, names, role) & parsers.keys()
        numeric = {i: parser for i, parser in parsers.items() if i not in layout.unused}
        check_decimal_marks(path, numeric, lambda _, row: lines[row])
        types = dict(zip(names, layout.types, strict=False))
        return SampleTable(
            str(path),
            None if layout.fid is None else ids[layout.fid] or None,
            ids[iid],
            _named_columns(path, names, iid, parsers, values),
            lines,
            sids=None if sid is None else ids[sid],
            id_name=names[iid],
            set_aside=tuple(names[index] for index in sorted(aside) if names[index]),
            categories=tuple(name for name, kind in types.items() if kind == "D"),
        )

    def _read_into(self, cells: TableCells, layout: Layout, threads: int) -> list[int]:
        """Parse all rows, the plain ones by pyarrow, and return their line numbers."""
        size, numbers = max(1, _BLOCK_CELLS // len(layout.names)), list[int]()

        def add(rows: Iterable[Row]) -> None:
            whole = self._fit_to_header(rows, layout)
            while block := list(islice(whole, size)):
                numbers.extend(number for number, _ in block)
                cells.add_rows([row for _, row in block])

        add(self._numbered[layout.first_row :])
        if not self._text:
            add(self._rest)
            return numbers
        lines, delimiter = self._text
        blocks = iter(lambda: list(islice(lines, size)), [])
        parse = partial(cells.parse_lines, delimiter=delimiter)
        while batch := list(islice(blocks, _BLOCKS_AT_ONCE)):
            for block, parsed in zip(batch, map_threads(parse, batch, threads), strict=True):
                if parsed:
                    numbers.extend(number for number, _ in block)
                    cells.add(parsed)
                else:
                    add(split_lines(self.path, block, delimiter))
        return numbers

    def _set_aside(self, layout: Layout, names: list[str], role: str) -> set[int]:
        aside = {*layout.unused, *(i for i, name in enumerate(names) if name in PLINK_LABELS)}
        wanted = _OXFORD_TRAITS if role == "pheno" else _OXFORD_COVARIATES
        if not wanted.intersection(layout.types):
            wanted = {"C", "P", "B"}
        aside |= {index for index, kind in enumerate(layout.types) if kind not in wanted}
        if not layout.has_header and layout.iid == 1 and len(names) >= 6:
            fathers, mothers, sexes = self.columns(layout, [2, 3, 4])
            are_ids = all(cell == "0" or as_number(cell) is None for cell in fathers + mothers)
            are_sexes = all(map(is_missing_code, set(sexes) - {"0", "1", "2", "-9"}))
            is_fam = are_ids and are_sexes and "0" in fathers
            if is_fam or self.path.suffix == ".fam":
                aside |= {2, 3, 4} if role == "pheno" else {2, 3}
        return aside


def require_distinct_names(source: str, names: list[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise InputError(
            f"{source} has more than one column named {listing(repeated)}. Rename or delete the "
            "copies."
        )


def _named_columns(
    path: Path, names: list[str], iid: int, parsers: dict[int, ColumnParser], values: Floats
) -> dict[str, Column]:
    columns = {}
    for index, parser in parsers.items():
        column = Column(values[index], parser.texts)
        if names[index]:
            columns[names[index]] = column
        elif index < iid:
            log.info("%s: ignoring column %d (row names).", path, index + 1)
        elif column.texts or not np.isnan(column.values).all():
            raise InputError(f"{path}: column {index + 1} has values but no name. Name it.")
    return columns
