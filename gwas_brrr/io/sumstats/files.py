"""Stream one trait's summary statistics, as blocks with the same columns in every format."""

import io
import math
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain, islice
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
from numpy.typing import NDArray

from gwas_brrr import limits
from gwas_brrr.errors import InputError
from gwas_brrr.io.sumstats.columns import TINY_P, standard_columns
from gwas_brrr.io.sumstats.formats import NUMBER_COLUMNS
from gwas_brrr.io.sumstats.layout import ColumnChoice, SummaryLayout, find_layout, unknown_format
from gwas_brrr.io.tables.cells import DELIMITERS, SPACES, is_workbook, split_line, table_lines
from gwas_brrr.io.tables.numbers import MISSING_CODES, as_number, is_missing_code
from gwas_brrr.io.text import open_text
from gwas_brrr.io.text_arrays import as_text
from gwas_brrr.kernels.jit import kernel

_BLOCK_CHARACTERS = 2**22  # a judgement: fewer calls to pyarrow against less text in memory
_HEAD_LINES = 10_000  # a judgement: a VCF header can list thousands of contigs
_SNIFFED_LINES = 100  # a judgement: enough to see a decimal comma
_DASH = "-"  # A missing number; but as an allele, the short side of an indel.
_TINY = re.compile(r"\s*(\d{1,20}(?:[.,]\d{0,20})?)[eE](-\d{1,9})\s*")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")


