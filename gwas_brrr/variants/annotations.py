"""Annotate each region's variants with categories and weights, and define the masks."""

import logging
import re
from collections import Counter
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.regions.annotations import (
    UNANNOTATED,
    Annotations,
    is_group_file,
    read_annotations,
    read_weights,
)
from gwas_brrr.io.text import FilePath
from gwas_brrr.options.data import RegionOptions
from gwas_brrr.options.rare import RareOptions
from gwas_brrr.variants.annotated_alleles import UNKNOWN, annotated_sides, has_allele, with_located
from gwas_brrr.variants.categories import define_masks, joined
from gwas_brrr.variants.copies import without_copies
from gwas_brrr.variants.index import VariantIndex
from gwas_brrr.variants.masks import MaskRules
from gwas_brrr.variants.names import Found, VariantNames
from gwas_brrr.variants.regions import Region

log = logging.getLogger(__name__)

_GENE_SUFFIX = re.compile(r"\.\d+$|\(.*\)$")  # as in ENSG00000169174.11 and PCSK9(ENSG00000169174)


def annotate(
    regions: list[Region], index: VariantIndex, given: RegionOptions, options: RareOptions
) -> tuple[list[Region], MaskRules]:
    """Return the regions with their variants' categories and weights, and the masks' rules."""
    path, shapes, originals = options.annotations, options.shapes, None
    if options.is_rare and isinstance(index.table, Genotypes):
        regions, originals = without_copies(regions, index.table)
    is_file = isinstance(given.regions, str | PathLike)
    if path is None and options.is_rare and is_file and is_group_file(str(given.regions)):
        path = str(given.regions)
    names = VariantNames(index, originals)
    if path is not None:
        entries = read_annotations(path, {region.name for region in regions})
        if options.weights is not None and entries.weights is not None:
            log.info("--weights replaces the weights in %s.", path)
            entries.weights = None
        regions = _annotated(regions, entries, names, path)
        _warn_of_gene_names(regions, entries, names, path)
        shapes = shapes if entries.weights is None else None
    if options.has_weight_table:
        regions = _weighted(regions, options.weights, names)
    if options.masks is not None and regions[0].categories is None:
        raise InputError(
            "--masks names categories of variants, so it needs --annotations, or a SAIGE group "
            "file with anno lines as --regions."
        )
    categories = Counter(name for region in regions for name in region.categories or ())
    masks = define_masks(options.masks, categories, path)
    return regions, MaskRules.of(options, masks, shapes, regions[0].weights is not None)


def _annotated(
    regions: list[Region], entries: Annotations, names: VariantNames, path: FilePath
) -> list[Region]:
    if not entries.variants:
        raise InputError(
            f"{path} has none of the regions' genes, whose names look like "
            f"{listing(region.name for region in regions[:3])}; where a gene should be, it has "
            f"{listing(entries.other_genes, 3) or 'nothing'}. Give each line a variant, its gene "
            "and its category, and use the same gene names in both files."
        )
    table, spelt = names.table, np.array(entries.variants, dtype=object)
    found = names.find(entries.variants, path)
    if entries.alleles is None:
        _warn_of_shared_ids(found, spelt, names, path)
    else:
        found = with_located(found, entries, names)
        alleles = [entries.alleles[number] for number in found.numbers]
        found = found.take(has_allele(table, found.rows, alleles))
    n_unknown = len(spelt) - len(np.unique(found.numbers))
    codes, genes = pd.factorize(np.array(entries.genes, dtype=object))
    n_rows = len(table.variants)
    numbers, rows, _ = found.surest(codes[found.numbers] * n_rows + found.rows)
    keys, first, same = np.unique(codes[numbers] * n_rows + rows, True, True)
    categories = _categories(entries, numbers, first, same, path)
    sides = np.full(len(first), UNKNOWN, dtype=np.int8)
    if entries.categories is not None:
        sides = annotated_sides(table, spelt[numbers[first]], rows[first], path)
    weights = None
    if entries.weights is not None:
        values = np.array(entries.weights)[numbers]
        _require_one_weight(values, values[first][same], spelt[numbers], path)
        weights = np.append(values[first], np.nan)
    # One more entry stands for the variants that the file lacks.
    keys, categories = np.append(keys, -1), np.append(categories, UNANNOTATED)
    sides = np.append(sides, np.int8(UNKNOWN))
    code_of, annotated, n_found = dict(zip(genes, range(len(genes)), strict=True)), [], 0
    for region in regions:
        sought = code_of.get(region.name, len(genes)) * n_rows + region.variants
        places = np.searchsorted(keys[:-1], sought)
        places[keys[places] != sought] = -1
        n_found += int(np.count_nonzero(places >= 0))
        annotated.append(
            replace(
                region,
                categories=None if entries.categories is None else tuple(categories[places]),
                weights=None if weights is None else weights[places],
                sides=sides[places],
            )
        )
    if not n_found:
        raise _no_match(path, entries.variants, names)
    log.info(
        "%s: %s of its %s entries for these genes are used; %s name variants that are not "
        "genotyped, and any others repeat one, lie outside their region or are filtered out.",
        *(path, f"{n_found:,}", f"{len(entries.variants):,}", f"{n_unknown:,}"),
    )
    return annotated


