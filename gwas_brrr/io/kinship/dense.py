"""Read dense relationship matrices, as GCTA, PLINK, GEMMA, R, GAPIT and TASSEL write them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gwas_brrr import limits
from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.errors import InputError
from gwas_brrr.io.kinship.paths import beside, find_matrix, uncompressed
from gwas_brrr.io.kinship.sparse import (
    PairFile,
    is_king_table,
    is_matrix_market,
    read_king_table,
    read_matrix_market,
    read_sparse_grm,
)
from gwas_brrr.io.tables.cells import Row, cell_text, read_rows, unescape_formula
from gwas_brrr.io.tables.frames import read_frame
from gwas_brrr.io.tables.layout import Layout, headed_layout
from gwas_brrr.io.tables.numbers import as_number, is_number_or_missing
from gwas_brrr.io.tables.samples import SampleTable, TableFile
from gwas_brrr.io.text import FilePath

KinshipSource: TypeAlias = FilePath | pd.DataFrame | NDArray[Any]

_ASYMMETRY = 1e-4  # of the largest entry; a judgement: printed digits against a wrong matrix


@dataclass(frozen=True)
class MatrixNames:
    n_header_rows: int
    n_name_columns: int
    fids: list[str] | None
    iids: list[str]
    lines: list[int]
    column_order: list[int] | None  # each row's own column, if the header has another order


def matrix_rows(path: Path) -> Iterator[Row]:
    for number, cells in read_rows(path):
        if not cells[0].startswith(("##", "# ")) and cells[0] != "#":
            while not cells[-1]:
                cells.pop()
            yield number, cells


def find_names(path: Path) -> MatrixNames | None:
    """Find a matrix's sample names. They may be numbers, so a spare row or column tells."""
    rows = matrix_rows(path)
    head = list(islice(rows, 5))
    if len(head) < 2 or (_is_entry(head[0][1][0]) and _is_entry(head[1][1][0])):
        return None
    (_, first), (_, second) = head[:2]
    if len(head) == 5 and all(len(cells) == 3 for _, cells in head):
        raise InputError(
            f"{path} lists one pair on each line, as for GEMMA's -km 2. Give the square matrix; "
            "or, for close relatives alone, a table with the header ID1 ID2 Kinship, in which "
            "siblings have 0.25."
        )
    starts = [(number, cells[:2]) for part in (head, rows) for number, cells in part]
    n_rows, width = len(starts), len(second)
    has_corner = len(first) == width == n_rows and as_number(first[0]) is None
    has_header = (
        has_corner
        or (width == n_rows and first == [str(n_rows - 1)])  # TASSEL's count of samples
        or (len(first) == n_rows - 1 and width - len(first) in (0, 1))
        or (len(first) == width == n_rows + 1 and all(as_number(x) is None for x in first[:3]))
    )
    size = n_rows - has_header
    n_columns, starts = width - size, starts[has_header:]
    header = list(map(unescape_formula, first[-size:])) if has_header and len(first) >= size else []
    if n_columns not in (0, 1, 2) or not (n_columns or header):
        return None
    iids = [unescape_formula(cells[:n_columns][-1]) for _, cells in starts] if n_columns else header
    fids = [unescape_formula(cells[0]) for _, cells in starts] if n_columns == 2 else None
    are_entries = all(map(is_number_or_missing, iids))
    if are_entries and len(set(zip(fids or iids, iids, strict=True))) < size:
        return None  # A plain matrix that has lost a row, or its values.
    order = None
    if header != iids and sorted(header) == sorted(iids):
        place = {name: column for column, name in enumerate(header)}
        order = [place[name] for name in iids]
    return MatrixNames(has_header, n_columns, fids, iids, [number for number, _ in starts], order)


def _is_entry(cell: str) -> bool:
    return as_number(cell) is not None and not cell.isdecimal()


