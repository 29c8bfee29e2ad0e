"""Read variant annotations, mask definitions, SAIGE group files and variant weights."""

import logging
import math
import re
from collections.abc import Container
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.cells import read_rows, unescape_formula
from gwas_brrr.io.tables.layout import find_column
from gwas_brrr.io.tables.numbers import as_number, is_missing_code
from gwas_brrr.io.text import FilePath, numbered_lines

log = logging.getLogger(__name__)

UNANNOTATED = "NULL"  # regenie's name for it
_ID_HEADERS = ["id", "snp", "rsid", "variant", "variant_id", "markerid"]
SAIGE_LINES = ("var", "anno", "weight")


@dataclass
class Annotations:
    """The variants of each gene with their categories and weights, in parallel lists."""

    variants: list[str] = field(default_factory=list)
    genes: list[str] = field(default_factory=list)
    categories: list[str] | None = None
    weights: list[float] | None = None  # NaN for a gene that has none


def is_group_file(path: FilePath) -> bool:
    """Whether a file starts as SAIGE's group files do."""
    return any(line.split()[1:2] == ["var"] for _, line in islice(numbered_lines(path), 5))


def read_annotations(path: FilePath, genes: Container[str]) -> Annotations:
    """Read these genes' entries from regenie's annotation file or SAIGE's group file."""
    if is_group_file(path):
        return _read_groups(Path(path), genes)
    found, column, width = Annotations(categories=[]), 2, 0
    assert found.categories is not None
    categories: dict[str, str] = {}  # so that millions of entries share a few strings
    for number, cells in read_rows(Path(path)):
        if cells[0].startswith("#") or (len(cells) > 2 and unescape_formula(cells[1]) not in genes):
            continue
        cells = cells[:-1] if not cells[-1] else cells
        if not width:
            width, column = len(cells), _category_column(path, cells)
        if len(cells) != width or width < 3 or not all(cells[: column + 1]):
            raise InputError(
                f"{path}, line {number}, holds {listing(cells, 5)}. Each line needs a variant, its "
                "gene and its category, as regenie's --anno-file has them."
            )
        found.variants.append(unescape_formula(cells[0]))
        found.genes.append(unescape_formula(cells[1]))
        found.categories.append(categories.setdefault(cells[column], cells[column]))
    return found


def _category_column(path: FilePath, cells: list[str]) -> int:
    """Find the category's column: regenie allows a domain before it, and weights after it."""
    has_domain = len(cells) > 3 and as_number(cells[3]) is None and not is_missing_code(cells[3])
    if has_domain:
        log.info(
            "%s: column 4 is read as the category, and 3 as a domain, which is not used.", path
        )
    if len(cells) > 3 + has_domain:
        log.info("%s: the columns after the category are not used; see --weights.", path)
    return 2 + has_domain


def _read_groups(path: Path, genes: Container[str]) -> Annotations:
    lines: dict[str, dict[str, tuple[int, list[str]]]] = {kind: {} for kind in SAIGE_LINES}
    for number, line in numbered_lines(path):
        gene, *words = line.split()
        kind, cells = "".join(words[:1]), words[1:]
        if gene not in genes:
            continue
        if kind not in lines or lines[kind].setdefault(gene, (number, cells))[0] != number:
            raise InputError(
                f"{path}, line {number}, is not the one var, anno or weight line of {gene}. Give "
                "each gene those lines once, as in SAIGE's group file."
            )
    found = Annotations([], [], [] if lines["anno"] else None, [] if lines["weight"] else None)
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


def read_masks(path: FilePath) -> dict[str, list[str]]:
    """Read regenie's mask file: on each line a name, then its comma-separated categories."""
    masks: dict[str, list[str]] = {}
    for number, line in numbered_lines(path):
        if line.startswith("#"):
            continue
        name, *categories = filter(None, (word.strip('"') for word in re.split(r"[\s,;]+", line)))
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
    columns, width = (0, 1), 0
    for number, cells in read_rows(Path(path)):
        where = f"{path}, line {number},"
        if not width:
            width, named = len(cells), find_column(cells, ["weight", "weights"])
            if named is not None:
                columns = find_column(cells, _ID_HEADERS) or int(named == 0), named
                continue
            if width == 2 and as_number(cells[1]) is None and not is_missing_code(cells[1]):
                log.info("%s: skipped line %d, as a header.", path, number)
                continue
            width = 2
        if len(cells) != width or width < 2:
            raise InputError(
                f"{where} holds {listing(cells, 5)}. Give each line a variant and its weight; with "
                "more columns, a header must call one of them weight."
            )
        name, weight = unescape_formula(cells[columns[0]]), _weight(cells[columns[1]], where)
        if not math.isnan(weight) and weights.setdefault(name, weight) != weight:
            raise InputError(f"{where} gives {name} a second weight. Keep one.")
    return weights


def _weight(cell: str, where: str) -> float:
    weight = as_number(cell)
    if weight is None and is_missing_code(cell):
        return math.nan
    if weight is None or not 0 <= weight < math.inf:
        raise InputError(f"{where} has {cell[:40]!r} as a weight. Give a number of 0 or more.")
    return weight
