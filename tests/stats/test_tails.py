"""Tail probabilities against exact values."""

import mpmath
import numpy as np
import pytest
from scipy import optimize, stats
from statsmodels.stats.multitest import multipletests

from gwas_brrr.stats.tails import SMALLEST_P, beta_simes, beta_tail, chi_square_sum_tail, simes

LEVELS = (0.99, 0.7, 0.45, 0.32, 0.05, 1e-3, 1e-6, 1e-9, 1e-12)


def exact_tail(weights, threshold):
    """Talbot's inversion of the survival function's Laplace transform, in 40 digits."""

    def transform(s):
        return (1 - mpmath.fprod(1 / mpmath.sqrt(1 + 2 * s * w) for w in weights)) / s

    with mpmath.workdps(40):
        return float(mpmath.invertlaplace(transform, threshold, method="talbot"))


@pytest.mark.parametrize(
    "weights",
    [
        [1.0],
        [1, 0.5],
        [1, 0.02, 0.01, 0.01],
        [1] + [0.05] * 30,
        0.7 ** np.arange(25),
        1 / np.arange(1, 41),
    ],
    ids=["one", "two", "dominant", "one and many", "geometric", "harmonic"],
)
def test_the_saddlepoint_is_within_a_tenth_down_to_1e_12(weights):
    weights = np.array(weights, dtype=float)

    def tail(threshold):
        return chi_square_sum_tail(weights, np.ones(len(weights)), threshold)

    for level in LEVELS:
        threshold = optimize.brentq(lambda q, p=level: np.log(tail(q) / p), 1e-9, 500)
        assert level == pytest.approx(exact_tail(weights.tolist(), threshold), rel=0.1, abs=0)


@pytest.mark.parametrize(("top", "bottom"), [(1, 30), (1, 5000), (8, 150), (400, 4000)])
def test_signed_weights_give_the_f_distribution(top, bottom):
    for level in (*LEVELS, 1e-40):
        share = stats.beta.isf(level, top / 2, bottom / 2)
        tail = chi_square_sum_tail(
            np.array([1 - share, -share]), np.array([top, bottom], float), 0.0
        )
        assert tail == pytest.approx(level, rel=0.05, abs=0)


def test_the_saddlepoint_is_monotone_through_the_mean_and_never_zero():
    weights, ones = np.array([1, 0.3, 0.1]), np.ones(3)
    tails = [chi_square_sum_tail(weights, ones, q) for q in np.linspace(1.2, 1.6, 401)]
    assert np.all(np.diff(tails) < 0)
    assert chi_square_sum_tail(weights, ones, 1e5) == SMALLEST_P


@pytest.mark.parametrize(
    ("a", "b"), [(0.5, 2), (0.5, 2350), (0.5, 250_000), (48, 2300), (125, 250_000), (50, 1)]
)
def test_beta_tails_equal_scipys(a, b):
    for level in (0.999, 0.5, 0.01, 1e-8, 1e-100):
        if (x := stats.beta.isf(level, a, b)) < 1:
            assert beta_tail(x, a, b) == pytest.approx(stats.beta.sf(x, a, b), rel=1e-7, abs=0)


@pytest.mark.parametrize("count", [1, 2, 50, 4800])
@pytest.mark.parametrize("inflation", [0.5, 1.0, 1.3])
def test_simes_is_the_smallest_of_statsmodels_adjusted_p_values(count, inflation):
    r2 = inflation * np.random.default_rng(count).beta(0.5, 200, count)
    p_values = stats.beta.sf(r2, 0.5, 200)
    expected = multipletests(p_values, method="fdr_bh")[1].min()
    assert beta_simes(r2, 0.5, 200.0)[:2] == pytest.approx(
        (p_values.min(), expected), rel=1e-6, abs=0
    )
    assert simes([*p_values, np.nan]) == pytest.approx(expected, rel=1e-6, abs=0)