@dataclass(frozen=True)
class KinshipFile:
    """A dense matrix in a file or in memory."""

    source: str  # for messages
    ids: SampleTable  # who the rows are
    rows: Callable[[], Iterable[Floats]]  # each whole, or as far as the diagonal
    paths: tuple[Path, ...] = ()

    def read(self, rows: Ints) -> Floats32:
        """Read the GRM of these rows only, so that a larger cohort's file costs no more memory."""
        size = len(self.ids.iids)
        place = {int(row): index for index, row in enumerate(rows)}
        matrix = np.zeros((len(rows), len(rows)), dtype=np.float32)
        n_rows, is_triangle = 0, False
        for row, values in enumerate(self.rows()):
            is_triangle = len(values) == 1 if row == 0 else is_triangle
            if row == 0 and len(values) == 4 != size and values[0] == values[1] == 1:
                raise InputError(
                    f"{self.source} lists one pair on each line, a form that is not read. Write "
                    "the matrix with --make-grm-bin instead."
                )
            if row >= size or len(values) != (row + 1 if is_triangle else size):
                raise _wrong_size(
                    self.source, self.ids, f"row {row + 1} has {len(values):,} entries"
                )
            if row in place:
                present = rows < len(values)
                with np.errstate(over="ignore", invalid="ignore"):
                    matrix[place[row], present] = values[rows[present]]
            n_rows += 1
        if n_rows != size:
            raise _wrong_size(self.source, self.ids, f"it has {n_rows:,} rows")
        if not np.isfinite(matrix).all() or np.abs(matrix).max() > 1e15:
            raise InputError(f"{self.source} has missing or infinite entries. Compute it again.")
        above = rows[:, None] < rows
        if is_triangle or not matrix[above].any():  # PLINK's square0 pads a triangle with zeros.
            return np.where(above, matrix.T, matrix)
        if (gap := np.abs(matrix - matrix.T).max()) > _ASYMMETRY * np.abs(matrix).max():
            raise InputError(
                f"{self.source} is not symmetric: mirrored entries differ by up to {gap:.3g}. "
                "Compute the matrix again, or use --kinship auto."
            )
        return np.where(above, matrix.T, matrix)


def _read_ids(path: Path) -> SampleTable:
    """Read FID and IID, or IID alone. GCTA writes no header, so any name may come first."""
    file = TableFile(path)
    if not file.head:
        raise InputError(f"{path} is empty: it has no samples. Write the matrix again.")
    first = file.head[0]
    layout = headed_layout(file.head, 0, len(file.head[-1]))
    if layout.iid is None or len(set(first)) < len(first):
        fid, iid = (0, 1) if first[1:] else (None, 0)
        layout = Layout(0, False, [""] * len(first), fid, iid)
    return file.read(layout, "kinship", (), ())


def _wrong_size(source: object, ids: SampleTable, fault: str) -> InputError:
    return InputError(
        f"{source} has the wrong size: {fault}, while {ids.source} lists "
        f"{len(ids.iids):,} samples. Give the matrix that was made for these samples."
    )


def _binary_rows(path: Path, ids: SampleTable) -> Iterator[Floats]:
    size = len(ids.iids)
    n_bytes, triangle = path.stat().st_size, size * (size + 1) // 2
    forms = {
        n_entries * width: (f"<f{width}", n_entries == triangle)
        for n_entries in (size * size, triangle)
        for width in (8, 4)
    }
    if n_bytes not in forms:
        raise _wrong_size(path, ids, f"it has {n_bytes:,} bytes")
    dtype, is_triangle = forms[n_bytes]
    with path.open("rb") as file:
        for row in range(size):
            yield np.fromfile(file, dtype, row + 1 if is_triangle else size)


def _text_rows(path: Path, names: MatrixNames | None) -> Iterator[Floats]:
    names = names or MatrixNames(0, 0, None, [], [], None)
    for number, cells in islice(matrix_rows(path), names.n_header_rows, None):
        entries = cells[names.n_name_columns :]
        try:
            values = np.array(entries, dtype=np.float64)
        except ValueError:
            values = np.array([_number(path, cell, number) for cell in entries])
        order = names.column_order
        yield values[order] if order and len(order) == len(values) else values


