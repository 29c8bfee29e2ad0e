"""The mixture's sampler against exact enumeration, a plain twin, and dense algebra."""

import numpy as np
import pytest
from scipy import stats

from gwas_brrr.mixture import chain, operator, store
from gwas_brrr.mixture.dense_blocks import Changes
from gwas_brrr.mixture.prior import inverse, trait_covariance
from tests.support import mixture_twin
from tests.support.data import linked_counts


def design_of(rng, x):
    """The intercept, and a covariate that goes with the first SNP."""
    return np.column_stack([np.ones(len(x)), x[:, 0] + rng.normal(size=len(x))])


def problem_of(x, y, design, monkeypatch, threads=1):
    """Return the problem in blocks of two SNPs, and its genotypes and traits as it scales them."""
    monkeypatch.setattr(store, "BLOCK_SNPS", 2)
    stored, missing = store.GenotypeStore.of_array(x), np.isnan(y)
    filled = np.where(missing, np.nanmean(y, axis=0), y)
    basis = np.linalg.qr(design)[0]
    problem = chain.Problem(stored, np.arange(len(x)), filled, missing, basis, threads)
    return problem, (x - stored.means) * stored.scales, filled / problem.deviations


def errors_of(draws):
    """Standard errors of the means, from 40 batches."""
    return (
        np.std([part.mean(axis=0) for part in np.split(np.array(draws), 40)], 0, ddof=1) / 40**0.5
    )


def test_effects_and_classes_equal_exact_enumeration(monkeypatch):
    rng = np.random.default_rng(1)
    x = linked_counts(rng, 150, 3)
    design = design_of(rng, x)
    y = rng.normal(size=(150, 2)) @ [[1, 0.7], [0, 0.7]] + np.outer(x[:, 1], [0.45, 0.1]) + design
    problem, x, y = problem_of(x, y, design, monkeypatch)
    state = chain.State.start(problem)
    now, prior = state.parameters, problem.prior
    now.covariance, now.scales = np.array([[1.0, -0.4], [-0.4, 2.0]]), np.array([1.3, -0.6])
    now.single_weights *= [1.5, 0.5]
    covariances = mixture_twin.class_covariances(
        now.covariance, prior.shared_sizes, prior.single_sizes
    )
    free = np.eye(150) - design @ np.linalg.pinv(design)
    weights = np.append(now.weights, now.single_weights)
    means, chances = mixture_twin.enumerate_effects(
        free @ x, y, now.noise, covariances * np.outer(now.scales, now.scales), weights
    )
    effects, labels, precision = [], [], inverse(now.noise)
    for _ in range(6000):
        chain.update_effects(problem, state, precision, rng, True)
        effects.append(state.effects.copy())
        labels.append(state.labels[:, None] + 1 == np.arange(len(weights)))
    assert np.abs(means).max() > 30 * errors_of(effects).max()
    for estimate in (np.mean(effects, axis=0), state.effect_sum / 6000):
        assert (np.abs(estimate - means) < 4.5 * errors_of(effects)).all()
    assert (np.abs(np.mean(labels, axis=0) - chances) < 4.5 * errors_of(labels) + 1e-3).all()


