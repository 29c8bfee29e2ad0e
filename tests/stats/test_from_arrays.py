"""Every test runs from X'X, X'Y and Y'Y alone. SciPy and least squares give the expected values."""

import numpy as np
import pytest
from scipy import stats

from gwas_brrr.sources.individuals import IndividualRows
from gwas_brrr.stats.null_model import NullModel
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.suite import Suite
from gwas_brrr.stats.traits import TraitSpectrum

N, P, K = 150, 6, 4
LOADINGS = np.array([[0.8, 0.7, 0.6, 0.5]])


@pytest.fixture(scope="module")
def arrays():
    rng = np.random.default_rng(1)
    x = rng.standard_normal((N, P)) + rng.standard_normal((N, 1))
    y = (0.3 * x[:, 2:3] + rng.standard_normal((N, 1))) @ LOADINGS + 0.6 * rng.normal(size=(N, K))
    y /= np.sqrt(np.mean(y**2, axis=0))
    traits = TraitSpectrum.of(y.T @ y, N)
    null = NullModel.given(traits, LOADINGS, 1 - LOADINGS[0] ** 2, snr=0.1, disagreement=0)
    region = RegionStatistics.from_products(x.T @ x, x.T @ y @ traits.to_directions)
    return x, y, traits, null, Suite(traits, null).run(region)


def test_lm_and_cca_are_the_t_and_f_tests(arrays):
    x, y, *_, tests = arrays
    r2 = (x.T @ y) ** 2 / np.outer(np.sum(x**2, axis=0), np.sum(y**2, axis=0))
    pairs = 2 * stats.t.sf(np.sqrt((N - 1) * r2 / (1 - r2)), N - 1)
    left = np.linalg.lstsq(y, x, rcond=None)[1] / np.sum(x**2, axis=0)
    snps = stats.f.sf((1 - left) / K / (left / (N - K)), K, N - K)
    assert (tests.top_snp, tests.top_trait) == np.unravel_index(pairs.argmin(), pairs.shape)
    assert (tests.lm_min_p, tests.cca_min_p) == pytest.approx(
        (pairs.min(), snps.min()), rel=1e-6, abs=0
    )
    simes = [stats.false_discovery_control(p.ravel()).min() for p in (pairs, snps)]
    assert [tests.p["lm"], tests.p["cca"]] == pytest.approx(simes, rel=1e-6, abs=0)
    four = [tests.p["brrr"], tests.p["factor"], *simes]
    assert tests.p["combined"] == pytest.approx(
        stats.false_discovery_control(four).min(), rel=1e-6, abs=0
    )


def test_with_one_snp_and_one_factor_the_latent_tests_are_the_t_test_of_its_score(arrays):
    x, y, traits, null, _ = arrays
    snp, score = x[:, 2:3], y @ (LOADINGS / (1 - LOADINGS**2))[0]
    region = RegionStatistics.from_products(snp.T @ snp, snp.T @ y @ traits.to_directions)
    r2 = (score @ snp[:, 0]) ** 2 / np.sum(snp**2) / np.sum(score**2)
    tests = Suite(traits, null).run(region)
    expected = stats.beta.sf(r2, 0.5, (N - 1) / 2)
    assert (tests.p["brrr"], tests.p["factor"]) == pytest.approx(
        (expected, expected), rel=0.05, abs=0
    )


def test_products_and_rows_make_the_same_value(arrays):
    x, y, traits, null, tests = arrays
    rows = IndividualRows(x.T.astype("f4"), (y @ traits.to_directions).astype("f4"), traits)
    again = Suite(traits, null).run(rows.statistics)
    assert again.p == pytest.approx(tests.p, rel=1e-4, abs=0, nan_ok=True)
    assert again[1:] == pytest.approx(tests[1:], rel=1e-4, abs=0)
