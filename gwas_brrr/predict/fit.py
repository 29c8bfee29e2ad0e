"""Train a model on a study, with its held-out accuracy."""

import logging
from dataclasses import dataclass, replace
from itertools import compress, count
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.checks import listing
from gwas_brrr.cohort.matched import MatchedCohort
from gwas_brrr.cohort.projection import CovariateSpace
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.model_file import SavedModel, Validation
from gwas_brrr.io.tables.samples import TableSource
from gwas_brrr.model.compress import decompose
from gwas_brrr.options.prediction import PredictionRequest
from gwas_brrr.parallel import Progress, single_threaded_blas, stream
from gwas_brrr.predict.accuracy import HeldOut
from gwas_brrr.predict.catalogue import MIXTURE, method_named
from gwas_brrr.predict.dataset import TrainingData, load_training_data
from gwas_brrr.predict.errors import error_spread
from gwas_brrr.predict.findings import Findings
from gwas_brrr.predict.folds import random_folds, sparing_folds
from gwas_brrr.predict.levels import log_new_levels, unmeasured_levels
from gwas_brrr.predict.methods import LinearMethod, Method, ReducedRank
from gwas_brrr.predict.mixture import MixtureFit, MixtureSettings, fit_mixture
from gwas_brrr.predict.posterior import Diagnostics, FittedPosterior
from gwas_brrr.predict.training import Training
from gwas_brrr.predict.tuning import Search, Tuned, Tuner
from gwas_brrr.running.checkpoints import Checkpoints
from gwas_brrr.running.fingerprint import training_fingerprint
from gwas_brrr.scores.checks import plain_chromosomes, training_extremes
from gwas_brrr.scores.membership import training_digests
from gwas_brrr.stages import begin_stage

log = logging.getLogger(__name__)

_N_PATTERNS = 5  # As many as the report can show.
_FEW_VALUES = 20  # With fewer, 1.96 estimated deviations cover under 93% (Student's t).
_SAFE_EXPONENT = 64  # half the range of single precision


class Workplace(NamedTuple):
    threads: int
    progress: Progress
    scratch: Path | None  # a folder; by default the system's
    checkpoints: Checkpoints | None


@dataclass(frozen=True)
class FitResult:
    model: SavedModel
    table: pd.DataFrame  # trait, r2, mse, mse_mean, intercept, r2_se, variance_explained
    searches: dict[str, Search]
    diagnostics: dict[str, Diagnostics]
    loadings: Floats  # (patterns, K): the leading patterns of the fitted traits
    findings: Findings | None  # the mixture's
    genotypes: Genotypes  # that it was trained on
    variants: Ints  # the model's rows of those
    samples: Ints
    sample_ids: pd.DataFrame
    verdict: str


def run_fit(
    genotypes: Genotypes,
    pheno: TableSource,
    request: PredictionRequest,
    method: str,
    work: Workplace,
) -> FitResult:
    data = load_training_data(genotypes, pheno, request, [method], work.threads, work.scratch)
    dataset, matched, options = data.dataset, data.matched, request.options
    names = data.auto_parts or [method]
    others = {name: method_named(name, request) for name in names if name != MIXTURE}
    if work.checkpoints and MIXTURE in names:
        work.checkpoints.begin(_fingerprint(data, request))
    elif work.checkpoints and work.checkpoints.resume:
        log.info("Only the mixture saves its progress, so the run starts from the beginning.")
    splitter = (sparing_folds if MIXTURE in names else random_folds)(options.folds, options.seed)
    begin_stage("preparing the folds")
    with single_threaded_blas():
        tuner = Tuner(dataset, splitter, options.seed, work.threads, builders=data.builders)
        training, tuned, mixture, findings = Training(dataset), {}, None, None
        _warn_of_traits(training, matched)
        log_new_levels(fold.new_levels for fold in tuner.training_sets)
        if MIXTURE in names:  # First, as only its progress can be saved.
            begin_stage("sampling the mixture")
            settings = MixtureSettings(
                options.seed, work.threads, request.n_sweeps, work.progress, work.checkpoints
            )
            mixture = fit_mixture(dataset, training.measured_y(), tuner.training_sets, settings)
            findings = Findings.of(mixture, data)
            findings.log()
            tuned[MIXTURE] = tuner.score(mixture.guesses)
        begin_stage("cross-validating")
        tuned = _tune(tuner, others, len(matched.trait_names), work.progress) | tuned
        begin_stage("fitting the final model")
        searches = {name: one.search for name, one in tuned.items() if name != MIXTURE}
        if len(names) > 1:
            searches["auto"], guesses = tuner.blend(tuned), tuner.held_out_blend(tuned)
            weights = searches["auto"].best
        else:
            weights, guesses = {names[0]: 1.0}, tuned[names[0]].held_out()
        _log_choices(searches, weights, len(matched.trait_names))
        fit, diagnostics = _fit_all(training, others, searches, weights, options.seed, work.threads)

    about = {
        "method": method,
        "settings": {name: search.best for name, search in searches.items()}
        | ({MIXTURE: {"sweeps": mixture.n_sweeps}} if mixture else {}),
        "n_samples": matched.n_samples,
        "seed": options.seed,
        "chromosomes": plain_chromosomes(matched.dosages.genotypes),
        **training_extremes(matched),
    }
    model = _as_model(data, training, fit, mixture, weights.get(MIXTURE, 0.0), about)
    held_out = HeldOut.of(tuner.folds, guesses, dataset.groups, training.y_scale)
    accuracy = held_out.by_trait()
    with single_threaded_blas():
        model = replace(model, validation=_validation(held_out, accuracy, training, matched, model))
    columns = {
        "trait": model.traits,
        "r2": accuracy["r2"],
        "mse": accuracy["mse"] * training.y_scale**2,
        "mse_mean": accuracy["mse_mean"] * training.y_scale**2,
        "intercept": model.intercepts,
        "r2_se": accuracy["r2_se"],
        "variance_explained": findings.explained if findings else np.nan,
    }
    return FitResult(
        model,
        pd.DataFrame(columns),
        searches,
        diagnostics,
        np.empty((0, 0)) if mixture else _patterns(fit, training.dof),
        findings,
        matched.dosages.genotypes,
        data.variants,
        matched.dosages.samples,
        matched.sample_ids,
        _judge(held_out, model.traits, bool(matched.coding)),
    )


