"""Read region files: BED, PLINK ranges, MAGMA, gene models, and sets of variants."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from gwas_brrr.checks import listing, require_choice
from gwas_brrr.errors import InputError
from gwas_brrr.io.chromosomes import chromosome_key
from gwas_brrr.io.regions.annotations import SAIGE_LINES, is_old_group, split_marker
from gwas_brrr.io.regions.gene_models import (
    join_transcripts,
    read_features,
    strand_column,
    transcript_region,
)
from gwas_brrr.io.regions.lines import bare_list, word_rows
from gwas_brrr.io.regions.spec import RegionSpec, require_columns, span_region
from gwas_brrr.io.tables.cells import read_rows
from gwas_brrr.io.tables.numbers import as_number
from gwas_brrr.io.text import BED_MAGIC, FilePath, first_bytes

log = logging.getLogger(__name__)

_DESCRIPTIONS = {
    "bed": "UCSC BED (chrom start end [name]; 0-based, end excluded)",
    "plink": "PLINK ranges (chrom start end name; 1-based, inclusive)",
    "magma-loc": "MAGMA gene locations (id chrom start end [strand symbol]; 1-based, inclusive)",
    "gtf": "GTF or GFF3 (gene features; 1-based, inclusive)",
    "magma-annot": "MAGMA annotation (name chrom:start:end variant IDs)",
    "set-list": "a regenie set list (name chrom position variant,IDs)",
    "refflat": "UCSC refFlat or genePred (gene transcript chrom strand start end; 0-based)",
    "saige-group": "SAIGE groups (name var variant IDs)",
}
_SUFFIXES = {
    **dict.fromkeys((".bed", ".narrowpeak", ".broadpeak"), "bed"),
    **{f".bed{n_columns}": "bed" for n_columns in range(3, 13)},
    **dict.fromkeys((".refflat", ".genepred"), "refflat"),
    ".loc": "magma-loc",
    ".gtf": "gtf",
    ".gff": "gtf",
    ".gff3": "gtf",
    ".annot": "magma-annot",
    ".setlist": "set-list",
}
_WRAPPERS = (".gz", ".bgz", ".zst", ".txt", ".tsv")  # as in genes.bed.txt.gz
_BY_LINE = ("gtf", "magma-annot", "set-list", "saige-group")  # Their rows differ in length.
_HEADERS = (
    ("chrom", "chr", "chromosome", "seqnames", "chromosomename", "chromosomescaffoldname"),
    ("start", "chromstart", "startposition", "genestartbp", "begin", "txstart"),
    ("end", "stop", "chromend", "endposition", "geneendbp", "txend"),
    ("name", "genename", "symbol", "hgncsymbol", "gene", "region", "geneid", "id"),
)
_LOCUS = re.compile(r"(.+):(\d+):(\d+)")
_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")
_ZERO_BASED_STARTS = ("chromstart", "txstart")
_SNIFFED_LINES = 200  # a judgement: enough that the later half is all data
_MAX_HEADER_LINES = 6  # a judgement: room for titles, against skipping faulty data


def read_regions(path: FilePath, format: str | None, genotyped: Iterable[str]) -> list[RegionSpec]:
    """Read a region file. The ``genotyped`` chromosomes help to guess a format not given."""
    path = Path(path)
    if first_bytes(path).startswith(BED_MAGIC):
        raise InputError(
            f"{path} is a PLINK genotype .bed file, not a BED file of regions. Give it to --bfile, "
            "and give --regions a list of genes, or use --tile-kb."
        )
    format, order = _choose_format(path, format, genotyped)
    if format == "gtf":
        regions = read_features(path, _DESCRIPTIONS[format])
    else:
        (n_columns, parse), regions = _PARSERS[format], []
        for number, cells in _records(path, format, order):
            where = f"{path}, line {number}, read as {_DESCRIPTIONS[format]}"
            require_columns(cells, n_columns, where)
            regions.append(parse(cells, where))
    if format == "refflat":
        regions = join_transcripts((region.name, region) for region in regions)
    if not regions:
        raise InputError(
            f"{path}, read as {_DESCRIPTIONS[format]}, holds no regions. Check the file, or choose "
            f"another format with --regions-format: {', '.join(_DESCRIPTIONS)}."
        )
    log.info("%s: %s regions, read as %s.", path, f"{len(regions):,}", _DESCRIPTIONS[format])
    return regions


def _choose_format(
    path: Path, given: str | None, genotyped: Iterable[str]
) -> tuple[str, list[int] | None]:
    """Choose the format, and the chromosome, start, end and name columns if a header has them."""
    if given:
        require_choice("--regions-format", given, list(_DESCRIPTIONS))
    suffixes = [suffix for suffix in Path(path.name.lower()).suffixes if suffix not in _WRAPPERS]
    format = given or _SUFFIXES.get("".join(suffixes[-1:]))
    if format in (*_BY_LINE, "refflat"):
        return format, None
    head = [cells for _, cells in islice(read_rows(path), _MAX_HEADER_LINES)]
    if not format and any(map(strand_column, head)):
        return "refflat", None
    order, is_zero_based = _header_order(head)
    has_track = any(re.match(r"track\s+\w+=|browser\s", " ".join(cells)) for cells in head)
    if order:  # Named columns need no guess; they are 1-based unless the file declares BED.
        is_bed = format == "bed" or (not given and (is_zero_based or has_track))
        return "bed" if is_bed else "plink", order
    if format:
        return format, None
    format = _guess_format(path, genotyped)
    if format == "plink" and has_track:
        return "bed", None
    if format == "plink" and head and head[-1][5:6] in (["+"], ["-"]):
        log.warning(
            "%s has the columns of BED, but nothing declares it, so its starts count from 1. If "
            "they count from 0, add --regions-format bed.",
            path,
        )
    return format, None


def _is_comment(first_cell: str) -> bool:
    is_comment = first_cell.startswith("#") and not _SPREADSHEET_ERROR.fullmatch(first_cell)
    return is_comment or first_cell.split(" ")[0] in ("track", "browser")


def _header_order(rows: list[list[str]]) -> tuple[list[int] | None, bool]:
    """Find the columns that a header names, and whether its starts are 0-based, as UCSC's are."""
    for cells in rows:
        names = [re.sub(r"[^a-z]", "", cell.lower()) for cell in cells]
        found = [next((names.index(n) for n in known if n in names), -1) for known in _HEADERS]
        if min(found[:3]) >= 0:
            others = [i for i, name in enumerate(names) if i not in found and name != "strand"]
            order = found if found[3] >= 0 else found[:3] + others[:1]
            return order, names[found[1]] in _ZERO_BASED_STARTS
    return None, False


