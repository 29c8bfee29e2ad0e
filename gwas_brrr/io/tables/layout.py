"""Find a sample table's header and ID columns from its first rows."""

import re
from dataclasses import dataclass

from gwas_brrr.io.tables.cells import unescape_formula, usual_width
from gwas_brrr.io.tables.numbers import as_number, is_number_or_missing

_IID = ("iid", "sampleid", "eid", "feid", "participantid", "individualid", "subjectid")
_FIRST_COLUMN_IID = ("id", "sample", "individual")

# Weaker hints, each with or without an ending such as "_id". They never settle an ID alone.
_INDIVIDUAL = {
    "id", "id2", "ind", "indiv", "individual", "sample", "subject", "participant", "patient",
    "person", "donor", "animal", "mouse", "rat", "cow", "fish", "plant", "tree", "taxa", "taxon",
    "line", "accession", "genotype", "geno", "gid", "strain", "cultivar", "variety", "clone",
    "ecotype", "name", "progeny", "offspring", "child",
}  # fmt: skip
_KINDS = {
    "individual": _INDIVIDUAL,
    "family": {"fid", "id1", "fam", "family", "ped", "pedigree", "litter"},
    "row": {"", "unnamed:0", "index", "row", "obs", "record", "no"},
    "father": {"pat", "fatid", "father", "paternal", "dad", "sire"},
    "mother": {"mat", "matid", "mother", "maternal", "mom", "mum", "dam"},
    "plot": {"plot"},
    "sex": {"sex", "gender"},
}
_MAX_TITLE_LINES = 30  # a judgement: room for a preamble, against taking data for a header


def plain_name(name: str) -> str:
    """Normalise a column name, so that ``#Sample_ID`` and ``sample id`` match."""
    return re.sub(r"[#\s_.<>-]", "", name.lower())


def column_kind(name: str) -> str | None:
    """Guess a column's kind from its name: individual, family, row, father, mother, plot, sex."""
    plain = plain_name(name)
    stem = re.sub(r"(?<=...)(id|no|nr|num|number|name|code)$", "", plain)
    return next((kind for kind, names in _KINDS.items() if names & {plain, stem}), None)


def id_columns(names: list[str]) -> tuple[int | None, int | None]:
    """Find the FID and IID columns by name; None for one that is absent."""
    # No such name ends in a digit, and a row of numbers may be very long.
    plain = [name if name[-1:].isdigit() else plain_name(name) for name in names]
    fid = next((plain.index(name) for name in ("fid", "familyid") if name in plain), None)
    iid = next((plain.index(name) for name in _IID if name in plain), None)
    if iid is None:
        first = next((i for i, name in enumerate(plain) if name and i != fid), None)
        iid = first if first is not None and plain[first] in _FIRST_COLUMN_IID else None
    return fid, iid


def id_names(names: list[str]) -> list[str]:
    """Return the names that could each mean the IID."""
    return [name for name in names if plain_name(name) in _IID + _FIRST_COLUMN_IID]


def find_column(names: list[str], wanted: list[str]) -> int | None:
    """Find the column of the first wanted name that is there; case and a leading # may differ."""
    for spell in (str, lambda name: name.lstrip("#").lower()):
        spelt = list(map(spell, names))
        if found := [spelt.index(spell(name)) for name in wanted if spell(name) in spelt]:
            return found[0]
    return None


@dataclass(frozen=True)
class Layout:
    """The position of a table's header, and of the columns that identify its samples."""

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
    """Return a layout for each of the first rows that is wide enough to be the header."""
    width = usual_width(rows)
    fitting = (i for i, cells in enumerate(rows[:_MAX_TITLE_LINES]) if _fits(cells, width))
    return [headed_layout(rows, index, width) for index in fitting]


def possible_layouts(rows: list[list[str]]) -> list[Layout]:
    """Return the possible layouts, the likeliest first. The last takes every row as data."""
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
        if not _is_mostly_text(rows[index][1:]) or not _is_header_at(rows, index + 1):
            break
    above = rows[n_titles - 1] if n_titles else []
    if width == 2 and len(above) == 1 and not above[0].startswith("#"):
        headers.append(n_titles - 1)  # R's header above row names and one column of numbers.
    return [
        *(headed_layout(rows, index, width) for index in dict.fromkeys(named + headers)),
        *(Layout(index, False, [""] * width) for index in range(n_titles, -1, -1)),
    ]


def headed_layout(rows: list[list[str]], index: int, width: int) -> Layout:
    names, data = [unescape_formula(name) for name in rows[index]], rows[index + 1 :]
    if names[0] == "#" and len(names) == width + 1:  # numpy.savetxt's header.
        del names[0]
    if len(names) == width - 1 and any(cells[-1] for cells in data):
        names = ["", *names]  # R names every column but that of the row names.
    types = tuple(data[0]) if _is_type_line(names, data) else ()
    return Layout(index, True, names, *id_columns(names), types=types)


def _is_type_line(names: list[str], data: list[list[str]]) -> bool:
    """Whether the first row of data gives each column's type, as in an Oxford .sample file."""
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


def _is_mostly_text(cells: list[str]) -> bool:
    return sum(as_number(cell) is not None for cell in cells) <= len(cells) / 2


def _is_header_at(rows: list[list[str]], index: int) -> bool:
    return index < len(rows) and _is_header(rows[index], rows[index + 1 :])


def _is_header(cells: list[str], below: list[list[str]]) -> bool:
    if not below:
        return False
    if not cells[0] or _is_type_line(cells, below):
        return True
    if len(cells) < usual_width(below) and _is_mostly_text(cells):
        return True
    # As in ``Taxa 2019 2020``: a name without digits, where every ID below has some.
    if not _has_digits(cells[0]) and all(_has_digits(row[0]) for row in below):
        return True
    # Words above columns of numbers, or above columns that never repeat them.
    words = [
        (column, cell)
        for column, cell in enumerate(cells)
        if column and not is_number_or_missing(cell)
    ]
    if len(words) < max(1, (len(cells) - 1) / 2):
        return False
    column, cell = words[-1]
    under = [row[column] for row in below if column < len(row)]
    return cell not in under and (column > 1 or any(as_number(x) is not None for x in under))


def _has_digits(cell: str) -> bool:
    return any(map(str.isdigit, cell))
