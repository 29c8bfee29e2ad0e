"""The sampler's posterior, against the outside reference and against the dense twin."""

import numpy as np
import pytest
from scipy import stats

from gwas_brrr import BRRR
from gwas_brrr.defaults import NOISE_MODELS
from gwas_brrr.model.chains import run_chains
from gwas_brrr.model.settings import ModelSettings
from tests.support import dense
from tests.support.data import compressed, factor_traits, linked_counts

SEED = np.random.SeedSequence(1)


def test_matches_the_reference_posterior(shared):
    """The values are those of reference/README.md; a stale Omega would give 0.0376 and 0.0085."""
    x, y, expected = (
        np.loadtxt(shared / f"reference/{name}.tsv")
        for name in ("genotypes", "traits", "coefficients")
    )
    model = BRRR(rank=2, snr=0.1, n_iter=20_000, burn_in=1000, random_state=0).fit(x, y)
    assert model.ptve_ == pytest.approx(0.0403, abs=2.5e-4)
    assert model.ptve_draws_.std() == pytest.approx(0.0109, abs=2.5e-4)
    np.testing.assert_allclose(model.coef_.T, expected, atol=0.003)


def _batch_error(draws):
    """The standard error of a chain's mean, from 20 batch means."""
    return (
        np.std([part.mean(axis=0) for part in np.array_split(draws, 20)], axis=0, ddof=1) / 20**0.5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "n_samples", "n_snps", "n_traits"),
    [
        # With 40 samples, the models with hidden factors have modes that chains leave so seldom
        # that batch means understate the error.
        *((noise, 14, 3, 5) for noise in NOISE_MODELS),
        ("latent", 40, 3, 5),
        pytest.param("latent", 30, 3, 1, id="one trait"),
        pytest.param("latent", 8, 3, 12, id="more traits than samples"),
        pytest.param("latent", 10, 14, 4, id="more SNPs than samples"),
        pytest.param("both", 9, 3, 4, id="fewer empty directions than factors"),
    ],
)
def test_matches_the_dense_twin(full, noise, n_samples, n_snps, n_traits):
    rng = np.random.default_rng(7)
    x = rng.standard_normal((n_samples, n_snps))
    y = factor_traits(rng, n_samples, n_traits, signal=0.8 * x[:, 0])
    x[:, 1], y[:, -1] = x[:, 0], y[:, 0]  # Perfectly correlated SNPs, and traits.
    x, y = dense.standardise(x, y, snr=4.0)
    rank, n_iter = min(2, n_traits), 40_000 if full else 4500
    twin = dense.sample(x, y, noise, rank, 2, n_iter, rng, hidden_variance=3.0)
    ptve, effects, variances = (draws[500:] for draws in twin)

    settings = ModelSettings(
        noise=noise,
        rank=rank,
        snr=np.sum(x**2) / n_samples,  # The twin counts all rows as degrees of freedom.
        hidden_rank=2,
        hidden_variance=3.0,
        n_iter=10_000,
        burn_in=500,
        thin=3,
    )
    data, spectrum = compressed(x, y, n_samples)
    ours = run_chains(data, settings, SEED)
    fits = [np.swapaxes(chain.signal_mean, 1, 2) @ chain.loadings for chain in ours.chains]
    own_variances = np.concatenate(ours.noise_variances)
    # Student's t for 20 batches, at 0.001 over all of the comparisons.
    limit = stats.t.isf(0.001 / 2 / (1 + n_traits + n_snps * n_traits), 19)
    for value, own, theirs in (
        (ours.ptve, ours.ptve_draws.ravel(), ptve),
        (spectrum.weights @ ours.mean_fit(), spectrum.weights @ np.concatenate(fits), effects),
        (own_variances.mean(axis=0), own_variances, variances),
    ):
        error = np.hypot(_batch_error(own), _batch_error(theirs))
        assert np.max(np.abs(value - theirs.mean(axis=0)) / error) < limit


