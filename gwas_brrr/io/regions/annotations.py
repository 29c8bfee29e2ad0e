"""Read variant annotations, mask definitions, SAIGE group files and variant weights."""

import logging
import math
import re
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.regions.lines import bare_list, word_rows
from gwas_brrr.io.regions.vep import Consequence, is_vep_header, read_consequences
from gwas_brrr.io.tables.cells import (
    SPACES,
    Row,
    is_workbook,
    read_rows,
    split_lines,
    table_lines,
    unescape_formula,
)
from gwas_brrr.io.tables.layout import find_column
from gwas_brrr.io.tables.numbers import as_number, is_missing_code, is_number_or_missing
from gwas_brrr.io.text import FilePath, numbered_lines

log = logging.getLogger(__name__)

UNANNOTATED = "NULL"  # regenie's name for it
SAIGE_LINES = ("var", "anno", "weight")
_ID_HEADERS = [
    "id", "snp", "rsid", "variant", "variant_id", "markerid", "markername", "marker", "snpid",
    "snp_id", "varid", "name",
]  # fmt: skip
_PLACE_HEADERS = (["chr", "chrom", "chromosome"], ["pos", "bp", "position"], ["ref"], ["alt"])
_OLD_MARKER = re.compile(r"([^:\s]+:\d+[_:][A-Za-z*]+[/:][^;\s]+|rs\d+)(;[^;\s]+)?")
_GENE_JOINS = re.compile(r"[&,;|] *")
_SNIFFED_LINES = 20  # a judgement: enough to pass titles and comments


@dataclass
class Annotations:
    """The variants of each gene with their categories and weights, in parallel lists."""

    variants: list[str] = field(default_factory=list)
    genes: list[str] = field(default_factory=list)
    categories: list[str] | None = None
    weights: list[float] | None = None  # NaN for a gene that has none
    alleles: list[str] | None = None  # VEP's, whose table has a row for each transcript
    other_genes: dict[str, str] = field(default_factory=dict)  # not asked for; each one's variant
    locations: list[str] = field(default_factory=list)  # VEP's


def is_old_group(words: list[str]) -> bool:
    """Whether a line is a gene and then its markers, as for EPACTS and SAIGE before 1.0."""
    return len(words) > 1 and all(map(_OLD_MARKER.fullmatch, words[1:]))


def split_marker(word: str) -> tuple[str, str]:
    """Split the weight, if any, from an old group file's ``marker;weight``."""
    marker, _, weight = word.rpartition(";")
    return (marker, weight) if marker and as_number(weight) is not None else (word, "")


def is_group_file(path: FilePath) -> bool:
    """Whether a file starts as SAIGE's group files do; of the older kind, if it has weights."""
    return any(
        words[1:2] == ["var"] or (is_old_group(words) and split_marker(words[1])[1])
        for _, words in islice(word_rows(path), _SNIFFED_LINES)
    )


def read_annotations(path: FilePath, genes: Container[str]) -> Annotations:
    """Read these genes' entries from regenie's annotation file, SAIGE's groups or VEP's table."""
    path = Path(path)
    if is_group_file(path):
        return _read_groups(path, genes)
    rows = _table_rows(path)
    head = list(islice(rows, _SNIFFED_LINES))
    for n_read, (_, cells) in enumerate(head, 1):
        if is_vep_header(cells):
            return _read_vep(path, cells, chain(head[n_read:], rows), genes)
    return _read_regenie(path, chain(head, rows), genes)


def _table_rows(path: Path) -> Iterator[Row]:
    """Yield rows but for ## lines. What joins categories must not pass for the delimiter."""
    if is_workbook(path):
        return read_rows(path)
    lines = (line for line in numbered_lines(path) if not line[1].startswith("##"))
    head = list(islice(lines, _SNIFFED_LINES))
    if any("\t" in text and is_vep_header(text.split("\t")) for _, text in head):
        return split_lines(path, chain(head, lines), "\t")
    data = [text for _, text in head if not text.startswith("#")][-3:]
    for delimiter, rest in ((SPACES, r" +[^\s,;|]+ +[^\t]+"), (",", r",[^\s,;|]+,[^\t]+")):
        if data and all(re.fullmatch(r"[^\s,;|]+" + rest, text) for text in data):
            return split_lines(path, chain(head, lines), delimiter)
    return (row for row in read_rows(path) if not row[1][0].startswith("##"))


