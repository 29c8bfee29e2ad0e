"""Estimate the covariance of a model's errors in new samples, from those in held-out ones."""

import numpy as np

from gwas_brrr import limits
from gwas_brrr.arrays import Floats
from gwas_brrr.cohort.imputation import fill_missing
from gwas_brrr.cohort.projection import CovariateSpace
from gwas_brrr.mixture.missing import Gaps, draw_cells
from gwas_brrr.mixture.prior import inverse, trait_covariance
from gwas_brrr.parallel import stream

_FEWEST_ERRORS = 5  # A judgement: fewer say less about a trait than its own variance does.
_MOST_ERRORS = 20_000  # samples; they give a correlation to within 0.007
_LEAST_NOISE = 0.1  # of a deviation. A judgement: a sum of other traits has none of its own.
_ROUNDS = 12  # A judgement: time against the last digits of a correlation.


def error_spread(errors: Floats, own: Floats, seed: int) -> tuple[Floats, Floats]:
    """Return the deviations and correlations of standardised traits' ``errors``, (samples, K).

    A trait with few errors gets its ``own`` deviation. The correlations are empty if there are
    too many traits.
    """
    counts, n_traits = np.isfinite(errors).sum(axis=0), errors.shape[1]
    squares = np.nansum(errors**2, axis=0) / np.maximum(counts, 1)
    deviations = np.where(counts >= _FEWEST_ERRORS, np.sqrt(squares), own)
    is_used = (counts >= _FEWEST_ERRORS) & (deviations > 0)
    correlation = np.eye(n_traits if n_traits <= limits.MEASURED_TRAITS else 0)
    if correlation.size and is_used.sum() > 1:
        # Evenly spaced, as neighbours often share a site or batch, and lack the same traits.
        n_rows = min(len(errors), _MOST_ERRORS)
        rows = np.arange(n_rows) * len(errors) // n_rows
        covariance = _covariance(errors[rows][:, is_used] / deviations[is_used], seed)
        # Drawn cells vary too little where a trait has few errors for so many traits. The variance
        # that it loses comes back as noise of its own; a well-measured sum of others gets none.
        doubt = np.minimum(is_used.sum() / counts[is_used], 1) ** 2
        covariance += np.diag(doubt * np.maximum(1 - covariance.diagonal(), 0))
        sizes = np.sqrt(covariance.diagonal())
        correlation[np.ix_(is_used, is_used)] = covariance / np.outer(sizes, sizes)
        deviations[is_used] *= sizes
    return deviations, correlation


def _covariance(errors: Floats, seed: int) -> Floats:
    """Draw missing cells again and again, as one fill blurs the traits that are sums of others."""
    rng, gaps = np.random.default_rng(stream(seed, "errors")), Gaps.of(np.isnan(errors))
    space, draws = CovariateSpace(errors[:, :0]), (np.ones(len(errors), dtype=bool), rng)
    filled = np.ascontiguousarray(fill_missing(errors, space, draws), dtype=np.float32)
    estimates = [trait_covariance(filled.astype(np.float64), len(filled))]
    for _ in range(_ROUNDS if len(gaps.rows) else 1):
        precision, noise = inverse(estimates[-1]), rng.standard_normal(len(gaps.rows))
        if len(gaps.rows):
            draw_cells(gaps, precision, noise, filled, np.zeros(len(noise)))
        # Shrinkage evens out small eigenvalues, which suits traits in units of their own noise.
        units = np.maximum(precision.diagonal() ** -0.5, _LEAST_NOISE)
        estimates.append(trait_covariance(filled / units, len(filled)) * np.outer(units, units))
    return np.asarray(np.mean(estimates[len(estimates) // 2 :], axis=0))
