"""Assign variants to genes, windows and sets."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from itertools import compress
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.checks import listing, suggest
from gwas_brrr.errors import InputError
from gwas_brrr.io.chromosomes import chromosome_key
from gwas_brrr.io.genotypes.plink_text import parse_position
from gwas_brrr.io.regions.files import read_regions
from gwas_brrr.io.regions.spec import RegionSpec
from gwas_brrr.io.tables.cells import cell_text
from gwas_brrr.options.data import RegionOptions, split_names
from gwas_brrr.variants.index import VariantIndex, all_variants
from gwas_brrr.variants.names import VariantNames

log = logging.getLogger(__name__)

_Keys: TypeAlias = dict[str, tuple[str, ...]]  # label -> the genotyped chromosomes that it means
# The lengths of the human autosomes.
_LENGTHS = {
    "GRCh37": (
        249250621, 243199373, 198022430, 191154276, 180915260, 171115067, 159138663, 146364022,
        141213431, 135534747, 135006516, 133851895, 115169878, 107349540, 102531392, 90354753,
        81195210, 78077248, 59128983, 63025520, 48129895, 51304566,
    ),
    "GRCh38": (
        248956422, 242193529, 198295559, 190214555, 181538259, 170805979, 159345973, 145138636,
        138394717, 133797422, 135086622, 133275309, 114364328, 107043718, 101991189, 90338345,
        83257441, 80373285, 58617616, 64444167, 46709983, 50818468,
    ),
}  # fmt: skip
_MIN_REGIONS = 5  # A judgement: of fewer regions, most may be empty by chance.


@dataclass(frozen=True)
class Region:
    name: str
    chrom: str  # as the user wrote it
    start: int  # 1-based and inclusive, with the flanks
    end: int
    variants: Ints  # rows of the genotype file, before --maf and --geno
    chromosome: str  # the key of the genotyped chromosome; empty if there is none
    plain_chromosome: str = ""  # X, Y or MT, however that is labelled; else as ``chromosome``
    categories: tuple[str, ...] | None = None  # each variant's annotation
    weights: Floats | None = None  # each variant's, if a file gives them; NaN where it does not
    sides: NDArray[np.int8] | None = None  # which allele of each variant its category describes

    @property
    def identity(self) -> tuple[str, str, int, int]:
        """The key that seeds the region's random numbers."""
        return self.name, self.plain_chromosome or self.chromosome, self.start, self.end

    def without(self, variants: Ints) -> "Region":
        kept = ~np.isin(self.variants, variants)
        return replace(
            self,
            variants=self.variants[kept],
            categories=self.categories and tuple(compress(self.categories, kept)),
            weights=None if self.weights is None else self.weights[kept],
            sides=None if self.sides is None else self.sides[kept],
        )


def resolve_regions(index: VariantIndex, options: RegionOptions) -> list[Region]:
    """Return every region asked for, with or without variants, in the order of the genome."""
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
    aliases = {spec.chrom: spec.alias for spec in specs if spec.alias}
    keys = index.matcher.match({spec.chrom for spec in specs} - {""}, aliases)
    is_by_id = bool(specs) and specs[0].variant_ids is not None
    if options.regions is None:
        specs = _one_for_each_window(specs, keys)
    elif not is_by_id:
        _compare_builds(specs, index, source)
    specs = _named(specs, options, source)

    n_asked = len(specs)
    if index.is_restricted:
        chosen = {label for label, meant in keys.items() if index.chromosomes.keys() & meant}
        specs = [spec for spec in specs if spec.chrom in chosen or not spec.chrom]
    if is_by_id:
        regions = _by_variant_id(specs, index, keys, options, source)
    else:
        regions = _by_position(specs, index, keys, round(1000 * options.flank_kb))
    if index.is_restricted:
        regions = [region for region in regions if region.chromosome]
        log.info("--chr leaves %s of %s regions.", f"{len(regions):,}", f"{n_asked:,}")
    # Genes on X beside an autosome 23 are no fault of the files: they are just not genotyped.
    is_declined = all(not r.chromosome and index.matcher.has_code_of(r.chrom) for r in regions)
    if not any(len(region.variants) for region in regions) and not (regions and is_declined):
        raise InputError(
            f"No region of {source} holds a variant of {index.table.source}. The regions are "
            f"on chromosomes {listing(dict.fromkeys(r.chrom for r in regions)) or 'none'}; the "
            f"variants are on {listing(index.labels)}. Check that labels (--chr-map), genome "
            "build and --regions-format agree, or add --flank-kb."
        )
    if options.regions is not None and not is_by_id:
        _log_coverage(regions, index, keys, source)
    order = {key: number for number, key in enumerate(index.chromosomes)}

    def place(region: Region) -> tuple[int, int, int, str]:
        # Stored runs number their regions in this order, with empty sets first.
        key = "" if is_by_id and not len(region.variants) else region.chromosome
        return order.get(key, -1), region.start, region.end, region.name

    return sorted(regions, key=place)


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


