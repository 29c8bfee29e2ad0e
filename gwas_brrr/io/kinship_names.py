"""Row and column names in a square text matrix, as R, pandas, GAPIT and TASSEL write them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from gwas_brrr.io.cells import Row, read_rows, restore
from gwas_brrr.io.number_cells import as_number, is_missing_code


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
    """Names may be numbers, so the shape tells: n + 1 rows or columns for n samples."""
    rows = matrix_rows(path)
    head = list(islice(rows, 2))
    if len(head) < 2 or (_is_entry(head[0][1][0]) and _is_entry(head[1][1][0])):
        return None
    (_, first), (_, second) = head
    starts = [(number, cells[:2]) for part in (head, rows) for number, cells in part]
    n_rows, width = len(starts), len(second)
    has_corner = len(first) == width == n_rows and as_number(first[0]) is None
    has_header = (
        has_corner
        or first == [str(n_rows - 1)] * (width == n_rows)  # TASSEL's count of samples
        or (len(first) == n_rows - 1 and width - len(first) in (0, 1))
        or (len(first) == width == n_rows + 1 and all(as_number(x) is None for x in first[:3]))
    )
    size = n_rows - has_header
    n_columns, starts = width - size, starts[has_header:]
    header = list(map(restore, first[-size:])) if has_header and len(first) >= size else []
    if n_columns not in (0, 1, 2) or not (n_columns or header):
        return None
    iids = [restore(cells[:n_columns][-1]) for _, cells in starts] if n_columns else header
    fids = [restore(cells[0]) for _, cells in starts] if n_columns == 2 else None
    are_entries = all(as_number(name) is not None or is_missing_code(name) for name in iids)
    if are_entries and len(set(zip(fids or iids, iids, strict=True))) < size:
        return None  # A plain matrix that has lost a row, or its values.
    order = None
    if header != iids and sorted(header) == sorted(iids):
        place = {name: column for column, name in enumerate(header)}
        order = [place[name] for name in iids]
    return MatrixNames(has_header, n_columns, fids, iids, [number for number, _ in starts], order)


def _is_entry(cell: str) -> bool:
    return as_number(cell) is not None and not cell.isdecimal()
