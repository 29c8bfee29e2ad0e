"""Give each region its variants."""

import logging
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Ints
from gwas_brrr.checks import listing, suggest
from gwas_brrr.cohort.options import RegionOptions, split_names
from gwas_brrr.cohort.variants import VariantIndex
from gwas_brrr.errors import InputError
from gwas_brrr.io.cells import cell_text
from gwas_brrr.io.chromosomes import chromosome_key, match_chromosomes
from gwas_brrr.io.plink_text import parse_position
from gwas_brrr.io.regions import RegionSpec, read_regions

log = logging.getLogger(__name__)

_NO_VARIANTS = np.empty(0, dtype=np.int64)


@dataclass(frozen=True)
class Region:
    name: str
    chrom: str  # as the user wrote it
    start: int  # 1-based and inclusive, with the flanks
    end: int
    variants: Ints  # rows of the genotype file, before --maf and --geno
    chromosome: str  # the key of the genotyped chromosome; empty if there is none

    @property
    def identity(self) -> tuple[str, str, int, int]:
        """Names its random streams."""
        return self.name, self.chromosome, self.start, self.end


def resolve_regions(index: VariantIndex, options: RegionOptions) -> list[Region]:
    """Every region asked for, with or without variants, in the order of the genome."""
    if (options.regions is None) == (options.tile_kb is None):
        raise InputError(
            "Say what to test with one of --regions FILE (such as a list of genes) and --tile-kb "
            "WIDTH (windows along the genome)."
        )
    source = "the regions table" if isinstance(options.regions, pd.DataFrame) else options.regions
    if options.regions is None:
        source, specs = "--tile-kb", _tiles(index, round(1000 * (options.tile_kb or 0)))
    elif isinstance(options.regions, pd.DataFrame):
        specs = _from_frame(options.regions)
    else:
        specs = read_regions(options.regions, options.regions_format, index.labels)
    specs = _named(specs, options, source)

    keys = match_chromosomes({spec.chrom for spec in specs}, index.labels)
    if index.is_restricted:
        n_asked = len(specs)
        specs = [spec for spec in specs if keys.get(spec.chrom) in index.chromosomes]
        log.info("--chr leaves %s of %s regions.", f"{len(specs):,}", f"{n_asked:,}")
    if specs and specs[0].variant_ids is not None:
        regions = _by_variant_id(specs, index, options, source)
    else:
        flank = round(1000 * options.flank_kb)
        regions = [_by_position(spec, index, keys.get(spec.chrom, ""), flank) for spec in specs]
    if not any(len(region.variants) for region in regions):
        raise InputError(
            f"No region of {source} holds a variant of {index.genotypes.source}. The regions are "
            f"on chromosomes {listing(dict.fromkeys(spec.chrom for spec in specs)) or 'none'}; the "
            f"variants are on {listing(index.labels)}. Check that labels, genome build and "
            "--regions-format agree, or add --flank-kb."
        )
    order = {key: number for number, key in enumerate(index.chromosomes)}
    return sorted(regions, key=lambda r: (order.get(r.chromosome, -1), r.start, r.end, r.name))


def _tiles(index: VariantIndex, width: int) -> list[RegionSpec]:
    specs, n_unplaced = [], 0
    for chromosome in index.chromosomes.values():
        label, positions = chromosome.label, chromosome.positions
        n_unplaced += int(np.count_nonzero(positions == 0))
        for tile in np.unique((positions[positions > 0] - 1) // width).tolist():
            start, end = tile * width + 1, (tile + 1) * width
            specs.append(RegionSpec(f"{label}:{start}-{end}", label, start, end))
    log.info("%s windows of %s bp hold variants.", f"{len(specs):,}", f"{width:,}")
    if n_unplaced:
        log.info("Dropped %s variants at position 0, which is in no window.", f"{n_unplaced:,}")
    return specs


def _from_frame(frame: pd.DataFrame) -> list[RegionSpec]:
    frame = frame if "region" in frame else frame.rename(columns={"name": "region"})
    if absent := [name for name in ("region", "chrom", "start", "end") if name not in frame]:
        raise InputError(
            f"The regions table lacks the column {absent[0]!r}. It needs region (or name), chrom, "
            "start and end, 1-based and inclusive."
        )
    specs = []
    for row in frame[["region", "chrom", "start", "end"]].itertuples(index=False):
        name, chrom, *span = map(cell_text, row)
        start, end = (parse_position(cell, f"The regions table, {name}") for cell in span)
        if not 0 <= start <= end:
            raise InputError(f"The regions table, {name}: the start is negative or past the end.")
        specs.append(RegionSpec(name, chrom, start, end))
    return specs


def _named(specs: list[RegionSpec], options: RegionOptions, source: object) -> list[RegionSpec]:
    known = {spec.name for spec in specs}
    names = split_names(options.gene, known)
    for name in names:
        if name not in known:
            raise InputError(
                f"{source} has no region named {name!r} (--gene).{suggest(name, known)} Its names "
                f"look like {listing(spec.name for spec in specs[:3])}."
            )
    wanted = set(names) or known
    distinct = list(dict.fromkeys(spec for spec in specs if spec.name in wanted))
    if n_copies := sum(spec.name in wanted for spec in specs) - len(distinct):
        log.info(
            "%s: %d row(s) repeat a name and its place; each is tested once.", source, n_copies
        )
    return distinct


def _by_position(spec: RegionSpec, index: VariantIndex, key: str, flank: int) -> Region:
    start, end = max(spec.start - flank, min(spec.start, 1)), spec.end + flank
    variants = index.chromosomes[key].between(start, end) if key else _NO_VARIANTS
    return Region(spec.name, spec.chrom, start, end, variants, key)


def _by_variant_id(
    specs: list[RegionSpec], index: VariantIndex, options: RegionOptions, source: object
) -> list[Region]:
    if options.flank_kb:
        raise InputError(
            f"{source} lists variants by ID, so --flank-kb cannot apply. Leave it out."
        )
    rows, variants = index.rows, index.genotypes.variants
    ids, chroms, positions = (variants[name].to_numpy()[rows] for name in ("id", "chrom", "pos"))
    places = defaultdict(list)
    for place, names in enumerate(zip(ids, index.genotypes.labels[rows], strict=True)):
        for name in set(names) - {"."}:
            places[name].append(place)
    regions, unknown = [], set()
    for spec in specs:
        members = spec.variant_ids or ()
        unknown |= set(members) - places.keys()
        found = sorted({place for name in members for place in places.get(name, ())})
        start, end = spec.start, spec.end
        if found and start == end:  # A set list gives one position; its variants give the span.
            start, end = int(positions[found].min()), int(positions[found].max())
        key = chromosome_key(chroms[found[0]]) if found else ""
        regions.append(Region(spec.name, spec.chrom, start, end, rows[found], key))
    if unknown:
        log.info("%s: %s variant IDs are absent or filtered out.", source, f"{len(unknown):,}")
    return regions
