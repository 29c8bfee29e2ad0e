"""Write files so that each appears whole or not at all."""

import csv
import io
from pathlib import Path
from typing import IO, Any

import pandas as pd

from gwas_brrr.files import atomic_file
from gwas_brrr.io.tables.cells import escape_formula

PRINTED = "%.6g"
EXACT = "%.17g"  # 17 digits restore any float64
_BLOCK_ROWS = 4096  # a judgement: fewer writes against less text in memory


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


def _formatted(column: "pd.Series[Any]", float_format: str) -> list[str]:
    if pd.api.types.is_float_dtype(column):
        return [float_format % value if value == value else "NA" for value in column.tolist()]
    pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
    return ["NA" if is_missing else escape_formula(str(value)) for value, is_missing in pairs]
