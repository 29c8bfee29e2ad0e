"""Load the chosen variants of a study into memory, for training."""

import logging
from collections import Counter

import numpy as np
import pandas as pd

from gwas_brrr import limits
from gwas_brrr.arrays import Ints
from gwas_brrr.cohort.matched import MatchedCohort, match_cohort
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.tables.samples import TableSource
from gwas_brrr.options.prediction import PredictionRequest
from gwas_brrr.predict.training import Dataset
from gwas_brrr.variants.dosages import describe_dropped
from gwas_brrr.variants.index import select_variants
from gwas_brrr.variants.regions import resolve_regions

log = logging.getLogger(__name__)

_BLOCK_VARIANTS = 1000


def load_dataset(
    genotypes: Genotypes, pheno: TableSource, request: PredictionRequest
) -> tuple[Dataset, MatchedCohort, Ints]:
    """Load the data set, and return it with its cohort and its variants' rows in the file."""
    variants = _chosen_variants(genotypes, request)
    matched = match_cohort(genotypes, pheno, request.data)
    if len(variants) * matched.n_samples > limits.FIT_CALLS:
        raise InputError(
            f"{len(variants):,} variants of {genotypes.source} in {matched.n_samples:,} samples "
            f"pass the limit of {limits.FIT_CALLS:,} calls for training. Choose fewer with "
            "--extract (after plink2 --indep-pairwise, say), --chr or --regions."
        )
    kept, dropped = [variants[:0]], Counter[str]()
    for start in range(0, len(variants), _BLOCK_VARIANTS):
        block = matched.dosages.read(variants[start : start + _BLOCK_VARIANTS])
        kept.append(block.variants)
        dropped.update(block.dropped)
    variants = np.concatenate(kept)
    # A saved model finds its variants by position, alleles and ID, so those must tell them apart.
    copies = genotypes.variants.iloc[variants].duplicated().to_numpy()
    if copies.any():
        dropped["with the position, alleles and ID of another"] = int(copies.sum())
    variants = variants[~copies]
    if dropped:
        log.info("Dropped SNPs: %s.", describe_dropped(dropped))
    if not len(variants):
        raise InputError(
            f"No chosen variant of {genotypes.source} passes the filters "
            f"({describe_dropped(dropped) or 'the regions hold none'}). Choose others, or "
            "relax --maf and --geno."
        )
    log.info("Training on %s SNPs.", f"{len(variants):,}")
    x = genotypes.read(variants, matched.dosages.samples).T
    groups = _families(matched) if request.options.folds_by_family else None
    dataset = Dataset(x, matched.traits, matched.covariates, groups, request.options.transform)
    return dataset, matched, variants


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
    return groups
