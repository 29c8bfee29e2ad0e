"""Read genes from GTF, GFF3, and UCSC's refFlat and genePred tables."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from urllib.parse import unquote

from gwas_brrr.checks import listing
from gwas_brrr.io.regions.spec import RegionSpec, require_columns, span_region
from gwas_brrr.io.text import numbered_lines

log = logging.getLogger(__name__)

_NAMES = ("gene_name", "Name", "gene_id", "ID")
_PARENT_NAMES = ("gene_name", "gene", "gene_id", "geneID", "Parent", "Name", "ID")
_TRANSCRIPT_PARTS = ("exon", "CDS")
# UCSC gives one name to the copies of a gene, which may lie a chromosome's length apart.
_MAX_GAP = 500_000  # a judgement: splitting one gene against joining its copies


def read_features(path: Path, description: str) -> list[RegionSpec]:
    """Read the genes of a GTF or GFF3 file. One without a gene line spans its other lines."""
    genes: list[RegionSpec] = []
    kinds, aliases = Counter[str](), {}
    parts: dict[tuple[str, str, str], RegionSpec] = {}  # by chromosome, gene and transcript
    gene_ids, gene_prefix, is_gff3 = set(), "\0", False
    for number, line in numbered_lines(path):
        if line.startswith(("#", "track ", "browser ")):
            if line.startswith("##FASTA"):
                break
            continue
        cells = line.split("\t")
        is_gene = len(cells) > 2 and _is_gene(cells[2], cells[-1])
        if not is_gene and len(cells) > 2 and cells[2] != "region":
            # Most lines belong to the gene above them, which is quick to see.
            attributes = cells[8] if len(cells) > 8 else ""
            if attributes.startswith(gene_prefix) or (genes and "gene_id " not in attributes):
                continue
        where = f"{path}, line {number}, read as {description}"
        require_columns(cells[:9] if is_gene else [cell or "." for cell in cells], 9, where)
        chrom, kind, start, end, attributes = cells[0], *cells[2:5], cells[8]
        gene_id = _attribute(attributes, "gene_id")
        if is_gene:
            genes.append(span_region(_attribute(attributes, *_NAMES), chrom, start, end, where))
            kinds[kind] += 1
            gene_ids.add(gene_id)
            gene_prefix, is_gff3 = f'gene_id "{gene_id}"', "gene_id " not in attributes
        elif kind == "region":
            aliases[chrom] = _chromosome_of(attributes)
        elif gene_id or "RNA" in kind or kind in ("transcript", *_TRANSCRIPT_PARTS):
            name = _attribute(attributes, *_PARENT_NAMES)
            part = span_region(name, chrom, start, end, where)
            transcript = _attribute(attributes, "transcript_id") or ("" if gene_id else kind)
            key = (chrom, gene_id or name, transcript)
            parts[key] = _joined(parts.get(key, part), part)
    orphans = [] if genes and is_gff3 else _orphans(parts, gene_ids)
    if orphans:
        kinds["without a gene line, spanning their transcripts or exons"] = len(orphans)
    if kinds:
        log.info("%s: %s.", path, listing((f"{n:,} {kind}" for kind, n in kinds.items()), 20))
    return [replace(gene, alias=aliases.get(gene.chrom, "")) for gene in genes + orphans]


def _orphans(parts: dict[tuple[str, str, str], RegionSpec], gene_ids: set[str]) -> list[RegionSpec]:
    # In GFF3 an exon names its transcript, not its gene, so exons count only where they are all.
    wholes = {key: part for key, part in parts.items() if key[2] not in _TRANSCRIPT_PARTS}
    chosen = (wholes or parts).items()
    return join_transcripts((gene, part) for (_, gene, _), part in chosen if gene not in gene_ids)


def _is_gene(kind: str, attributes: str) -> bool:
    """Whether a feature is a gene. Ensembl's ncRNA_gene and pseudogene once meant transcripts."""
    is_named_so = kind.endswith("gene") or attributes.startswith("ID=gene:")
    return kind == "gene" or (is_named_so and "Parent=" not in attributes)


def _chromosome_of(attributes: str) -> str:
    """Name a RefSeq region's chromosome; empty for a scaffold, whose positions are its own."""
    genome = _attribute(attributes, "genome")
    if genome == "mitochondrion":
        return "MT"
    is_whole = genome == "chromosome" or (not genome and attributes.startswith("ID=NC_"))
    return _attribute(attributes, "chromosome") if is_whole else ""


@cache
def _pattern(key: str) -> re.Pattern[str]:
    return re.compile(rf'(?:^|;)\s*{key}[ =]"?([^";]+)')


def _attribute(attributes: str, *keys: str) -> str:
    """Return the value of the first of ``keys`` that is there."""
    found = (_pattern(key).search(attributes) for key in keys if key in attributes)
    return next((unquote(match[1].strip()) for match in found if match), "")


def strand_column(cells: list[str]) -> int | None:
    """Find the strand in a row of refFlat or genePred, before four positions and a count."""
    for column in (2, 3):
        numbers = cells[column + 1 : column + 6]
        if len(numbers) == 5 and cells[column] in ("+", "-") and all(map(str.isdecimal, numbers)):
            return column
    return None


def transcript_region(cells: list[str], where: str) -> RegionSpec:
    """Parse refFlat, which starts with the gene, or genePred: transcript or bin, later name2."""
    strand = 2 if cells[2] in ("+", "-") else 3
    start, end = cells[strand + 1 : strand + 3]
    name = cells[strand + 9] if cells[strand + 9 :] else cells[0]
    if strand == 3 and name.isdecimal() and not cells[strand + 9 :]:
        name = cells[1]
    return span_region(name, cells[strand - 1], start, end, where, is_bed=True)


def join_transcripts(transcripts: Iterable[tuple[str, RegionSpec]]) -> list[RegionSpec]:
    """Merge (gene ID, transcript) pairs into one span for each copy of a gene."""
    by_gene = defaultdict(list)
    for gene, transcript in transcripts:
        by_gene[gene, transcript.chrom].append(transcript)
    return [copy for group in by_gene.values() for copy in _copies(group)]


def _copies(transcripts: list[RegionSpec]) -> Iterator[RegionSpec]:
    copy, *rest = sorted(transcripts, key=lambda span: span.start)
    for transcript in rest:
        if transcript.start > copy.end + _MAX_GAP:
            yield copy
            copy = transcript
        copy = _joined(copy, transcript)
    yield copy


def _joined(span: RegionSpec, other: RegionSpec) -> RegionSpec:
    return replace(span, start=min(span.start, other.start), end=max(span.end, other.end))
