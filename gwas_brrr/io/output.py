"""Write files so that each appears whole or not at all."""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats, Floats32, blocks
from gwas_brrr.files import atomic_file
from gwas_brrr.io.tables.cells import escape_formula, may_be_formula
from gwas_brrr.parallel import map_in_batches

PRINTED = "%.6g"
EXACT = "%.17g"  # 17 digits restore any float64
_BLOCK_ROWS = 4096  # a judgement: fewer writes against less text in memory
_NAME_BYTES = 150  # of the 255 that file systems allow, which leaves room for a partial copy's name
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)  # to Windows


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode(errors="replace"))


def write_table(path: Path, table: pd.DataFrame, float_format: str = PRINTED) -> None:
    with atomic_file(path) as file:
        append_table(file, table, float_format, header=True)


def append_table(file: IO[bytes], table: pd.DataFrame, float_format: str, header: bool) -> None:
    """Write rows as TSV, with NA for missing, and with spreadsheet formulas escaped."""
    for start in range(0, max(len(table), 1), _BLOCK_ROWS):
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        if header and not start:
            writer.writerow(escape_formula(str(name)) for name in table.columns)
        block = table.iloc[start : start + _BLOCK_ROWS]
        # DataFrame.to_csv takes ten times as long over formatted numbers.
        columns = (_formatted(column, float_format) for _, column in block.items())
        writer.writerows(zip(*columns, strict=True))
        file.write(text.getvalue().encode())


def write_matrix(
    path: Path, labels: pd.DataFrame, names: list[str], values: Floats | Floats32, threads: int
) -> None:
    """Write the rows' ``labels`` and their finite ``values``, as ``number_lines`` does."""

    def lines(rows: slice) -> bytes:
        starts = io.BytesIO()
        append_table(starts, labels.iloc[rows], PRINTED, header=False)
        pairs = zip(starts.getvalue().splitlines(), number_lines(values[rows]), strict=True)
        return b"".join([b"%s\t%s\n" % pair for pair in pairs])

    parts = list(blocks(*values.shape))
    with atomic_file(path) as file:
        append_table(file, pd.DataFrame(columns=[*labels, *names]), PRINTED, header=True)
        file.writelines(map_in_batches(lines, parts, threads))


def number_lines(values: Floats | Floats32) -> list[bytes]:
    """Format each row with tabs, in as few digits as restore it.

    Arrow does so several times as fast as ``write_table``, which a genome's weights need.
    """
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    columns, text = list(np.ascontiguousarray(values.T)), io.BytesIO()
    table = pa.table(columns, names=[""] * len(columns))
    arrow_csv.write_csv(table, text, arrow_csv.WriteOptions(include_header=False, delimiter="\t"))
    return text.getvalue().splitlines()


def safe_names(names: Sequence[str]) -> list[str]:
    """Make names fit for files on any system, and distinct even where letter case is ignored."""
    wishes = [re.sub(r"[^\w.+-]|^[.+-]", "_", unicodedata.normalize("NFC", one)) for one in names]
    wishes = [wish.encode()[:_NAME_BYTES].decode(errors="ignore") or "_" for wish in wishes]
    wishes = [f"_{wish}" if _DEVICE.match(wish) else wish for wish in wishes]
    owners: dict[str, int] = {}
    # Names that needed no change choose first.
    order = sorted(range(len(names)), key=lambda place: wishes[place] != names[place])
    losers = [one for one in order if owners.setdefault(wishes[one].casefold(), one) != one]
    for place in losers:
        numbered = (f"{wishes[place]}_{number}" for number in count(2))
        wishes[place] = next(name for name in numbered if name.casefold() not in owners)
        owners[wishes[place].casefold()] = place
    return wishes


def _formatted(column: "pd.Series[Any]", float_format: str) -> list[str]:
    if pd.api.types.is_float_dtype(column):
        return [float_format % value if value == value else "NA" for value in column.tolist()]
    values = column.tolist()
    if set(map(type, values)) == {str} and not any(map(may_be_formula, {v[:1] for v in values})):
        return values  # such as a biobank's sample IDs
    pairs = zip(values, column.isna().tolist(), strict=True)
    return ["NA" if is_missing else escape_formula(str(value)) for value, is_missing in pairs]
