"""Read the default or ``--tab`` output of Ensembl's Variant Effect Predictor (VEP)."""

import re
from collections.abc import Container, Iterator
from pathlib import Path
from typing import NamedTuple

from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.cells import Row
from gwas_brrr.io.tables.layout import find_column

_COLUMNS = ("Uploaded_variation", "Consequence", "Gene", "SYMBOL", "Extra", "Allele", "Location")
_NAMES = [_COLUMNS[0], f"X.{_COLUMNS[0]}"]  # R turns the leading # into X.
_SYMBOL = re.compile(r"(?:^|;)SYMBOL=([^;]+)")
_MADE_UP_NAME = re.compile(r"(.+)_(\d+)_([ACGTN-]+(?:/[ACGTN*-]+)+)")  # for a variant with no ID
_START = re.compile(r".+:(\d+)(-\d+)?")


class Consequence(NamedTuple):
    variant: str
    gene: str
    allele: str  # less the base before an indel, and then - if nothing is left; empty if unknown
    terms: str
    location: str  # as in 1:100 or 1:100-102; empty if unknown


def is_vep_header(cells: list[str]) -> bool:
    return find_column(cells, _NAMES) is not None


def read_consequences(
    path: Path, header: list[str], rows: Iterator[Row], genes: Container[str]
) -> Iterator[Consequence]:
    """Yield each row. Its gene is named by ID or by symbol, whichever is among ``genes``."""
    columns = [find_column(header, [name]) for name in _COLUMNS]
    columns[0] = find_column(header, _NAMES)
    if columns[1] is None or columns[2:5] == [None] * 3:
        raise InputError(
            f"{path} seems to be VEP's table, but lacks Consequence, or both Gene and SYMBOL. Run "
            "VEP again with those among its --fields."
        )
    for number, cells in rows:
        if cells[0].startswith("#") or cells == header:  # Chunks may have been joined.
            continue
        if len(cells) != len(header):
            raise InputError(
                f"{path}, line {number}, has {len(cells)} columns where VEP's header has "
                f"{len(header)}. Repair the line, or run VEP again."
            )
        name, terms, gene, symbol, extra, allele, location = (
            "" if column is None else cells[column] for column in columns
        )
        if gene not in genes:
            symbol = found[1] if (found := _SYMBOL.search(extra)) else symbol
            gene = symbol if symbol in genes or not gene else gene
        if parts := _MADE_UP_NAME.fullmatch(name):
            name, allele = _spelt_name(parts, allele, location), ""
        allele = allele if re.fullmatch("[ACGTN*-]+", allele) else ""
        yield Consequence(name, gene, allele, terms, location)


def _spelt_name(parts: re.Match[str], allele: str, location: str) -> str:
    """Turn VEP's ``1_101_T/-/TT`` into ``chrom:pos:ref:alt`` for the row's allele."""
    chrom, position, (ref, *alts) = parts[1], int(parts[2]), parts[3].split("/")
    if allele not in alts:
        # From release 115 the name has a VCF's alleles, at first with the wrong position.
        alts = [alt for alt in alts if (alt[1:] or "-") == allele] or alts
        if (start := _START.fullmatch(location)) and (alts[0][1:] or "-") == allele:
            position = int(start[1]) - (len(ref) > 1)
        return f"{chrom}:{position}:{ref}:{','.join(alts)}"
    ref, alt = ref.strip("-"), allele.strip("-")
    if len(ref) == len(alt) or alt == "*":
        return f"{chrom}:{position}:{ref}:{alt}"
    return f"{chrom}:{position - 1}:N{ref}:N{alt}"  # N stands for the base that VEP leaves out.
