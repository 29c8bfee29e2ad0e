"""The scikit-learn estimator of the paper's model."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from gwas_brrr import defaults
from gwas_brrr.arrays import Floats
from gwas_brrr.checks import require_between
from gwas_brrr.io.text import missing_extra
from gwas_brrr.model.chains import run_chains
from gwas_brrr.model.settings import FIELD_OF_FLAG, ModelSettings
from gwas_brrr.parallel import single_threaded_blas, stream
from gwas_brrr.predict.posterior import FittedPosterior
from gwas_brrr.predict.regressor import TraitRegressor
from gwas_brrr.predict.training import Dataset, Training


class PosteriorRegressor(TraitRegressor):
    """The base class of ``BRRR`` and ``BRRRCV``."""

    def predict_interval(
        self, X: ArrayLike, coverage: float = 0.95, include_noise: bool = True
    ) -> tuple[Floats, Floats]:
        """Return lower and upper bounds, from a normal with the posterior's mean and variance.

        With ``include_noise`` they cover a new sample's traits; without, their expected values.
        """
        require_between("coverage", coverage, 0, 1)
        mean, centred = self.predict(X), self._filled(X) - self._feature_means
        variance = self._fitted.predictive_variance(centred, include_noise).reshape(mean.shape)
        margin = ndtri((1 + coverage) / 2) * np.sqrt(variance)
        return mean - margin, mean + margin

    def to_arviz(self) -> Any:
        """Export thinned draws of PTVE, SNR, noise variances and 200 coefficients, for ArviZ."""
        check_is_fitted(self)
        try:
            import arviz
        except ImportError:
            raise missing_extra("to_arviz", "arviz") from None
        fitted, posterior = self._fitted, self._fitted.posterior
        traits = getattr(self, "target_names_in_", np.arange(len(fitted.y_scale)))
        features = getattr(self, "feature_names_in_", np.arange(self.n_features_in_))
        watched = [f"{features[j]}:{traits[k]}" for j, k in zip(*fitted.watched(), strict=True)]
        draws = {
            "ptve": posterior.ptve_draws[:, posterior.kept],
            "snr": np.array([chain.snr for chain in posterior.chains]),
            "noise_variance": posterior.noise_variances * fitted.y_scale**2,
            "coef": fitted.coefficient_draws(),
        }
        return arviz.from_dict(
            posterior=draws,
            coords={"trait": traits, "coefficient": watched},
            dims={"noise_variance": ["trait"], "coef": ["coefficient"]},
        )

    def _settings(self, **chosen: Any) -> ModelSettings:
        given = {name: getattr(self, name) for name in FIELD_OF_FLAG.values() if name not in chosen}
        return ModelSettings(**given, **chosen)

    def _sample(self, dataset: Dataset, settings: ModelSettings, seed: int) -> None:
        training = Training(dataset)
        posterior = run_chains(training.compressed(), settings, stream(seed), self._threads())
        self._fitted = FittedPosterior(posterior, training.spectrum, training.y_scale, training.dof)
        effects = training.coefficients(posterior.mean_fit())
        self._set_coefficients(effects, training.x_adjustment.means, training.y_adjustment.means)
        self.ptve_, self.ptve_draws_ = posterior.ptve, posterior.ptve_draws
        self.rank_ = max(chain.loadings.shape[1] for chain in posterior.chains)
        is_sampled = isinstance(settings.snr, str)
        draws = [chain.snr for chain in posterior.chains]
        self.snr_ = float(np.median(draws)) if is_sampled else settings.fixed_snr
        diagnostics = self._fitted.diagnose()
        self.diagnostics_ = vars(diagnostics)
        self.converged_ = diagnostics.warning() is None
        if message := diagnostics.warning():
            warnings.warn(message, ConvergenceWarning, stacklevel=3)


class BRRR(PosteriorRegressor):
    """Bayesian reduced-rank regression: ``Y = (X Psi + Omega) Gamma + E``.

    Signal and noise reach the traits through the same few factors, so the traits' correlations
    tell the model where weak effects lie. X and y are raw, and may hold NaN.

    Args:
        noise: ``latent``, ``independent``, ``both``, ``none`` or ``correlated``.
        rank: the number of factors, capped by that of the traits; or ``"sample"``.
        snr: the prior ratio of signal to latent noise; or ``"sample"``. The default suits one
            gene. For strong predictors, let ``BRRRCV`` choose it.
        n_chains: chains, which run on threads.
        n_iter: iterations of each chain, burn-in included.
        burn_in: iterations to discard; half of them by default.
        thin: the spacing of the draws behind coefficients and intervals.
        random_state: as in scikit-learn.
        hidden_rank: the rank of independent noise, or ``"sample"``.
        hidden_variance: the variance of independent noise's factors.
        shrinkage: the paper's (a1, a2); larger values favour fewer factors.
        hidden_shrinkage: the same for independent noise.
        n_jobs: threads; -1 for all. It does not change the result.

    Attributes:
        coef_: (K, P) posterior mean effects in raw units; (P,) for a one-dimensional y.
        intercept_: (K,).
        ptve_: the posterior mean share of the standardised traits' variance that X explains.
        ptve_draws_: (chains, iterations after burn-in).
        rank_: the rank in use.
        snr_: the SNR in use; its posterior median if sampled.
        diagnostics_: ``ptve_rhat``, ``ptve_ess``, and ``coef_rhat`` and ``coef_ess`` for 200
            coefficients.
        converged_: False if a ``ConvergenceWarning`` was given.
        feature_names_in_: the columns of X, if it was a DataFrame.
        target_names_in_: the columns of y, if it was a DataFrame.
    """

    def __init__(
        self,
        *,
        noise: str = "latent",
        rank: int | str = defaults.RANK,
        snr: float | str = defaults.SNR,
        n_chains: int = defaults.CHAINS,
        n_iter: int = defaults.ITERATIONS,
        burn_in: int | None = None,
        thin: int = defaults.THIN,
        random_state: Any = None,
        hidden_rank: int | str = "sample",
        hidden_variance: float = defaults.HIDDEN_VARIANCE,
        shrinkage: Sequence[float] = defaults.SHRINKAGE,
        hidden_shrinkage: Sequence[float] = defaults.SHRINKAGE,
        n_jobs: int | None = -1,
    ) -> None:
        self._store(locals())

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the model. X is (samples, features); y is (samples, traits) or (samples,)."""
        settings, dataset = self._settings(), self._dataset(X, y)
        with single_threaded_blas():
            self._sample(dataset, settings, self._seed())
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # The default prior expects weak effects.
        return tags
