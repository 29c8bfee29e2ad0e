"""How null z-scores are distributed, where the truth is known."""

import numpy as np
import pytest
from scipy.linalg import eigh

from gwas_brrr.sumstats.corrections import expected_z, needed_damping
from gwas_brrr.sumstats.covariance import FlooredSpectrum, calmer_half, null_covariance

TRUTH = 0.97 ** np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
STRETCHES = np.arange(20_000) // 100


@pytest.fixture
def z():
    return np.random.default_rng(0).multivariate_normal(np.zeros(8), TRUTH, 20_000)


def ratios(z, is_known=None):
    """The estimate over the truth, in the directions where that is least and most."""
    is_known = np.ones(z.shape, dtype=bool) if is_known is None else is_known
    return eigh(null_covariance(z * is_known, is_known, STRETCHES[: len(z)]).matrix, TRUTH)[0]


def test_strong_loci_and_missing_cells_leave_no_bias(z):
    """By Marchenko and Pastur's law, chance gives 0.96 to 1.04."""
    z[50::1000] += 30 * np.eye(8)[3]
    z[51::1000] += 0.6 * np.eye(8)[3]
    is_known = np.random.default_rng(1).random(z.shape) > 0.2
    np.testing.assert_allclose(ratios(z), 1, atol=0.05)
    np.testing.assert_allclose(ratios(z, is_known), 1, atol=0.08)


def test_polygenic_effects_shrink_no_direction_and_are_avoided(z):
    z[:10_000] += 0.7 * np.random.default_rng(1).standard_normal((10_000, 1))
    assert ratios(z).min() > 0.95
    assert ratios(z).max() > 1.2
    np.testing.assert_allclose(ratios(z[calmer_half(z, STRETCHES)]), 1, atol=0.07)


def test_copies_of_a_snp_count_once(z):
    copies = np.repeat(z[:4000], 5, axis=0)
    estimate = null_covariance(copies, np.ones(z.shape, dtype=bool), STRETCHES)
    assert estimate.n_independent == pytest.approx(4000, rel=0.1)


def test_a_missing_trait_takes_its_conditional_mean(z):
    shares = np.tile([0, *[100] * 7], (5, 1))
    filled = expected_z(z[:5] * (shares > 0), shares, TRUTH)
    np.testing.assert_allclose(filled[:, 0], 0.97 * z[:5, 1])  # The traits are a Markov chain.
    np.testing.assert_allclose(filled[:, 1:], z[:5, 1:])


@pytest.mark.parametrize("are_nested", [False, True])
def test_fewer_samples_add_variance_in_no_direction(are_nested):
    shares = np.array([60, 60, 60, 80, 100, 100, 70, 100])
    f = shares / 100
    overlap = np.minimum.outer(f, f) if are_nested else np.outer(f, f) + np.diag(f - f**2)
    seen = TRUTH * overlap / np.sqrt(np.outer(f, f))
    weights = expected_z(np.eye(8), np.tile(shares, (8, 1)), TRUTH)
    assert eigh(seen, TRUTH)[0].max() > 5
    assert eigh(weights.T @ seen @ weights, TRUTH)[0].max() < 1 + 1e-9


@pytest.mark.parametrize(("skewness", "expected"), [(0, 0), (4, 32)])
def test_damping_follows_the_traits_skewness(skewness, expected):
    """A sum of c gamma variables has their skewness over the root of c."""
    rng = np.random.default_rng(0)
    copies, z = np.geomspace(40, 800, 20_000)[rng.permutation(20_000)], rng.normal(size=(20_000, 3))
    if skewness:
        shapes = copies * 4 / skewness**2
        z[:, 0] = (rng.gamma(shapes) - shapes) / np.sqrt(shapes)
    traits = FlooredSpectrum.above(np.eye(3), 0.01, 10**8)
    # A gamma variable's kurtosis is 1.5 times its squared skewness, and either may set the damping.
    assert 0.7 * expected <= needed_damping(z, copies, STRETCHES, traits) <= 2 * expected


def test_a_true_effect_in_long_ld_is_no_skewness():
    """As in a cross, one locus moves a seventh of the SNPs, and their minor alleles one way."""
    rng = np.random.default_rng(0)
    copies, z = np.geomspace(40, 800, 20_000)[rng.permutation(20_000)], rng.normal(size=(20_000, 3))
    z[:3000, 0] += rng.uniform(0, 8, 3000)
    assert needed_damping(z, copies, STRETCHES, FlooredSpectrum.above(np.eye(3), 0.01, 10**8)) == 0
