"""Find the sample ID column of a table, and whether its samples are rows or columns.

Where IDs are numbers, plots, dams and row numbers match the genotypes too. The number of matches
therefore only rules readings out. Among those left, the header decides or the table is refused.
"""

import logging
import re
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from gwas_brrr.checks import listing
from gwas_brrr.cohort.sample_ids import are_families
from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.layout import (
    Layout,
    column_kind,
    find_column,
    id_names,
    plain_name,
    possible_headers,
    possible_layouts,
)
from gwas_brrr.io.tables.numbers import as_number, is_number_or_missing
from gwas_brrr.io.tables.samples import PLINK_LABELS, TableFile
from gwas_brrr.io.tables.transposed import TransposedLayout, is_bed_header

log = logging.getLogger(__name__)

_CHANCE = 0.25  # A judgement: a column with under this share of another's matches is chance.
_DISTINCT = 0.9  # A judgement: the share of IDs that must be distinct, allowing a few repeats.
_MIN_SAMPLES_ACROSS = 5  # A judgement: fewer IDs in a header could be traits' names.
_FAM_LABELS = 5  # FID, IID, the parents and sex
_DELIMITER = re.compile(r"[\t;,|]| +")
_NON_ID_KINDS = ("family", "row", "father", "mother", "plot")


@dataclass(frozen=True)
class _Candidate:
    """A column that might hold the IIDs."""

    column: int
    name: str
    kind: str | None  # what its name suggests
    cells: list[str]
    matches: list[str]  # the cells that are genotyped IIDs

    @cached_property
    def n_matched(self) -> int:
        return len(set(self.matches))

    @property
    def is_distinct(self) -> bool:
        return self.n_matched > _DISTINCT * len(self.matches)

    def __str__(self) -> str:
        return f"column {self.column + 1}" + (f" ({self.name})" if self.name else "")


def choose_layout(
    file: TableFile, genotyped: pd.DataFrame, wanted: list[str]
) -> Layout | TransposedLayout:
    """Choose the header and ID columns. ``wanted`` holds the names given to ``--id-name``."""
    iids = set(genotyped["iid"].tolist())
    headers = possible_headers(file.head)
    for header in reversed(headers) if wanted else ():
        column = find_column(header.names, wanted)
        if column is not None and not _has_sample(file.head[: header.n_titles], header, iids):
            return _named_id_layout(file, header, column, genotyped)
    layout = next(one for one in possible_layouts(file.head) if _keeps_samples(file, one, iids))
    candidates = _candidates(file, layout, iids)
    across = _transposed_layout(headers, iids)
    if across and _is_transposed(file, candidates, across):
        return across
    _require_whole_header(file, layout, iids)
    if layout.iid is not None:
        require_one_id_name(str(file.path), layout.names)
        return layout
    return _guessed_id_layout(file, layout, candidates, genotyped)


def fewest_variables(file: TableFile, genotyped: pd.DataFrame) -> int:
    """Count the columns that surely are variables, from the first rows; 0 if there is doubt."""
    iids = set(genotyped["iid"].tolist())
    if not file.top or _transposed_layout(possible_headers(file.top), iids):
        return 0
    layout = possible_layouts(file.top)[0]
    if layout.iid is None:  # It may be transposed, or start as a .fam file does.
        is_plain = any(iids.intersection(cells[:2]) for cells in file.top[layout.first_row :])
        names = layout.names[_FAM_LABELS:] if is_plain else []
    else:
        names = [name for i, name in enumerate(layout.names) if i not in (layout.fid, layout.iid)]
    if layout.types or not layout.has_header:
        return 0 if layout.types else len(names)
    return sum(name not in PLINK_LABELS and column_kind(name) is None for name in names)


def _require_whole_header(file: TableFile, layout: Layout, iids: set[str]) -> None:
    """Refuse a header that has lost a name, which would pass for one above R's row names."""
    names = layout.names
    if not layout.has_header or len(file.head[layout.n_titles]) >= len(names):
        return
    named = layout.iid or (1 if column_kind(names[1]) == "individual" else 0)
    if named:
        before, under = file.columns(layout, [named - 1, named])
        is_shifted = len(iids.intersection(before)) > len(iids.intersection(under))
        if is_shifted and not _could_be_ids(under):
            raise InputError(
                f"{file.path} has {len(names) - 1} names above {len(names)} columns, and they are "
                "not R's, which leave out the first. Add the missing name, or part two that have "
                "run together."
            )


def require_one_id_name(source: str, names: list[str]) -> None:
    rivals = id_names(names)
    if len(set(rivals)) > 1 and "iid" not in map(plain_name, rivals):
        raise InputError(
            f"{source} has several columns that could hold the sample IDs: {listing(rivals)}. "
            "Choose one with --id-name."
        )


