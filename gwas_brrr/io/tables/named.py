"""Read a table of results by the names of its columns, from a file or a DataFrame."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.cells import cell_text, read_rows, unescape_formula
from gwas_brrr.io.tables.layout import plain_name
from gwas_brrr.io.tables.numbers import ColumnParser

_MAX_TITLE_LINES = 30  # a judgement: room for a preamble
_THOUSANDS = re.compile(r"\d{1,3}([.,]\d{3})+")
_CURE = "Give the table as gwas-brrr wrote it."


@dataclass(frozen=True)
class NamedColumns:
    """A table's cells as text. A column's name may differ in letter case and separators."""

    source: str
    columns: dict[str, Sequence[str]]
    lines: Sequence[int]

    @classmethod
    def read(cls, path: Path, needed: Sequence[str]) -> "NamedColumns":
        rows, lacking = read_rows(path), list(needed)
        for _, header in islice(rows, _MAX_TITLE_LINES):
            names = list(map(plain_name, header))
            absent = [name for name in needed if plain_name(name) not in names]
            if not (lacking := min(lacking, absent, key=len)):
                break
        if lacking:
            raise InputError(f"{path} lacks the column(s) {listing(lacking, 4)}. {_CURE}")
        width = max(place for place, name in enumerate(names) if name) + 1
        if repeated := [name for name in needed if names.count(plain_name(name)) > 1]:
            raise InputError(f"{path} has two columns named {repeated[0]}. {_CURE}")
        body = [row for row in rows if row[1] != header and not row[1][0].startswith("# ")]
        for line, cells in body:
            if len(cells) < width or any(cells[len(names) :]):
                raise InputError(
                    f"{path}, line {line}, has {len(cells)} cells for {width} columns, so it is "
                    f"cut short or edited. {_CURE}"
                )
        columns = {name: [cells[n] for _, cells in body] for n, name in enumerate(names[:width])}
        return cls(str(path), dict(columns), [line for line, _ in body])

    @classmethod
    def of(cls, frame: pd.DataFrame, source: str, needed: Sequence[str]) -> "NamedColumns":
        columns = {plain_name(str(n)): _texts(cells) for n, cells in frame.items()}
        if lacking := [name for name in needed if plain_name(name) not in columns]:
            raise InputError(f"{source} lacks the column(s) {listing(lacking, 4)}. {_CURE}")
        return cls(source, dict(columns), range(1, len(frame) + 1))

    def __contains__(self, name: str) -> bool:
        return plain_name(name) in self.columns

    def texts(self, name: str) -> list[str]:
        return list(map(unescape_formula, self.columns[plain_name(name)]))

    def labels(self, name: str) -> list[str]:
        """Return texts that are often numbers, such as chromosomes, with 14.0 as 14."""
        return [re.sub(r"^(\d+)\.0$", r"\1", text) for text in self.texts(name)]

    def numbers(self, name: str, low: float = -np.inf, high: float = np.inf) -> Floats:
        """Parse a column, with NaN for a missing cell, and for all if the column is absent."""
        if name not in self or not self.lines:
            return np.full(len(self.lines), np.nan)
        parser = ColumnParser()
        parser.add(self.columns[plain_name(name)])
        values = parser.values()
        for row in (*parser.texts, *np.flatnonzero((values < low) | (values > high))):
            raise self.fault(row, name)
        return values

    def whole_numbers(self, name: str) -> Floats:
        """Parse positions or counts, with NaN for a missing cell. 376,000 is not 376."""
        for row, cell in enumerate(self.columns[plain_name(name)]):
            if _THOUSANDS.fullmatch(cell):
                raise self.fault(row, name)
        values = self.numbers(name, 0, 2**53)
        for row in np.flatnonzero(values > np.floor(values)).tolist():
            raise self.fault(row, name)
        return values

    def integers(self, name: str) -> Ints:
        for row in np.flatnonzero(np.isnan(values := self.whole_numbers(name))).tolist():
            raise self.fault(row, name)
        return values.astype(np.int64)

    def fault(self, row: int, name: str) -> InputError:
        cell = self.columns[plain_name(name)][row][:40]
        return InputError(f"{self.source}, line {self.lines[row]}, has {cell!r} as {name}. {_CURE}")


def _texts(column: "pd.Series[Any]") -> list[str]:
    codes, values = pd.factorize(column)  # Most cells repeat, and a missing one has the code -1.
    texts = [*map(cell_text, values.tolist()), ""]
    return [texts[code] for code in codes.tolist()]
