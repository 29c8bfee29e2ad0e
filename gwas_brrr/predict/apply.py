"""Predict traits from a saved model, reading each variant once."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.checks import listing
from gwas_brrr.cohort.cell_codes import missing_codes, rank_lowest
from gwas_brrr.cohort.columns import choose_columns
from gwas_brrr.cohort.covariates import Covariate, CovariateTable
from gwas_brrr.cohort.sample_ids import match_samples
from gwas_brrr.cohort.tables import load_table, require_id_names, wanted_samples
from gwas_brrr.cohort.transforms import QuantileMap
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.model_file import SavedModel
from gwas_brrr.options.data import DataOptions
from gwas_brrr.parallel import map_threads, single_threaded_blas
from gwas_brrr.predict.checks import warn_of_covariates, warn_of_few_calls, warn_of_numbered_alleles
from gwas_brrr.predict.usable import well_imputed
from gwas_brrr.variants.alleles import AlleleMatch, VariantList, match_alleles
from gwas_brrr.variants.index import select_variants, with_chr_map

log = logging.getLogger(__name__)

_BLOCK_SAMPLES = 8192
_BLOCK_CALLS = 2**25  # 128 MB of dosages
_FEWEST_VARIANTS = 64  # in a block; with fewer, adding to the scores takes longer than the product
_MOST_VARIANTS = 512


@dataclass(frozen=True)
class PredictedBlock:
    """Predictions and call rates, in tables that start with FID and IID."""

    traits: pd.DataFrame
    call_rates: pd.DataFrame  # the share of the model's variants at which a sample has a call


def predict_blocks(
    model: SavedModel,
    genotypes: Genotypes,
    options: DataOptions,
    min_match: float,
    is_saved: bool,
    threads: int,
) -> Iterator[PredictedBlock]:
    """Predict the samples in file order. An unsaved model has just been trained on this file."""
    n_trained = model.about.get("n_samples", np.inf)
    wanted = VariantList("the model", model.variants, model.frequencies, n_trained)
    index = select_variants(genotypes, options, keeps_reference_sites=True)
    match = match_alleles(wanted, index, min_match)
    samples = np.flatnonzero(wanted_samples(genotypes, options))
    if is_saved and options.min_info:
        mapped, fewest = with_chr_map(genotypes, options), min_match * len(model.variants)
        match = well_imputed(match, mapped, samples, options.min_info, fewest)
    if n_absent := len(model.variants) - len(match.found):
        log.warning("%s absent variant(s) take their training mean.", f"{n_absent:,}")
    if is_saved:
        warn_of_numbered_alleles(model, match.found)
    covariates = _covariates(model, genotypes, options, samples, is_saved)
    with single_threaded_blas():
        scores, n_called = _genetic_part(model, genotypes, match, samples, threads)
    for start in range(0, len(samples), _BLOCK_SAMPLES):
        block = slice(start, start + _BLOCK_SAMPLES)
        predicted = scores[block]
        predicted[n_called[block] == 0] = np.nan
        predicted += model.trait_means
        if covariates is not None:
            predicted += (covariates[block] - model.covariate_means) @ model.covariate_effects
        for trait, knots in enumerate(model.quantiles):
            predicted[:, trait] = QuantileMap(*knots).backward(predicted[:, trait])
        ids = genotypes.samples.iloc[samples[block]].rename(columns=str.upper)
        traits = pd.DataFrame(predicted, columns=model.traits, index=ids.index)
        rates = ids.assign(call_rate=n_called[block] / len(model.variants))
        yield PredictedBlock(pd.concat([ids, traits], axis=1), rates)
    warn_of_few_calls(n_called, len(match.found))
    if n_missing := int((len(match.found) - n_called).sum()):
        log.info("%s missing call(s) take their variant's training mean.", f"{n_missing:,}")
    log.info("Predicted %d traits for %s samples.", len(model.traits), f"{len(samples):,}")


def _genetic_part(
    model: SavedModel, genotypes: Genotypes, match: AlleleMatch, samples: Ints, threads: int
) -> tuple[Floats, Ints]:
    """Return the polygenic scores, and each sample's number of calls."""
    total = np.zeros((len(samples), len(model.traits)))
    n_called = np.full(len(samples), len(match.found))

    def add(dosages: Floats32, means: Floats, effects: Floats, start: int) -> None:
        rows = slice(start, start + _BLOCK_SAMPLES)
        counts = dosages[:, rows] - means[:, None]
        missing = np.isnan(counts)
        counts[missing] = 0
        total[rows] += counts.T @ effects
        n_called[rows] -= missing.sum(axis=0)

    size = int(np.clip(_BLOCK_CALLS // max(len(samples), 1), _FEWEST_VARIANTS, _MOST_VARIANTS))
    for start in range(0, len(match.found), size):
        block = slice(start, start + size)
        found, swapped = match.found[block], match.swapped[block]
        means = 2 * np.where(swapped, 1 - model.frequencies[found], model.frequencies[found])
        effects = model.effects[found].astype(np.float64) * np.where(swapped, -1, 1)[:, None]
        work = partial(add, genotypes.read(match.rows[block], samples), means, effects)
        list(map_threads(work, range(0, len(samples), _BLOCK_SAMPLES), threads))
    return total, n_called


def _covariates(
    model: SavedModel, genotypes: Genotypes, options: DataOptions, samples: Ints, is_saved: bool
) -> Floats | None:
    """Encode the covariates, (samples, terms); NaN for a sample that lacks one."""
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
    categories, codes = {one.name for one in coding if one.levels}, missing_codes(options)
    table = load_table(
        options.covar, genotypes.samples, "covar", codes, categories, options.id_name
    )
    if is_saved:
        require_id_names(options.id_name, [table])
    choose_columns(table, names, "a covariate of the model")
    covariates = CovariateTable(
        rank_lowest(table, options), names, categories, options.keep_minus_nine
    )
    rows = match_samples(genotypes, table)[samples]
    design = covariates.encode(coding, rows)
    design[(rows < 0) | ~covariates.complete[rows]] = np.nan
    warn_of_covariates(model, design, table.source)
    if n_unknown := int(np.isnan(design).any(axis=1).sum()):
        log.warning(
            "%s sample(s) get NA: in %s a covariate is missing, or has a level that training did "
            "not see. Leave out --covar to get their genetic part.",
            f"{n_unknown:,}",
            table.source,
        )
    return design
