"""Write files so that each appears whole or not at all."""

import csv
import io
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats, Floats32, blocks
from gwas_brrr.files import atomic_file
from gwas_brrr.io.tables.cells import escape_formula
from gwas_brrr.parallel import map_in_batches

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


def write_matrix(
    path: Path, labels: pd.DataFrame, names: list[str], values: Floats | Floats32, threads: int
) -> None:
    """Write the rows' ``labels`` and their finite ``values``, in as few digits as restore them.

    Arrow formats numbers ten times as fast as ``write_table``, which a genome's weights need.
    """
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    options = arrow_csv.WriteOptions(include_header=False, delimiter="\t")

    def lines(rows: slice) -> bytes:
        starts, numbers = io.BytesIO(), io.BytesIO()
        append_table(starts, labels.iloc[rows], PRINTED, header=False)
        columns = list(np.ascontiguousarray(values[rows].T))
        arrow_csv.write_csv(pa.table(columns, names=names), numbers, options)
        pairs = zip(starts.getvalue().splitlines(), numbers.getvalue().splitlines(), strict=True)
        return b"".join([b"%s\t%s\n" % pair for pair in pairs])

    parts = list(blocks(*values.shape))
    with atomic_file(path) as file:
        append_table(file, pd.DataFrame(columns=[*labels, *names]), PRINTED, header=True)
        file.writelines(map_in_batches(lines, parts, threads))


def _formatted(column: "pd.Series[Any]", float_format: str) -> list[str]:
    if pd.api.types.is_float_dtype(column):
        return [float_format % value if value == value else "NA" for value in column.tolist()]
    pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
    return ["NA" if is_missing else escape_formula(str(value)) for value, is_missing in pairs]
