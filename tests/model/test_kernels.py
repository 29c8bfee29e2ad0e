"""The numerical building blocks, against NumPy, SciPy and ArviZ."""

import copy

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.signal import lfilter

from gwas_brrr.model import products, variates
from gwas_brrr.model.diagnostics import effective_sample_size, split_rhat
from gwas_brrr.model.eigen import to_eigenbasis
from gwas_brrr.model.settings import ModelSettings
from gwas_brrr.model.state import assemble_state
from gwas_brrr.model.trait_updates import draw_loadings, draw_step


@pytest.fixture
def rng():
    return np.random.Generator(np.random.SFC64(1))


@pytest.mark.parametrize("n_rows", [0, 1, 2, 5, 7, 11])
@pytest.mark.parametrize("n_inner", [0, 1, 3, 4, 6, 9, 333])
def test_products_equal_numpys(rng, n_rows, n_inner):
    left, right = rng.normal(size=(n_rows, n_inner)), rng.normal(size=(n_inner, 37))
    out = np.ones((n_rows, 35))
    products.add_product(left, right, out)
    np.testing.assert_allclose(out, 1 + left @ right[:, :35], atol=1e-13)
    np.testing.assert_allclose(
        products.row_products(left, right.T.copy()), left @ right, atol=1e-13
    )


@pytest.mark.parametrize(("n_traits", "first"), [(1, 0), (8, 0), (37, 0), (70, 2)])
def test_loadings_equal_a_draw_with_lapacks_cholesky_factors(rng, n_traits, first):
    loadings, variances = rng.normal(size=(6, n_traits)), rng.uniform(0.1, 2, n_traits)
    state = assemble_state(ModelSettings(), loadings.copy(), 6, variances, 1.0)
    state.local_precisions[:] = rng.gamma(2, size=loadings.shape)
    gram, cross = np.cov(rng.normal(size=(6, 20))), rng.normal(size=loadings.shape)
    noise = variates.normals(copy.deepcopy(rng), *loadings.shape)[first:]
    draw_loadings(state, gram, cross, first, rng)
    priors = (state.local_precisions * np.cumprod(state.shrinkage_steps)[:, None] ** 2)[first:]
    targets = (cross - gram[:, :first] @ loadings[:first])[first:] / variances
    for trait, variance in enumerate(variances):
        root = np.linalg.cholesky(gram[first:, first:] / variance + np.diag(priors[:, trait]))
        white = np.linalg.solve(root, targets[:, trait]) + noise[:, trait]
        loadings[first:, trait] = np.linalg.solve(root.T, white)
    np.testing.assert_allclose(state.loadings, loadings, atol=1e-12)


def test_inverse_cholesky_equals_numpys(rng):
    matrix = np.cov(rng.normal(size=(7, 30)))
    expected = np.linalg.inv(np.linalg.cholesky(matrix))
    np.testing.assert_allclose(products.inverse_cholesky(matrix), expected, atol=1e-12)


@pytest.mark.parametrize(
    "kind", ["full", "low rank", "graded", "diagonal", "zero", "repeated blocks"]
)
@pytest.mark.parametrize("size", [1, 2, 3, 10, 60])
def test_the_eigenbasis_equals_lapacks(rng, kind, size):
    root = rng.normal(size=(size, 2 if kind == "low rank" else size + 3))
    root *= np.logspace(-8, 4, size)[:, None] if kind == "graded" else kind != "zero"
    matrix = np.diag(root[:, 0]) if kind == "diagonal" else root @ root.T
    matrix = np.kron(np.eye(2), matrix) if kind == "repeated blocks" else matrix
    rotation, tolerance = np.eye(len(matrix)), 1e-13 * len(matrix) * np.abs(matrix).max()
    values = to_eigenbasis(matrix.copy(), rotation)
    np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(matrix), atol=tolerance)
    np.testing.assert_allclose(rotation.T * values @ rotation, matrix, atol=tolerance)
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(len(matrix)), atol=1e-13)


@pytest.mark.parametrize(
    ("draw", "law"), [(variates.normals, stats.norm), (variates.gamma_twos, stats.gamma(2))]
)
def test_bulk_variates_follow_their_law_into_the_tails(rng, draw, law):
    blocks = np.array([draw(rng, 3, 333).ravel() for _ in range(2000)])
    edges = np.array([0, 1e-5, 1e-4, 1e-3, *np.linspace(0.01, 0.99, 50), 0.999, 0.9999, 0.99999, 1])
    counts = np.histogram(law.cdf(blocks), edges)[0]
    assert stats.chisquare(counts, np.diff(edges) * blocks.size).pvalue > 1e-3
    # Neighbours, the two halves of a Box-Muller pair, and successive calls are independent.
    for first, second in (
        (blocks[:, 1:], blocks[:, :-1]),
        (blocks[:, :499], blocks[:, 500:]),
        (blocks[1:], blocks[:-1]),
    ):
        for power in (1, 2):
            correlation = np.corrcoef(first.ravel() ** power, second.ravel() ** power)[0, 1]
            assert abs(correlation) < 4 / np.sqrt(first.size)


@pytest.mark.parametrize(("shape", "energy"), [(11.0, 1e-4), (5.0, 0.3), (970.0, 400.0)])
def test_shrinkage_steps_follow_their_density(rng, shape, energy):
    draws = np.array([draw_step(shape, energy, rng) for _ in range(3000)])
    grid = np.linspace(1e-9, 2 * draws.max(), 20_000)
    log_density = (shape - 1) * np.log(grid) - grid - energy * grid**2 / 2
    cdf = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), grid, initial=0)
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf / cdf[-1])).pvalue > 1e-3


def test_diagnostics_equal_arvizs_and_theory(rng):
    arviz = pytest.importorskip("arviz")
    draws = lfilter([1], [1, -0.8], rng.standard_normal((4, 5000)), axis=1)
    assert effective_sample_size(draws) == pytest.approx(arviz.ess(draws, method="mean"), rel=0.02)
    assert effective_sample_size(draws) == pytest.approx(20_000 * 0.2 / 1.8, rel=0.15)
    draws[0] += 3
    assert split_rhat(draws) == pytest.approx(arviz.rhat(draws, method="split"))
    assert split_rhat(draws) > 1.1
