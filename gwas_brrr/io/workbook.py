"""The values of an .xlsx workbook's first sheet."""

import logging
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from gwas_brrr import limits
from gwas_brrr.errors import InputError
from gwas_brrr.io.text import is_out_of_files

log = logging.getLogger(__name__)

_FORMULA_TAG = re.compile(rb"<(\w+:)?f[ />]")


def workbook_values(path: Path) -> Iterator[list[object]]:
    """Row by row. A formula gives the value that the spreadsheet program stored with it."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.TEXT_BYTES:
                raise ValueError(f"it unpacks to over {limits.TEXT_BYTES / 2**30:g} GiB, the limit")
            has_formulas = _has_formulas(archive)
            is_stale = (
                b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml") if has_formulas else False
            )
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
    """A quick look, which spares most workbooks a second parse."""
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
    """Scripts compute nothing: they store no value, or 0 with a request to recalculate."""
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
