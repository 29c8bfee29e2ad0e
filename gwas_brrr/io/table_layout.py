"""The ways in which a sample table's first rows can be read, judged by their form alone."""

from dataclasses import dataclass

from gwas_brrr.io.cells import restore, usual_width
from gwas_brrr.io.column_names import id_columns, plain_name
from gwas_brrr.io.number_cells import as_number, is_missing_code

_MAX_TITLE_LINES = 30


@dataclass(frozen=True)
class Layout:
    """Where a table starts, and which columns identify its samples."""

    n_titles: int  # rows above the header, or above the data if there is no header
    has_header: bool
    names: list[str]  # one for each cell of a row; empty where the header gives none
    fid: int | None = None
    iid: int | None = None  # None until the header or the caller says
    unused: tuple[int, ...] = ()  # other columns that identify samples
    types: tuple[str, ...] = ()  # the line below an Oxford header

    @property
    def first_row(self) -> int:
        return self.n_titles + self.has_header + bool(self.types)


def possible_headers(rows: list[list[str]]) -> list[Layout]:
    """Each of the first rows that is as wide as the table, read as its header."""
    width = usual_width(rows)
    fitting = (i for i, cells in enumerate(rows[:_MAX_TITLE_LINES]) if _fits(cells, width))
    return [headed_layout(rows, index, width) for index in fitting]


def possible_layouts(rows: list[list[str]]) -> list[Layout]:
    """The likeliest first. The last one takes every row as data."""
    width, leading = usual_width(rows), rows[:_MAX_TITLE_LINES]
    # A title may itself mention an ID, so the candidate nearest to the data comes first.
    named = [
        index
        for index, cells in reversed(list(enumerate(leading)))
        if _fits(cells, width) and id_columns(cells)[1] is not None
    ]
    n_titles = next((i for i, cells in enumerate(leading) if not _is_title(cells, width)), 0)
    headers: list[int] = []
    for index in range(n_titles, len(leading)):
        if _is_header(rows[index], rows[index + 1 :]):
            headers.insert(0, index)
        if _is_type_line(rows[index], rows[index + 1 :]):
            break
        if not _has_no_numbers(rows[index][1:]) or not _is_header_at(rows, index + 1):
            break
    above = rows[n_titles - 1] if n_titles else []
    if width == 2 and len(above) == 1 and not above[0].startswith("#"):
        headers.append(n_titles - 1)  # R's header above row names and one column of numbers.
    return [
        *(headed_layout(rows, index, width) for index in dict.fromkeys(named + headers)),
        *(Layout(index, False, [""] * width) for index in range(n_titles, -1, -1)),
    ]


def headed_layout(rows: list[list[str]], index: int, width: int) -> Layout:
    names, data = [restore(name) for name in rows[index]], rows[index + 1 :]
    if names[0] == "#" and len(names) == width + 1:  # numpy.savetxt's header.
        del names[0]
    if len(names) == width - 1 and any(cells[-1] for cells in data):
        names = ["", *names]  # R names every column but that of the row names.
    types = tuple(data[0]) if _is_type_line(names, data) else ()
    return Layout(index, True, names, *id_columns(names), types=types)


def _is_type_line(names: list[str], data: list[list[str]]) -> bool:
    """Oxford .sample files give each column's type below its name."""
    if not data or data[0][0] != "0" or not set(data[0]) <= set("0DCPB"):
        return False
    pairs = zip(data[0], data[1] if data[1:] else (), strict=False)
    is_above_numbers = any(kind != "0" and as_number(cell) is not None for kind, cell in pairs)
    return plain_name(names[0]) == "id1" or is_above_numbers


def _fits(cells: list[str], width: int) -> bool:
    return abs(len(cells) - width) <= 1 and (sum(map(bool, cells)) > 1 or width == 1)


def _is_title(cells: list[str], width: int) -> bool:
    is_remark = cells[0].startswith("#") and len(cells) != width
    return is_remark or sum(map(bool, cells)) == 1 < width


def _has_no_numbers(cells: list[str]) -> bool:
    return sum(as_number(cell) is not None for cell in cells) <= len(cells) / 2


def _is_header_at(rows: list[list[str]], index: int) -> bool:
    return index < len(rows) and _is_header(rows[index], rows[index + 1 :])


def _is_header(cells: list[str], below: list[list[str]]) -> bool:
    if not below:
        return False
    if (
        not cells[0]
        or _is_type_line(cells, below)
        or (len(cells) < usual_width(below) and _has_no_numbers(cells))
    ):
        return True
    # As in ``Taxa 2019 2020``: a name without digits, where every ID below has some.
    if not _has_digits(cells[0]) and all(_has_digits(row[0]) for row in below):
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


def _has_digits(cell: str) -> bool:
    return any(map(str.isdigit, cell))
