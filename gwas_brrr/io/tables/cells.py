"""Read delimited text and .xlsx workbooks as rows of trimmed cells."""

import csv
import logging
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, TypeAlias

from gwas_brrr import limits
from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.numbers import is_number_or_missing
from gwas_brrr.io.text import (
    INVISIBLE,
    ZIP_MAGIC,
    first_bytes,
    is_out_of_files,
    numbered_lines,
    too_large,
)

log = logging.getLogger(__name__)

Row: TypeAlias = tuple[int, list[str]]  # The line number, and the cells.
Line: TypeAlias = tuple[int, str]

SPACES = " "
DELIMITERS = ("\t", ";", ",", "|", SPACES)
_SNIFFED_LINES = 100  # a judgement: enough for the data to outvote titles and comments
_PLAIN_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_FORMULA_STARTS = "=+-@\t\r"
_FORMULA_TAG = re.compile(rb"<(\w+:)?f[ />]")


def escape_formula(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would run as a formula."""
    return f"'{name}" if _is_formula(name.lstrip("'")) else name


def may_be_formula(first: str) -> bool:
    """Whether ``escape_formula`` can change a name that begins with this letter."""
    return first in f"'{_FORMULA_STARTS}"


def unescape_formula(name: str) -> str:
    """Undo ``escape_formula``."""
    return name[1:] if name.startswith("'") and _is_formula(name.lstrip("'")) else name


def _is_formula(name: str) -> bool:
    return len(name) > 1 and name[0] in _FORMULA_STARTS and not _PLAIN_NUMBER.fullmatch(name)


def read_rows(path: Path) -> Iterator[Row]:
    """Yield the non-empty rows of a workbook or a text file, whatever its delimiter."""
    if is_workbook(path):
        yield from _filled_rows(path, _workbook_rows(path))
    else:
        yield from split_lines(path, *delimited_lines(path))


def is_workbook(path: Path) -> bool:
    return first_bytes(path).startswith(ZIP_MAGIC)


def table_lines(path: Path) -> Iterator[Line]:
    """Yield the non-empty lines of a text file, or a workbook's rows with tabs between cells."""
    if not is_workbook(path):
        return numbered_lines(path)
    rows = read_rows(path)
    return ((n, "\t".join(" ".join(cell.split()) for cell in cells)) for n, cells in rows)


def delimited_lines(path: Path) -> tuple[Iterator[Line], str]:
    """Return a text file's lines, and the delimiter that they seem to use."""
    lines = numbered_lines(path)
    head = list(islice(lines, _SNIFFED_LINES))
    if path.stat().st_size > limits.TEXT_BYTES:
        raise too_large(path)
    if head and re.fullmatch(r"sep=.", head[0][1]):  # Excel's hint.
        del head[0]
    return chain(head, lines), _find_delimiter([line for _, line in head]) if head else SPACES


def split_lines(path: Path, lines: Iterable[Line], delimiter: str) -> Iterator[Row]:
    """Split lines into non-empty rows, taking no line before its row is asked for."""
    return _filled_rows(path, ((number, split_line(line, delimiter)) for number, line in lines))


def _filled_rows(path: Path, rows: Iterable[Row]) -> Iterator[Row]:
    for number, cells in rows:
        if len(cells) > limits.TABLE_COLUMNS:
            raise InputError(
                f"{path}, line {number}, has {len(cells):,} columns; the limit is "
                f"{limits.TABLE_COLUMNS:,}. Samples go in rows: transpose the table if need be."
            )
        if any(cells):
            yield number, cells


def usual_width(rows: list[list[str]]) -> int:
    """Return the commonest number of cells in a row; on a tie, that of the later rows."""
    return Counter(len(cells) for cells in reversed(rows)).most_common(1)[0][0]


def _find_delimiter(lines: list[str]) -> str:
    """Find the first delimiter that gives most lines the same number of cells, two or more."""
    lines = [line for line in lines if not line.startswith(("# ", "##"))] or lines
    by_spaces = [split_line(line, SPACES) for line in lines]
    spaced_width = usual_width(by_spaces)
    spaces_fit_all = all(len(cells) == spaced_width for cells in by_spaces)
    for delimiter in DELIMITERS:
        rows = [split_line(line, delimiter) for line in lines]
        width = usual_width(rows)
        if width < 2:
            continue
        if spaces_fit_all and spaced_width > 1:
            # PLINK lets tabs and spaces mix, and a spaced table may hold commas.
            if delimiter == "\t":
                if spaced_width > width or any(len(cells) != width for cells in rows):
                    return SPACES if _spaces_separate(rows) else delimiter
            elif len(rows[0]) == 1:
                return SPACES
        return delimiter
    return SPACES


def _spaces_separate(by_tabs: list[list[str]]) -> bool:
    """Whether spaces are delimiters too, and not parts of names in a tab-separated table."""
    if len({len(cells) for cells in by_tabs}) > 1:
        return True
    first = by_tabs[0][0].upper().lstrip("#").split()
    pieces = [cell.split() for cell in by_tabs[-1] if " " in cell]
    numbers = (all(map(is_number_or_missing, words)) for words in pieces)
    return first[:2] == ["FID", "IID"] or any(numbers)


def split_line(line: str, delimiter: str) -> list[str]:
    """Split one line of any table into cells, less their quotes, padding and invisible marks.

    The line may keep its ending. A quote that is never closed reaches no further than that.
    """
    line = (line if line.isascii() else line.translate(INVISIBLE)).rstrip("\r\n")
    if '"' in line:
        if delimiter == SPACES:
            line = line.replace("\t", " ").strip()
        if len(line) > csv.field_size_limit():  # A quoted list of variants can be very long.
            csv.field_size_limit(len(line))
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    elif delimiter == SPACES:
        return line.split()
    else:
        cells = line.split(delimiter)
        if line.isascii() and " " not in line and (delimiter == "\t" or "\t" not in line):
            return cells
    return list(map(str.strip, cells))


def _workbook_rows(path: Path) -> Iterator[Row]:
    width = 0
    for number, values in enumerate(workbook_values(path), 1):
        cells = [cell_text(value) for value in values]
        width = max(width, len(cells))
        yield number, cells + [""] * (width - len(cells))


def cell_text(value: object) -> str:
    """Format a value from a workbook or a DataFrame as a text file would hold it."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return "" if value is None else str(value).strip()


def workbook_values(path: Path) -> Iterator[list[object]]:
    """Yield the first sheet's rows. A formula gives the value that was stored with it."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.TEXT_BYTES:
                raise ValueError(f"it unpacks to over {limits.TEXT_BYTES / 2**30:g} GiB, the limit")
            has_formulas = _has_formulas(archive)
            is_stale = has_formulas and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        with path.open("rb") as file:
            sheets = _sheets(file, data_only=True)
            if len(sheets) > 1:
                log.warning("%s has %d sheets; only the first is read.", path, len(sheets))
            if has_formulas:
                _require_stored_values(path, sheets[0], _sheets(file, data_only=False)[0], is_stale)
            yield from map(list, sheets[0].iter_rows(values_only=True))
    except Exception as error:  # openpyxl lets many kinds through from its XML and zip readers.
        if isinstance(error, InputError) or is_out_of_files(error):
            raise
        raise InputError(
            f"{path} is not a readable .xlsx workbook ({error}). Save the table as text."
        ) from error


def _sheets(file: IO[bytes], data_only: bool) -> Any:
    import openpyxl

    sheets = openpyxl.load_workbook(file, read_only=True, data_only=data_only).worksheets
    sheets[0].reset_dimensions()  # Some writers state a size that is too small.
    return sheets


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    """Whether any sheet has a formula. This quick look spares most workbooks a second parse."""
    for name in archive.namelist():
        if name.startswith("xl/worksheets/"):
            with archive.open(name) as member:
                end = b""
                while block := member.read(2**20):
                    if _FORMULA_TAG.search(end + block):
                        return True
                    end = block[-20:]
    return False


def _require_stored_values(path: Path, values: Any, formulas: Any, is_stale: bool) -> None:
    """Refuse uncomputed formulas: scripts store no value, or 0 and a request to recalculate."""
    stored = [
        value
        for row, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True)
        for value, cell in zip(row, written, strict=True)
        if cell.data_type == "f"
    ]
    # A formula whose result is empty text has no value either, but says that it is text.
    empty = [cell for cell in stored if cell.value is None and cell.data_type != "str"]
    are_placeholders = is_stale and all(cell.value == 0 for cell in stored)
    if faulty := stored if are_placeholders else empty:
        raise InputError(
            f"{path}, cell {faulty[0].coordinate}, holds a formula whose value was never computed. "
            "Open the workbook in a spreadsheet program, recalculate it, and save it again."
        )