def test_the_twins_two_psi_updates_agree():
    """So the runtime comparison times two ways to one draw."""
    rng = np.random.default_rng(1)
    x, root, linear = rng.normal(size=(9, 3)), rng.normal(size=(2, 2)), rng.normal(size=(3, 2))
    gram, information = x.T @ x, root @ root.T
    naive = [dense.naive_psi(gram, information, linear, rng).ravel() for _ in range(4000)]
    spectrum = np.linalg.eigh(gram)
    fast = [dense.kronecker_psi(spectrum, information, linear, rng).ravel() for _ in range(4000)]
    covariance = np.linalg.inv(np.eye(6) + np.kron(gram, information))
    for draws in (naive, fast):
        np.testing.assert_allclose(np.mean(draws, axis=0), covariance @ linear.ravel(), atol=0.06)
        np.testing.assert_allclose(np.cov(np.transpose(draws)), covariance, atol=0.08)


@pytest.mark.parametrize("true_rank", [3, 14])
@pytest.mark.parametrize("noise", ["latent", "independent"])
def test_a_sampled_rank_finds_the_simulated_one_from_either_side(noise, true_rank):
    rng = np.random.default_rng(2)
    x, y = dense.standardise(
        linked_counts(rng, 2000, 5), factor_traits(rng, 2000, 50, true_rank), 1
    )
    settings = ModelSettings(noise=noise, rank="sample" if noise == "latent" else 1, n_chains=2)
    for chain in run_chains(compressed(x, y, 1999)[0], settings, SEED).chains:
        assert true_rank <= chain.noise_loadings.shape[1] <= true_rank + 1


@pytest.mark.slow
@pytest.mark.parametrize("true_snr", [0.03, 1.0])
def test_a_sampled_snr_finds_the_simulated_one(true_snr):
    rng = np.random.default_rng(3)
    x = rng.standard_normal((3000, 40))
    signal = x @ rng.standard_normal((40, 3))
    factors = signal * np.sqrt(true_snr) / signal.std() + rng.standard_normal((3000, 3))
    y = factors @ rng.standard_normal((3, 20)) + rng.standard_normal((3000, 20))
    model = BRRR(rank=3, snr="sample", n_iter=3000, random_state=0).fit(x, y)
    assert model.snr_ == pytest.approx(true_snr, rel=0.35)


def test_compression_keeps_the_cross_products_in_few_rows():
    rng = np.random.default_rng(4)
    x, y = dense.standardise(linked_counts(rng, 5000, 6), factor_traits(rng, 5000, 4), 1)
    data, spectrum = compressed(x, y, 4999)
    assert data.rows.shape == (10, 4)
    np.testing.assert_allclose(data.rows.T @ data.rows, y.T @ y, atol=1e-7)
    np.testing.assert_allclose(
        spectrum.weights @ data.rows[:6], np.linalg.lstsq(x, y, rcond=None)[0]
    )


@pytest.mark.parametrize("shapes", [(2, 4), (10, 3)])
def test_shrinkage_without_a_finite_prior_variance_is_refused(shapes):
    with pytest.raises(ValueError, match="infinite prior variance"):
        ModelSettings(shrinkage=shapes)


def test_draws_do_not_depend_on_where_arrays_lie_in_memory():
    rng = np.random.default_rng(5)
    x, y = dense.standardise(linked_counts(rng, 300, 9), factor_traits(rng, 300, 30, 6), 1)
    data, traces, clutter = compressed(x, y, 299)[0], set(), []
    for _ in range(40):
        clutter = clutter[::2] + [bytes(int(size)) for size in rng.integers(500, 3000, 200)]
        posterior = run_chains(data, ModelSettings(n_chains=2, n_iter=100), SEED, threads=2)
        traces.add(posterior.ptve_trace.tobytes())
    assert len(traces) == 1