def _one_for_each_window(tiles: list[RegionSpec], keys: _Keys) -> list[RegionSpec]:
    """Keep one copy of a window that spans a PAR boundary, and so has two labels."""
    windows: dict[tuple[frozenset[str], int], RegionSpec] = {}
    for tile in sorted(tiles, key=lambda tile: chromosome_key(tile.chrom) not in ("X", "23")):
        windows.setdefault((frozenset(keys[tile.chrom]), tile.start), tile)
    return list(windows.values())


def _compare_builds(specs: list[RegionSpec], index: VariantIndex, source: object) -> None:
    starts: dict[str, int] = {}  # An end may be a round number past the chromosome's.
    for spec in specs:
        starts[spec.chrom] = max(starts.get(spec.chrom, 0), spec.start)
    meaning, chromosomes = index.matcher.meaning, index.chromosomes.items()
    listed = _human_build({meaning(label): last for label, last in starts.items()})
    genotyped = _human_build({meaning(k): int(c.positions.max(initial=0)) for k, c in chromosomes})
    if listed and genotyped and listed != genotyped:
        log.warning(
            "The genome builds seem to differ: by the chromosomes' lengths, %s is on %s and the "
            "genotypes are on %s. Regions then hold the wrong variants. Use a list for %s.",
            *(source, listed, genotyped, genotyped),
        )


def _human_build(last_positions: Mapping[str, int]) -> str | None:
    """Return the build whose chromosomes are long enough for these positions, if only one is."""
    fitting = [
        build
        for build, lengths in _LENGTHS.items()
        if all(last_positions.get(str(n), 0) <= length for n, length in enumerate(lengths, 1))
    ]
    return fitting[0] if len(fitting) == 1 else None


def _log_coverage(regions: list[Region], index: VariantIndex, keys: _Keys, source: object) -> None:
    placed = [region for region in regions if region.chromosome]
    empty = [region for region in placed if not len(region.variants)]
    if len(empty) > len(placed) / 2:  # What --extract has emptied says nothing about the build.
        every = all_variants(index.table)
        n_empty = sum(not len(every.between(keys[r.chrom], r.start, r.end)) for r in empty)
        if len(placed) >= _MIN_REGIONS and n_empty > len(placed) / 2:
            log.warning(
                "%s: %s of the %s regions on genotyped chromosomes hold no variant. Unless the "
                "genotypes are sparse (add --flank-kb), the likely cause is another genome build.",
                *(source, f"{n_empty:,}", f"{len(placed):,}"),
            )
    reached = {key for meant in keys.values() for key in meant}
    unreached = [chrom.label for key, chrom in index.chromosomes.items() if key not in reached]
    if unreached and (unknown := dict.fromkeys(r.chrom for r in regions if not r.chromosome)):
        log.info(
            "%s has regions on %s, which the genotypes lack, and none on their %s. --chr-map joins "
            "labels that mean the same.",
            *(source, listing(unknown), listing(unreached)),
        )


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
        message = "%s: %d row(s) repeat a name and its place; each is tested once."
        log.info(message, source, n_copies)
    return distinct


