"""Find a sample table's header and ID columns from its first rows."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from gwas_brrr.io.cells import Row, restore, usual_width
from gwas_brrr.io.number_cells import as_number, is_missing_code

log = logging.getLogger(__name__)

_IID_NAMES = ("iid", "sampleid", "eid", "feid", "participantid", "individualid", "subjectid")
_FIRST_COLUMN_IID_NAMES = ("id", "sample", "individual")
_MAX_TITLE_LINES = 30


@dataclass(frozen=True)
class Layout:
    first_row: int  # Index of the first row of data.
    names: list[str]  # One for each cell of a row; empty where the header gives none.
    fid: int | None
    iid: int


def _plain(name: str) -> str:
    return re.sub(r"[#\s_.-]", "", name.lower())


def id_columns(names: list[str]) -> tuple[int | None, int | None]:
    """Where the names put the FID and the IID."""
    plain = [_plain(name) for name in names]
    fid = next((plain.index(name) for name in ("fid", "familyid") if name in plain), None)
    iid = next((plain.index(name) for name in _IID_NAMES if name in plain), None)
    if iid is None:
        first = next((i for i, name in enumerate(plain) if name and i != fid), None)
        iid = first if first is not None and plain[first] in _FIRST_COLUMN_IID_NAMES else None
    return fid, iid


def rival_id_names(names: list[str]) -> list[str]:
    """The columns that could each be the IID, if there are several and none is called that."""
    rivals = [name for name in names if _plain(name) in _IID_NAMES + _FIRST_COLUMN_IID_NAMES]
    return rivals if len(rivals) > 1 and "iid" not in map(_plain, rivals) else []


def find_layout(path: Path, head: list[Row], genotyped: pd.DataFrame, prefix: str) -> Layout:
    """``genotyped`` settles the ID columns where no header does; ``prefix`` names such columns."""
    rows = [cells for _, cells in head]
    width = usual_width(rows)
    start, has_header = _find_start(rows, width, genotyped)
    if start:
        log.info("%s: skipped %d line(s) of title above the table.", path, start)
    names = [restore(name) for name in rows[start]] if has_header else [""] * width
    if names[0] == "#" and len(names) == width + 1:  # numpy.savetxt's header.
        del names[0]
    data = rows[start + has_header :]
    if data and len(names) == width - 1 and any(cells[-1] for cells in data):
        names = ["", *names]  # R names every column but that of the row names.
    fid, iid = id_columns(names)
    if iid is None:
        fid, iid = (0, 1) if names[1:] and _has_two_ids(data, genotyped) else (None, 0)
        fid = None if has_header and not names[0] else fid
        also = "" if fid is None else ", and column 1 as FID"
        log.info("%s names no ID column; reading column %d as IID%s.", path, iid + 1, also)
    if not has_header:
        names[iid + 1 :] = [f"{prefix}{number}" for number in range(1, width - iid)]
    return Layout(start + has_header, names, fid, iid)


def _find_start(rows: list[list[str]], width: int, genotyped: pd.DataFrame) -> tuple[int, bool]:
    """The index of the table's first row, and whether that row is a header."""
    leading, iids = [], set(genotyped["iid"])
    for cells in rows[:_MAX_TITLE_LINES]:
        leading.append(cells)
        if len(cells) == width and iids.intersection(cells[:2]):
            break
    named = [
        index
        for index, cells in enumerate(leading)
        if id_columns(cells)[1] is not None and (sum(map(bool, cells)) > 1 or width == 1)
    ]
    # A title may itself mention an ID, so the candidate nearest to the data wins.
    if fitting := [index for index in named if abs(len(rows[index]) - width) <= 1]:
        return fitting[-1], True
    for index, cells in enumerate(leading):
        is_remark = cells[0].startswith("#") and len(cells) != width
        is_title = (is_remark or sum(map(bool, cells)) == 1 < width) and cells[0] not in iids
        if width == 2 and len(cells) == 1 and rows[index + 1 :] and not is_remark:
            below = rows[index + 1]  # R's header above row names and one column of numbers.
            if (
                len(below) == 2
                and below[0] in iids
                and not _has_two_ids(rows[index + 1 :], genotyped)
            ):
                return index, True
        follows = index + 1 < len(leading) and _is_header(rows[index + 1], rows[index + 2 :], iids)
        if not is_title and not (follows and _has_no_numbers(cells[1:])):
            return index, index in named or _is_header(cells, rows[index + 1 :], iids)
    return 0, False


def _has_no_numbers(cells: list[str]) -> bool:
    return sum(as_number(cell) is not None for cell in cells) <= len(cells) / 2


def _is_header(cells: list[str], below: list[list[str]], iids: set[str]) -> bool:
    if not below or iids.intersection(cells[:2]):
        return False
    if not cells[0] or (len(cells) < usual_width(below) and _has_no_numbers(cells)):
        return True
    if _is_word_above_ids(cells[0], below, iids):
        return True
    # Words above columns of numbers, or above columns that never repeat them.
    words = [
        (column, cell)
        for column, cell in enumerate(cells)
        if column and as_number(cell) is None and not is_missing_code(cell)
    ]
    if len(words) < max(1, (len(cells) - 1) / 2):
        return False
    column, cell = words[-1]
    under = [row[column] for row in below if column < len(row)]
    return cell not in under and (column > 1 or any(as_number(x) is not None for x in under))


def _is_word_above_ids(cell: str, below: list[list[str]], iids: set[str]) -> bool:
    """As in ``Taxa 2019 2020``: a name without digits, where every ID below has some."""
    firsts = [cells[0] for cells in below]
    is_numbered = [any(map(str.isdigit, name)) for name in (cell, *firsts)]
    return not is_numbered[0] and all(is_numbered[1:]) and bool(iids.intersection(firsts))


def _has_two_ids(data: list[list[str]], genotyped: pd.DataFrame) -> bool:
    """With numeric IDs, family or row numbers match too; so a second column that matches wins."""
    iids = set(genotyped["iid"])
    pairs = set(zip(genotyped["fid"], genotyped["iid"], strict=True))
    enough = len({cells[0] for cells in data} & iids) / 2
    second = [cells[1] for cells in data if cells[1:] and cells[1] in iids]
    return (
        all(cells[:1] == cells[1:2] for cells in data)
        or sum(tuple(cells[:2]) in pairs for cells in data) >= enough
        or (len(second) >= enough and len(set(second)) > 0.9 * len(second))
    )