def _keeps_samples(file: TableFile, layout: Layout, iids: set[str]) -> bool:
    """Whether no row that the layout skips as title or header starts with a genotyped sample."""
    titles = file.head[: layout.n_titles]
    if layout.iid is not None:
        return not _has_sample(titles, layout, iids)
    is_lone_id = any(cells[0] in iids for cells in titles if len(cells) == 1)
    skipped = file.head[: layout.n_titles + layout.has_header]
    # A stray quote makes one cell of a whole row.
    skipped += [_DELIMITER.split(cells[0]) for cells in titles if len(cells) == 1]
    return not is_lone_id and not _has_sample(skipped, layout, iids)


def _has_sample(rows: list[list[str]], layout: Layout, iids: set[str]) -> bool:
    return any(iids.intersection(cells[:2]) for cells in rows if len(cells) == len(layout.names))


def _named_id_layout(
    file: TableFile, layout: Layout, column: int, genotyped: pd.DataFrame
) -> Layout:
    fid = None if layout.fid == column else layout.fid
    if fid is None and column == 1:
        first, second = file.columns(layout, [0, 1])
        is_family = column_kind(layout.names[0]) == "family"
        fid = 0 if is_family or _are_pairs(first, second, genotyped) else None
    others = [i for i, name in enumerate(layout.names) if id_names([name])]
    log.info("%s: reading sample IDs from %s (--id-name).", file.path, layout.names[column])
    return replace(layout, fid=fid, iid=column, unused=tuple(others))


def _candidates(file: TableFile, layout: Layout, iids: set[str]) -> list[_Candidate]:
    kinds = [column_kind(name) if layout.has_header else None for name in layout.names]
    columns = [i for i, kind in enumerate(kinds) if i < 2 or kind == "individual"]
    if layout.iid is not None:
        columns = [layout.iid]
    cells = file.columns(layout, columns)
    n_best = max(len(iids.intersection(one)) for one in cells)
    if layout.iid is None and n_best < len(cells[0]) / 2:  # The genotyped may come further down.
        cells = file.columns(layout, columns, to_the_end=True)
    return [
        _Candidate(i, layout.names[i], kinds[i], one, [cell for cell in one if cell in iids])
        for i, one in zip(columns, cells, strict=True)
    ]


def _transposed_layout(headers: list[Layout], iids: set[str]) -> TransposedLayout | None:
    """Return a transposed layout for the first header whose names are genotyped samples."""
    for number, header in enumerate(headers):
        names = header.names
        columns = [column for column, name in enumerate(names) if name in iids]
        found = {names[column] for column in columns}
        is_many = len(found) >= max(_MIN_SAMPLES_ACROSS, _DISTINCT * len(columns))
        if plain_name(names[0]) == "fid":
            continue
        is_numeric = all(as_number(name) is not None for name in found)
        # A row of counts matches numbered samples too, so those need to look like a header.
        is_labelled = as_number(names[0]) is None if number == 0 else bool(id_names(names[:1]))
        is_filled = len(found) >= min(len(names), len(iids)) / 2
        if is_many and (not is_numeric or (is_labelled and is_filled)):
            return TransposedLayout(header, columns)
    return None


def _is_transposed(file: TableFile, candidates: list[_Candidate], across: TransposedLayout) -> bool:
    # Below a header of samples, only the columns before theirs hold anything but values.
    leading = [one for one in candidates if one.column < max(across.samples[0], 1)]
    down = max(leading or candidates, key=lambda one: one.n_matched)
    n_down, n_across = down.n_matched, len(across.samples)
    if n_down < _CHANCE * n_across or is_bed_header(across.header.names):
        return True
    if n_across < _CHANCE * n_down:
        return False
    both = f"{file.path} has genotyped IDs both along its header and down {down}."
    if column_kind(across.header.names[down.column]) != "individual":
        raise InputError(
            f"{both} If each row is a sample, name that column with --id-name; if each column is, "
            "give the rows names that are no sample's."
        )
    log.warning("%s Each row is read as a sample; --id-name confirms that.", both)
    return False


def _require_some_ids(
    file: TableFile, layout: Layout, candidates: list[_Candidate], n_genotyped: int
) -> None:
    def could_be_ids(one: _Candidate) -> bool:
        return one.is_distinct if one.n_matched > 1 else _could_be_ids(one.cells)

    cells = (cell for row in file.head[layout.first_row :] for cell in row)
    if (
        len(candidates[0].cells) == n_genotyped
        and not any(map(could_be_ids, candidates))
        and all(map(is_number_or_missing, cells))
    ):
        raise InputError(
            f"{file.path} has no sample IDs: it holds numbers alone, in one row for each of the "
            f"{n_genotyped:,} genotyped samples, as GEMMA wants. Add an IID column, such as column "
            "2 of the .fam file, and a header. A column of ones is not needed."
        )


def _could_be_ids(cells: list[str]) -> bool:
    return not _has_fractions(cells) and len(set(cells)) > _DISTINCT * len(cells)


