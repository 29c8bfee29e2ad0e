"""Predict traits from a saved model, reading each variant once."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from gwas_brrr import limits
from gwas_brrr.arrays import Bools, Floats, Floats32, Ints
from gwas_brrr.checks import listing
from gwas_brrr.cohort.cell_codes import missing_codes, rank_lowest
from gwas_brrr.cohort.columns import choose_columns
from gwas_brrr.cohort.covariates import Covariate, CovariateTable
from gwas_brrr.cohort.sample_ids import match_samples
from gwas_brrr.cohort.tables import load_table, require_id_names
from gwas_brrr.cohort.transforms import QuantileMap
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.model_file import SavedModel, Validation
from gwas_brrr.options.data import DataOptions
from gwas_brrr.options.prediction import ApplyOptions
from gwas_brrr.parallel import map_threads, single_threaded_blas
from gwas_brrr.scores.checks import (
    log_missing_calls,
    lowest_values,
    warn_of_covariates,
    warn_of_few_calls,
    warn_of_numbered_alleles,
    warn_of_ties,
)
from gwas_brrr.scores.conditioning import FurtherErrors, given_the_others
from gwas_brrr.scores.losses import allow_for_loss, lost_covariance, score_sizes
from gwas_brrr.scores.observed import load_traits, observed_traits, warn_of_other_units
from gwas_brrr.scores.usable import well_imputed
from gwas_brrr.variants.alleles import VariantList, match_alleles
from gwas_brrr.variants.index import select_variants, with_chr_map

log = logging.getLogger(__name__)

_BLOCK_SAMPLES = 8192
_BLOCK_CALLS = 2**25  # 128 MB of dosages
_FEWEST_VARIANTS = 64  # in a block; with fewer, adding to the scores takes longer than the product
_MOST_VARIANTS = 512
_Z_95 = 1.959963984540054


class GeneticPart(NamedTuple):
    scores: Floats  # (samples, K)
    n_called: Ints  # of each sample
    uncalled: Floats32  # (samples, K): the share of each score that its missing calls carry
    n_missing: Ints  # of each variant


@dataclass(frozen=True)
class Prediction:
    """Predictions of some samples, in file order. Arrays are on the scale that is modelled."""

    model: SavedModel
    ids: pd.DataFrame  # FID and IID
    scores: Floats  # (samples, K): what the SNPs, and any measured traits, add to the covariates
    means: Floats  # (samples, K): the whole prediction
    deviations: Floats | None  # (samples, K), of its error; unknown for an earlier release's model
    prior_deviations: Floats | None  # (K,): the same without measured traits or missing calls
    call_rates: Floats  # the share of the model's variants at which a sample has a call
    uses_measured: bool = False

    def traits(self, n_deviations: float = 0) -> Floats:
        """Return the predictions in the traits' own units, moved by so many standard errors."""
        values = self.means.copy()
        if n_deviations and self.deviations is not None:
            values += n_deviations * self.deviations
        for trait, knots in enumerate(self.model.quantiles):
            values[:, trait] = QuantileMap(*knots).backward(values[:, trait])
        return values

    def standard_errors(self) -> Floats:
        """Return standard errors in the traits' units; after rint, from the 95% interval."""
        assert self.deviations is not None
        if not self.model.quantiles:
            return self.deviations
        low, high = self.interval(_Z_95)
        return (high - low) / (2 * _Z_95)

    def interval(self, n_deviations: float) -> tuple[Floats, Floats]:
        warn_of_ties(self.model)
        return self.traits(-n_deviations), self.traits(n_deviations)

    def table(self, values: Floats) -> pd.DataFrame:
        columns = pd.DataFrame(values, columns=self.model.traits, index=self.ids.index)
        return pd.concat([self.ids, columns], axis=1).reset_index(drop=True)


def predict_samples(
    model: SavedModel,
    genotypes: Genotypes,
    samples: Ints,
    options: DataOptions,
    settings: ApplyOptions,
    threads: int,
    is_saved: bool = True,
) -> Prediction:
    """Predict these samples. An unsaved model has just been trained on this file."""
    min_match, measured = settings.min_match, None
    if settings.measured is not None:
        require_validation(model, "--measured", needs_correlation=True)
        table = load_traits(settings.measured, genotypes, options)
        measured = observed_traits(model, table, genotypes, samples, options)
    n_trained = model.about.get("n_samples", np.inf)
    wanted = VariantList("the model", model.variants, model.frequencies, n_trained)
    index = select_variants(genotypes, options, keeps_reference_sites=True)
    match = match_alleles(wanted, index, min_match)
    if is_saved and options.min_info:
        mapped, fewest = with_chr_map(genotypes, options), min_match * len(model.variants)
        match = well_imputed(match, mapped, samples, options.min_info, fewest)
    if len(match.found) < len(model.variants):
        model = _without_absent(model, match.found)
    if is_saved:
        warn_of_numbered_alleles(model, match.found)
    covariates = _covariates(model, genotypes, options, samples, is_saved)
    part = genetic_part(model, genotypes, match.found, match.rows, match.swapped, samples, threads)
    scores, n_called, uncalled, _ = part
    scores[n_called == 0] = np.nan
    means = scores + model.trait_means
    if covariates is not None:
        means += (covariates - model.covariate_means) @ model.covariate_effects
    warn_of_few_calls(n_called, len(match.found))
    log_missing_calls(model, int((len(match.found) - n_called).sum()), uncalled[n_called > 0])
    ids = genotypes.samples.iloc[samples].rename(columns=str.upper)
    prediction = Prediction(model, ids, scores, means, None, None, n_called / len(model.variants))
    if model.validation:
        with single_threaded_blas():
            prediction = _with_errors(
                prediction, match.found, part, measured, covariates is not None
            )
    log.info("Predicted %d traits for %s samples.", len(model.traits), f"{len(samples):,}")
    return prediction


