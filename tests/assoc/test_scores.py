"""The closed-form scores and effects, against dense algebra and simulation."""

import numpy as np
import pytest
from scipy.optimize import brentq

import gwas_brrr
from gwas_brrr.io.genotypes.calls import Calls
from gwas_brrr.sources import dense
from gwas_brrr.sources.call_products import cross_of_calls, gram_of_calls
from gwas_brrr.stats import region as directions
from gwas_brrr.stats.products import gram_matrix
from gwas_brrr.stats.tails import ratio_tail
from gwas_brrr.variants.dosages import DosageReader
from tests.support.data import InMemory, factor_traits, linked_counts
from tests.support.regions import data_sets, prepared


def snp_shares(counts, traits):
    _, suite, rows, _ = prepared(counts, traits)
    null = suite.null
    return rows.effects(null).snp_shares


@pytest.mark.parametrize(("n_samples", "n_snps"), [(200, 7), (30, 45)])
def test_ptve_and_effects_equal_the_dense_gaussian_posterior(n_samples, n_snps):
    rng = np.random.default_rng(1)
    counts = linked_counts(rng, n_samples, n_snps)
    counts = counts[:, counts.std(axis=0) > 0]
    traits, covar = (
        factor_traits(rng, n_samples, 5, signal=counts[:, 0]),
        rng.normal(size=(n_samples, 2)),
    )
    flags = {"rank": 2, "snr": 0.2, "covar": covar}
    cohort, suite, rows, _ = prepared(counts, traits, **flags)
    null = suite.null
    effects = rows.effects(null)

    # Gamma C^-1 Gamma' is diag(information), and Y C^-1 Gamma' is the factor scores.
    y, x, gamma = cohort.traits, cohort.space.residuals(counts), null.loadings
    scores = y @ np.linalg.pinv(rows.traits.to_traits) @ null.to_factors
    scale = np.sqrt(0.2 * (n_samples - 3) / np.sum(x**2))
    gram = scale**2 * x.T @ x
    covariance = np.linalg.inv(np.eye(2 * len(gram)) + np.kron(gram, np.diag(null.information)))
    psi = covariance @ (scale * x.T @ scores).ravel()
    form = np.kron(gram, gamma @ gamma.T) / np.sum(y**2)

    row = gwas_brrr.scan(InMemory(counts), traits, tile_kb=1, **flags).iloc[0]
    assert row["ptve"] == pytest.approx(psi @ form @ psi + np.trace(form @ covariance), rel=1e-4)
    betas = scale * psi.reshape(-1, 2) @ gamma
    np.testing.assert_allclose(effects.on_factors @ gamma, betas, atol=1e-5)
    explained = np.sum((x @ betas) ** 2, axis=0) / np.sum(y**2, axis=0)
    np.testing.assert_allclose(effects.variance_explained, explained, rtol=1e-3)
    assert sum(effects.snp_shares) == pytest.approx(1)


def test_ptve_null_is_the_mean_over_permutations():
    rng = np.random.default_rng(2)
    counts, traits = linked_counts(rng, 300, 15), factor_traits(rng, 300, 6)
    _, suite, rows, _ = prepared(counts, traits)
    null = suite.null
    permuted = np.concatenate(list(rows.excess_ptve(null, data_sets(1, 4001, 15))))
    expected = permuted.mean() + rows.ptve_floor(null)
    row = gwas_brrr.scan(InMemory(counts), traits, tile_kb=1).iloc[0]
    assert row["ptve_null"] == pytest.approx(expected, abs=4 * permuted.std() / np.sqrt(4000))


@pytest.mark.slow
@pytest.mark.parametrize("effect", [0.0, 0.5])
def test_a_large_region_agrees_with_its_exact_decomposition(monkeypatch, effect):
    rng = np.random.default_rng(3)
    counts = linked_counts(rng, 1300, 1500, linkage=0.9)
    traits = factor_traits(rng, 1300, 10, signal=effect * counts[:, ::150].sum(axis=1))
    # A shard does without the search for signals, which is slow here.
    options = {"tile_kb": 10, "permutations": 20, "permute_below": 1, "shard": "2/2"}
    rough = gwas_brrr.scan(InMemory(counts), traits, **options).iloc[0]
    rough_shares = snp_shares(counts, traits)
    for module in (directions, dense):
        monkeypatch.setattr(module, "MAX_EXACT", 10_000)
    exact = gwas_brrr.scan(InMemory(counts), traits, **options).iloc[0]
    assert rough["ptve"] == pytest.approx(exact["ptve"], rel=0.01)
    for test in ("p_brrr", "p_factor"):
        assert np.log10(rough[test]) == pytest.approx(np.log10(exact[test]), rel=0.05, abs=0.1)
    assert np.corrcoef(rough_shares, snp_shares(counts, traits))[0, 1] > 0.99