def _fingerprint(data: TrainingData, request: PredictionRequest) -> dict[str, str]:
    options = request.options
    shaping: dict[str, object] = {
        "--iterations": request.n_sweeps,
        "--transform": options.transform,
        "--folds": options.folds,
        "--folds-by-family": options.folds_by_family,
        "--seed": options.seed,
    }
    return training_fingerprint(data.matched, data.variants, shaping)


def _warn_of_traits(training: Training, matched: MatchedCohort) -> None:
    if explained := list(compress(matched.trait_names, training.y_scale == 0)):
        log.warning(
            "The covariates explain %s wholly, which leaves nothing for SNPs to predict. Check "
            "that no trait is among the covariates.",
            listing(explained),
        )
    counts = np.isfinite(matched.traits).sum(axis=0)
    if rare := list(compress(matched.trait_names, counts < _FEW_VALUES)):
        log.warning(
            "Under %d samples have %s, so their accuracy and standard errors are rough.",
            *(_FEW_VALUES, listing(rare)),
        )
    basis = CovariateSpace(matched.covariates).basis
    gaps = (np.flatnonzero(np.isnan(trait)) for trait in matched.traits.T)
    lacks_level = (len(rows) and unmeasured_levels(basis, rows).size for rows in gaps)
    if lacking := list(compress(matched.trait_names, lacks_level)):
        log.warning(
            "No sample at some level of the covariates, such as a site or sex, has %s. Predictions "
            "there take that level to have no effect, and their standard errors can be too small.",
            listing(lacking),
        )


def _tune(
    tuner: Tuner, methods: dict[str, Method], n_traits: int, progress: Progress
) -> dict[str, Tuned]:
    total = len(tuner.training_sets) * sum(
        len(method.grid(n_traits)) for method in methods.values()
    )
    ticks = count(1)
    return {
        name: tuner.tune(method, lambda: progress(next(ticks), total))
        for name, method in methods.items()
    }


def _log_choices(searches: dict[str, Search], weights: dict[str, float], n_traits: int) -> None:
    for name, search in searches.items():
        chosen = ", ".join(f"{key} {_short(value)}" for key, value in search.best.items())
        log.info("%s: %s, the best of %d setting(s).", name, chosen, len(search.points))
        if weights.get(name) and (message := search.edge_warning(n_traits)):
            log.warning("%s: %s --snr and --rank take any value.", name, message)


def _fit_all(
    training: Training,
    methods: dict[str, Method],
    searches: dict[str, Search],
    weights: dict[str, float],
    seed: int,
    threads: int,
) -> tuple[Floats | None, dict[str, Diagnostics]]:
    """Fit the weighted methods to all samples. Return their sum along X's directions, if any."""
    if not any(weights[name] for name in methods):
        return None, {}
    data, diagnostics = training.compressed(), {}
    fit = np.zeros((len(data.eigenvalues), len(training.y_scale)))
    for name, method in methods.items():
        point, key = searches[name].best, stream(seed, "final")
        if weights[name] and isinstance(method, ReducedRank):
            posterior = method.sample(data, point, key, threads)
            fitted = FittedPosterior(posterior, training.spectrum, training.y_scale, data.dof)
            diagnostics[name] = _diagnose(name, fitted)
            fit += weights[name] * posterior.mean_fit()
        elif weights[name] and isinstance(method, LinearMethod):
            fit += weights[name] * method.fit(data, point, key, False)
    return fit, diagnostics