def _records(path: Path, format: str, order: list[int] | None) -> Iterator[tuple[int, list[str]]]:
    if format in _BY_LINE:
        for count, (number, cells) in enumerate(word_rows(path)):
            is_note = format == "saige-group" and cells[1:2] in (["anno"], ["weight"])
            if format == "set-list" and not count and "".join(cells[1:2]).lower() in _HEADERS[0]:
                log.info("%s: skipped line %d, as a header.", path, number)
                continue
            if not _is_comment(cells[0]) and not is_note:
                yield number, cells
        return
    rows = ((number, cells) for number, cells in read_rows(path) if not _is_comment(cells[0]))
    if order:
        rows = ((number, [cells[i] if cells[i:] else "" for i in order]) for number, cells in rows)
    span = {"magma-loc": slice(2, 4), "refflat": slice(4, 6)}.get(format, slice(1, 3))
    skipped: list[int] = []
    for number, cells in islice(rows, _MAX_HEADER_LINES + 1):
        # A title or a header has no digit where the positions go.
        if len(cells) > 2 and any(cell[:1].isdigit() for cell in cells[span]):
            if skipped:
                log.info("%s: skipped line %s, as a header.", path, listing(skipped))
            yield from chain([(number, cells)], rows)
            return
        skipped.append(number)


