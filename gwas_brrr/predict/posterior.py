"""Diagnose BRRR's posterior, and give its predictive variances in the traits' own units."""

from dataclasses import dataclass

import numpy as np

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.model.chains import Posterior
from gwas_brrr.model.compress import Spectrum
from gwas_brrr.model.diagnostics import RHAT_LIMIT, effective_sample_size, split_rhat

_N_WATCHED = 200  # The paper's.


@dataclass(frozen=True)
class Diagnostics:
    ptve_rhat: float
    ptve_ess: float
    coef_rhat: Floats
    coef_ess: Floats

    @property
    def coef_rhat_high(self) -> float:
        """The 95th percentile of R-hat, as the largest of 200 values passes 1.1 by chance."""
        return _percentile(self.coef_rhat, 95)

    @property
    def coef_ess_median(self) -> float:
        return _percentile(self.coef_ess, 50)

    def warning(self) -> str | None:
        if not (self.ptve_rhat > RHAT_LIMIT or self.coef_rhat_high > RHAT_LIMIT):
            return None
        return (
            f"The chains have not converged: R-hat is {self.ptve_rhat:.2f} for PTVE and up to "
            f"{self.coef_rhat_high:.2f} for 95% of the coefficients, where {RHAT_LIMIT} is the "
            "limit. Run more iterations."
        )


def _percentile(values: Floats, level: int) -> float:
    known = values[np.isfinite(values)]
    return float(np.percentile(known, level)) if len(known) else float("nan")


@dataclass(frozen=True)
class FittedPosterior:
    posterior: Posterior
    spectrum: Spectrum
    y_scale: Floats
    dof: int

    def watched(self) -> tuple[Ints, Ints]:
        """Return the features and traits of a fixed random choice of coefficients."""
        total = len(self.spectrum.basis) * len(self.y_scale)
        chosen = np.random.default_rng(0).choice(total, min(_N_WATCHED, total), replace=False)
        return np.divmod(np.sort(chosen), len(self.y_scale))

    def coefficient_draws(self) -> Floats:
        """Return the watched coefficients in the training X's span, (chains, draws, watched)."""
        features, traits = self.watched()
        weights = self.spectrum.weights[features].T
        draws = [
            np.sum(chain.signal @ weights * chain.loadings[:, :, traits], axis=1)
            for chain in self.posterior.chains
        ]
        return np.asarray(np.array(draws) * self.y_scale[traits])

    def diagnose(self) -> Diagnostics:
        ptve, draws = self.posterior.ptve_draws, self.coefficient_draws()
        return Diagnostics(
            float(split_rhat(ptve)),
            float(effective_sample_size(ptve)),
            split_rhat(draws),
            effective_sample_size(draws),
        )

    def predictive_variance(self, centred: Floats, with_noise: bool) -> Floats:
        """Return the predictive variance, (samples, K), for features less their training means."""
        chains, along = self.posterior.chains, centred @ self.spectrum.weights
        mean = along @ self.posterior.mean_fit()
        variance = np.zeros(mean.shape)
        for chain in chains:
            for signal, loadings in zip(chain.signal, chain.loadings, strict=True):
                variance += (along @ signal.T @ loadings - mean) ** 2
        variance /= len(chains) * len(chains[0].signal)

        # Where no training sample has gone, effects keep their prior.
        unseen = np.sum(centred**2, axis=1) - along**2 @ self.spectrum.eigenvalues
        prior = np.mean(
            [c.snr @ np.sum(c.loadings**2, axis=1) / len(c.snr) for c in chains], axis=0
        )
        total = self.spectrum.eigenvalues.sum() or np.inf
        variance += np.outer(np.maximum(unseen, 0), prior) * self.dof / total

        noise = self.posterior.noise_variances.mean(axis=(0, 1))
        noise += np.diag(self.posterior.mean_noise_covariance())
        variance += noise * (with_noise + 1 / (self.dof + 1))  # The second is the intercept's.
        return variance * self.y_scale**2
