"""A table's rows, taken a block at a time, as columns of IDs and of numbers."""

import logging
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from gwas_brrr.arrays import Bools, Floats
from gwas_brrr.io.cells import Line, restore
from gwas_brrr.io.number_cells import LARGEST, ColumnParser, blank_codes

if TYPE_CHECKING:
    from gwas_brrr.io.bulk_cells import CellBlock

log = logging.getLogger(__name__)

Parsed: TypeAlias = tuple["CellBlock", Floats, Bools]  # With what its ``numbers`` returns.


@cache
def bulk_reader() -> "type[CellBlock] | None":
    """Recent releases of pyarrow install beside NumPy 1, and then refuse to load."""
    try:
        from gwas_brrr.io.bulk_cells import CellBlock
    except ImportError as error:
        cure = 'With NumPy 1, run: pip install "pyarrow<26"'
        log.info("Large tables are read slowly, as pyarrow does not load (%s). %s", error, cure)
        return None
    return CellBlock


class TableCells:
    """Each column is among ``id_columns`` or has one of the ``parsers``."""

    def __init__(self, id_columns: Collection[int], parsers: Mapping[int, ColumnParser]) -> None:
        self.ids: dict[int, list[str]] = {index: [] for index in id_columns}
        self._parsers, self._width = parsers, len(self.ids) + len(parsers)
        self._blocks: list[Floats] = []
        self._n_rows, self._bulk = 0, bulk_reader()
        self._is_parsed, self._is_numeric = np.zeros((2, self._width), dtype=bool)
        for index, parser in parsers.items():
            self._is_parsed[index], self._is_numeric[index] = True, not parser.is_category
        self._lacks_point = self._is_numeric.copy()

    def parse_lines(self, lines: Sequence[Line], delimiter: str) -> Parsed | None:
        """For ``add``; None if they have to be split one by one. Safe to call from threads."""
        texts = [line for _, line in lines]
        block = self._bulk.of_lines(texts, delimiter, self._width) if self._bulk else None
        return self._parsed(block) if block else None

    def add(self, parsed: Parsed) -> None:
        block, values, is_left = parsed
        for index, ids in self.ids.items():
            cells = block.column(index)
            ids += map(restore, cells) if "'" in "".join(cells) else cells
        self._note_points(block, values)
        for index in np.flatnonzero(is_left.any(axis=0) & self._is_parsed).tolist():
            rows = np.flatnonzero(is_left[:, index])
            cells, numbers = block.texts(rows * self._width + index), rows + self._n_rows
            values[rows, index] = self._parsers[index].parse(cells, numbers.tolist())
        self._keep(values)

    def add_rows(self, rows: Sequence[Sequence[str]]) -> None:
        if self._bulk:
            self.add(self._parsed(self._bulk.of_rows(rows)))
            return
        values = np.full((len(rows), self._width), np.nan)
        numbers = range(self._n_rows, self._n_rows + len(rows))
        for index, cells in enumerate(zip(*rows, strict=True)):
            if index in self.ids:
                self.ids[index] += map(restore, cells)
            else:
                values[:, index] = self._parsers[index].parse(cells, numbers)
        self._keep(values)

    def values(self, missing_codes: Sequence[str]) -> Floats:
        """(columns, rows), and NaN where a cell is missing or text. Call it once, at the end."""
        values, stop = np.empty((self._width, self._n_rows)), self._n_rows
        while self._blocks:
            block = blank_codes(self._blocks.pop(), missing_codes)
            values[:, stop - len(block) : stop] = block.T
            stop -= len(block)
        for parser in self._parsers.values():
            parser.n_rows = self._n_rows
        return values

    def _keep(self, values: Floats) -> None:
        self._blocks.append(values)
        self._n_rows += len(values)

    def _parsed(self, block: "CellBlock") -> Parsed:
        return block, *block.numbers(self._is_numeric)

    def _note_points(self, block: "CellBlock", values: Floats) -> None:
        """Show each parser its first plain number with a decimal point."""
        columns = np.flatnonzero(self._lacks_point)
        places = np.arange(len(values))[:, None] * self._width + columns
        has_point = block.hold_points(places.ravel()).reshape(places.shape)
        has_point &= np.abs(values[:, columns]) < LARGEST
        while len(found := np.flatnonzero(has_point.any(axis=0))):
            rows = has_point[:, found].argmax(axis=0)
            cells = block.texts(places[rows, found])
            for at, row, cell in zip(found.tolist(), rows.tolist(), cells, strict=True):
                has_point[row, at] = False
                if self._parsers[columns[at]].note_point(self._n_rows + row, cell):
                    has_point[:, at] = self._lacks_point[columns[at]] = False