def require_validation(model: SavedModel, what: str, needs_correlation: bool = False) -> Validation:
    cure = f"Leave out {what}, and it predicts as before"
    if not model.validation:
        raise InputError(
            f"The model comes from an earlier release, and lacks the held-out errors that {what} "
            f"needs. {cure}; or fit it again."
        )
    if needs_correlation and not model.validation.error_correlation.size:
        raise InputError(
            f"{what} needs a model of at most {limits.MEASURED_TRAITS:,} traits. {cure}; or fit "
            "fewer with --pheno-name."
        )
    return model.validation


def _without_absent(model: SavedModel, found: Ints) -> SavedModel:
    is_absent = np.ones((len(model.variants), 1), dtype=bool)
    is_absent[found] = False
    model, shares = allow_for_loss(model, is_absent)
    log.warning(
        "%s absent variant(s) take their training mean. They carry %.1f%% of a score on average, "
        "and at most %.1f%% (%s).",
        *(f"{is_absent.sum():,}", 100 * shares.mean(), 100 * shares.max()),
        model.traits[shares.argmax()],
    )
    return model


def _with_errors(
    prediction: Prediction,
    found: Ints,
    part: GeneticPart,
    measured: Floats | None,
    has_covariates: bool,
) -> Prediction:
    """Add the standard errors, and what the ``measured`` traits say."""
    model, scores, means = prediction.model, prediction.scores, prediction.means
    validation = require_validation(model, "standard errors")
    # Variants without a call take their share of the score's variance with them.
    lost = part.uncalled * validation.score_deviations**2
    # Covariates that are not given add their effects to the error.
    slopes = np.zeros_like(model.covariate_effects) if has_covariates else model.covariate_effects
    spread, deviations = validation.covariate_covariance @ slopes, validation.error_deviations
    prior = deviations**2 + np.sum(slopes * spread, axis=0)
    variances = prior + lost
    if measured is not None:
        errors = measured - means
        warn_of_other_units(model, errors, np.sqrt(prior), "--measured")
        covariance = validation.error_correlation * np.outer(deviations, deviations)
        further = None
        if lost.any():
            further = FurtherErrors(lost, lost_covariance(model, found, part.n_missing))
        shifts, variances = given_the_others(errors, covariance + slopes.T @ spread, further)
        shifts[np.isnan(means)] = np.nan
        scores, means = scores + shifts, means + shifts
        log.info(
            "%s of %s samples have measured traits. Their predictions are of the traits, "
            "and not genetic values. No cell is predicted from itself.",
            *(f"{np.count_nonzero(~np.isnan(errors).all(axis=1)):,}", f"{len(errors):,}"),
        )
    return replace(
        prediction,
        scores=scores,
        means=means,
        deviations=np.where(np.isnan(means), np.nan, np.sqrt(np.maximum(variances, 0))),
        prior_deviations=np.sqrt(prior),
        uses_measured=measured is not None,
    )


def genetic_part(
    model: SavedModel,
    genotypes: Genotypes,
    found: Ints,
    rows: Ints,
    swapped: Bools,
    samples: Ints,
    threads: int,
) -> GeneticPart:
    """Compute the polygenic scores, and what missing calls take from them.

    The model's variants ``found`` are at these ``rows``, and some count the other allele there.
    """
    total, n_called = np.zeros((len(samples), len(model.traits))), np.full(len(samples), len(found))
    uncalled, whole = np.zeros(total.shape, np.float32), score_sizes(model, found)
    n_missing = np.zeros(len(found), dtype=np.int64)

    def add(dosages: Floats32, means: Floats, effects: Floats, start: int) -> Ints:
        part = slice(start, start + _BLOCK_SAMPLES)
        counts = dosages[:, part] - means[:, None]
        missing = np.isnan(counts)
        counts[missing] = 0
        total[part] += counts.T @ effects
        if (has_gaps := missing.any(axis=1)).any():
            n_called[part] -= missing.sum(axis=0)
            shares = (means * (1 - means / 2))[has_gaps, None] * effects[has_gaps] ** 2 / whole
            uncalled[part] += missing[has_gaps].T.astype(np.float32) @ shares.astype(np.float32)
        return np.asarray(np.count_nonzero(missing, axis=1))

    size = int(np.clip(_BLOCK_CALLS // max(len(samples), 1), _FEWEST_VARIANTS, _MOST_VARIANTS))
    with single_threaded_blas():
        for start in range(0, len(found), size):
            block = slice(start, start + size)
            frequencies, signs = model.frequencies[found[block]], np.where(swapped[block], -1, 1)
            means = 2 * np.where(swapped[block], 1 - frequencies, frequencies)
            effects = model.effects[found[block]].astype(np.float64) * signs[:, None]
            work = partial(add, genotypes.read(rows[block], samples), means, effects)
            starts = range(0, len(samples), _BLOCK_SAMPLES)
            n_missing[block] = sum(map_threads(work, starts, threads))
    return GeneticPart(total, n_called, uncalled, n_missing)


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
        log.warning("The model was trained without covariates, so predictions do not use --covar.")
        return None
    categories, codes = {one.name for one in coding if one.levels}, missing_codes(options)
    table = load_table(
        options.covar, genotypes.samples, "covar", codes, categories, options.id_name
    )
    if is_saved:
        require_id_names(options.id_name, [table])
    choose_columns(table, names, "a covariate of the model")
    table = rank_lowest(table, options, lowest_values(model, "covariates"))
    covariates = CovariateTable(table, names, categories, options.keep_minus_nine)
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
