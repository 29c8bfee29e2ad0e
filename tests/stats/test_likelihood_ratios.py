"""multi_snp, one_snp and the omnibus, against dense Gaussian algebra and simulation."""

import numpy as np
import pytest
from scipy import stats

from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.registry import WEIGHTS
from gwas_brrr.stats.suite import Suite, omnibus
from gwas_brrr.stats.traits import TraitSpectrum
from tests.support.data import factor_traits, linked_counts


def study(n, n_snps, n_traits):
    rng = np.random.default_rng(1)
    x = linked_counts(rng, n, n_snps)
    x, y = x - x.mean(axis=0), factor_traits(rng, n, n_traits)
    y /= np.sqrt(np.mean(y**2, axis=0))
    traits = TraitSpectrum.of(y.T @ y, n)
    region = RegionStatistics.from_products(x.T @ x, x.T @ y @ traits.to_directions)
    return x, y, Suite(traits), region


def twice_log_ratio(x, y, power, size):
    """Of normal densities for vec(Y) with and without effects, less the determinants."""
    values, vectors = np.linalg.eigh(y.T @ y / len(y))
    noise = np.kron(np.eye(len(y)), y.T @ y / len(y))
    effects = (vectors * values ** (1 + power)) @ vectors.T / np.sum(values**power)
    signal = size * np.kron(x @ x.T / np.sum(x**2), effects)
    return y.ravel() @ (np.linalg.inv(noise) - np.linalg.inv(noise + signal)) @ y.ravel()


def test_the_scores_are_the_dense_likelihood_ratios():
    x, y, suite, region = study(40, 5, 4)
    multi = suite.tests["multi_snp"].form(region).score(region.projected)
    assert multi == pytest.approx(twice_log_ratio(x, y, 0.75, 70))
    expected = [twice_log_ratio(snp[:, None], y, 0.5, 35) for snp in x.T]
    np.testing.assert_allclose(suite.tests["one_snp"].scores(region), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "n_snps", "n_traits"), [(200, 12, 6), (60, 4, 25), (30, 3, 80)])
def test_tails_are_those_of_random_rotations(n, n_snps, n_traits):
    """Also with more traits than samples. Only multi_snp may be conservative, in few samples."""
    *_, suite, region = study(n, n_snps, n_traits)
    rng, (n_directions, rank) = np.random.default_rng(2), region.projected.shape
    frames = np.linalg.qr(rng.standard_normal((40_000, n, n_directions)))[0].transpose(0, 2, 1)
    form, one_snp = suite.tests["multi_snp"].form(region), suite.tests["one_snp"]
    multi, one = form.score(frames[:, :, :rank]), n * frames[:, 0, :rank] ** 2 @ one_snp.weights
    for level, error in ((0.5, 0.03), (0.05, 0.08), (0.005, 0.22)):
        assert one_snp.tails(np.quantile(one, 1 - level)) == pytest.approx(level, rel=error)
        assert 1 - error < form.tail(np.quantile(multi, 1 - level)) / level < 1 + error + 15 / n


@pytest.mark.parametrize("n", [30, 500, 500_000])
def test_with_one_trait_the_table_is_the_t_test_to_its_far_end(n):
    test = Suite(TraitSpectrum.of(np.array([[float(n)]]), n)).tests["one_snp"]
    expected = np.array([0.9, 0.3, 1e-3, 1e-8, 1e-30, *[1e-250] * (n > 30)])
    t = stats.t.isf(expected / 2, n - 1)
    scores = n * test.weights[0] * t**2 / (n - 1 + t**2)
    np.testing.assert_allclose(test.tails(scores), expected, rtol=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0, 0.5, 0.8])
def test_the_omnibus_holds_its_level_however_its_tests_are_correlated(correlation):
    """Cauchy's rule alone rejects 1.17 times too often at 0.05 for a correlation of 0.5."""
    rng = np.random.default_rng(3)
    z = np.sqrt(correlation) * rng.normal(size=(200_000, 1))
    p = stats.norm.sf(z + np.sqrt(1 - correlation) * rng.normal(size=(200_000, len(WEIGHTS))))
    joined = np.array([omnibus(dict(zip(WEIGHTS, row, strict=True))) for row in p])
    for alpha in (0.05, 0.01):
        assert 0.8 < np.mean(joined < alpha) / alpha < 1.07


def test_one_strong_test_survives_others_at_1_and_a_missing_one():
    p_values = dict.fromkeys(WEIGHTS, 1.0) | {
        "lm": 1e-12,
        "cca": np.nan,
        "burden": np.nan,
        "skat": np.nan,
    }
    assert omnibus(p_values) == pytest.approx(9e-12, rel=0.01, abs=0)  # lm has 1 of 9 weights.
