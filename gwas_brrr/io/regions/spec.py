"""A genomic region or variant set, as its file states it."""

from dataclasses import dataclass

from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.plink_text import parse_position
from gwas_brrr.io.tables.cells import unescape_formula


@dataclass(frozen=True)
class RegionSpec:
    """A span, 1-based and inclusive; or, with ``variant_ids``, a set of named variants."""

    name: str
    chrom: str  # empty for a set whose file gives no place
    start: int
    end: int
    variant_ids: tuple[str, ...] | None = None
    alias: str = ""  # the file's second name for the chromosome


def span_region(
    name: str, chrom: str, start: str, end: str, where: str, is_bed: bool = False
) -> RegionSpec:
    """Parse a span, whose start counts from 0 if ``is_bed``. ``where`` begins any error."""
    first, last = parse_position(start, where), parse_position(end, where)
    if first + is_bed < 0 or last < first:  # BED allows an empty interval.
        raise InputError(f"{where}: the start is negative or past the end. Correct them.")
    name = name if name not in ("", ".") else f"{chrom}:{first + is_bed}-{last}"
    return RegionSpec(unescape_formula(name), unescape_formula(chrom), first + is_bed, last)


def require_columns(cells: list[str], count: int, where: str) -> None:
    if len(cells) < count or not all(cells[:count]):
        raise InputError(
            f"{where}, has too few columns: {listing(cells)}. Repair the line, or choose another "
            "format with --regions-format."
        )
