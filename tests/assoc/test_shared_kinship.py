"""Leaving a chromosome out of one shared decomposition, against dense algebra."""

import logging

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.linalg import fractional_matrix_power

import gwas_brrr
from gwas_brrr.cohort.adjusted import adjust_cohort
from gwas_brrr.cohort.matched import match_cohort
from gwas_brrr.options.data import DataOptions
from gwas_brrr.relatedness import kinship
from gwas_brrr.relatedness.loco import inverse_root_times, whiten_loco
from gwas_brrr.relatedness.whitening import KinshipSpectrum
from tests.support.data import InMemory, write_plink


@pytest.fixture(scope="module")
def sibships():
    rng = np.random.default_rng(5)
    parents = np.repeat(rng.binomial(2, rng.uniform(0.1, 0.5, 1200), (2, 50, 1200)), 10, axis=1)
    counts = rng.binomial(1, parents / 2).sum(axis=0)
    traits = counts @ rng.normal(0, 0.04, (1200, 3)) * [0.3, 1, 1.5] + rng.normal(size=(500, 3))
    return counts, traits + rng.normal(size=(500, 1)), rng.normal(size=(500, 2))


def test_lanczos_gives_the_inverse_root():
    rng = np.random.default_rng(4)
    factors = [rng.normal(size=(60, 10)) * scale for scale in (0, 0.1, 2)]
    matrices, columns = [0.05 * np.eye(60) + f @ f.T for f in factors], rng.normal(size=(60, 3))
    ours = inverse_root_times(lambda b: np.einsum("kij,jk->ik", matrices, b), columns)
    for matrix, column, own in zip(matrices, columns.T, ours.T, strict=True):
        np.testing.assert_allclose(own, fractional_matrix_power(matrix, -0.5) @ column, atol=1e-3)


def test_the_rows_give_generalised_least_squares_without_the_chromosome(sibships):
    counts, traits, covar = sibships
    matched = match_cohort(InMemory(counts), traits[:, 2], DataOptions(covar=covar))
    cohort = adjust_cohort(matched, "none", 1)
    z = ((counts - counts.mean(axis=0)) / counts.std(axis=0)).T.astype("f4")
    whitened = whiten_loco(z[:200], KinshipSpectrum.of(cohort, z.T @ z, ""), cohort.space)

    free = cohort.space.residuals(np.eye(500))
    rest, (heritability,) = free @ z[200:].T @ z[200:] @ free, whitened.heritabilities
    covariance = heritability * rest * 497 / np.trace(rest) + (1 - heritability) * free
    precision, y = np.linalg.pinv(covariance, 1e-8, hermitian=True), cohort.traits[:, 0]
    x, rotation = counts[:, :30].T.astype("f4"), whitened.rotation
    rows = rotation.rows(x)
    assert heritability > 0.3
    for gram in (rows @ rows.T, rotation.gram(sparse.csr_array(x)).matrix()):
        np.testing.assert_allclose(gram, x @ precision @ x.T, atol=0.02)
    cross = x @ precision @ y * np.sqrt(497 / (y @ precision @ y))
    np.testing.assert_allclose(rows @ whitened.traits[:, 0], cross, atol=0.01)
    samples = rotation.to_samples(whitened.traits.T.astype("f4"))
    np.testing.assert_allclose(x @ samples[0], cross, atol=0.01)


def test_a_scan_is_close_to_one_with_a_decomposition_for_each(
    sibships, tmp_path, monkeypatch, caplog
):
    """They differ in that heritabilities come from all chromosomes, or from the others."""
    prefix = write_plink(tmp_path / "g", sibships[0], np.repeat(np.arange(1, 21), 60))

    def scan(**more):
        options = {"kinship": "auto", "tile_kb": 1, "permutations": 0, "chains": 1} | more
        table = gwas_brrr.scan(prefix, sibships[1], covar=sibships[2], **options)
        return table.set_index("region")["p_omnibus"].sort_index()

    each = scan(chr="1-4")
    monkeypatch.setattr(kinship, "_SHARED_SAMPLES", 0)
    with caplog.at_level(logging.INFO):
        shared = scan(chr="1-4")
    assert "Decomposing the kinship matrix once" in caplog.text
    assert np.corrcoef(np.log(shared), np.log(each))[0, 1] > 0.99
    alone = scan(chr=2, threads=1)
    pd.testing.assert_series_equal(alone, shared[alone.index], check_exact=True)
