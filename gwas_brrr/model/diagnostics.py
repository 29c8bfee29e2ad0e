"""Split R-hat and effective sample size, for draws shaped (chains, draws, ...)."""

import numpy as np

from gwas_brrr.arrays import Floats

RHAT_LIMIT = 1.1  # The paper's.
_MIN_DRAWS = 4  # Each half of a chain needs two for a variance.


def split_rhat(draws: Floats) -> Floats:
    """Return split R-hat; NaN for a constant, or for too few draws."""
    if draws.shape[1] < _MIN_DRAWS:
        return np.full(draws.shape[2:], np.nan)
    within, pooled = _variances(_halves(draws))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.sqrt(pooled / within))


def effective_sample_size(draws: Floats) -> Floats:
    """Estimate the mean's ESS by Geyer's initial monotone sequence over split chains."""
    if draws.shape[1] < _MIN_DRAWS:
        return np.full(draws.shape[2:], np.nan)
    halves = _halves(draws)
    n_chains, length = halves.shape[:2]
    within, pooled = _variances(halves)
    spectrum = np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :length].mean(axis=0) / length
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = 1 - (within - covariance) / pooled
    correlation[0] = 1
    pairs = correlation[0 : length - 1 : 2] + correlation[1::2]
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=0).sum(axis=0) - 1
    total = n_chains * length
    return np.asarray(total / np.maximum(time, 1 / np.log10(total)))


def _halves(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _variances(chains: Floats) -> tuple[Floats, Floats]:
    length = chains.shape[1]
    within = chains.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (length - 1) / length + chains.mean(axis=1).var(axis=0, ddof=1)
