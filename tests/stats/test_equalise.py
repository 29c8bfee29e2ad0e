"""The groups of a covariate, and the map that gives them one covariance."""

import numpy as np
import pytest

from gwas_brrr.stats.variance.differences import TraitVariances
from gwas_brrr.stats.variance.equalise import equalise
from gwas_brrr.stats.variance.strata import Strata
from tests.support import ugly
from tests.support.nulls import assert_level


def test_a_small_cluster_of_a_component_is_the_first_group():
    rng = np.random.default_rng(1)
    is_apart = rng.permutation(1000) < 30
    strata = Strata.of_number("PC1", is_apart + rng.normal(0, 0.05, 1000))
    np.testing.assert_array_equal(strata.members(strata.groupings[0])[1], np.flatnonzero(is_apart))


def test_large_groups_get_the_pooled_covariance_and_sums_stay_sums():
    """Two crossed covariates, each with its own mixing. The twin is NumPy's covariance."""
    rng = np.random.default_rng(2)
    sex, site = rng.integers(2, size=20_000), rng.integers(3, size=20_000)
    traits = ugly.correlated(rng, 20_000, 5)
    for rows in (sex == 1, site == 2):
        traits[rows] = traits[rows] @ (np.eye(5) + rng.normal(0, 0.3, (5, 5)))
    traits = np.column_stack([traits, traits[:, 0] + traits[:, 1]])
    equalise(traits, np.ones(20_000), [Strata.of_category("", one) for one in (sex, site)])
    assert np.linalg.matrix_rank(traits, 1e-6) == 5
    whitening = np.linalg.inv(np.linalg.cholesky(np.cov(traits[:, :5].T)))
    for rows in (sex == 0, sex == 1, site == 0, site == 2):
        # By chance alone, an entry has a standard deviation of about 0.01.
        np.testing.assert_allclose(np.cov(whitening @ traits[rows, :5].T), np.eye(5), atol=0.04)


def test_with_more_traits_than_samples_the_groups_get_one_variance():
    rng = np.random.default_rng(3)
    group = (np.arange(100) < 20).astype(int)
    traits = ugly.correlated(rng, 100, 300) * 1.5 ** group[:, None]
    equalise(traits, np.ones(100), [Strata.of_category("", group)])
    assert np.mean(traits[:20] ** 2) == pytest.approx(np.mean(traits[20:] ** 2), rel=0.05)


@pytest.mark.parametrize("name", ugly.SIMULATED)
def test_covariates_that_mean_nothing_are_seldom_found(panel, name):
    rng = np.random.default_rng(4)
    traits = panel(name, rng)[:600]
    traits = (traits - traits.mean(axis=0)) / traits.std(axis=0)
    covariates = [Strata.of_number("", rng.normal(size=600)) for _ in range(400)]
    covariates += [Strata.of_category("", rng.geometric(0.3, 600)) for _ in range(400)]
    p_values = [one.p for one in TraitVariances.of(traits, np.ones(600), covariates)]
    assert_level([p_values], (0.05, 0.01), name, n_finite=800)
