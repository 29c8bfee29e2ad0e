"""Transforms, projection, imputation and variant filters, against SciPy and theory."""

import numpy as np
import pytest
from scipy import stats

from gwas_brrr import arrays as blocks
from gwas_brrr.cohort import imputation
from gwas_brrr.cohort.imputation import MissingCells, TraitModel, WideTraitModel, fill_missing
from gwas_brrr.cohort.projection import CovariateSpace
from gwas_brrr.cohort.transforms import QuantileMap, rank_normalise
from gwas_brrr.variants.dosages import DosageReader
from tests.support.data import InMemory


def test_rank_normalisation_equals_scipys_mid_ranks():
    values = np.array([5, 1, np.nan, 5, 9, -3, 5])
    expected = stats.norm.ppf((stats.rankdata(values, nan_policy="omit") - 0.5) / 6)
    np.testing.assert_allclose(rank_normalise(values[:, None])[:, 0], expected)
    mapping = QuantileMap.fit(values)
    np.testing.assert_allclose(mapping.backward(mapping.forward(values)), values)


def test_reduced_rows_keep_the_residuals_cross_products_and_stay_near_them():
    rng = np.random.default_rng(1)
    covariates = np.column_stack([rng.normal(5e6, 1, 500), np.arange(500) >= 490])
    columns, space = rng.standard_normal((500, 3)), CovariateSpace(covariates)
    design = np.column_stack([np.ones(500), covariates - covariates.mean(axis=0)])
    residuals = columns - design @ np.linalg.lstsq(design, columns, rcond=None)[0]
    reduced = space.reduce(columns.T)
    assert reduced.shape == (3, 497)
    np.testing.assert_allclose(reduced @ reduced.T, residuals.T @ residuals)
    assert np.corrcoef(reduced[0], residuals[3:, 0])[0, 1] > 0.98


def test_missing_cells_get_their_gaussian_conditional_mean():
    """With correlation 0.8 and slope 2 on the covariate, theory gives 2c + 0.8 (y0 - c)."""
    rng = np.random.default_rng(2)
    covariate = rng.standard_normal((20_000, 1))
    traits = covariate * [1, 2] + rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 20_000)
    missing = traits[:, 0] > 0.7  # Not completely at random.
    given = np.where(missing[:, None] & [False, True], np.nan, traits)
    filled = fill_missing(given, CovariateSpace(covariate))
    expected = 2 * covariate[:, 0] + 0.8 * (traits[:, 0] - covariate[:, 0])
    assert np.sqrt(np.mean((filled[missing, 1] - expected[missing]) ** 2)) < 0.04
    np.testing.assert_array_equal(filled[~missing], traits[~missing])


def test_a_trait_that_sums_others_stays_their_sum():
    rng = np.random.default_rng(3)
    parts = rng.standard_normal((1000, 4))
    traits = np.column_stack([parts, parts.sum(axis=1)])
    traits[rng.random(traits.shape) < 0.05] = np.nan
    filled = fill_missing(traits, CovariateSpace(rng.standard_normal((1000, 2))))
    assert np.abs(filled[:, :4].sum(axis=1) - filled[:, 4]).max() < 0.003


def test_filters_keep_variants_exactly_on_the_threshold_and_fill_with_the_mean():
    counts = np.zeros((50, 6))
    counts[0, :2], counts[:, 2] = 1, 2 - (np.arange(50) < 1)
    counts[45:, 1], counts[:, 3], counts[::2, 4], counts[44:, 4] = np.nan, 1, 1, np.nan
    block = DosageReader(InMemory(counts), np.arange(50), maf=0.01, geno=0.1).read(np.arange(6))
    assert block.variants.tolist() == [0, 1, 2]
    assert sorted(block.dropped.values()) == [1, 1, 1]
    assert block.values[1, [0, 1, 49]] == pytest.approx([44 / 45, -1 / 45, 0])


def test_ranks_hold_for_values_that_single_precision_cannot_tell_apart():
    rng = np.random.default_rng(4)
    noise = rng.integers(-200, 200, 1000).astype(float)
    traits = np.column_stack([1e12 + noise, -1e12 + noise, noise * 1e-60, noise * 1e60, noise * 0])
    traits[rng.random(traits.shape) < 0.1] = np.nan
    ranks = stats.rankdata(traits, axis=0, nan_policy="omit")
    expected = stats.norm.ppf((ranks - 0.5) / np.sum(~np.isnan(traits), axis=0))
    np.testing.assert_allclose(rank_normalise(traits), expected, atol=1e-12)