def _has_fractions(cells: list[str]) -> bool:
    return any((as_number(cell) or 0) % 1 for cell in cells)


def _guessed_id_layout(
    file: TableFile, layout: Layout, candidates: list[_Candidate], genotyped: pd.DataFrame
) -> Layout:
    first = candidates[0]
    if candidates[1:] and _are_pairs(first.cells, candidates[1].cells, genotyped):
        chosen, is_family = candidates[1], True
    else:
        _require_some_ids(file, layout, candidates, len(genotyped))
        chosen = _choose_column(file, layout, candidates)
        is_family = first.kind == "family" or not layout.has_header
    fid = 0 if chosen.column == 1 and is_family else None
    also = "" if fid is None else ", and column 1 as FID"
    log.info("%s names no ID column; reading %s as IID%s.", file.path, chosen, also)
    is_label = first.kind in ("family", "row") or (
        chosen.column == 1 and not _has_fractions(first.cells)
    )
    return replace(layout, fid=fid, iid=chosen.column, unused=(0,) if is_label else ())


def _are_pairs(first: list[str], second: list[str], genotyped: pd.DataFrame) -> bool:
    """Whether two columns are, beyond doubt, FID and IID."""
    fids, iids = genotyped["fid"].tolist(), genotyped["iid"].tolist()
    known, pairs = set(iids), set(zip(first, second, strict=True))
    matched = pairs.intersection(zip(fids, iids, strict=True))
    differing = [one for one, other in pairs if one != other]
    if 2 * len(differing) < len(pairs) and not known.intersection(differing):
        return True  # Copies, save for a few families.
    if not matched:
        return False
    if are_families(fids, iids):
        return 2 * len(matched) >= max(len(known.intersection(one)) for one in (first, second))
    return matched == {pair for pair in pairs if pair[1] in known} and (
        len(matched) >= _CHANCE * len(known.intersection(first))
    )


def _choose_column(file: TableFile, layout: Layout, candidates: list[_Candidate]) -> _Candidate:
    rivals, first = _plausible(candidates), candidates[0]
    if not rivals:  # Nobody matches, and the matcher will show these IDs.
        second = candidates[1:2] if first.kind == "family" or not layout.has_header else []
        return next((one for one in second if _could_be_ids(one.cells)), first)
    chosen = rivals[0] if len(rivals) == 1 else _by_header(file, layout, rivals)
    others = [one for one in rivals if one is not chosen and one.kind not in ("family", "row")]
    cure = "--id-name chooses the column" if layout.has_header else "A header would settle it"
    if others:
        log.warning(
            "%s: %s is taken as the sample ID, but %s matches the genotypes too. %s.",
            *(file.path, chosen, others[0], cure),
        )
    elif _is_doubtful(chosen, candidates):
        log.warning(
            "%s: %s is taken as the sample ID only because it matches the genotypes; check that "
            "it names the individuals. %s.",
            *(file.path, chosen, cure),
        )
    return chosen


def _plausible(candidates: list[_Candidate]) -> list[_Candidate]:
    n_best = max(one.n_matched for one in candidates)
    n_least = 2 if n_best > 1 else 1
    rivals: list[_Candidate] = []
    for one in candidates:
        is_many = one.n_matched >= max(_CHANCE * n_best, n_least)
        is_named = one.kind == "individual"
        if one.is_distinct:
            is_plausible = is_many or is_named
        else:  # Repeats are replicates in the first or a named column; elsewhere, values.
            is_plausible = is_many and (is_named or one.column == 0)
        if is_plausible and all(one.cells != other.cells for other in rivals):
            rivals.append(one)
    return rivals or [one for one in candidates if one.n_matched == n_best > 0][:1]


def _by_header(file: TableFile, layout: Layout, rivals: list[_Candidate]) -> _Candidate:
    if not layout.has_header and not rivals[0].is_distinct:
        return rivals[1]  # PLINK's FID and IID, since families repeat and samples do not.
    named = [one for one in rivals if one.kind == "individual"]
    # An unnamed column holds R's row names, which may be IDs as well as row numbers.
    left = [one for one in rivals if one.kind not in _NON_ID_KINDS or not one.name]
    if len(named or left) == 1:
        return (named or left)[0]
    cure = "Choose with --id-name, or name the right column IID"
    raise InputError(
        f"{file.path}: both {rivals[0]} and {rivals[1]} match the genotypes' IDs, and they name "
        f"different samples. {cure if layout.has_header else 'Add a header that calls one IID'}."
    )


def _is_doubtful(chosen: _Candidate, candidates: list[_Candidate]) -> bool:
    if chosen.kind in _NON_ID_KINDS and chosen.name:
        return chosen.column > 0 or any(one.kind == "individual" for one in candidates)
    is_numbered = all(map(str.isdecimal, chosen.matches))
    follows_a_label = candidates[0].kind in ("family", "row") or not chosen.name
    return chosen.column > 0 and chosen.kind is None and is_numbered and not follows_a_label
