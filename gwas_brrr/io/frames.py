"""DataFrames and arrays as tables of samples."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gwas_brrr.errors import InputError
from gwas_brrr.io.cells import cell_text
from gwas_brrr.io.number_cells import LARGEST, ColumnParser
from gwas_brrr.io.table_layout import id_columns
from gwas_brrr.io.tables import Column, SampleTable, require_clear_names


def read_array(
    array: NDArray[Any], role: str, missing_codes: Sequence[str], categories: Collection[str]
) -> SampleTable:
    """An array has no IDs, so its rows are named by their numbers."""
    frame = pd.DataFrame(array).rename(columns=lambda number: f"{role.upper()}{number + 1}")
    return read_frame(frame.rename_axis("row"), role, missing_codes, categories)


def read_frame(
    frame: pd.DataFrame, role: str, missing_codes: Sequence[str], categories: Collection[str]
) -> SampleTable:
    label = f"The {role} table"
    if id_columns([str(name) for name in frame.index.names])[1] is not None:
        frame = frame.reset_index()
    names = [str(name) for name in frame.columns]
    require_clear_names(label, names)
    fid, iid = id_columns(names)
    fids = None if fid is None else [cell_text(value) for value in frame.iloc[:, fid]]
    if iid is not None:
        iids = [cell_text(value) for value in frame.iloc[:, iid]]
    elif isinstance(frame.index, pd.MultiIndex):
        fids, iids = ([cell_text(key[level]) for key in frame.index] for level in (0, 1))
    elif frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))):
        raise InputError(
            f"{label} has no sample IDs. Add an IID column or index; or, if its rows are in the "
            "order of the genotypes, pass a NumPy array."
        )
    else:
        iids = [cell_text(value) for value in frame.index]
    columns = {}
    for index, name in enumerate(names):
        if index not in (fid, iid):
            columns[name] = _column_in_memory(
                frame.iloc[:, index], missing_codes, name in categories
            )
    return SampleTable(label, fids, iids, columns)


def _column_in_memory(
    cells: "pd.Series[Any]", missing_codes: Sequence[str], is_category: bool
) -> Column:
    if pd.api.types.is_any_real_numeric_dtype(cells) or pd.api.types.is_bool_dtype(cells):
        values = cells.to_numpy(dtype=np.float64, na_value=np.nan)
        if not missing_codes and not (np.abs(values) >= LARGEST).any():
            return Column(values, {})
        cells = pd.Series(values)
    texts = ["" if pd.isna(cell) else cell_text(cell) for cell in cells.tolist()]
    if isinstance(cells.dtype, pd.CategoricalDtype):
        labels = {row: text for row, text in enumerate(texts) if text}
        return Column(np.full(len(texts), np.nan), labels)
    parser = ColumnParser(missing_codes, is_category)
    parser.add(texts)
    return Column(parser.values(), parser.texts)