def _guess_format(path: Path, genotyped: Iterable[str]) -> str:
    """Guess the format from the content. BED is never guessed: it looks like PLINK's ranges."""
    lines = [cells for _, cells in islice(word_rows(path), _SNIFFED_LINES)]
    rows = [cells for cells in lines if len(cells) > 1 and not _is_comment(cells[0])]
    rows = rows[len(rows) // 2 :]  # Past any title and header.
    known = {*map(chromosome_key, genotyped), *map(str, range(1, 27)), "X", "Y", "MT"}

    def all_rows(test: Callable[[list[str]], object]) -> bool:
        return bool(rows) and all(test(cells) for cells in rows)

    def is_span(cells: list[str]) -> bool:
        numbers = [number for cell in cells if (number := as_number(cell)) is not None]
        return len(numbers) == 2 and numbers[0] <= numbers[1]

    def names_chromosomes(column: int) -> bool:
        return any(chromosome_key(cells[column]) in known for cells in rows)

    if all_rows(lambda cells: cells[1] in SAIGE_LINES) or all_rows(is_old_group):
        return "saige-group"
    if all_rows(lambda cells: _LOCUS.fullmatch(cells[1])):
        return "magma-annot"
    if all_rows(
        lambda cells: len(cells) > 8 and is_span(cells[3:5]) and as_number(cells[2]) is None
    ):
        return "gtf"
    if all_rows(lambda cells: is_span(cells[2:4]) and cells[4:5] in (["+"], ["-"])):
        return "magma-loc"
    if all_rows(lambda cells: len(cells) == 4 and is_span(cells[2:4])) and names_chromosomes(1):
        return "magma-loc"
    if names_chromosomes(0):
        return "plink"
    if all_rows(lambda cells: len(cells) > 4 and is_old_group(cells[2:])):
        return "set-list"
    if all_rows(lambda cells: len(cells) == 4):
        if any("," in cells[3] for cells in rows):
            return "set-list"
        if names_chromosomes(1) and len({cells[0] for cells in rows}) == len(rows):
            return "set-list"
    return "plink"


def _range(cells: list[str], where: str, is_bed: bool = False) -> RegionSpec:
    return span_region("".join(cells[3:4]), cells[0], cells[1], cells[2], where, is_bed)


def _magma_location(cells: list[str], where: str) -> RegionSpec:
    return _range([*cells[1:4], cells[5] if cells[5:] and cells[5] else cells[0]], where)


def _magma_annotation(cells: list[str], where: str) -> RegionSpec:
    place = _LOCUS.fullmatch(cells[1])
    if not place:
        raise InputError(f"{where}: {cells[1][:40]!r} is not chrom:start:end. Repair the line.")
    span = span_region(cells[0], place[1], place[2], place[3], where)
    return replace(span, variant_ids=tuple(cells[2:]))


def _variant_set(cells: list[str], where: str) -> RegionSpec:
    ids = tuple(filter(None, map(str.strip, bare_list(",".join(cells[3:])).split(","))))
    return replace(span_region(cells[0], cells[1], cells[2], cells[2], where), variant_ids=ids)


def _saige_group(cells: list[str], where: str) -> RegionSpec:
    """Parse a SAIGE group. Before SAIGE-GENE+, a line held the name and the variants alone."""
    names = cells[2:] if cells[1] == "var" else [split_marker(cell)[0] for cell in cells[1:]]
    return RegionSpec(cells[0], "", 0, 0, tuple(names))


_PARSERS: dict[str, tuple[int, Callable[[list[str], str], RegionSpec]]] = {
    "bed": (3, lambda cells, where: _range(cells, where, is_bed=True)),
    "plink": (3, _range),
    "magma-loc": (4, _magma_location),
    "refflat": (6, transcript_region),
    "saige-group": (2, _saige_group),
    "magma-annot": (2, _magma_annotation),
    "set-list": (4, _variant_set),
}
