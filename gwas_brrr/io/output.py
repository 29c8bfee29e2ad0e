"""Write files so that each appears whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import pandas as pd

from gwas_brrr.io.cells import neutralise

PRINTED, EXACT = "%.6g", "%.17g"


@contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    """A binary file that replaces ``path`` only once it is complete and on disk."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode(errors="replace"))


def write_table(path: Path, table: pd.DataFrame, float_format: str = PRINTED) -> None:
    with atomic_file(path) as file:
        append_table(file, table, float_format, header=True)


def append_table(file: IO[bytes], table: pd.DataFrame, float_format: str, header: bool) -> None:
    """Tab-separated, with NA for missing, and with no name that a spreadsheet would run."""
    safe = table.copy()
    for index in range(safe.shape[1]):
        if not pd.api.types.is_numeric_dtype(cells := safe.iloc[:, index]):
            safe.isetitem(index, cells.map(neutralise, na_action="ignore").to_numpy())
    safe.columns = pd.Index([neutralise(str(name)) for name in table.columns])
    text = safe.to_csv(
        sep="\t",
        na_rep="NA",
        float_format=float_format,
        header=header,
        index=False,
        lineterminator="\n",
    )
    file.write(text.encode())
