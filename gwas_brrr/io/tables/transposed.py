"""Read tables with a column per sample, such as expression BED files and metabolomics exports."""

import logging
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.cells import unescape_formula
from gwas_brrr.io.tables.layout import Layout, plain_name
from gwas_brrr.io.tables.numbers import ColumnParser, as_number, check_decimal_marks
from gwas_brrr.io.tables.samples import Column, SampleTable, TableFile

log = logging.getLogger(__name__)

_BED_NAME_COLUMN = 3  # after chrom, start and end
_CHECKED_EVERY = 1000  # rows; a judgement
_SUMMARIES = ("total", "totals", "sum", "mean", "average")


@dataclass(frozen=True)
class TransposedLayout:
    header: Layout
    samples: list[int]  # the columns to read, whose names are sample IDs


def is_bed_header(names: list[str]) -> bool:
    return [plain_name(name).removeprefix("chrom") for name in names[1:3]] == ["start", "end"]


def read_transposed(
    file: TableFile,
    layout: TransposedLayout,
    role: str,
    missing_codes: Sequence[str],
    categories: Collection[str],
    check_count: Callable[[int, str], None] | None = None,
) -> SampleTable:
    header, samples = layout.header, layout.samples
    name_column = _name_column(file, layout)
    parsers: dict[str, ColumnParser] = {}
    lines: dict[str, int] = {}
    for number, cells in file.whole_rows(header):
        name = f"{role.upper()}{len(lines) + 1}" if name_column is None else cells[name_column]
        name = unescape_formula(name)
        if not name or name in lines:
            raise InputError(
                f"{file.path}, line {number}, has "
                f"{f'the name {name[:60]!r}, as line {lines[name]} does' if name else 'no name'}. "
                "Give each row a name of its own."
            )
        lines[name], parsers[name] = number, ColumnParser(missing_codes, name in categories)
        if check_count and len(lines) % _CHECKED_EVERY == 0:
            check_count(len(lines), str(file.path))
        parsers[name].add([cells[column] for column in samples])
    check_decimal_marks(
        file.path, {lines[name]: parser for name, parser in parsers.items()}, lambda line, _: line
    )
    log.info(
        "%s has a column for each sample, so its %s rows are read as variables%s. Ignoring %s "
        "column(s) that name no genotyped sample.",
        file.path,
        f"{len(parsers):,}",
        "" if name_column is None else f", named by column {name_column + 1}",
        f"{len(header.names) - len(samples) - (name_column is not None):,}",
    )
    if parsers and plain_name(last := list(parsers)[-1]) in _SUMMARIES:
        log.warning(
            "%s: its last row, %s, is used like the rest. If it sums them up, delete it.",
            file.path,
            last,
        )
    return SampleTable(
        str(file.path),
        None,
        [header.names[column] for column in samples],
        {name: Column(parser.values(), parser.texts) for name, parser in parsers.items()},
        [column + 1 for column in samples],
        is_transposed=True,
    )


def _name_column(file: TableFile, layout: TransposedLayout) -> int | None:
    """Find the column of row names: the first unique one before the samples, words preferred."""
    header, n_leading = layout.header, layout.samples[0]
    if is_bed_header(header.names) and n_leading > _BED_NAME_COLUMN:
        return _BED_NAME_COLUMN
    rows = [cells for cells in file.head[header.first_row :] if len(cells) > n_leading]

    def faults(column: int) -> tuple[bool, bool]:
        cells = {cells[column] for cells in rows} - {""}
        return len(cells) < len(rows), all(as_number(cell) is not None for cell in cells)

    return min(range(n_leading), key=faults, default=None)