@dataclass(frozen=True)
class SummaryFile:
    path: Path
    layout: SummaryLayout
    delimiter: str
    header_line: int
    n_samples: float | None = None  # for rows that give none, if the trait's other files differ

    @classmethod
    def open(cls, path: Path, choice: ColumnChoice) -> "SummaryFile":
        """Find the header, which may follow comments or a title."""
        first: list[str] = []
        with _opened(path) as file:
            lines = _lines(path, file)
            for number, line in enumerate(islice(lines, _HEAD_LINES), 1):
                if line.startswith("##") or not line.strip():
                    continue
                for delimiter in DELIMITERS:
                    if len(cells := split_line(line, delimiter)) > limits.TABLE_COLUMNS:
                        raise InputError(
                            f"{path}, line {number}, has {len(cells):,} columns; the limit is "
                            f"{limits.TABLE_COLUMNS:,}. Check that it is the right file."
                        )
                    if len(cells) > 2 and (layout := find_layout(str(path), cells, choice)):
                        rows = [row for row in islice(lines, _SNIFFED_LINES) if row.strip()]
                        header, delimiter = _fitted_header(cells, delimiter, rows)
                        layout = find_layout(str(path), header, choice) or layout
                        return cls(path, layout, delimiter, number)
                first = first or re.split(r"[\s,;]+", line.strip())
        raise unknown_format(str(path), first, choice)

    @property
    def source(self) -> str:
        return str(self.path)

    def blocks(self) -> Iterator[pa.Table]:
        """Yield blocks with the ``standard_columns``. Only one is in memory at a time."""
        for columns in self._column_blocks():
            yield standard_columns(self.source, columns, self.n_samples)

    def cells(self, role: str) -> Iterator[pa.Array]:
        """Yield one column of text, in blocks."""
        # An effect's column keeps a row without that text from passing for an empty one.
        roles = self.layout.columns.keys() & {role, "beta", "odds_ratio", "z"}
        few = self.layout._replace(columns={name: self.layout.columns[name] for name in roles})
        for columns in replace(self, layout=few)._column_blocks():
            yield columns[role]

    def rows_with(self, role: str, cell: str) -> list[list[str]]:
        """Find the rows that have this cell, to explain a fault."""
        at, width = self.layout.columns[role], len(self.layout.header)
        with _opened(self.path) as file:
            lines = (line for line in _lines(self.path, file) if cell in line)
            rows = (split_line(line, self.delimiter) for line in lines)
            return [row[:width] for row in rows if len(row) >= width and row[at] == cell]

    def _column_blocks(self) -> Iterator[dict[str, pa.Array]]:
        with _opened(self.path) as file:
            lines = _lines(self.path, file)
            head = list(islice(lines, self.header_line + _SNIFFED_LINES))[self.header_line :]
            mark, offset = self._decimal_mark(head), 0
            rest = iter(lambda: file.read(_BLOCK_CHARACTERS) + next(lines, ""), "")
            for text in chain(["".join(head)], rest):
                _require_short(self.path, len(text) - text.rfind("\n", 0, -1) - 1)
                if text and not text.isspace():
                    yield self._parsed(text, mark, offset)
                offset += len(text)

    def _decimal_mark(self, lines: list[str]) -> str:
        if not any("," in line for line in lines):
            return "."
        roles = self.layout.columns.keys() & {"beta", "odds_ratio", "se", "z"}
        columns = {self.layout.columns[role] for role in roles}
        rows = (enumerate(split_line(line, self.delimiter)) for line in lines)
        cells = (cell for row in rows for at, cell in row if at in columns)
        return "," if any(map(_DECIMAL_COMMA.fullmatch, cells)) else "."

    def _parsed(self, text: str, mark: str, offset: int) -> dict[str, pa.Array]:
        if "\0" in text:
            raise InputError(f"{self.path} holds binary data. Copy or download it again.")
        if "#" not in text or not (text.startswith("#") or "\n#" in text):
            with suppress(pa.ArrowInvalid):
                return self._columns(text, mark)
        # Far slower, but it can pass over comments and padding, and name a faulty line.
        rows = [self._normalised(line, mark, text, offset) for line in text.split("\n")]
        try:
            return self._columns("\n".join(filter(None, rows)) + "\n", mark)
        except pa.ArrowInvalid as error:
            raise InputError(
                f"{self.path} cannot be parsed ({str(error)[:200]}). Copy or download it again."
            ) from error

    def _columns(self, text: str, mark: str) -> dict[str, pa.Array]:
        data = np.frombuffer(text.encode(errors="replace"), dtype=np.uint8)
        is_spaced = self.delimiter == SPACES
        roles = self.layout.columns
        texts = roles.keys() - set(NUMBER_COLUMNS)
        types = {str(at): pa.string() if r in texts else pa.float64() for r, at in roles.items()}
        names = list(map(str, range(len(self.layout.header))))
        content = pa.py_buffer(_single_spaced(data) if is_spaced else data)
        whole = arrow_csv.ReadOptions(
            use_threads=False, block_size=len(data) + 1, column_names=names
        )

        def read(types: dict[str, pa.DataType]) -> pa.Table:
            return arrow_csv.read_csv(
                content,
                whole,
                arrow_csv.ParseOptions(delimiter=self.delimiter),
                arrow_csv.ConvertOptions(
                    check_utf8=False,
                    column_types=types,
                    null_values=MISSING_CODES,
                    strings_can_be_null=True,
                    decimal_point=mark,
                    include_columns=list(types),
                ),
            )

        table = read(types)
        if '"' in text and len(table) < text.strip("\n").count("\n") + 1:
            raise pa.ArrowInvalid("a quote is not closed")  # It has swallowed the next lines.
        if "p" in roles and pc.any(is_zero := pc.equal(table[str(roles["p"])], 0)).as_py():
            spelt = read({str(roles["p"]): pa.string()}).column(0)
            zeros = np.flatnonzero(is_zero.fill_null(False).to_numpy())
            exact = np.full(len(table), np.nan)
            exact[zeros] = list(map(_log10p, spelt.take(zeros).to_pylist()))
            table = table.append_column(str(len(names)), pa.array(exact, from_pandas=True))
            roles = {**roles, TINY_P: len(names)}
        if all(cells.null_count for cells in table.columns):  # Spreadsheets add empty rows.
            table = table.filter(reduce(pc.or_, map(pc.is_valid, table.columns)))
        columns = {role: table[str(at)].combine_chunks() for role, at in roles.items()}
        if not is_spaced and (SPACES in text or not text.isascii()):
            columns |= {r: as_text(cells, trim=True) for r, cells in columns.items() if r in texts}
        return columns

    def _normalised(self, line: str, mark: str, text: str, offset: int) -> str:
        """Rewrite a line for the fast parser; empty for a comment or an empty row."""
        cells, header = split_line(line, self.delimiter), self.layout.header
        if not any(cells) or line.startswith("#") or tuple(cells) == header:
            return ""
        fault = ""
        if len(cells) == 1 and self.layout.format == "LDSC":  # Merging leaves rows with only an ID.
            cells += [""] * (len(header) - 1)
        if len(cells) < len(header) or any(cells[len(header) :]):
            fault = (
                f"has {len(cells)} cells for {len(header)} columns. If the file is cut short, copy "
                "it again; write NA for missing values, and close every quote"
            )
        row = ["NA"] * len(header)
        for role, at in () if fault else self.layout.columns.items():
            if role not in NUMBER_COLUMNS:
                row[at] = '"' + cells[at].replace('"', "") + '"'
            elif not is_missing_code(cells[at]) and cells[at] != _DASH:
                number = None if _is_grouped(cells[at], mark) else as_number(cells[at])
                if number is not None:
                    is_tiny = number == 0 and _TINY.fullmatch(cells[at])  # such as 1e-400
                    spelt = cells[at] if is_tiny else repr(number)
                    row[at] = '"' + re.sub("[.,]", mark, spelt) + '"'
                elif cells[at].lower().lstrip("+-") not in ("inf", "infinity"):
                    fault = f"has {cells[at][:40]!r} as {header[at]}. Write a plain number, or NA"
        if fault:
            number = self._line_number(offset + f"\n{text}\n".index(f"\n{line}\n"))
            raise InputError(f"{self.path}, line {number}, {fault}.")
        return self.delimiter.join(row)

    def _line_number(self, offset: int) -> int:
        """Find the line of the character at this offset from the end of the header."""
        with _opened(self.path) as file:
            for number, line in enumerate(_lines(self.path, file), 1):
                offset -= len(line) if number > self.header_line else 0
                if offset < 0:
                    break
        return number


