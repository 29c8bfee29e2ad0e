"""Read a symmetric matrix with named rows and columns, such as the traits' correlations."""

from itertools import dropwhile
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.cells import read_rows, unescape_formula, usual_width
from gwas_brrr.io.tables.numbers import as_number
from gwas_brrr.io.tables.samples import require_distinct_names
from gwas_brrr.io.text import FilePath

MatrixSource: TypeAlias = FilePath | pd.DataFrame

_ROUNDING = 0.011  # just over the last digit of a correlation with two decimals


def read_named_matrix(given: MatrixSource, what: str) -> tuple[str, pd.DataFrame]:
    """Read correlations or covariances, and their source's name: ``what`` for a DataFrame."""
    if isinstance(given, pd.DataFrame):
        source, frame = what, given.rename(index=str, columns=str)
    elif isinstance(given, np.ndarray):
        raise InputError(f"{what} has no names. Give a DataFrame, with names on both axes.")
    else:
        source, frame = str(given), _from_file(Path(given))
    names = list(frame.columns)
    require_distinct_names(source, names)
    if len(frame) == len(names) and list(frame.index) == list(map(str, range(len(names)))):
        frame = frame if set(names) == set(frame.index) else frame.set_axis(names)
    if not names or sorted(frame.index) != sorted(names):
        raise InputError(
            f"{source} has the rows {listing(frame.index, 4)} and the columns {listing(names, 4)}. "
            "Give a square matrix with the same names on both."
        )
    try:
        values = frame.loc[names].to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{source} holds text ({error}). Give only numbers.") from error
    with np.errstate(invalid="ignore", divide="ignore"):
        scaled = values / np.sqrt(np.outer(values.diagonal(), values.diagonal()))
    for is_faulty, fault in (
        (~np.isfinite(values), "which is no number. Fill it in, or leave that row and column out"),
        (np.diag(values.diagonal() <= 0), "on the diagonal. Give correlations or covariances"),
        (np.abs(scaled - scaled.T) > _ROUNDING, "unlike its mirror image. Give the full matrix"),
        (np.abs(scaled) > 1 + _ROUNDING, "a correlation beyond 1. Check the matrix"),
    ):
        if is_faulty.any():
            row, column = np.argwhere(is_faulty)[0]
            raise InputError(
                f"{source} has {values[row, column]:g} for {names[row]} and {names[column]}, "
                f"{fault}."
            )
    return source, pd.DataFrame((values + values.T) / 2, names, names)


def _from_file(path: Path) -> pd.DataFrame:
    """Read a matrix file. The row names, or the header's cell above them, may be absent."""
    rows = [(number, _trimmed(cells)) for number, cells in read_rows(path)]
    rows = rows[:1] + [row for row in rows[1:] if not row[1][0].startswith("# ")]
    width = usual_width([cells for _, cells in rows]) if rows else 0
    rows = list(dropwhile(lambda row: len(row[1]) < width - 1 or row[1][0][:2] == "# ", rows))
    body = [row for row in rows[1:] if not row[1][0].startswith("#")]
    if len(body) not in (width, width - 1) or not body:
        raise InputError(
            f"{path} has {len(body)} row(s) of {width} cell(s) below its header. Give a square "
            "matrix, with the names in the first row and the first column."
        )
    names = [unescape_formula(name.lstrip("#")) for name in rows[0][1][-len(body) :]]
    for number, cells in body:
        wrong = [cell for cell in cells[-len(body) :] if as_number(cell) is None]
        if len(cells) != width or wrong:
            found = repr(wrong[0][:40]) if len(cells) == width else f"{len(cells)} cells"
            raise InputError(f"{path}, line {number}, has {found}. Give a number for each column.")
    values = [list(map(as_number, cells[-len(body) :])) for _, cells in body]
    index = [unescape_formula(cells[0]) for _, cells in body] if width > len(body) else names
    return pd.DataFrame(values, index, names)


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max(at for at, cell in enumerate(cells) if cell) + 1]