def _by_position(
    specs: list[RegionSpec], index: VariantIndex, keys: _Keys, flank: int
) -> list[Region]:
    is_part = cache(index.matcher.is_pseudo_autosomal)

    def place(spec: RegionSpec) -> tuple[object, ...]:
        return spec.name, spec.start, spec.end, frozenset(keys.get(spec.chrom, ()))

    listed = {(place(spec), is_part(spec.chrom)) for spec in specs}
    regions = []
    for spec in specs:
        meant = keys.get(spec.chrom, ())
        alike = tuple(key for key in meant if is_part(key) == is_part(spec.chrom))
        # PLINK's gene lists have such genes under X and again under XY. Only one row takes both.
        if (place(spec), not is_part(spec.chrom)) in listed and not (alike and is_part(spec.chrom)):
            meant = alike
        start, end = max(spec.start - flank, min(spec.start, 1)), spec.end + flank
        variants = index.between(meant, start, end)
        # A file with only the pseudo-autosomal parts has not genotyped the rest of X.
        chromosome = _chromosome(index, meant if len(variants) else alike)
        regions.append(Region(spec.name, spec.chrom, start, end, variants, *chromosome))
    return regions


def _chromosome(index: VariantIndex, keys: tuple[str, ...]) -> tuple[str, str]:
    """Return the key and the plain name of the first of these chromosomes that is in use."""
    key = next((key for key in keys if key in index.chromosomes), "")
    return key, key and index.matcher.plain_name(key)


def _by_variant_id(
    specs: list[RegionSpec],
    index: VariantIndex,
    keys: _Keys,
    options: RegionOptions,
    source: object,
) -> list[Region]:
    if options.flank_kb:
        raise InputError(
            f"{source} lists variants by ID, so --flank-kb cannot apply. Leave it out."
        )
    rows, variants = index.rows, index.table.variants
    chroms, positions = (variants[name].to_numpy()[rows] for name in ("chrom", "pos"))
    places = np.full(len(variants), -1)
    places[rows] = np.arange(len(rows))
    members = [name for spec in specs for name in spec.variant_ids or ()]
    named, found_rows, _ = VariantNames(index).find(members, source)
    named, found_places = named[places[found_rows] >= 0], places[found_rows]
    found_places = found_places[found_places >= 0]
    ends = np.searchsorted(named, np.cumsum([len(spec.variant_ids or ()) for spec in specs]))
    unknown = set(compress(members, np.bincount(named, minlength=len(members)) == 0))
    regions, scattered = [], []
    for spec, listed in zip(specs, np.split(found_places, ends), strict=False):
        found = sorted(set(listed.tolist()))
        start, end = spec.start, spec.end
        if len(set(map(chromosome_key, set(chroms[found])))) > 1:
            scattered.append(spec.name)
        if found and start == end:  # A set list gives one position; its variants give the span.
            start, end = int(positions[found].min()), int(positions[found].max())
        meant = (chromosome_key(chroms[found[0]]),) if found else keys.get(spec.chrom, ())
        label = spec.chrom or (chroms[found[0]] if found else "0")  # PLINK's unknown chromosome
        regions.append(
            Region(spec.name, label, start, end, rows[found], *_chromosome(index, meant))
        )
    if scattered:
        log.warning(
            "%s: the set(s) %s span several chromosomes. Their tests are whole, but each counts as "
            "lying on one. So a signal's chrom may not be its SNPs', and one SNP may lead twice.",
            *(source, listing(scattered)),
        )
    if unknown:
        log.info("%s: %s variant IDs are absent or filtered out.", source, f"{len(unknown):,}")
    return regions