def _as_model(
    data: TrainingData,
    training: Training,
    fit: Floats | None,
    mixture: MixtureFit | None,
    weight: float,
    about: dict[str, object],
) -> SavedModel:
    """Add the mixture, times ``weight``, to the other methods' ``fit``, in the traits' units."""
    traits, store, matched = training.y_adjustment, data.dataset.store, data.matched
    means, slopes = traits.means, traits.slopes
    parts: list[Floats | Floats32] = []
    if fit is not None:
        parts.append(training.coefficients(fit))
        slopes = slopes - training.x_adjustment.slopes @ parts[0]
    if mixture and store:
        scale, (effects, offsets) = weight * training.y_scale, mixture.fit
        # Single precision halves a genome's model, unless the traits' units are too extreme for it.
        kind = np.float32 if np.all(np.abs(np.frexp(scale)[1]) < _SAFE_EXPONENT) else np.float64
        parts.append(effects * store.scales[:, None].astype(kind) * scale.astype(kind))
        means, slopes = means + offsets.means * scale, slopes + offsets.slopes * scale
    genotypes = matched.dosages.genotypes
    return SavedModel(
        variants=genotypes.variants.iloc[data.variants].assign(id=genotypes.labels[data.variants]),
        frequencies=(store.means if store else training.x_adjustment.means) / 2,
        effects=sum(parts[1:], parts[0]),
        traits=list(matched.trait_names),
        trait_means=means,
        covariates=[(one.name, one.levels) for one in matched.coding],
        covariate_means=traits.covariate_means,
        covariate_effects=slopes,
        quantiles=[np.array([one.values, one.scores]) for one in training.maps],
        about=about,
    )


def _validation(
    held_out: HeldOut,
    accuracy: dict[str, Floats],
    training: Training,
    matched: MatchedCohort,
    model: SavedModel,
) -> Validation:
    centred = matched.covariates - model.covariate_means
    errors, own = held_out.observed - held_out.predicted, training.measured_deviations()
    deviations, correlation = error_spread(errors, own, model.about["seed"])
    samples = matched.dosages.genotypes.samples.iloc[matched.dosages.samples]
    return Validation(
        r2=accuracy["r2"],
        r2_se=accuracy["r2_se"],
        squared_correlations=held_out.squared_correlations(),
        error_deviations=deviations * training.y_scale,
        error_correlation=correlation,
        score_deviations=held_out.predicted.std(axis=0) * training.y_scale,
        covariate_covariance=centred.T @ centred / len(centred),
        sample_digests=training_digests(samples, model.frequencies),
    )


def _patterns(fit: Floats | None, dof: int) -> Floats:
    if fit is None:
        return np.empty((0, 0))
    patterns = decompose(fit.T @ fit / dof, _N_PATTERNS, 1e-6)
    return np.asarray((patterns.basis * np.sqrt(patterns.eigenvalues)).T)


def _short(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _diagnose(name: str, fitted: FittedPosterior) -> Diagnostics:
    diagnostics = fitted.diagnose()
    log.info(
        "%s: PTVE %.4g (R-hat %.3f, ESS %.0f); 95%% of %d coefficients have R-hat under %.3f.",
        name,
        fitted.posterior.ptve,
        diagnostics.ptve_rhat,
        diagnostics.ptve_ess,
        len(diagnostics.coef_rhat),
        diagnostics.coef_rhat_high,
    )
    if message := diagnostics.warning():
        log.warning("%s: %s", name, message)
    return diagnostics


def _judge(held_out: HeldOut, traits: list[str], has_covariates: bool) -> str:
    r2, error, is_better = held_out.overall()
    rival = "predicting the mean" + (" from the covariates alone" if has_covariates else "")
    how = "better" if is_better else "not clearly better" if r2 > error else "no better"
    verdict = (
        f"The model is {how} than {rival}: held-out R2 is "
        f"{r2:.4f} (standard error {error:.4f}) over all traits, where the mean scores 0."
    )
    if not is_better:
        if clear := list(compress(traits, held_out.clear_traits())):
            verdict += f" It is clearly better for {listing(clear)}."
        log.warning("%s", verdict)
    return verdict
