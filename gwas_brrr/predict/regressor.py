"""The base of the scikit-learn estimators: a linear model of traits, with NaN allowed."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import check_array, check_consistent_length, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from gwas_brrr.arrays import Floats
from gwas_brrr.cores import allowed_cores
from gwas_brrr.errors import InputError
from gwas_brrr.predict.training import Dataset

_NUMERIC = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}


class TraitRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    random_state: Any
    n_jobs: int | None

    def predict(self, X: ArrayLike) -> Floats:
        """Predict the traits by their posterior mean, in their own units."""
        return self._filled(X) @ self.coef_.T + self.intercept_

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the mean over traits of R-squared, each on the samples where it is observed."""
        predicted = self.predict(X)
        truth = check_array(y, ensure_2d=False, input_name="y", **_NUMERIC)
        check_consistent_length(predicted, truth)
        weights = np.ones(len(truth)) if sample_weight is None else np.asarray(sample_weight)
        pairs = zip(
            truth.reshape(len(truth), -1).T, predicted.reshape(len(truth), -1).T, strict=True
        )
        scores = [
            r2_score(observed[known], guess[known], sample_weight=weights[known])
            for observed, guess in pairs
            if (known := ~np.isnan(observed)).sum() > 1
        ]
        return float(np.mean(scores)) if scores else float("nan")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.target_tags.multi_output = True
        return tags

    def _store(self, arguments: dict[str, Any]) -> None:
        for name in self._get_param_names():
            setattr(self, name, arguments[name])

    def _filled(self, x: ArrayLike) -> Floats:
        check_is_fitted(self)
        values = validate_data(self, x, reset=False, **_NUMERIC)
        return np.where(np.isnan(values), self._feature_means, values)

    def _dataset(self, x: ArrayLike, y: ArrayLike) -> Dataset:
        self.__dict__.pop("target_names_in_", None)
        if hasattr(y, "columns"):
            self.target_names_in_ = np.asarray(y.columns, dtype=object)
        rules = _NUMERIC | {"ensure_min_samples": 2}, _NUMERIC | {"ensure_2d": False}
        features, traits = validate_data(self, x, y, validate_separately=rules)
        check_consistent_length(features, traits)
        self._is_single = traits.ndim == 1
        traits = traits.reshape(len(traits), -1)
        observed = ~np.isnan(traits)
        if not observed.any(axis=0).all():
            empty = observed.any(axis=0).argmin()
            raise InputError(f"Column {empty} of y has no observed value. Leave it out.")
        return Dataset.plain(features, traits)

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31))

    def _threads(self) -> int:
        n_jobs = self.n_jobs or 1
        return max(n_jobs if n_jobs > 0 else allowed_cores() + 1 + n_jobs, 1)

    def _set_coefficients(self, effects: Floats, feature_means: Floats, means: Floats) -> None:
        """Store ``effects``, (P, K), of features whose means give the traits these ``means``."""
        self._feature_means, intercepts = feature_means, means - effects.T @ feature_means
        self.coef_: Floats = effects.T[0] if self._is_single else effects.T
        self.intercept_: Floats = intercepts[0] if self._is_single else intercepts
