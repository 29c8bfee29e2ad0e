"""Predict traits from a saved model, a block of samples at a time."""

import logging
from collections.abc import Iterator

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.checks import listing
from gwas_brrr.cohort.alleles import AlleleMatch, match_alleles
from gwas_brrr.cohort.columns import choose_columns
from gwas_brrr.cohort.covariates import Covariate, CovariateTable
from gwas_brrr.cohort.matching import match_samples
from gwas_brrr.cohort.options import DataOptions, split_names
from gwas_brrr.cohort.tables import load_table, wanted_samples
from gwas_brrr.cohort.transforms import QuantileMap
from gwas_brrr.cohort.variants import select_variants
from gwas_brrr.io.genotypes import Genotypes
from gwas_brrr.io.model_file import SavedModel

log = logging.getLogger(__name__)

_BLOCK_SAMPLES, _BLOCK_VARIANTS = 8192, 512


def predict_blocks(
    model: SavedModel, genotypes: Genotypes, options: DataOptions, min_match: float
) -> Iterator[pd.DataFrame]:
    """Tables of FID, IID and the traits, in the order of the genotype file."""
    index = select_variants(genotypes, options)
    match = match_alleles(model.variants, model.frequencies, index, min_match)
    samples = np.flatnonzero(wanted_samples(genotypes, options))
    covariates = _covariates(model, genotypes, options, samples)
    n_missing = 0
    for start in range(0, len(samples), _BLOCK_SAMPLES):
        block = slice(start, start + _BLOCK_SAMPLES)
        predicted, n_filled = _genetic_part(model, genotypes, match, samples[block])
        n_missing += n_filled
        predicted += model.trait_means
        if covariates is not None:
            predicted += (covariates[block] - model.covariate_means) @ model.covariate_effects
        for trait, knots in enumerate(model.quantiles):
            predicted[:, trait] = QuantileMap(*knots).backward(predicted[:, trait])
        ids = genotypes.samples.iloc[samples[block]].rename(columns=str.upper)
        traits = pd.DataFrame(predicted, columns=model.traits, index=ids.index)
        yield pd.concat([ids, traits], axis=1)
    if n_missing:
        log.info("%s missing call(s) take their variant's training mean.", f"{n_missing:,}")
    log.info("Predicted %d traits for %s samples.", len(model.traits), f"{len(samples):,}")


def _genetic_part(
    model: SavedModel, genotypes: Genotypes, match: AlleleMatch, samples: Ints
) -> tuple[Floats, int]:
    total, n_missing = np.zeros((len(samples), len(model.traits))), 0
    for start in range(0, len(match.found), _BLOCK_VARIANTS):
        block = slice(start, start + _BLOCK_VARIANTS)
        counts = genotypes.read(match.rows[block], samples).astype(np.float64)
        counts[match.swapped[block]] = 2 - counts[match.swapped[block]]
        counts -= 2 * model.frequencies[match.found[block], None]
        missing = np.isnan(counts)
        counts[missing] = 0
        total += counts.T @ model.effects[match.found[block]]
        n_missing += int(missing.sum())
    return total, n_missing


def _covariates(
    model: SavedModel, genotypes: Genotypes, options: DataOptions, samples: Ints
) -> Floats | None:
    """(samples, terms), with NaN for a sample whose covariates are not all known."""
    coding = tuple(Covariate(*one) for one in model.covariates)
    names = [one.name for one in coding]
    if options.covar is None:
        log.log(
            logging.WARNING if names else logging.INFO,
            "Without --covar, predictions are the genetic part plus the training mean%s.",
            f"; the model also knows the effects of {listing(names)}" if names else "",
        )
        return None
    if not names:
        log.warning("The model was trained without covariates, so --covar is not used.")
        return None
    categories, codes = (
        {one.name for one in coding if one.levels},
        split_names(options.missing_code),
    )
    table = load_table(options.covar, genotypes.samples, "covar", codes, categories)
    choose_columns(table, names, "a covariate of the model")
    covariates = CovariateTable(table, names, categories, options.keep_minus_nine)
    rows = match_samples(genotypes, table)[samples]
    design = covariates.encode(coding, rows)
    design[(rows < 0) | ~covariates.complete[rows]] = np.nan
    if n_unknown := int(np.isnan(design).any(axis=1).sum()):
        log.warning(
            "%s sample(s) get NA: in %s a covariate is missing, or has a level that training did "
            "not see. Leave out --covar to get their genetic part.",
            f"{n_unknown:,}",
            table.source,
        )
    return design
