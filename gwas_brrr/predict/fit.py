"""Train a model on a study, with its held-out accuracy."""

import logging
from dataclasses import dataclass
from itertools import count

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from gwas_brrr.arrays import Floats
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.model_file import SavedModel
from gwas_brrr.io.tables.samples import TableSource
from gwas_brrr.model.compress import decompose
from gwas_brrr.options.prediction import PredictionRequest
from gwas_brrr.parallel import Progress, single_threaded_blas, stream
from gwas_brrr.predict.catalogue import AUTO_PARTS, method_named
from gwas_brrr.predict.checks import covariate_ranges
from gwas_brrr.predict.dataset import load_dataset
from gwas_brrr.predict.folds import random_folds
from gwas_brrr.predict.methods import LinearMethod, ReducedRank
from gwas_brrr.predict.posterior import Diagnostics, FittedPosterior
from gwas_brrr.predict.training import Training
from gwas_brrr.predict.tuning import Search, Tuner

log = logging.getLogger(__name__)

_N_PATTERNS = 5  # As many as the report can show.


@dataclass(frozen=True)
class FitResult:
    model: SavedModel
    table: pd.DataFrame  # trait, r2, mse, mse_mean, intercept
    searches: dict[str, Search]
    diagnostics: dict[str, Diagnostics]
    loadings: Floats  # (patterns, K): the leading patterns of the fitted traits
    genotypes: Genotypes  # that it was trained on
    sample_ids: pd.DataFrame
    r2: float
    is_better: bool
    verdict: str


def run_fit(
    genotypes: Genotypes,
    pheno: TableSource,
    request: PredictionRequest,
    method: str,
    threads: int,
    progress: Progress,
) -> FitResult:
    options = request.options
    parts = {
        name: method_named(name, request) for name in (AUTO_PARTS if method == "auto" else [method])
    }
    dataset, matched, variants = load_dataset(genotypes, pheno, request)
    n_traits, ticks = len(matched.trait_names), count(1)
    total = options.folds * sum(len(part.grid(n_traits)) for part in parts.values())
    with single_threaded_blas():
        tuner = Tuner(dataset, random_folds(options.folds, options.seed), options.seed, threads)
        searches = {
            name: tuner.search(part, lambda: progress(next(ticks), total))
            for name, part in parts.items()
        }
        if method == "auto":
            searches["auto"] = tuner.blend({n: (parts[n], searches[n].best) for n in parts})
        weights = searches["auto"].best if method == "auto" else {method: 1.0}
        for name, search in searches.items():
            chosen = ", ".join(f"{key} {_short(value)}" for key, value in search.best.items())
            log.info("%s: %s, the best of %d setting(s).", name, chosen, len(search.points))
            if weights.get(name) and (message := search.edge_warning(n_traits)):
                log.warning("%s: %s --snr and --rank take any value.", name, message)

        training = Training(dataset)
        data, diagnostics = training.compressed(), {}
        fit = np.zeros((len(data.eigenvalues), n_traits))
        for name, part in parts.items():
            point, seed = searches[name].best, stream(options.seed, "final")
            if weights[name] and isinstance(part, ReducedRank):
                posterior = part.sample(data, point, seed, threads)
                fitted = FittedPosterior(posterior, training.spectrum, training.y_scale, data.dof)
                diagnostics[name] = _diagnose(name, fitted)
                fit += weights[name] * posterior.mean_fit()
            elif weights[name] and isinstance(part, LinearMethod):
                fit += weights[name] * part.fit(data, point, seed, False)

    effects = training.coefficients(fit)
    genetic, traits = training.x_adjustment, training.y_adjustment
    model = SavedModel(
        variants=genotypes.variants.iloc[variants].assign(id=genotypes.labels[variants]),
        frequencies=genetic.means / 2,
        effects=effects,
        traits=list(matched.trait_names),
        trait_means=traits.means,
        covariates=[(one.name, one.levels) for one in matched.coding],
        covariate_means=traits.covariate_means,
        covariate_effects=traits.slopes - genetic.slopes @ effects,
        quantiles=[np.array([one.values, one.scores]) for one in training.maps],
        about={
            "method": method,
            "settings": {name: search.best for name, search in searches.items()},
            "n_samples": matched.n_samples,
            "seed": options.seed,
            **covariate_ranges(matched.coding, matched.covariates),
        },
    )
    errors, baseline = searches[method].held_out_errors(), searches[method].baseline
    n_observed = np.sum([np.isfinite(fold.test_y).sum(axis=0) for fold in tuner.folds], axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        columns = {
            "trait": model.traits,
            "r2": 1 - errors.sum(axis=0) / baseline.sum(axis=0),
            "mse": errors.sum(axis=0) / n_observed * training.y_scale**2,
            "mse_mean": baseline.sum(axis=0) / n_observed * training.y_scale**2,
            "intercept": model.intercepts,
        }
    patterns = decompose(fit.T @ fit / data.dof, _N_PATTERNS, 1e-6)
    loadings = (patterns.basis * np.sqrt(patterns.eigenvalues)).T
    judgement = _judge(errors, baseline, bool(matched.coding))
    return FitResult(
        model,
        pd.DataFrame(columns),
        searches,
        diagnostics,
        loadings,
        matched.dosages.genotypes,
        matched.sample_ids,
        *judgement,
    )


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


def _judge(errors: Floats, baseline: Floats, has_covariates: bool) -> tuple[float, bool, str]:
    """Test the model against the mean, by a one-sided paired t test over the folds at 0.05."""
    gains = (baseline - errors).sum(axis=1) / (baseline.sum(axis=1).mean() or 1.0)
    r2, error = float(gains.mean()), float(gains.std(ddof=1) / np.sqrt(len(gains)))
    is_better = bool(r2 > stdtrit(len(gains) - 1, 0.95) * error)
    rival = "predicting the mean" + (" from the covariates alone" if has_covariates else "")
    verdict = (
        f"The model is {'better' if is_better else 'no better'} than {rival}: held-out R2 is "
        f"{r2:.4f} (standard error {error:.4f}) over all traits, where the mean scores 0."
    )
    if not is_better:
        log.warning("%s", verdict)
    return r2, is_better, verdict