@pytest.mark.slow
def test_the_whole_sampler_agrees_with_its_plain_twin(monkeypatch, full):
    rng, n_sweeps = np.random.default_rng(2), 40_000 if full else 2400
    x = linked_counts(rng, 60, 5)
    design, mixing = design_of(rng, x), np.array([[1, 0.6, 0.3], [0, 0.8, 0.3], [0, 0, 0.9]])
    y = rng.normal(size=(60, 3)) @ mixing + x[:, [1, 4]] @ [[0.9, 0.8, 0], [0, 0, 1.2]]
    y += design[:, 1:]
    missing = rng.random(y.shape) < [0.1, 0.4, 0]
    problem, x, y = problem_of(x, np.where(missing, np.nan, y), design, monkeypatch)
    state, prior, gaps = chain.State.start(problem), problem.prior, problem.gaps

    def ours():
        for _ in range(n_sweeps + 50):
            chain.sweep(problem, state, rng, False)
            cells = y.copy()
            cells[gaps.rows, gaps.columns] += state.cells
            now = state.parameters
            trace = np.where(prior.eigenvalues > 1, now.components[:-1], now.components[-1]).sum()
            yield state.effects, now.noise, now.scales, trace, cells[missing]

    sizes = prior.centre, prior.shared_sizes, prior.single_sizes
    twin = mixture_twin.sample(x, np.where(missing, np.nan, y), design, *sizes, n_sweeps + 50, rng)
    runs = [
        np.array([np.hstack([*map(np.ravel, one)]) for one in run])[50:] for run in (ours(), twin)
    ]
    # Ranks, as batches give poor standard errors for the heavy tails of sparse effects.
    # The twin's zeros have rounding errors, and must tie with ours.
    ranks = np.split(stats.rankdata(np.vstack(runs).round(5), axis=0) / (2 * n_sweeps), 2)
    first, second = (np.hstack([one, abs(one - 0.5)]) for one in ranks)
    z = (first.mean(axis=0) - second.mean(axis=0)) / np.hypot(errors_of(first), errors_of(second))
    print(f"\n{len(z)} locations and spreads: largest |z| {abs(z).max():.2f}, sd {z.std():.2f}")
    assert abs(z).max() < 4.5


@pytest.mark.parametrize("kind", ["calls", "other"])
@pytest.mark.parametrize("n_traits", [3, 70])
def test_the_operators_products_equal_numpys_on_any_threads(kind, n_traits, monkeypatch):
    monkeypatch.setattr(operator, "_PART_SAMPLES", 700)
    rng = np.random.default_rng(3)
    x = linked_counts(rng, 2500, 131)
    x[:, ::3] = 2 - x[:, ::3]
    x += (kind == "other") * rng.normal(size=(2500, 131))
    x[rng.random(x.shape) < 0.05] = np.nan
    stored, used = store.GenotypeStore.of_array(x), rng.random(2500) < 0.8
    dense = np.nan_to_num(x - np.nanmean(x, axis=0)) * stored.scales * used[:, None]
    effects = rng.normal(size=(131, n_traits)).astype(np.float32)
    effects[1::2] *= rng.random((65, n_traits)) < 0.4
    start = (rng.normal(size=(2500, n_traits)) * used[:, None]).astype(np.float32)
    basis = np.linalg.qr(start.astype(float))[0]

    def products(threads):
        matrix, residuals, seen = operator.GenotypeOperator(stored, threads, used), start.copy(), []

        def respond(number, scores):
            seen.append(scores)
            rows = effects[matrix.slices[number]]
            snps = np.arange(len(rows))
            return Changes(snps[::2].copy(), rows[::2].copy()), Changes(
                snps[1::2].copy(), rows[1::2].copy()
            )

        matrix.sweep(residuals, shared := np.zeros_like(start), respond)
        return matrix.times(effects), residuals, np.vstack(seen), shared, *matrix.block_ld(basis)[0]

    halfway = start - dense[:, :128] @ effects[:128]
    scores = np.vstack([dense[:, :128].T @ start, dense[:, 128:].T @ halfway])
    expected = dense @ effects, start - dense @ effects, scores, dense[:, ::2] @ effects[::2]
    overlap = dense[:, :128].T @ basis
    expected += dense[:, :128].T @ dense[:, :128] - overlap @ overlap.T, overlap
    for one, several, wanted in zip(products(1), products(3), expected, strict=True):
        np.testing.assert_array_equal(one, several)
        np.testing.assert_allclose(one, wanted, atol=1e-5 * np.abs(wanted).max())


def test_the_traits_covariance_keeps_a_sum_and_fills_what_few_samples_leave_empty():
    rng = np.random.default_rng(4)
    many = rng.normal(size=(2000, 5))
    many[:, 4] = many[:, :4].sum(axis=1) / 2
    assert np.linalg.eigvalsh(trait_covariance(many, 2000))[0] < 1e-7
    few = rng.normal(size=(50, 80))  # All true eigenvalues are 1; the sample's include 0 and 5.
    values = np.linalg.eigvalsh(trait_covariance(few / few.std(axis=0), 50))
    assert 0.4 < values[0] < values[-1] < 2
