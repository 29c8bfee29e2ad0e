"""Compare prediction methods by cross-validation on the same folds."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import stdtr

from gwas_brrr import defaults
from gwas_brrr.arrays import Bools, Floats
from gwas_brrr.checks import require_choice
from gwas_brrr.mixture.store import GenotypeStore
from gwas_brrr.options.data import Names, split_names
from gwas_brrr.options.prediction import PredictionRequest
from gwas_brrr.parallel import Progress, single_threaded_blas, stream
from gwas_brrr.predict.catalogue import AUTO_PARTS, MIXTURE, method_named, needs_rows
from gwas_brrr.predict.folds import Fold, Split, Splitter
from gwas_brrr.predict.levels import NewLevels, log_new_levels
from gwas_brrr.predict.mixture import MixtureSettings, fit_mixture
from gwas_brrr.predict.rivals import quiet_iteration_limits
from gwas_brrr.predict.training import Dataset
from gwas_brrr.predict.tuning import Search, Tuner
from gwas_brrr.stages import begin_stage

COLUMNS = ("method", "mse", "mse_sd", "mse_predictable", "seconds")


@dataclass(frozen=True)
class Comparison:
    errors: dict[str, Floats]  # (folds, K) sums of squares of the standardised traits
    seconds: dict[str, float]
    searches: dict[str, Search]  # from the first fold
    scales: Floats | None = None  # (folds, K), by which each fold divided the traits

    def on_one_scale(self) -> "Comparison":
        """Standardise all folds alike. Else one that holds an outlier out would dominate."""
        assert self.scales is not None
        factors = self.scales**2 / np.maximum(np.mean(self.scales**2, axis=0), 1e-300)
        return replace(self, errors={name: one * factors for name, one in self.errors.items()})

    @property
    def predictable(self) -> Bools:
        """The traits that some method predicts better than the mean, as the paper defines it."""
        best = np.min([errors.sum(axis=0) for errors in self.errors.values()], axis=0)
        return np.asarray(best < self.errors["mean"].sum(axis=0))

    def by_fold(self, method: str) -> Floats:
        """Return each fold's error relative to predicting the mean."""
        return np.asarray(self.errors[method].sum(axis=1) / self.errors["mean"].sum(axis=1))

    def r2_by_trait(self, method: str) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.asarray(1 - self.errors[method].sum(axis=0) / self.errors["mean"].sum(axis=0))

    def table(self) -> pd.DataFrame:
        mean, some = self.errors["mean"], self.predictable
        rows = [
            (
                method,
                errors.sum() / mean.sum(),
                self.by_fold(method).std(ddof=1),
                errors[:, some].sum() / mean[:, some].sum() if some.any() else np.nan,
                round(self.seconds[method], 3),
            )
            for method, errors in self.errors.items()
        ]
        table = pd.DataFrame(rows, columns=list(COLUMNS))
        return table.sort_values("mse", kind="stable", ignore_index=True)

    def differences(self) -> pd.DataFrame:
        """Tabulate each pair's difference in error, the better method first, paired over folds."""
        rows, scale = [], self.errors["mean"].sum(axis=1).mean()
        for method, other in combinations(self.table()["method"], 2):
            gaps = (self.errors[method] - self.errors[other]).sum(axis=1) / scale
            error = gaps.std(ddof=1) / np.sqrt(len(gaps))
            p = 2 * stdtr(len(gaps) - 1, -abs(gaps.mean()) / error) if error else 1.0
            rows.append((method, other, gaps.mean(), error, p))
        return pd.DataFrame(rows, columns=["method", "other", "difference", "se", "p"])


def method_list(names: Names) -> list[str]:
    """List the methods asked for, and the mean, as everything is measured against it."""
    every = (*defaults.QUICK_METHODS, *defaults.SLOW_METHODS)
    asked = split_names(names) or list(defaults.QUICK_METHODS)
    for name in asked:
        require_choice("--methods", name, (*every, "all"))
    return list(dict.fromkeys(["mean", *(every if "all" in asked else asked)]))


def compare_methods(
    dataset: Dataset,
    names: Sequence[str],
    request: PredictionRequest,
    splits: Sequence[Split],
    inner: Splitter,
    threads: int,
    progress: Progress = lambda done, total: None,
    auto_parts: Sequence[str] = AUTO_PARTS,
    builders: int | None = None,
) -> Comparison:
    """Cross-validate the methods; ``inner`` tunes each within each split's training rows."""
    parts = auto_parts if "auto" in names else ()
    needed, seed = [n for n in dict.fromkeys([*names, *parts]) if n != "auto"], request.options.seed
    if MIXTURE in needed and dataset.store is None:
        dataset = replace(dataset, store=GenotypeStore.of_array(dataset.x))
    settings, keep_rows = MixtureSettings(seed, threads, request.n_sweeps), needs_rows(needed)
    errors: dict[str, list[Floats]] = {name: [] for name in (*needed, "auto")}
    seconds = dict.fromkeys([*names, *needed], 0.0)
    first_searches: dict[str, Search] = {}
    scales = []
    begin_stage("comparing methods")
    log_new_levels(NewLevels.of(*(dataset.covariates[rows] for rows in one)) for one in splits)
    with single_threaded_blas(), quiet_iteration_limits():
        for number, split in enumerate(splits):
            fold, training = Fold.build(dataset, split, keep_rows), dataset.subset(split[0])
            tuner = Tuner(training, inner, seed, threads, keep_rows, builders)
            tuned, guesses = {}, {}
            scales.append(fold.scale)
            for done, name in enumerate(needed, number * len(needed)):
                progress(done, len(splits) * len(needed))
                started = time.perf_counter()
                if name == MIXTURE:
                    mixture = fit_mixture(training, fold.train_y, tuner.training_sets, settings)
                    tuned[name] = tuner.score(mixture.guesses)
                    guess = mixture.fit.predict(dataset.subset(split[1]), threads)
                    guesses[name] = fold.new_levels.removed(guess)
                else:
                    method = method_named(name, request)
                    point, *others = method.grid(dataset.y.shape[1])
                    if others or name in parts:
                        tuned[name] = tuner.tune(method)
                        point = tuned[name].search.best
                    guesses[name] = method.predict(fold, point, stream(seed, number), False)
                errors[name].append(fold.errors(guesses[name]))
                seconds[name] += time.perf_counter() - started
            if parts:
                started = time.perf_counter()
                weights = tuner.blend({name: tuned[name] for name in parts}).best
                errors["auto"].append(fold.errors(sum(weights[n] * guesses[n] for n in parts)))
                seconds["auto"] += time.perf_counter() - started
            first_searches = first_searches or {name: one.search for name, one in tuned.items()}
    if parts:
        seconds["auto"] += sum(seconds[name] for name in parts)
    by_method = {name: np.array(errors[name]) for name in names}
    return Comparison(by_method, seconds, first_searches, np.array(scales))
