"""Annotate each region's variants with categories and weights, and define the masks."""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats
from gwas_brrr.checks import listing, suggest
from gwas_brrr.errors import InputError
from gwas_brrr.io.regions.annotations import (
    UNANNOTATED,
    Annotations,
    is_group_file,
    read_annotations,
    read_masks,
    read_weights,
)
from gwas_brrr.io.text import ZIP_MAGIC, FilePath, first_bytes
from gwas_brrr.options.data import RegionOptions, split_names
from gwas_brrr.options.rare import Masks, RareOptions
from gwas_brrr.variants.index import VariantIndex
from gwas_brrr.variants.masks import ALL, MaskRules
from gwas_brrr.variants.names import VariantNames
from gwas_brrr.variants.regions import Region

log = logging.getLogger(__name__)

_MOST_CATEGORIES = 12  # A judgement: with more, a default mask for each costs too much power.


def annotate(
    regions: list[Region], index: VariantIndex, given: RegionOptions, options: RareOptions
) -> tuple[list[Region], MaskRules]:
    """Return the regions with their variants' categories and weights, and the masks' rules."""
    path, shapes = options.annotations, options.shapes
    if path is None and options.is_rare and _is_group_file(given.regions):
        path = str(given.regions)
    categories = None
    if path is not None:
        entries = read_annotations(path, {region.name for region in regions})
        if options.weights is not None and entries.weights is not None:
            log.info("--weights replaces the weights in %s.", path)
            entries.weights = None
        regions = _annotated(regions, entries, index, path)
        shapes = shapes if entries.weights is None else None
        categories = None if entries.categories is None else _count_categories(regions, path)
    if options.has_weight_table:
        regions = _weighted(regions, options.weights, index)
    if options.masks is not None and categories is None:
        raise InputError(
            "--masks names categories of variants, so it needs --annotations, or a SAIGE group "
            "file with anno lines as --regions."
        )
    masks = _masks(options.masks, categories or [], path)
    return regions, MaskRules.of(options, masks, shapes, regions[0].weights is not None)


def _is_group_file(source: object) -> bool:
    if not isinstance(source, str | PathLike):
        return False
    return not first_bytes(Path(source)).startswith(ZIP_MAGIC) and is_group_file(source)


def _annotated(
    regions: list[Region], entries: Annotations, index: VariantIndex, path: FilePath
) -> list[Region]:
    if not entries.variants:
        raise InputError(
            f"{path} has none of the regions' genes, whose names look like "
            f"{listing(region.name for region in regions[:3])}. Give each line a variant, its gene "
            "and its category, and use the same gene names in both files."
        )
    numbers, rows, _ = VariantNames(index).find(entries.variants, path)
    n_unknown = len(entries.variants) - len(np.unique(numbers))
    codes, genes = pd.factorize(np.array(entries.genes, dtype=object))
    n_rows = len(index.table.variants)
    keys, first, same = np.unique(codes[numbers] * n_rows + rows, True, True)
    categories = np.array(entries.categories or [UNANNOTATED] * len(codes), dtype=object)[numbers]
    if len(clashes := np.flatnonzero(categories != categories[first][same])):
        number = numbers[clashes[0]]
        raise InputError(
            f"{path} gives {entries.variants[number]} two categories in {entries.genes[number]}: "
            f"{categories[first][same][clashes[0]]} and {categories[clashes[0]]}. Keep the more "
            "severe one."
        )
    # One more entry stands for the variants that the file lacks.
    keys, categories = np.append(keys, -1), np.append(categories[first], UNANNOTATED)
    weights = None
    if entries.weights is not None:
        weights = np.append(np.array(entries.weights)[numbers[first]], np.nan)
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
            )
        )
    if not n_found:
        raise _no_match(path, entries.variants, index)
    log.info(
        "%s: %s of its %s entries for these genes are used; %s name variants that are not "
        "genotyped, and any others lie outside their region or are filtered out.",
        *(path, f"{n_found:,}", f"{len(entries.variants):,}", f"{n_unknown:,}"),
    )
    return annotated


def _no_match(source: object, names: list[str], index: VariantIndex) -> InputError:
    return InputError(
        f"{source} names no variant of the regions. Its IDs look like {listing(names[:3])}, and "
        f"those of {index.table.source} like {listing(index.table.labels[:3])}. Use the "
        "same IDs, or chrom:pos:ref:alt on the same genome build."
    )


def _count_categories(regions: list[Region], path: FilePath) -> list[str]:
    counts = Counter(name for region in regions for name in region.categories or ())
    shown = (f"{count:,} {name}" for name, count in counts.most_common())
    unlisted = f" {UNANNOTATED} is for those that {path} lacks." if UNANNOTATED in counts else ""
    log.info("The regions' variants by category: %s.%s", listing(shown, 20), unlisted)
    return sorted(counts)


def _masks(
    given: Masks | None, categories: list[str], path: object
) -> dict[str, frozenset[str] | None]:
    if given is None:
        named = [name for name in categories if name not in (UNANNOTATED, ALL)]
        if len(named) > _MOST_CATEGORIES:
            raise InputError(
                f"{path} has {len(named):,} categories, such as {listing(named, 3)}: too many for "
                "a mask each. Group them with --masks."
            )
        return {name: frozenset([name]) for name in named} | {ALL: None}
    source = "The masks" if isinstance(given, Mapping) else given
    listed = given if isinstance(given, Mapping) else read_masks(given)
    masks = {str(name): frozenset(split_names(members)) for name, members in listed.items()}
    absent = sorted(frozenset().union(*masks.values()) - set(categories))
    if all(mask.isdisjoint(categories) for mask in masks.values()):
        raise InputError(
            f"{source} uses none of the variants' categories, which are {listing(categories)}."
            f"{suggest(''.join(absent[:1]), categories)} Spell them as {path} does."
        )
    if absent:
        log.warning(
            "%s: no variant of the regions has the category %s.%s",
            *(source, listing(absent), suggest(absent[0], categories)),
        )
    return dict(masks)


def _weighted(regions: list[Region], given: Any, index: VariantIndex) -> list[Region]:
    is_file = isinstance(given, str | PathLike)
    table = read_weights(given) if is_file else dict(given.items())
    source, names = given if is_file else "The table of weights", list(map(str, table))
    values: Floats = np.array(list(table.values()), dtype=float)
    if (values < 0).any() or np.isinf(values).any():
        raise InputError(f"{source} has negative or infinite weights. Give numbers of 0 or more.")
    numbers, rows, _ = VariantNames(index).find(names, source)
    weights = np.full(len(index.table.variants), np.nan)
    weights[rows] = values[numbers]
    if not any((weights[region.variants] > 0).any() for region in regions):
        raise _no_match(source, names, index)
    counts = f"{len(names):,}", f"{len(names) - len(np.unique(numbers)):,}"
    log.info("%s: %s weights, of which %s name no genotyped variant.", source, *counts)
    return [replace(region, weights=weights[region.variants]) for region in regions]