def _number(path: Path, cell: str, line: int) -> float:
    if (number := as_number(cell)) is None:
        raise InputError(
            f"{path}, line {line}, holds {cell[:40]!r} where a number belongs. Give a "
            "square matrix of numbers, with at most one row and one column of sample names."
        )
    return number


def is_auto(given: KinshipSource) -> bool:
    return isinstance(given, str) and given == "auto"


def require_room(given: KinshipSource, n_samples: int) -> None:
    """Refuse a dense matrix for too many samples, before any of it is read or computed."""
    if n_samples <= limits.KINSHIP_SAMPLES:
        return
    is_file = isinstance(given, str | PathLike) and not is_auto(given)
    if not is_file or not _sparse_reader(find_matrix(str(given))):
        raise InputError(
            f"A dense --kinship matrix takes at most {limits.KINSHIP_SAMPLES:,} samples; this "
            f"study has {n_samples:,}. Give --kinship a sparse one, from GCTA (.grm.sp), SAIGE "
            "(.mtx) or plink2 --make-king-table (.kin0), and adjust for ancestry with --pcs."
        )


def _sparse_reader(file: Path) -> Callable[[], PairFile] | None:
    if uncompressed(file).name.endswith(".grm.sp"):
        return lambda: read_sparse_grm(file, _read_ids(beside(file, ".sp", ".id")))
    if is_matrix_market(file):
        return lambda: read_matrix_market(file, _read_ids(beside(file, "", ".sampleIDs.txt")))
    return partial(read_king_table, file) if is_king_table(file) else None


def open_kinship(
    given: KinshipSource, genotyped: pd.DataFrame, genotype_source: str
) -> KinshipFile | PairFile:
    """Open a matrix. A path may also be the prefix that GCTA or PLINK was given."""
    in_genotype_order = SampleTable.of_samples(genotype_source, genotyped, {})
    if not isinstance(given, str | PathLike):
        return _in_memory(given, in_genotype_order)
    file = find_matrix(given)
    if read_pairs := _sparse_reader(file):
        return read_pairs()
    ids, names, is_binary = in_genotype_order, None, file.suffix == ".bin"
    id_file = beside(file, ".bin", ".id")
    if uncompressed(id_file).name.endswith((".grm.id", ".rel.id")) or id_file.exists():
        ids = _read_ids(id_file)
    elif not is_binary and (names := find_names(file)):
        ids = SampleTable(str(file), names.fids, names.iids, {}, names.lines)
    rows = partial(_binary_rows, file, ids) if is_binary else partial(_text_rows, file, names)
    return KinshipFile(str(file), ids, rows, (file,))


def _in_memory(given: pd.DataFrame | NDArray[Any], ids: SampleTable) -> KinshipFile:
    """Take the IDs from a DataFrame's axes. Without any, the rows are in the genotypes' order."""
    source = "The kinship matrix"
    if isinstance(given, pd.DataFrame):
        axes = [axis for axis in given.axes if not isinstance(axis, pd.RangeIndex)]
        if axes:
            given = given.rename(index=cell_text, columns=cell_text)
            ids = read_frame(pd.DataFrame(index=axes[0]), "kinship", (), ())
            ids = replace(ids, source=source, lines=list(range(1, len(ids.iids) + 1)))
        if axes[1:]:
            if given.index.has_duplicates or sorted(given.index) != sorted(given.columns):
                raise InputError(f"{source} needs the same sample IDs on both axes, each once.")
            given = given[given.index]
    try:
        values = np.asarray(given, dtype=float).reshape(np.shape(given)[0], np.shape(given)[1])
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            "kinship takes 'auto', a file, or a square array or DataFrame that holds only numbers. "
            "Put any sample IDs in the DataFrame's index and columns."
        ) from error
    return KinshipFile(source, ids, lambda: values)