@pytest.mark.slow
def test_a_large_region_in_weak_ld_has_the_tail_of_its_exact_eigenvalues():
    """With one trait, the score is a ratio of quadratic forms whose matrix can be decomposed."""
    rng, n_rows = np.random.default_rng(3), 1100
    counts = linked_counts(rng, n_rows + 1, 6000, linkage=0.8)
    _, suite, rows, _ = prepared(counts, rng.standard_normal((n_rows + 1, 1)))
    form = suite.tests["multi_snp"].form(rows.statistics)
    weighted = rows.directions.vectors * np.sqrt(form.weights).astype("f4")
    exact = np.linalg.eigvalsh(weighted.T @ weighted).astype(float).clip(0)[None]
    for alpha in (1e-3, 1e-6):
        score = brentq(lambda q, a=alpha: np.log(form.tail(q) / a), exact.sum(), 5 * exact.sum())
        level = ratio_tail(exact, np.ones(1), np.ones(n_rows), n_rows, score)
        assert level / alpha == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("shape", [(0, 9), (1, 9), (7, 2049), (50, 4702), (130, 300)])
def test_the_gram_matrix_equals_numpys(shape):
    x = np.random.default_rng(4).standard_normal(shape, dtype=np.float32)
    expected = x.astype(float) @ x.astype(float).T
    np.testing.assert_allclose(gram_matrix(x), expected, atol=1e-6 * shape[1])


@pytest.mark.parametrize(
    ("n_samples", "n_snps", "width"), [(10, 9, 1), (64, 70, 64), (1001, 9, 101), (33_001, 7, 130)]
)
@pytest.mark.parametrize("missing", [0, 0.1])
def test_counting_bits_gives_numpys_products_of_centred_calls(n_samples, n_snps, width, missing):
    """Each call is the commonest in some SNP. The first has a mean of 1, so that its missing calls
    look like heterozygotes. The last four are each in LD with the one before, with either sign.
    """
    rng = np.random.default_rng(3)
    counts = rng.binomial(2, np.linspace(0.1, 0.9, n_snps), (n_samples, n_snps)).astype(float)
    for snp in range(n_snps - 4, n_snps):
        copies = rng.random(n_samples) < 0.9
        counts[copies, snp] = abs(2 * (snp % 2) - counts[copies, snp - 1])
    counts[:, 3:][rng.random((n_samples, n_snps - 3)) < missing] = np.nan
    counts[:2] = [[0], [2]]
    counts[2:, 0] = [np.nan if missing else 1, *[1] * (n_samples - 3)]
    block = DosageReader(InMemory(counts), np.arange(n_samples), 0, 1).read(np.arange(n_snps))
    x = np.nan_to_num(counts - np.nanmean(counts, axis=0))
    np.testing.assert_allclose(block.values, x.T, atol=1e-6)
    gram = gram_of_calls(block.stored, block.means)
    np.testing.assert_allclose(gram, x.T @ x, atol=1e-7)
    columns = rng.normal(0.1, 1, (n_samples, width)).astype("f4")
    totals = columns.sum(axis=0, dtype=float)
    cross = cross_of_calls(block.stored, block.means, gram, columns, totals)
    np.testing.assert_allclose(cross, x.T @ columns, atol=2e-5 * np.sqrt(n_samples))


def test_one_dosage_keeps_a_block_from_being_taken_for_calls():
    counts = np.ones((3, 130), dtype="f4")
    counts[1, 7] = np.nan
    np.testing.assert_array_equal(Calls.of_counts(counts).as_counts(), counts)
    counts[2, 129] = 1.25
    assert Calls.of_counts(counts) is None


def test_the_quick_eigenvalues_of_a_large_region_give_the_same_tests(monkeypatch):
    rng = np.random.default_rng(4)
    counts = linked_counts(rng, 800, 300, 0.99)
    traits = factor_traits(rng, 800, 6, signal=0.4 * counts[:, 0])
    quick = gwas_brrr.scan(InMemory(counts), traits, tile_kb=1, permutations=0)
    monkeypatch.setattr("gwas_brrr.stats.region._MAX_DOUBLE", 300)
    exact = gwas_brrr.scan(InMemory(counts), traits, tile_kb=1, permutations=0)
    for column in ("ptve", "p_brrr", "p_multi_snp", "p_omnibus"):
        assert quick[column][0] == pytest.approx(exact[column][0], rel=1e-3, abs=0)


@pytest.mark.slow
def test_many_more_traits_than_samples_need_no_matrix_of_them(monkeypatch):
    """The factors from subspace iteration, against those of the whole covariance."""
    rng = np.random.default_rng(5)
    counts = linked_counts(rng, 60, 20)
    traits = factor_traits(rng, 60, 5001, signal=4 * counts[:, 0])
    options = {"tile_kb": 0.01, "chains": 2, "iterations": 40, "thin": 2, "permutations": 50}
    with monkeypatch.context() as patch:
        patch.setattr("gwas_brrr.stats.traits.TraitSpectrum.gram", None)
        assert gwas_brrr.scan(InMemory(counts), traits, **options)["p_omnibus"].min() < 1e-3
    quick = gwas_brrr.scan(InMemory(counts), traits[:, :1100], **options)
    monkeypatch.setattr("gwas_brrr.model.chains._MOST_TRAITS", 1100)
    exact = gwas_brrr.scan(InMemory(counts), traits[:, :1100], **options)
    for column in ("ptve", "p_brrr"):
        np.testing.assert_allclose(quick[column], exact[column], rtol=0.01)
    with pytest.raises(gwas_brrr.InputError, match="5,001 traits; the limit is 5,000"):
        gwas_brrr.scan(InMemory(counts), traits, engine="mcmc", **options)
