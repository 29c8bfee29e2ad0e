"""The paper's Propositions 1 and 2, against simulation of the prior."""

import numpy as np
import pytest
from scipy.special import gamma


def test_prior_variance_and_truncation_error_are_as_printed():
    """Shapes above 4 give the simulated variances a finite variance of their own."""
    a1, a2, nu, n_factors, n_draws = 7.0, 5.0, 10.0, 8, 400_000
    rng, x_variances = np.random.default_rng(1), np.array([0.5, 1.0, 2.0])
    tau = np.cumprod(rng.gamma([a1] + [a2] * (n_factors - 1), size=(n_draws, n_factors)), axis=1)
    x = rng.standard_normal((n_draws, 1, 3)) * np.sqrt(x_variances)
    factors = np.sum(x * rng.standard_normal((n_draws, n_factors, 3)), axis=2) / np.sqrt(tau)
    loadings = rng.standard_normal(tau.shape) / np.sqrt(rng.gamma(nu / 2, 2 / nu, tau.shape) * tau)
    terms = factors * loadings

    ratio = gamma(a2 - 2) / gamma(a2)
    printed = nu / (nu - 2) * x_variances.sum() * gamma(a1 - 2) / gamma(a1) / (1 - ratio)
    total = terms.sum(axis=1).var()
    assert total == pytest.approx(printed, rel=0.04)
    for rank in (1, 2):
        assert terms[:, rank:].sum(axis=1).var() / total == pytest.approx(ratio**rank, rel=0.12)
