"""Load the chosen variants of a study for training, in the forms that the methods need."""

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gwas_brrr import limits
from gwas_brrr.arrays import Ints
from gwas_brrr.checks import listing
from gwas_brrr.cohort.matched import MatchedCohort, match_cohort
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.tables.samples import TableSource
from gwas_brrr.memory import allowed_memory
from gwas_brrr.mixture.store import BLOCK_SNPS, GenotypeStore
from gwas_brrr.options.prediction import PredictionRequest
from gwas_brrr.parallel import map_threads
from gwas_brrr.predict.catalogue import AUTO_PARTS, MIXTURE, needs_rows
from gwas_brrr.predict.footprint import Footprint
from gwas_brrr.predict.training import Dataset
from gwas_brrr.relatedness.duplicates import find_duplicates
from gwas_brrr.variants.dosages import DosageReader, describe_dropped
from gwas_brrr.variants.index import select_variants
from gwas_brrr.variants.regions import resolve_regions

log = logging.getLogger(__name__)


class TrainingData(NamedTuple):
    dataset: Dataset
    matched: MatchedCohort
    variants: Ints  # rows of the genotype file
    auto_parts: list[str]  # those that fit; none unless auto is asked for
    builders: int  # the folds that memory allows to be built at once


def load_training_data(
    genotypes: Genotypes,
    pheno: TableSource,
    request: PredictionRequest,
    methods: Sequence[str],
    threads: int,
    scratch: Path | None,
) -> TrainingData:
    """Load what the ``methods`` need. Several of them are taken to be compared in nested folds."""
    variants = _chosen_variants(genotypes, request)
    matched = match_cohort(genotypes, pheno, request.data, threads=threads)
    n_samples, n_traits = matched.traits.shape
    in_memory = [name for name in methods if name not in ("mean", "auto", MIXTURE)]
    design = n_traits, request.options.folds, len(methods) > 1, needs_rows(methods)
    if n_traits > limits.MIXTURE_TRAITS:
        if MIXTURE in methods:
            raise InputError(
                f"{matched.source} has {n_traits:,} traits; the mixture takes "
                f"{limits.MIXTURE_TRAITS:,}. Choose some with --pheno-name."
            )
        in_memory += ["auto"] if "auto" in methods else []
    names = listing(in_memory)
    if in_memory:
        Footprint(n_samples, len(variants), *design).require_few_calls(genotypes.source, names)
    variants = _passing_variants(matched.dosages, variants, threads)
    footprint = Footprint(n_samples, len(variants), *design)
    if in_memory:
        footprint.require_room(genotypes.source, names)
    parts = _auto_parts(footprint, bool(in_memory)) if "auto" in methods else []

    x, store = np.empty((n_samples, 0), dtype=np.float32), None
    if in_memory or set(parts) - {MIXTURE}:
        x = genotypes.read(variants, matched.dosages.samples).T
    if MIXTURE in (*methods, *parts):
        store = GenotypeStore.of_files(matched.dosages, variants, scratch, threads)
    groups = _families(matched) if request.options.folds_by_family else None
    _warn_of_duplicates(matched, groups)
    transform = request.options.transform
    dataset = Dataset(x, matched.traits, matched.covariates, groups, transform, store)
    builders = footprint.builders(threads) if x.size else threads
    return TrainingData(dataset, matched, variants, parts, builders)


def _auto_parts(footprint: Footprint, is_in_memory: bool) -> list[str]:
    others = [name for name in AUTO_PARTS if name != MIXTURE]
    if footprint.n_traits > limits.MIXTURE_TRAITS:
        log.info(
            "auto leaves out the mixture, which takes %s traits.", f"{limits.MIXTURE_TRAITS:,}"
        )
        return others
    most = min(limits.AUTO_BYTES, allowed_memory())
    if is_in_memory or (footprint.least <= most and footprint.n_calls <= limits.FIT_CALLS):
        return list(AUTO_PARTS)
    log.info(
        "auto uses the mixture alone. It leaves out %s, which hold all genotypes in memory: about "
        "%.1f GB, where it allows them %.1f.",
        *(listing(others), footprint.least / 1e9, most / 1e9),
    )
    return [MIXTURE]


def _passing_variants(reader: DosageReader, variants: Ints, threads: int) -> Ints:
    def judge(start: int) -> tuple[Ints, dict[str, int]]:
        block = reader.read(variants[start : start + BLOCK_SNPS])
        return block.variants, block.dropped

    kept, dropped = [variants[:0]], Counter[str]()
    for rows, counts in map_threads(judge, range(0, len(variants), BLOCK_SNPS), threads):
        kept.append(rows)
        dropped.update(counts)
    variants = np.concatenate(kept)
    # A saved model finds its variants by position, alleles and ID, so those must tell them apart.
    copies = reader.genotypes.variants.iloc[variants].duplicated().to_numpy()
    if copies.any():
        dropped["with the position, alleles and ID of another"] = int(copies.sum())
    variants = variants[~copies]
    if dropped:
        log.info("Dropped SNPs: %s.", describe_dropped(dropped))
    if not len(variants):
        raise InputError(
            f"No chosen variant of {reader.genotypes.source} passes the filters "
            f"({describe_dropped(dropped) or 'the regions hold none'}). Choose others, or "
            "relax --maf and --geno."
        )
    log.info("Training on %s SNPs.", f"{len(variants):,}")
    return variants


def _chosen_variants(genotypes: Genotypes, request: PredictionRequest) -> Ints:
    index, asked = select_variants(genotypes, request.data), request.regions
    if asked.regions is None and asked.tile_kb is None and not asked.gene and not asked.flank_kb:
        return index.rows
    inside = np.concatenate([region.variants for region in resolve_regions(index, asked)])
    return index.rows[np.isin(index.rows, inside)]


def _families(matched: MatchedCohort) -> Ints:
    """Number the families. FID 0 means no family, so each such sample stands alone."""
    fids = matched.dosages.genotypes.samples["fid"].to_numpy()[matched.dosages.samples]
    groups = np.where(fids == "0", -1 - np.arange(len(fids)), pd.factorize(fids)[0])
    log.info("Folds keep each of %s families (FID) together.", f"{len(np.unique(groups)):,}")
    if (largest := np.unique(groups, return_counts=True)[1].max()) > len(groups) / 2:
        log.warning(
            "One family holds %s of the %s samples, and is predicted from the others alone, so "
            "accuracy may be too low. If its FID names no real family, leave out "
            "--folds-by-family.",
            *(f"{largest:,}", f"{len(groups):,}"),
        )
    return groups


def _warn_of_duplicates(matched: MatchedCohort, groups: Ints | None) -> None:
    found = find_duplicates(matched.dosages, matched.traits)
    if groups is not None:
        found = found._replace(pairs=found.pairs[np.ptp(groups[found.pairs], axis=1) > 0])
    if count := len(found.copies(matched.traits)):
        log.warning(
            "%s sample(s) have the same %s as another. Where they fall in different folds, "
            "held-out accuracy is too high. Give them one FID and add --folds-by-family, or drop "
            "them with --remove; assoc lists them in PREFIX.duplicates.id.",
            *(f"{count:,}", found.evidence),
        )
