"""Region files: BED, PLINK ranges, MAGMA, GTF and GFF3, and regenie set lists."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from urllib.parse import unquote

from gwas_brrr import defaults
from gwas_brrr.checks import listing, require_choice
from gwas_brrr.errors import InputError
from gwas_brrr.io.cells import read_rows, restore
from gwas_brrr.io.chromosomes import chromosome_key
from gwas_brrr.io.number_cells import as_number
from gwas_brrr.io.plink_text import parse_position
from gwas_brrr.io.text import BED_MAGIC, FilePath, first_bytes, numbered_lines

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RegionSpec:
    """A span, 1-based and inclusive; or, with ``variant_ids``, a set of named variants."""

    name: str
    chrom: str
    start: int
    end: int
    variant_ids: tuple[str, ...] | None = None


_DESCRIPTIONS = {
    "bed": "UCSC BED (chrom start end [name]; 0-based, end excluded)",
    "plink": "PLINK ranges (chrom start end name; 1-based, inclusive)",
    "magma-loc": "MAGMA gene locations (id chrom start end [strand symbol]; 1-based, inclusive)",
    "gtf": "GTF or GFF3 (gene features; 1-based, inclusive)",
    "magma-annot": "MAGMA annotation (name chrom:start:end variant IDs)",
    "set-list": "a regenie set list (name chrom position variant,IDs)",
}
_SUFFIXES = {
    ".bed": "bed",
    ".loc": "magma-loc",
    ".gtf": "gtf",
    ".gff": "gtf",
    ".gff3": "gtf",
    ".annot": "magma-annot",
    ".setlist": "set-list",
}
_BY_LINE = ("gtf", "magma-annot", "set-list")  # Their rows differ in length.
_HEADERS = (
    ("chrom", "chr", "chromosome", "seqnames", "chromosomename", "chromosomescaffoldname"),
    ("start", "chromstart", "startposition", "genestartbp", "begin"),
    ("end", "stop", "chromend", "endposition", "geneendbp"),
    ("name", "genename", "symbol", "hgncsymbol", "gene", "region", "geneid", "id"),
)
_PLACE = re.compile(r"(.+):(\d+):(\d+)")
_NAME_ATTRIBUTES = [
    re.compile(rf'(?:^|;)\s*{key}[ =]"?([^";]+)') for key in ("gene_name", "Name", "gene_id", "ID")
]


def read_regions(path: FilePath, format: str | None, genotyped: Iterable[str]) -> list[RegionSpec]:
    """The ``genotyped`` chromosome labels help to tell the format, if it is not given."""
    path = Path(path)
    if first_bytes(path).startswith(BED_MAGIC):
        raise InputError(
            f"{path} is a PLINK genotype .bed file, not a BED file of regions. Give it to --bfile, "
            "and give --regions a list of genes, or use --tile-kb."
        )
    format = format or _SUFFIXES.get(Path(path.name.lower().removesuffix(".gz")).suffix)
    order = None if format in _BY_LINE else _header_order(path)
    # Named columns need no guess; they are 1-based unless the file is BED.
    format = ("bed" if format == "bed" else "plink") if order else format
    format = format or _guess_format(path, genotyped)
    require_choice("--regions-format", format, defaults.REGION_FORMATS)
    regions = []
    for number, cells in _records(path, format, order):
        where = f"{path}, line {number}, read as {_DESCRIPTIONS[format]}"
        n_columns, parse = _PARSERS[format]
        if len(cells) < n_columns or not all(cells[:n_columns]):
            raise InputError(
                f"{where}, has too few columns: {listing(cells)}. Repair the line, or choose "
                "another format with --regions-format."
            )
        region = parse(cells, where)
        # BED allows an empty interval, whose end is its start less one.
        if region.start < 0 or region.end < region.start - (format == "bed"):
            raise InputError(f"{where}: the start is negative or past the end. Correct them.")
        regions.append(region)
    if not regions:
        raise InputError(
            f"{path}, read as {_DESCRIPTIONS[format]}, holds no regions. Check the file, or choose "
            "another format with --regions-format."
        )
    log.info("%s: %s regions, read as %s.", path, f"{len(regions):,}", _DESCRIPTIONS[format])
    return regions


def _is_remark(first_cell: str) -> bool:
    return first_cell.startswith("#") or first_cell.split(" ")[0] in ("track", "browser")


def _header_order(path: Path) -> list[int] | None:
    """The columns of chromosome, start, end and name, if a header names the first three."""
    for _, cells in islice(read_rows(path), 5):
        names = [re.sub(r"[^a-z]", "", cell.lower()) for cell in cells]
        found = [
            next((names.index(n) for n in spellings if n in names), -1) for spellings in _HEADERS
        ]
        if min(found[:3]) >= 0:
            others = [i for i, name in enumerate(names) if i not in found and name != "strand"]
            return found if found[3] >= 0 else found[:3] + others[:1]
    return None


def _records(path: Path, format: str, order: list[int] | None) -> Iterator[tuple[int, list[str]]]:
    if format in _BY_LINE:
        for number, line in numbered_lines(path):
            if line.startswith("##FASTA"):
                return
            cells = line.split("\t") if format == "gtf" else line.split()
            if not _is_remark(cells[0]) and (format != "gtf" or cells[2:3] in (["gene"], [])):
                yield number, cells
        return
    rows = ((number, cells) for number, cells in read_rows(path) if not _is_remark(cells[0]))
    if order:
        rows = ((number, [cells[i] if cells[i:] else "" for i in order]) for number, cells in rows)
    span = slice(2, 4) if format == "magma-loc" else slice(1, 3)
    for n_skipped, (number, cells) in enumerate(rows):
        # A title or a header has no digit where the positions go.
        if n_skipped > 5 or (len(cells) > 2 and any(cell[:1].isdigit() for cell in cells[span])):
            yield from chain([(number, cells)], rows)
            return
        log.info("%s: line %d holds no positions; skipped as a header.", path, number)


def _guess_format(path: Path, genotyped: Iterable[str]) -> str:
    """For a file whose extension does not tell. BED is never guessed: it looks like PLINK's."""
    lines = [line.split() for _, line in islice(numbered_lines(path), 200)]
    rows = [cells for cells in lines if len(cells) > 1 and not _is_remark(cells[0])]
    rows = rows[len(rows) // 2 :]  # Past any title and header.
    known = {*map(chromosome_key, genotyped), *map(str, range(1, 27)), "X", "Y", "MT"}

    def holds(test: Callable[[list[str]], object]) -> bool:
        return bool(rows) and all(test(cells) for cells in rows)

    def rises(cells: list[str]) -> bool:
        numbers = [number for cell in cells if (number := as_number(cell)) is not None]
        return len(numbers) == 2 and numbers[0] <= numbers[1]

    def names_chromosomes(column: int) -> bool:
        return any(chromosome_key(cells[column]) in known for cells in rows)

    if holds(lambda cells: _PLACE.fullmatch(cells[1])):
        return "magma-annot"
    if holds(lambda cells: len(cells) > 8 and rises(cells[3:5]) and as_number(cells[2]) is None):
        return "gtf"
    if holds(lambda cells: rises(cells[2:4]) and cells[4:5] in (["+"], ["-"])):
        return "magma-loc"
    if holds(lambda cells: len(cells) == 4 and rises(cells[2:4])) and names_chromosomes(1):
        return "magma-loc"
    if holds(lambda cells: len(cells) == 4) and not names_chromosomes(0):
        if any("," in cells[3] for cells in rows):
            return "set-list"
        if names_chromosomes(1) and len({cells[0] for cells in rows}) == len(rows):
            return "set-list"
    return "plink"


def _range(cells: list[str], where: str, shift: int = 0) -> RegionSpec:
    start, end = parse_position(cells[1], where) + shift, parse_position(cells[2], where)
    name = cells[3] if cells[3:] and cells[3] not in ("", ".") else f"{cells[0]}:{start}-{end}"
    return RegionSpec(restore(name), restore(cells[0]), start, end)


def _magma_location(cells: list[str], where: str) -> RegionSpec:
    return _range([*cells[1:4], cells[5] if cells[5:] and cells[5] else cells[0]], where)


def _gene_feature(cells: list[str], where: str) -> RegionSpec:
    found = (pattern.search(cells[8]) for pattern in _NAME_ATTRIBUTES)
    name = next((unquote(match[1].strip()) for match in found if match), "")
    return _range([cells[0], cells[3], cells[4], name], where)


def _magma_annotation(cells: list[str], where: str) -> RegionSpec:
    place = _PLACE.fullmatch(cells[1])
    if not place:
        raise InputError(f"{where}: {cells[1][:40]!r} is not chrom:start:end. Repair the line.")
    start, end = parse_position(place[2], where), parse_position(place[3], where)
    return RegionSpec(cells[0], place[1], start, end, tuple(cells[2:]))


def _variant_set(cells: list[str], where: str) -> RegionSpec:
    position = parse_position(cells[2], where)
    ids = tuple(name for cell in cells[3:] for name in cell.split(",") if name)
    return RegionSpec(cells[0], cells[1], position, position, ids)


_PARSERS: dict[str, tuple[int, Callable[[list[str], str], RegionSpec]]] = {
    "bed": (3, lambda cells, where: _range(cells, where, shift=1)),
    "plink": (3, _range),
    "magma-loc": (4, _magma_location),
    "gtf": (9, _gene_feature),
    "magma-annot": (2, _magma_annotation),
    "set-list": (4, _variant_set),
}