def _categories(
    entries: Annotations, numbers: Ints, first: Ints, same: Ints, path: FilePath
) -> NDArray[np.object_]:
    """Return the category of each group of entries. Those of VEP's transcripts are joined."""
    codes, written = pd.factorize(np.array(entries.categories or [UNANNOTATED], dtype=object))
    spellings = np.array([joined([name]) for name in written], dtype=object)
    each = spellings[codes[numbers] if entries.categories else np.zeros_like(numbers)]
    categories: NDArray[np.object_] = each[first]
    for clash in np.flatnonzero(each != categories[same]).tolist():
        both, number = (categories[same[clash]], each[clash]), numbers[clash]
        if entries.alleles is None:
            raise InputError(
                f"{path} gives {entries.variants[number]} two categories in "
                f"{entries.genes[number]}: {both[0]} and {both[1]}. Keep the more severe one, or "
                "join them with &. If they are of two alleles, name each as chrom:pos:ref:alt."
            )
        categories[same[clash]] = joined(both)
    return categories


def _warn_of_shared_ids(
    found: Found, spelt: NDArray[np.object_], names: VariantNames, source: object
) -> None:
    """Warn of an ID that the alleles of a split site share, as each then takes its annotation."""
    is_shared = np.bincount(found.numbers)[found.numbers] > 1
    numbers, rows = found.numbers[is_shared], found.rows[is_shared]
    pairs = pd.DataFrame({"name": spelt[numbers], "label": names.table.labels[rows]})
    pairs = pairs[names.table.variants["id"].to_numpy()[rows] == spelt[numbers]].drop_duplicates()
    if len(shared := pairs["name"][pairs["name"].duplicated()].unique()):
        log.warning(
            "%s: %s ID(s), such as %s, name several alleles of %s, which all take that entry. "
            "Name the one that is meant as chrom:pos:ref:alt.",
            *(source, f"{len(shared):,}", listing(shared, 3), names.table.source),
        )


def _warn_of_gene_names(
    regions: list[Region], entries: Annotations, names: VariantNames, path: FilePath
) -> None:
    """Warn of a gene that is in no region, if its entries seem to be meant for one."""
    others, known = list(entries.other_genes), set(entries.genes)
    by_name = {_plain(gene): gene for gene in others}
    suspects = [
        region
        for region in regions
        if len(region.variants) and (region.name not in known or _plain(region.name) in by_name)
    ]
    if not suspects or not others:
        return
    numbers, rows, _ = names.find(list(entries.other_genes.values()), None)
    by_row = {row: others[n] for n, row in zip(numbers.tolist(), rows.tolist(), strict=True)}
    pairs = {}
    for region in suspects:
        inside = [by_row[row] for row in region.variants.tolist() if row in by_row]
        alike = by_name.get(_plain(region.name))
        if alike in inside or (region.name not in known and (alike or inside)):
            pairs[region.name] = alike or inside[0]
    if pairs:
        log.warning(
            "%s: the gene %s is in no region, so the region %s has no annotation from those lines, "
            "though names or variants link them. Use the same gene names in both files.",
            *(path, listing(pairs.values(), 5), listing(pairs, 5)),
        )


def _plain(gene: str) -> str:
    return _GENE_SUFFIX.sub("", gene).casefold()


def _no_match(source: object, asked: list[str], names: VariantNames) -> InputError:
    return InputError(
        f"{source} names no variant of the regions. Its IDs look like {listing(asked[:3])}, and "
        f"those of {names.table.source} like {listing(names.table.labels[:3])}. Use the "
        "same IDs, or chrom:pos:ref:alt on the same genome build."
    )


def _weighted(regions: list[Region], given: Any, names: VariantNames) -> list[Region]:
    is_file = isinstance(given, str | PathLike)
    table = read_weights(given) if is_file else dict(given.items())
    source, asked = given if is_file else "The table of weights", list(map(str, table))
    values: Floats = np.array(list(table.values()), dtype=float)
    if (values < 0).any() or np.isinf(values).any():
        raise InputError(f"{source} has negative or infinite weights. Give numbers of 0 or more.")
    found, spelt = names.find(asked, source), np.array(asked, dtype=object)
    _warn_of_shared_ids(found, spelt, names, source)
    n_unknown = len(asked) - len(np.unique(found.numbers))
    found = found.take(~np.isnan(values[found.numbers]))
    numbers, rows, _ = found.surest(found.rows)
    weights = np.full(len(names.table.variants), np.nan)
    weights[rows] = values[numbers]
    _require_one_weight(values[numbers], weights[rows], spelt[numbers], source)
    if not any((weights[region.variants] > 0).any() for region in regions):
        raise _no_match(source, asked, names)
    counts = f"{len(asked):,}", f"{n_unknown:,}"
    log.info("%s: %s weights, of which %s name no genotyped variant.", source, *counts)
    return [replace(region, weights=weights[region.variants]) for region in regions]


def _require_one_weight(
    given: Floats, chosen: Floats, spelt: NDArray[np.object_], source: object
) -> None:
    if len(clashes := np.flatnonzero(np.abs(given - chosen) > 0)):
        raise InputError(
            f"{source} gives the variant {spelt[clashes[0]]} a second weight, under that name or "
            "another. Keep one."
        )
