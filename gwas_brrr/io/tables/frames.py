"""Read DataFrames and arrays as tables of samples."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.cells import cell_text
from gwas_brrr.io.tables.layout import find_column, id_columns, id_names
from gwas_brrr.io.tables.numbers import LARGEST, ColumnParser
from gwas_brrr.io.tables.samples import PLINK_LABELS, Column, SampleTable, require_distinct_names


def read_array(
    array: NDArray[Any], role: str, missing_codes: Sequence[str], categories: Collection[str]
) -> SampleTable:
    """Read an array as a table. It has no sample IDs, so its rows are named by their numbers."""
    frame = pd.DataFrame(array).rename(columns=lambda number: f"{role.upper()}{number + 1}")
    return read_frame(frame.rename_axis("row"), role, missing_codes, categories)


def frame_names(frame: pd.DataFrame) -> list[str]:
    """Return the names of a DataFrame's index levels and columns."""
    return [str(name) for name in (*frame.index.names, *frame.columns) if name is not None]


def read_frame(
    frame: pd.DataFrame,
    role: str,
    missing_codes: Sequence[str],
    categories: Collection[str],
    wanted_ids: Sequence[str] = (),
) -> SampleTable:
    """Read a DataFrame as a table. Its IID column is sought among ``wanted_ids`` first."""
    label, levels = f"The {role} table", [str(name) for name in frame.index.names]
    if id_columns(levels)[1] is not None or find_column(levels, list(wanted_ids)) is not None:
        frame = frame.reset_index(drop=set(levels) <= set(frame.columns))
    names = [str(name) for name in frame.columns]
    require_distinct_names(label, names)
    fid, iid = id_columns(names)
    others = [name for name in names if name in PLINK_LABELS]
    if (asked := find_column(names, list(wanted_ids))) is not None:
        fid, iid, others = None if fid == asked else fid, asked, others + id_names(names)
    fids = None if fid is None else _texts(frame.iloc[:, fid])
    if iid is not None:
        iids = _texts(frame.iloc[:, iid])
    elif isinstance(frame.index, pd.MultiIndex):
        fids, iids = (_texts(frame.index.get_level_values(level)) for level in (0, 1))
    elif frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))):
        raise InputError(
            f"{label} has no sample IDs. Add an IID column or index, or give id_name; or, if its "
            "rows are in the order of the genotypes, pass a NumPy array."
        )
    else:
        iids = _texts(frame.index)
    columns = {
        name: _column_in_memory(frame.iloc[:, index], missing_codes, name in categories)
        for index, name in enumerate(names)
        if index not in (fid, iid)
    }
    return SampleTable(
        label,
        fids,
        iids,
        columns,
        sids=_texts(frame["SID"]) if "SID" in columns else None,
        id_name="" if iid is None else names[iid],
        set_aside=tuple(name for name in others if name in columns),
    )


def _texts(cells: "pd.Series[Any] | pd.Index[Any]") -> list[str]:
    return ["" if pd.isna(cell) else cell_text(cell) for cell in cells.tolist()]


def _column_in_memory(
    cells: "pd.Series[Any]", missing_codes: Sequence[str], is_category: bool
) -> Column:
    if pd.api.types.is_any_real_numeric_dtype(cells) or pd.api.types.is_bool_dtype(cells):
        values = cells.to_numpy(dtype=np.float64, na_value=np.nan)
        if not missing_codes and not (np.abs(values) >= LARGEST).any():
            return Column(values, {})
        cells = pd.Series(values)
    texts = _texts(cells)
    if isinstance(cells.dtype, pd.CategoricalDtype):
        labels = {row: text for row, text in enumerate(texts) if text}
        return Column(np.full(len(texts), np.nan), labels)
    parser = ColumnParser(missing_codes, is_category)
    parser.add(texts)
    return Column(parser.values(), parser.texts)
