"""Null traits, and checks of a test's level."""

import numpy as np
from scipy import stats

from gwas_brrr.stats.registry import COMMON_P_VALUES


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


def assert_count(count, expected, alpha, label, dispersion=1.0):
    """At most 1.2 times the expected count, or 1.5 times from 1e-4 down.

    A run too short to show that may reach what an exact test passes once in 10,000 runs.
    """
    print(f"{label}; {alpha:g}; {count} rejected; {count / expected:.2f} of nominal")
    by_chance = dispersion * stats.poisson.ppf(0.9999, expected / dispersion)
    assert count <= max((1.2 if alpha > 1e-4 else 1.5) * expected, by_chance), label


def assert_level(replicates, alpha, label):
    """LD makes the sampling error of the count larger than Poisson's."""
    counts = np.array([np.count_nonzero(p < alpha) for p in replicates])
    expected = alpha * sum(np.isfinite(p).sum() for p in replicates)
    dispersion = counts.var(ddof=1) / max(counts.mean(), 1e-9) if len(counts) > 1 else 1.0
    assert_count(counts.sum(), expected, alpha, label, max(dispersion, 1.0))


def assert_levels(scans, label, levels=(0.05, 0.01, 1e-3, 1e-4)):
    print(f"\n{label}: {sum(scan['p_brrr'].count() for scan in scans):,} tests")
    for test in COMMON_P_VALUES:
        for alpha in levels:
            assert_level([scan[f"p_{test}"] for scan in scans], alpha, f"{label}; {test}")
