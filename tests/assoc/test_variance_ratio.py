"""Relatives who are more alike than their genes, against the scores of simulated null SNPs."""

import logging

import numpy as np
import pytest

import gwas_brrr
from gwas_brrr.relatedness.pedigree import Relatives
from tests.support.data import InMemory
from tests.support.sibships import sibling_counts

N_FAMILIES, N_MARKERS = 200, 6000


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The markers, their kinship file, and genotypes of other SNPs."""
    counts = sibling_counts(np.random.default_rng(1), N_FAMILIES, N_MARKERS + 2500)
    z = counts[:, :N_MARKERS] - counts[:, :N_MARKERS].mean(axis=0)
    z /= z.std(axis=0)
    path = tmp_path_factory.mktemp("kinship") / "k.txt"
    np.savetxt(path, z @ z.T / N_MARKERS, fmt="%.5f")
    return z, path, InMemory(counts[:, N_MARKERS:])


def with_a_home(rng, n_traits=20):
    home = np.repeat(rng.normal(0, 1.5, (N_FAMILIES, n_traits)), 4, axis=0)
    return home + rng.normal(size=home.shape)


@pytest.mark.slow
def test_null_scores_have_no_more_than_their_nominal_variance(study, caplog):
    """With a variance of 1, p_cca is uniform, and -log p has a mean of 1 with an error of 0.02."""
    traits, options = with_a_home(np.random.default_rng(2)), {"tile_kb": 0.001, "permutations": 0}

    def mean_surprise(**more):
        scan = gwas_brrr.scan(study[2], traits, kinship=study[1], chains=1, **options, **more)
        return -np.log(scan["p_cca"]).mean()

    with caplog.at_level(logging.INFO):
        assert 0.9 < mean_surprise() < 1.06
    assert "Scores were shrunk to allow for 1.1" in caplog.text
    assert "weaker hits may be false" not in caplog.text
    assert mean_surprise(ignore_shared_environment=True) > 1.2
    assert "weaker hits may be false" in caplog.text


@pytest.mark.slow
def test_permutations_agree_with_the_shrunk_scores(study):
    """Permuted rows have no relatives, so shrinking them too would give far smaller p-values."""
    traits = with_a_home(np.random.default_rng(3))
    options = {"tile_kb": 0.005, "permute_below": 1, "permutations": 400, "chains": 1}
    scan = gwas_brrr.scan(
        study[2], traits, kinship=study[1], extract=[f"rs{n}" for n in range(400)], **options
    )
    assert np.log(scan["p_perm"] / scan["p_brrr"]).mean() == pytest.approx(0, abs=0.1)


def test_the_correction_widens_errors_and_leaves_effects(study):
    """One trait has the effect, and its correlate the home. The plain mixed model is the twin."""
    rng, genotypes = np.random.default_rng(5), study[2]
    traits = with_a_home(rng, 4)
    traits[:, 0] = 0.5 * traits[:, 1] + rng.normal(size=len(traits)) + np.asarray(genotypes)[:, 7]
    options = {"kinship": study[1], "tile_kb": 0.05, "permutations": 0, "chains": 1}
    corrected, plain = (
        gwas_brrr.scan_signals(genotypes, traits, ignore_shared_environment=flag, **options)
        .lead_effects.query("signal == 1")
        .set_index("trait")
        for flag in (False, True)
    )
    np.testing.assert_allclose(corrected["beta"], plain["beta"], atol=1e-5)
    widening = corrected["se"] / plain["se"]
    assert widening.min() >= 1
    assert 1.03 < widening["PHENO2"] < 1.15  # The root of the variance ratio, about 1.15.


def test_ignoring_the_environment_needs_kinship(study):
    with pytest.raises(gwas_brrr.InputError, match="needs --kinship"):
        gwas_brrr.scan(study[2], study[0][:, :2], tile_kb=1, ignore_shared_environment=True)


def test_traits_that_follow_the_markers_are_left_alone(study, caplog):
    rng = np.random.default_rng(4)
    genetic = study[0] @ rng.normal(0, N_MARKERS**-0.5, (N_MARKERS, 20))
    with caplog.at_level(logging.INFO):
        traits = genetic + rng.normal(size=genetic.shape)
        gwas_brrr.scan(study[2], traits, kinship=study[1], tile_kb=0.1, chains=1)
    assert "Heritability" in caplog.text
    assert "more alike than the kinship explains" not in caplog.text


def test_close_relatives_are_the_siblings_on_any_scale(study):
    siblings = np.kron(np.eye(N_FAMILIES), np.ones((4, 4))) > 0
    matrix = np.loadtxt(study[1], dtype="f4")
    for own in (matrix, 1.4 + 0.3 * matrix):
        relatives = Relatives.of_dense(own)
        assert relatives.is_complete
        np.testing.assert_array_equal(relatives.matrix.toarray() > 0, siblings)
    few = study[0][:, :200].astype("f4")
    assert not Relatives.of_dense(few @ few.T).is_complete