def dense_em(traits, design, n_rounds, adds_covariances=True):
    """The textbook form, one sample at a time, on traits whose residuals have unit variance."""
    (n_samples, n_traits), missing = traits.shape, np.isnan(traits)
    filled = traits.copy()
    for trait, lacks in zip(filled.T, missing.T, strict=True):
        trait[lacks] = design[lacks] @ np.linalg.lstsq(design[~lacks], trait[~lacks], rcond=None)[0]
    hat = design @ np.linalg.pinv(design)
    scale = np.sqrt(np.sum((filled - hat @ filled) ** 2, axis=0) / np.sum(~missing, axis=0))
    filled /= scale
    ridge, spread = (n_traits / (n_traits + n_samples)) ** 2, np.diag(missing.sum(axis=0) * 1.0)
    for _ in range(n_rounds):
        residuals = filled - hat @ filled
        spread = spread if adds_covariances else np.diag(spread.diagonal())
        sigma = (1 - ridge) * (residuals.T @ residuals + spread) / n_samples
        sigma, spread = sigma + ridge * np.eye(n_traits), np.zeros_like(spread)
        for row, residual, lacks in zip(filled, residuals, missing, strict=True):
            slopes = np.linalg.solve(sigma[~lacks][:, ~lacks], sigma[~lacks][:, lacks])
            row[lacks] += residual[~lacks] @ slopes - residual[lacks]
            spread[np.ix_(lacks, lacks)] += (
                sigma[lacks][:, lacks] - sigma[lacks][:, ~lacks] @ slopes
            )
    return filled * scale


def test_filling_equals_dense_em_however_the_work_is_divided(monkeypatch):
    rng = np.random.default_rng(5)
    covariates = rng.standard_normal((80, 2))
    traits = rng.standard_normal((80, 20)) @ rng.standard_normal((20, 20)) + covariates[:, :1] + 50
    traits[rng.random(traits.shape) < 0.1] = np.nan
    space = CovariateSpace(covariates)
    monkeypatch.setattr(imputation, "_MAX_ROUNDS", 5)
    monkeypatch.setattr(blocks, "_CELLS", 100)
    expected = dense_em(traits, np.column_stack([np.ones(80), covariates]), 5)
    np.testing.assert_allclose(fill_missing(traits, space), expected, rtol=1e-10)
    ours, theirs = imputation.fill_from_covariates(traits, space), space.residuals(expected)
    imputation.to_residuals(ours, np.isnan(traits), space, None)
    np.testing.assert_allclose(ours / ours.std(axis=0), theirs / theirs.std(axis=0), atol=1e-9)


def wide_traits():
    """Some samples lack more traits than there are samples, and some fewer."""
    rng = np.random.default_rng(6)
    traits = rng.standard_normal((15, 3)) @ rng.standard_normal((3, 90))
    traits += rng.standard_normal(traits.shape)
    traits[rng.random(traits.shape) < np.linspace(0, 0.3, 15)[:, None]] = np.nan
    counts = np.isnan(traits).sum(axis=1)
    assert counts.max() > 15 > counts[counts > 0].min()
    return traits, rng.standard_normal((15, 1))


def test_filling_a_wide_table_equals_dense_em_that_adds_only_variances(monkeypatch):
    traits, covariate = wide_traits()
    monkeypatch.setattr(imputation, "_MAX_ROUNDS", 3)
    monkeypatch.setattr(imputation, "_MANY_TRAITS", 0)
    expected = dense_em(traits, np.column_stack([np.ones(15), covariate]), 3, False)
    np.testing.assert_allclose(
        fill_missing(traits, CovariateSpace(covariate)), expected, atol=1e-10
    )


@pytest.mark.slow
def test_draws_for_a_wide_table_vary_as_the_full_models_do():
    """After one round both models are the same. A variance of 2,000 draws has an error of 3.2%."""
    traits, covariate = wide_traits()
    space, gaps, rng = (
        CovariateSpace(covariate),
        MissingCells(np.isnan(traits)),
        np.random.default_rng(7),
    )
    variances = []
    for kind in (TraitModel, WideTraitModel):
        model = kind(space.residuals(np.nan_to_num(traits)), gaps, space)
        model.improve()
        draws = np.array([model.noise(rng) for _ in range(2000)])
        variances.append(np.hstack([draws, draws @ (gaps.rows[:, None] == [5, 14])]).var(axis=0))
    np.testing.assert_allclose(*variances, rtol=5 * 0.032 * np.sqrt(2))
