"""Null traits, and checks of a test's level."""

import numpy as np
from scipy import stats


def messy_traits(rng, n_samples, correlation):
    """Log-normal traits with 5% of cells missing, and the three covariates that move them."""
    n_traits = len(correlation)
    covariates = np.column_stack(
        [rng.standard_normal((n_samples, 2)), rng.integers(2, size=n_samples)]
    )
    normal = rng.standard_normal((n_samples, n_traits)) @ np.linalg.cholesky(correlation).T
    traits = np.exp(normal + covariates @ rng.normal(0, 0.3, (3, n_traits)))
    traits[rng.random(traits.shape) < 0.05] = np.nan
    return traits, covariates


def inflation(p_values):
    return stats.chi2.isf(np.nanmedian(p_values), 1) / stats.chi2.median(1)


def assert_level(replicates, alpha, label):
    """At most 1.2 alpha, beyond sampling error; LD makes that error larger than Poisson's."""
    counts = np.array([np.count_nonzero(p < alpha) for p in replicates])
    expected = alpha * sum(np.isfinite(p).sum() for p in replicates)
    dispersion = max(counts.var(ddof=1) / max(counts.mean(), 1e-9), 1.0)
    print(
        f"{label} at {alpha:g}: {counts.sum()} rejected, {counts.sum() / expected:.2f} of nominal"
    )
    assert counts.sum() <= dispersion * stats.poisson.ppf(0.999, 1.2 * expected / dispersion), label