def _read_vep(
    path: Path, header: list[str], rows: Iterator[Row], genes: Container[str]
) -> Annotations:
    entries, others = dict[Consequence, None](), dict[str, str]()
    for entry in read_consequences(path, header, rows, genes):
        if entry.gene in genes:
            entries[entry] = None  # Most transcripts repeat another's terms.
        elif entry.gene != "-":
            others.setdefault(entry.gene, entry.variant)
    log.info("%s: read as VEP's table. A variant takes the terms of all transcripts.", path)
    variants, names, alleles, terms, places = ([entry[n] for entry in entries] for n in range(5))
    return Annotations(variants, names, terms, None, alleles, others, places)


def _read_regenie(path: Path, rows: Iterator[Row], genes: Container[str]) -> Annotations:
    found, width = Annotations(), 0
    third, fourth = list[str](), list[str]()
    shared: dict[str, str] = {}  # so that millions of entries share a few strings
    for number, cells in _by_gene(rows, genes):
        if cells[0].startswith("#"):
            continue
        if len(cells) > 2 and unescape_formula(cells[1]) not in genes:
            found.other_genes.setdefault(cells[1], cells[0])
            continue
        while len(cells) > max(width, 3) and not cells[-1]:
            cells.pop()
        width = width or len(cells)
        if len(cells) != width or width < 3 or not all(cells[:3]):
            raise InputError(
                f"{path}, line {number}, holds {listing(cells, 5)}. Each line needs a variant, its "
                "gene and its category, as regenie's --anno-file has them."
            )
        found.variants.append(unescape_formula(cells[0]))
        found.genes.append(unescape_formula(cells[1]))
        third.append(shared.setdefault(cells[2], cells[2]))
        fourth += [shared.setdefault(cell, cell) for cell in cells[3:4]]
    # regenie allows a domain before the category, and weights after it.
    has_domain = not all(map(is_number_or_missing, set(fourth)))
    if has_domain:
        log.info(
            "%s: column 4 is read as the category, and 3 as a domain, which is not used.", path
        )
    if width > 3 + has_domain:
        log.info("%s: the columns after the category are not used; see --weights.", path)
    found.categories = [name or UNANNOTATED for name in fourth] if has_domain else third
    return found


def _by_gene(rows: Iterator[Row], genes: Container[str]) -> Iterator[Row]:
    """Repeat a row for each of its genes, if it joins several as ANNOVAR does: ``A;B``."""
    for number, cells in rows:
        if len(cells) < 3 or cells[1] in genes or not _GENE_JOINS.search(cells[1]):
            yield number, cells
            continue
        for gene in _GENE_JOINS.split(bare_list(cells[1])):
            yield number, [cells[0], gene, *cells[2:]]


def _read_groups(path: Path, genes: Container[str]) -> Annotations:
    lines: dict[str, dict[str, tuple[int, list[str]]]] = {kind: {} for kind in SAIGE_LINES}
    others: dict[str, str] = {}
    for number, (gene, *words) in word_rows(path):
        kind, cells = "".join(words[:1]), words[1:]
        if gene not in genes:
            others |= {gene: cells[0]} if kind == "var" and cells else {}
            continue
        if kind not in lines and split_marker(kind)[1]:
            markers, weights = map(list, zip(*map(split_marker, words), strict=True))
            kind, cells, lines["weight"][gene] = "var", markers, (number, weights)
        if kind not in lines or lines[kind].setdefault(gene, (number, cells))[0] != number:
            raise InputError(
                f"{path}, line {number}, is not the one var, anno or weight line of {gene}. Give "
                "each gene those lines once, as in SAIGE's group file."
            )
    found = Annotations([], [], [] if lines["anno"] else None, [] if lines["weight"] else None)
    found.other_genes = others
    for gene in dict.fromkeys(chain(*lines.values())):
        variants = lines["var"].get(gene, (0, []))[1]
        for kind in ("anno", "weight"):
            number, cells = lines[kind].get(gene, (0, variants))
            if len(cells) != len(variants):
                raise InputError(
                    f"{path}, line {number}, has {len(cells)} entries for the {len(variants)} "
                    f"variants of {gene}. Give one for each variant of its var line."
                )
        found.variants += variants
        found.genes += [gene] * len(variants)
        if found.categories is not None:
            found.categories += lines["anno"].get(gene, (0, [UNANNOTATED] * len(variants)))[1]
        if found.weights is not None:
            number, cells = lines["weight"].get(gene, (0, ["NA"] * len(variants)))
            found.weights += [_weight(cell, f"{path}, line {number},") for cell in cells]
    return found


