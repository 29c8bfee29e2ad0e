"""Split and parse blocks of a table's cells with pyarrow.

Only cells with one possible reading are parsed here. The rest go to ``cells`` and
``numbers``, which alone hold the rules and the messages.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.io.tables.cells import SPACES, Line, unescape_formula
from gwas_brrr.io.tables.numbers import LARGEST, MISSING_CODES, ColumnParser, blank_codes

# Python and pyarrow disagree on whether these are white space.
_CONTROLS = "\v\f\r\x1c\x1d\x1e\x1f"
_NUMBER = r"^-?(\d{1,40}(\.\d{1,40})?|\.\d{1,40})([eE][-+]?\d\d?)?$"
_QUOTED = r'^"[^"]*"$'


class ParsedBlock(NamedTuple):
    block: "CellBlock"
    values: Floats  # as ``CellBlock.numbers`` returns them
    is_left: Bools


@dataclass(frozen=True)
class CellBlock:
    """Whole rows of ``width`` cells in one flat array, row by row; a place is an index in it."""

    cells: Any  # pyarrow's array of strings
    width: int

    @classmethod
    def of_rows(cls, rows: Sequence[Sequence[str]]) -> "CellBlock":
        return cls(pa.array(list(chain.from_iterable(rows)), pa.string()), len(rows[0]))

    @classmethod
    def of_lines(cls, lines: Sequence[str], delimiter: str, width: int) -> "CellBlock | None":
        """Split lines; None unless each plainly holds ``width`` cells, not all of them empty."""
        text = "".join(lines)
        if not text.isascii() or any(control in text for control in _CONTROLS):
            return None
        whole = pa.array(lines, pa.string())
        if delimiter == SPACES:
            rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(whole))
        else:
            rows = pc.split_pattern(whole, delimiter)
        if (np.diff(rows.offsets.to_numpy()) != width).any():
            return None
        cells = rows.flatten()
        if '"' in text and (cells := _unquoted(cells)) is None:
            return None
        if delimiter != SPACES and (" " in text or (delimiter != "\t" and "\t" in text)):
            cells = pc.ascii_trim_whitespace(cells)
        block = cls(cells, width)
        return block if np.diff(block._bounds[::width]).all() else None

    @property
    def _bounds(self) -> "np.ndarray[Any, np.dtype[np.int32]]":
        """The byte offset of each cell's start, and of the last one's end."""
        cells = self.cells
        return np.frombuffer(cells.buffers()[1], np.int32, len(cells) + 1, 4 * cells.offset)

    def texts(self, places: Ints) -> list[str]:
        return list(self.cells.take(places).to_numpy(zero_copy_only=False))

    def column(self, index: int) -> list[str]:
        return self.texts(np.arange(index, len(self.cells), self.width))

    def have_decimal_point(self, places: Ints) -> Bools:
        found = pc.match_substring(self.cells.take(places), ".")
        return np.asarray(found.to_numpy(zero_copy_only=False))

    def numbers(self, is_numeric: Bools) -> tuple[Floats, Bools]:
        """Parse the plain numbers of the ``is_numeric`` columns, and flag the cells left over.

        Both are (rows, width). A cell that is NaN and not left holds a usual missing code.
        """
        bounds, content = self._bounds, np.frombuffer(self.cells.buffers()[2] or b"0", np.uint8)
        # Looking at the last letter is enough to set words aside, and pyarrow's inf and nan too.
        is_plain = content.take(bounds[1:] - 1) - np.uint8(ord("0")) < 10
        is_plain &= bounds[1:] > bounds[:-1]
        is_plain = (is_plain.reshape(-1, self.width) & is_numeric).ravel()
        try:
            values = self._as_floats(is_plain)
        except pa.ArrowInvalid:
            is_plain &= pc.match_substring_regex(self.cells, _NUMBER).to_numpy(zero_copy_only=False)
            values = self._as_floats(is_plain)
        is_left = ~(np.abs(values) < LARGEST)
        places = np.flatnonzero(is_left)
        is_missing = pc.is_in(self.cells.take(places), pa.array(MISSING_CODES))
        is_left[places[is_missing.to_numpy(zero_copy_only=False)]] = False
        return values.reshape(-1, self.width), is_left.reshape(-1, self.width)

    def _as_floats(self, is_chosen: Bools) -> Floats:
        flags = np.concatenate([np.zeros(self.cells.offset, dtype=bool), is_chosen])
        buffers = [pa.py_buffer(np.packbits(flags, bitorder="little")), *self.cells.buffers()[1:]]
        chosen = pa.Array.from_buffers(pa.string(), len(is_chosen), buffers, -1, self.cells.offset)
        return np.asarray(chosen.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True))


def _unquoted(cells: Any) -> Any:
    """Strip the quotes around whole cells; None if there is any other quote."""
    has_quote = pc.match_substring(cells, '"')
    if not pc.all(pc.match_substring_regex(cells.filter(has_quote), _QUOTED)).as_py():
        return None
    return pc.ascii_trim(cells, '"')


class TableCells:
    """A table's IDs and values, gathered in blocks. Each column is an ID or has a parser."""

    def __init__(self, id_columns: Collection[int], parsers: Mapping[int, ColumnParser]) -> None:
        self.ids: dict[int, list[str]] = {index: [] for index in id_columns}
        self._parsers, self._width = parsers, len(self.ids) + len(parsers)
        self._blocks: list[Floats] = []
        self._n_rows = 0
        self._is_parsed, self._is_numeric = np.zeros((2, self._width), dtype=bool)
        for index, parser in parsers.items():
            self._is_parsed[index], self._is_numeric[index] = True, not parser.is_category
        self._lacks_point = self._is_numeric.copy()

    def parse_lines(self, lines: Sequence[Line], delimiter: str) -> ParsedBlock | None:
        """Parse lines for ``add``; None if they must be split one by one. Thread-safe."""
        block = CellBlock.of_lines([line for _, line in lines], delimiter, self._width)
        return self._parsed(block) if block else None

    def add(self, parsed: ParsedBlock) -> None:
        block, values, is_left = parsed
        for index, ids in self.ids.items():
            cells = block.column(index)
            ids += map(unescape_formula, cells) if "'" in "".join(cells) else cells
        self._note_points(block, values)
        for index in np.flatnonzero(is_left.any(axis=0) & self._is_parsed).tolist():
            rows = np.flatnonzero(is_left[:, index])
            cells, numbers = block.texts(rows * self._width + index), rows + self._n_rows
            values[rows, index] = self._parsers[index].parse(cells, numbers.tolist())
        self._blocks.append(values)
        self._n_rows += len(values)

    def add_rows(self, rows: Sequence[Sequence[str]]) -> None:
        self.add(self._parsed(CellBlock.of_rows(rows)))

    def values(self, missing_codes: Sequence[str]) -> Floats:
        """Return (columns, rows), NaN where a cell is missing or text. Call once, at the end."""
        values, stop = np.empty((self._width, self._n_rows)), self._n_rows
        while self._blocks:
            block = blank_codes(self._blocks.pop(), missing_codes)
            values[:, stop - len(block) : stop] = block.T
            stop -= len(block)
        for parser in self._parsers.values():
            parser.n_rows = self._n_rows
        return values

    def _parsed(self, block: CellBlock) -> ParsedBlock:
        return ParsedBlock(block, *block.numbers(self._is_numeric))

    def _note_points(self, block: CellBlock, values: Floats) -> None:
        """Show each parser its first plain number with a decimal point."""
        columns = np.flatnonzero(self._lacks_point)
        places = np.arange(len(values))[:, None] * self._width + columns
        has_point = block.have_decimal_point(places.ravel()).reshape(places.shape)
        has_point &= np.abs(values[:, columns]) < LARGEST
        while len(found := np.flatnonzero(has_point.any(axis=0))):
            rows = has_point[:, found].argmax(axis=0)
            cells = block.texts(places[rows, found])
            for at, row, cell in zip(found.tolist(), rows.tolist(), cells, strict=True):
                has_point[row, at] = False
                if self._parsers[columns[at]].note_point(self._n_rows + row, cell):
                    has_point[:, at] = self._lacks_point[columns[at]] = False