@dataclass(frozen=True)
class SummaryFrame:
    """One trait's summary statistics in a DataFrame, with the columns of such a file."""

    source: str
    layout: SummaryLayout
    frame: pd.DataFrame

    @classmethod
    def open(cls, source: str, frame: pd.DataFrame, choice: ColumnChoice) -> "SummaryFrame":
        header = list(map(str, frame.columns))
        if not (layout := find_layout(source, header, choice)):
            raise unknown_format(source, header, choice)
        return cls(source, layout, frame)

    def cells(self, role: str) -> Iterator[pa.Array]:
        texts = as_text(self.frame.iloc[:, self.layout.columns[role]].astype("string"), trim=True)
        yield pc.if_else(pc.is_in(texts, pa.array(MISSING_CODES)), None, texts)

    def rows_with(self, role: str, cell: str) -> list[list[str]]:
        texts = self.frame.iloc[:, self.layout.columns[role]].astype("string")
        return [list(map(str, row)) for row in self.frame[texts == cell].to_numpy()]

    def blocks(self) -> Iterator[pa.Table]:
        columns = {}
        for role, at in self.layout.columns.items():
            cells = self.frame.iloc[:, at]
            if role not in NUMBER_COLUMNS:
                (columns[role],) = self.cells(role)
                continue
            if not pd.api.types.is_numeric_dtype(cells):
                cells = cells.astype(object).mask(cells.astype(str).isin([*MISSING_CODES, _DASH]))
            try:
                columns[role] = pa.array(cells.to_numpy(dtype=float, na_value=np.nan))
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"{self.source} has text in {self.layout.name(role)!r} ({error}). Give "
                    "numbers, or NaN."
                ) from error
        yield standard_columns(self.source, columns)


def _opened(path: Path) -> AbstractContextManager[IO[str]]:
    """Open a text file; or a workbook, as lines of text with the numbers of its rows."""
    if not is_workbook(path):
        return open_text(path)
    lines = dict(table_lines(path))
    return io.StringIO("".join(f"{lines.get(n + 1, '')}\n" for n in range(max(lines, default=0))))


def _fitted_header(header: list[str], delimiter: str, lines: list[str]) -> tuple[list[str], str]:
    """Fit a header to its first rows, which may have R's row names or another white space."""
    rows = [split_line(line, delimiter) for line in lines]
    widths = set(map(len, rows))
    if widths == {len(header) + 1} and any(row[-1] for row in rows):
        # R numbers the rows from 1, and quotes what is left of those numbers after a filter.
        names = [row[0] for row in rows]
        are_quoted = all(re.match(r'"\d+"', line) for line in lines) and len({*names}) == len(rows)
        if are_quoted or (rows[1:] and names == [str(n + 1) for n in range(len(rows))]):
            return ["", *header], delimiter
    if len(header) in widths:
        return header, delimiter
    while not header[-1]:
        header = header[:-1]
    is_spaced = {len(split_line(line, SPACES)) for line in lines} == {len(header)}
    return header, SPACES if is_spaced and max(widths) < len(header) else delimiter


def _log10p(cell: str) -> float:
    """Compute -log10 of a p-value that underflows, such as 1e-400; NaN if it is written as 0."""
    parts = _TINY.fullmatch(cell)
    if not parts or not (digits := float(parts[1].replace(",", "."))):
        return math.nan
    return -math.log10(digits) - int(parts[2])


def _is_grouped(cell: str, mark: str) -> bool:
    """Whether a cell may have a thousands separator, given the file's decimal mark."""
    return "," in cell if mark == "." else bool(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell))


def _lines(path: Path, file: IO[str]) -> Iterator[str]:
    while line := file.readline(limits.LINE_CHARACTERS + 2):
        _require_short(path, len(line))
        yield line


def _require_short(path: Path, length: int) -> None:
    """Refuse a line of this length, with its ending, if it is over the limit."""
    if length > limits.LINE_CHARACTERS + 1:
        raise InputError(
            f"{path} has a line longer than the limit of {limits.LINE_CHARACTERS:,} characters. "
            "Check that it is the right file."
        )


@kernel
def _single_spaced(data: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Leave one space between a line's cells, and none around them."""
    out, size, needs_space = np.empty_like(data), 0, False
    for byte in data:
        if byte == 32 or byte == 9:
            needs_space = size > 0 and out[size - 1] != 10
            continue
        if needs_space and byte != 10:
            out[size] = 32
            size += 1
        out[size], needs_space = byte, False
        size += 1
    return out[:size]
