"""Parse cells as numbers, allowing for missing codes, decimal commas and text."""

import logging
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.errors import InputError

log = logging.getLogger(__name__)

# The missing codes of every table, in any case: from R, pandas, spreadsheets, SQL, C and PLINK.
_CODES = (
    "NA", "<NA>", "NaN", "-NaN", "N/A", "#N/A", "#NA", "NULL", "(NULL)", "#NULL!", "\\N", "NONE",
    ".", "",
)  # fmt: skip
_UPPER_CODES = frozenset(code.upper() for code in _CODES)
_CASES = (str, str.lower, str.upper, str.title)
# Their usual spellings, for parsers that match exactly.
MISSING_CODES = tuple(sorted({case(code) for code in _CODES for case in _CASES}))
_FAST_CODES = dict.fromkeys(MISSING_CODES, "nan")

_COMMA_DECIMAL = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_SIGNED_NAN = re.compile(r"\s*[-+]?nan\s*", re.IGNORECASE)  # as C prints it
# Squares of larger numbers overflow; they come from damaged files, never from instruments.
LARGEST = 1e100


def is_missing_code(cell: str) -> bool:
    return cell.upper() in _UPPER_CODES


def as_number(cell: str) -> float | None:
    """Parse a finite number with a decimal point or comma; None if the cell is not one."""
    cell = cell.replace("\u2212", "-")
    if _COMMA_DECIMAL.fullmatch(cell):
        cell = cell.replace(",", ".")
    try:
        number = float(cell)
    except ValueError:
        return None
    return number if abs(number) < LARGEST and "_" not in cell else None


def is_number_or_missing(cell: str) -> bool:
    return as_number(cell) is not None or is_missing_code(cell)


@dataclass
class ColumnParser:
    """A parser of one column, fed in blocks so that a large table is never held as text."""

    missing_codes: Sequence[str] = ()
    is_category: bool = False
    blocks: list[Floats] = field(default_factory=list)
    texts: dict[int, str] = field(default_factory=dict)  # row -> a cell that is no number
    comma: tuple[int, str] | None = None  # the first number with a comma
    has_comma_decimal: bool = False  # a cell like 0,5 or 1,25, whose comma cannot mark thousands
    point: tuple[int, str] | None = None  # the first cell with a decimal point
    n_rows: int = 0

    def add(self, cells: Sequence[str]) -> None:
        self.blocks.append(self.parse(cells, range(self.n_rows, self.n_rows + len(cells))))
        self.n_rows += len(cells)

    def values(self) -> Floats:
        """Return the values of the cells added so far; NaN where a cell is missing or text."""
        return blank_codes(np.concatenate([np.empty(0), *self.blocks]), self.missing_codes)

    def parse(self, cells: Sequence[str], rows: Sequence[int]) -> Floats:
        """Parse the cells of these ascending ``rows``. No cell affects another's reading."""
        joined = "".join(cells)
        try:
            values = np.array([_FAST_CODES.get(cell, cell) for cell in cells], dtype=np.float64)
            plain = not (self.is_category or "_" in joined or (np.abs(values) >= LARGEST).any())
        except ValueError:
            plain = False
        if not plain:
            values = self._parse_each(cells, rows)
        if "." in joined and (self.point is None or self.point[0] > rows[0]):
            for row, cell, value in zip(rows, cells, values, strict=True):
                if "." in cell and value == value and self.note_point(row, cell):
                    break
        return values

    def note_point(self, row: int, cell: str) -> bool:
        """Record a number with a decimal point. Return False if it is a missing code."""
        if self._is_user_code(cell):
            return False
        self.point = min(self.point or (row, cell), (row, cell))
        return True

    def _is_user_code(self, cell: str) -> bool:
        return bool(self.missing_codes) and cell.upper() in map(str.upper, self.missing_codes)

    def _parse_each(self, cells: Sequence[str], rows: Sequence[int]) -> Floats:
        parsed: dict[str, float | None] = {}
        for row, cell in zip(rows, cells, strict=True):
            if cell not in parsed:
                parsed[cell] = self._parse_cell(row, cell)
            if parsed[cell] is None:
                self.texts[row] = cell
        return np.array([parsed[cell] for cell in cells], dtype=np.float64)

    def _parse_cell(self, row: int, cell: str) -> float | None:
        """Parse one cell: NaN if it is missing, and None if it is text."""
        if is_missing_code(cell) or self._is_user_code(cell) or _SIGNED_NAN.fullmatch(cell):
            return math.nan
        number = as_number(cell)
        # In a category, whole numbers stay numbers: 1 and 1.0 are one level, and -9 is missing.
        if number is None or (self.is_category and not re.fullmatch(r"-?\d{1,15}(\.0)?", cell)):
            return None
        if "," in cell:
            self.has_comma_decimal |= not _MAYBE_THOUSANDS.fullmatch(cell)
            self.comma = self.comma or (row, cell)
        return number


def blank_codes(values: Floats, missing_codes: Sequence[str]) -> Floats:
    """Replace numeric missing codes by NaN, in place, however the cells spelt them."""
    for number in map(as_number, missing_codes):
        if number is not None:
            values[values == number] = np.nan
    return values


def check_decimal_marks(
    source: object, parsers: Mapping[int, ColumnParser], line_of: Callable[[int, int], int]
) -> None:
    """Refuse mixed or ambiguous decimal marks. ``line_of`` maps a key and a row to a line."""
    numeric = [(key, col) for key, col in parsers.items() if len(col.texts) <= col.n_rows / 2]
    commas = [(line_of(key, col.comma[0]), col.comma[1]) for key, col in numeric if col.comma]
    points = [(line_of(key, col.point[0]), col.point[1]) for key, col in numeric if col.point]
    if not commas:
        return
    where = f"{source}, line {commas[0][0]}, has {commas[0][1]!r}"
    cure = "Save the table with one decimal mark and without thousands separators."
    if points:
        raise InputError(f"{where} while line {points[0][0]} has {points[0][1]!r}. {cure}")
    if not any(col.has_comma_decimal for _, col in numeric):
        raise InputError(f"{where}, whose comma could mark decimals or thousands. {cure}")
    log.info("%s: reading commas as decimal marks.", source)
