"""The mixed model's term for litters, in a simulated herd whose litters are known."""

import logging
import re

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import gwas_brrr
from gwas_brrr.relatedness.litters import _whole_sibships, fit_litters
from gwas_brrr.relatedness.pedigree import Pedigree, Relatives, find_sibships
from gwas_brrr.relatedness.whitening import KinshipSpectrum
from tests.support.data import InMemory
from tests.support.regions import prepared
from tests.support.sibships import herd_counts

N_LITTERS, SIZE, N_MARKERS = 50, 10, 2000
LITTERS = np.repeat(np.arange(N_LITTERS), SIZE)
TOGETHER = LITTERS[:, None] == LITTERS


@pytest.fixture(scope="module")
def markers():
    counts = herd_counts(np.random.default_rng(1), N_LITTERS, SIZE, N_MARKERS)
    counts = counts[:, counts.std(axis=0) > 0]
    return (counts - counts.mean(axis=0)) / counts.std(axis=0) / counts.shape[1] ** 0.5


@pytest.fixture(scope="module")
def kinship(markers):
    return (markers @ markers.T).astype("f4")


def herd_traits(markers, share, n_traits=20):
    """Genes and litter have two thirds of the variance, and the litter has ``share`` of that."""
    rng = np.random.default_rng(2)
    genes = markers @ rng.normal(size=(markers.shape[1], n_traits))
    litter = rng.normal(size=(N_LITTERS, n_traits))[LITTERS]
    return (1 - share) ** 0.5 * genes + share**0.5 * litter + rng.normal(0, 0.5**0.5, genes.shape)


def cohort_of(traits):
    return prepared(np.arange(len(traits))[:, None] % 3.0, traits, chains=1, iterations=20)[0]


def fitted(kinship, traits):
    return fit_litters(cohort_of(traits), kinship, Relatives.of_dense(kinship).matrix, "k")


def test_sibships_are_the_litters_and_not_the_half_siblings(kinship):
    for matrix in (kinship, 1.4 + 0.3 * kinship):
        relatives = Relatives.of_dense(matrix)
        assert not relatives.is_complete
        found = find_sibships(relatives.matrix)
        assert np.mean((found[:, None] == found) != TOGETHER) < 1e-3  # Half-siblings are 0.02.


def test_the_pedigree_multiplies_as_its_dense_twin(kinship):
    kept = np.flatnonzero(np.arange(len(LITTERS)) % SIZE <= LITTERS % SIZE)  # 1 to 10 in a litter
    matrix, together = kinship[np.ix_(kept, kept)], TOGETHER[np.ix_(kept, kept)]
    averaging = together / together.sum(axis=0)
    within = np.eye(len(kept)) - averaging
    twin = averaging @ matrix @ averaging + within * np.trace(within @ matrix) / np.trace(within)
    pedigree = Pedigree.of(matrix, LITTERS[kept])
    np.testing.assert_allclose(pedigree @ np.eye(len(kept), dtype="f4"), twin, atol=1e-5)


def test_the_likelihood_is_that_of_a_dense_mixed_model(markers, kinship):
    cohort = cohort_of(herd_traits(markers, 0.4, 1)[:200])
    y, own, twin = cohort.space.reduce(cohort.traits.T)[0], [], []
    for matrix in (kinship[:200, :200], (kinship + TOGETHER)[:200, :200]):
        reduced = cohort.space.reduce(cohort.space.reduce(matrix.astype(float)).T)

        def deviance(h, reduced=reduced):
            covariance = h * reduced + (1 - h) * np.eye(len(y))
            left = y @ np.linalg.solve(covariance, y)
            return len(y) * np.log(left) + np.linalg.slogdet(covariance)[1]

        twin.append(-minimize_scalar(deviance, bounds=(0, 1)).fun / 2)
        own.append(KinshipSpectrum.of(cohort, matrix, "k").log_likelihood)
    np.testing.assert_allclose(own, twin, atol=0.01)


@pytest.mark.parametrize("share", [0.2, 0.6])
def test_the_planted_share_is_found(markers, kinship, share):
    assert fitted(kinship, herd_traits(markers, share)).share == pytest.approx(share, abs=0.07)


def test_a_large_study_is_fitted_on_some_whole_litters(markers, kinship, monkeypatch):
    monkeypatch.setattr("gwas_brrr.relatedness.litters._FITTED_SAMPLES", 300)
    traits = herd_traits(markers, 0.4)
    litters = fitted(kinship, traits)
    kept = _whole_sibships(litters.pedigree.sibships)
    assert len(np.unique(LITTERS[kept])) <= 31
    alone = fitted(kinship[np.ix_(kept, kept)], traits[kept])
    assert litters.share == pytest.approx(alone.share, abs=0.02)
    assert np.mean((litters.added_to(kinship) > kinship) != TOGETHER) < 1e-3


def test_traits_that_follow_the_markers_get_no_term(markers, kinship):
    assert fitted(kinship, herd_traits(markers, 0)) is None


@pytest.mark.slow
def test_null_snps_between_and_within_litters_hold_their_level(markers, kinship, tmp_path, caplog):
    """If p_cca is uniform, -log p has a mean of 1. Between 50 litters its error is about 0.07."""
    rng, n_snps = np.random.default_rng(3), 600
    between = rng.binomial(2, 0.4, (N_LITTERS, n_snps))[LITTERS]
    halves = np.tile(np.arange(SIZE) % 2, (N_LITTERS, n_snps, 1))
    within = rng.permuted(halves, axis=2).transpose(0, 2, 1).reshape(-1, n_snps)
    genotypes, traits = InMemory(np.hstack([between, within])), herd_traits(markers, 0.5)
    np.savetxt(tmp_path / "k.txt", kinship, fmt="%.5f")
    options = {"kinship": tmp_path / "k.txt", "tile_kb": 0.001, "permutations": 0, "chains": 1}

    def scanned(half, **more):
        caplog.clear()
        with caplog.at_level(logging.INFO):
            scan = gwas_brrr.scan(genotypes, traits, shard=f"{half}/2", **options, **more)
        return -np.log(scan["p_cca"]).mean(), re.search("Heritability: .*", caplog.text)[0]

    surprise, heritabilities = scanned(1, ignore_shared_environment=True)
    assert surprise > 2
    assert "That can be a shared environment or many weak" in caplog.text
    for half in (1, 2):
        assert scanned(half) == (pytest.approx(0.95, abs=0.25), heritabilities)
        assert f"a term for the {N_LITTERS} groups" in caplog.text


def test_the_litter_as_a_covariate_leaves_nothing_for_the_term(markers, kinship, tmp_path, caplog):
    np.savetxt(tmp_path / "k.txt", kinship, fmt="%.5f")
    genotypes = InMemory(herd_counts(np.random.default_rng(4), N_LITTERS, SIZE, 20))
    options = {"kinship": tmp_path / "k.txt", "tile_kb": 1, "permutations": 0, "chains": 1}
    with caplog.at_level(logging.INFO):
        covar = np.eye(N_LITTERS)[LITTERS, 1:]
        gwas_brrr.scan(genotypes, herd_traits(markers, 0.5), covar=covar, **options)
    assert "Heritability" in caplog.text
    assert "more alike" not in caplog.text