def read_masks(path: FilePath, has_spaces: bool = False) -> dict[str, list[str]]:
    """Read regenie's mask file: on each line a name, then its comma-separated categories.

    Spaces separate those too, unless the categories have spaces, as ``nonsynonymous SNV`` does.
    """
    masks: dict[str, list[str]] = {}
    for number, line in table_lines(Path(path)):
        text = line.partition("#")[0].replace('"', "").strip()
        name, *categories = re.split(r"[\s,;|]+", text, maxsplit=1)
        if not text.strip(",;|") or text.startswith("sep="):
            continue
        words = re.split(r"[\t,;|]" if has_spaces else r"[\s,;|]", bare_list("".join(categories)))
        categories = list(filter(None, map(str.strip, words)))
        if not categories or name in masks:
            raise InputError(
                f"{path}, line {number}, {'repeats the mask' if categories else 'holds only'} "
                f"{name[:60]!r}. Give each mask one line: its name, then its categories, such as "
                "Mask2 LoF,missense."
            )
        masks[name] = categories
    if not masks:
        raise InputError(f"{path} holds no masks. Give each a line, such as Mask2 LoF,missense.")
    return masks


def read_weights(path: FilePath) -> dict[str, float]:
    """Read variant weights from two columns; or from more, if a header calls one ``weight``."""
    weights: dict[str, float] = {}
    naming, column, width = [0], 1, 0
    for number, cells in read_rows(Path(path)):
        where = f"{path}, line {number},"
        if not weights and (named := find_column(cells, ["weight", "weights"])) is not None:
            naming, column, width = _naming_columns(path, cells, named), named, len(cells)
            continue
        if cells[0].startswith("#"):
            continue
        while len(cells) > max(width, 2) and not cells[-1]:
            cells.pop()
        # A variant with a faulty weight must not pass for a header.
        is_data = _OLD_MARKER.fullmatch(cells[0]) or is_number_or_missing(cells[-1])
        if not width and len(cells) == 2 and not is_data:
            log.info("%s: skipped line %d, as a header.", path, number)
            width = 2
            continue
        width = width or 2
        if len(cells) != width or width < 2 or not cells[naming[0]]:
            raise InputError(
                f"{where} holds {listing(cells, 5)}. Give each line a variant and its weight; with "
                "more columns, a header must call one of them weight."
            )
        name = unescape_formula(":".join(cells[place] for place in naming))
        weight = _weight(cells[column], where)
        if not math.isnan(weight) and weights.setdefault(name, weight) != weight:
            raise InputError(f"{where} gives {name} a second weight. Keep one.")
    return weights


def _naming_columns(path: FilePath, header: list[str], weight: int) -> list[int]:
    """Find the column of IDs; or else those of the chromosome, position, REF and ALT."""
    if (column := find_column([name.replace(" ", "") for name in header], _ID_HEADERS)) is not None:
        return [column]
    places = [find_column(header, names) for names in _PLACE_HEADERS]
    if None not in places:
        return [place for place in places if place is not None]
    if (column := int(weight == 0)) in places or find_column(header, ["gene"]) == column:
        raise InputError(
            f"{path} has no column of variant IDs among {listing(header)}. Call one ID, or give "
            "the columns CHROM, POS, REF and ALT."
        )
    return [column]


def _weight(cell: str, where: str) -> float:
    weight = as_number(cell)
    if weight is None and is_missing_code(cell):
        return math.nan
    if weight is None or not 0 <= weight < math.inf:
        raise InputError(f"{where} has {cell[:40]!r} as a weight. Give a number of 0 or more.")
    return weight
