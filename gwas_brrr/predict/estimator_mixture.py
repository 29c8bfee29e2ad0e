"""The scikit-learn estimator of the genome-wide mixture."""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from gwas_brrr import limits
from gwas_brrr.checks import require_count
from gwas_brrr.errors import InputError
from gwas_brrr.mixture.store import GenotypeStore
from gwas_brrr.parallel import single_threaded_blas
from gwas_brrr.predict.mixture import MixtureSettings, fit_mixture
from gwas_brrr.predict.regressor import TraitRegressor


class MixtureRegressor(TraitRegressor):
    """Bayesian regression in which each SNP moves no trait, one trait, or all of them together.

    It learns how many SNPs do each, and how much, so it has nothing to tune. X and y are raw, and
    may hold NaN. The features should share one unit, as allele counts do; standardise others first.

    Args:
        n_iter: sweeps of each chain, burn-in included. By default from 300 for small data to 100.
        random_state: as in scikit-learn.
        n_jobs: threads; -1 for all. It does not change the result.

    Attributes:
        coef_: (K, P) posterior mean effects in raw units; (P,) for a one-dimensional y.
        intercept_: (K,).
        variance_explained_: (K,), the share of each trait's variance that X explains.
        genetic_correlation_: (K, K), between the parts that X explains.
        n_iter_: the sweeps that each chain made.
        converged_: False if a ``ConvergenceWarning`` was given.
        feature_names_in_: the columns of X, if it was a DataFrame.
        target_names_in_: the columns of y, if it was a DataFrame.
    """

    def __init__(
        self, *, n_iter: int | None = None, random_state: Any = None, n_jobs: int | None = -1
    ) -> None:
        self.n_iter, self.random_state, self.n_jobs = n_iter, random_state, n_jobs

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the model. X is (samples, features); y is (samples, traits) or (samples,)."""
        if self.n_iter is not None:
            require_count("n_iter", self.n_iter, 1)
        dataset = self._dataset(X, y)
        if dataset.y.shape[1] > limits.MIXTURE_TRAITS:
            raise InputError(f"y has over {limits.MIXTURE_TRAITS:,} columns. Fit them in groups.")
        store = GenotypeStore.of_array(dataset.x)
        means, deviations = np.nanmean(dataset.y, axis=0), np.nanstd(dataset.y, axis=0)
        deviations *= np.nanmax(dataset.y, axis=0) > np.nanmin(dataset.y, axis=0)
        traits = (dataset.y - means) / np.where(deviations > 0, deviations, np.inf)
        settings = MixtureSettings(self._seed(), self._threads(), self.n_iter)
        with single_threaded_blas():
            mixture = fit_mixture(replace(dataset, store=store), traits, [], settings)
        effects = mixture.fit.effects * store.scales[:, None] * deviations
        self._set_coefficients(effects, store.means, means + mixture.fit.offsets.means * deviations)
        self.variance_explained_ = mixture.posterior.explained
        self.genetic_correlation_ = mixture.posterior.genetic_correlation
        self.n_iter_, settling = mixture.n_sweeps, mixture.posterior.settling()
        self.converged_ = settling.is_settled
        if not self.converged_:
            message = f"{settling.describe(mixture.n_sweeps)} Raise n_iter."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self
