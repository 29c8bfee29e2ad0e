"""An outlying sibship that shares a rare allele is one coincidence, in every table's p-values."""

import numpy as np
import pytest

import gwas_brrr
from tests.support.data import InMemory
from tests.support.replications import SCAN, claimed, replicated
from tests.support.sibships import write_sibships


def assert_one_coincidence(p_values, monkeypatch):
    """One of 150 sibships has the allele, and one the trait, so they coincide with chance 1/150."""
    assert np.min(p_values()) > 1e-3
    monkeypatch.setattr("gwas_brrr.stats.guard.shrinkage.FAMILIES_BELOW", 0)
    assert np.max(p_values()) < 1e-4


@pytest.fixture
def options(tmp_path):
    kinship = write_sibships(tmp_path / "kin.txt", 150)
    return {"kinship": kinship, "transform": "none", "maf": 0}


def test_in_a_replication(options, monkeypatch):
    counts, traits = np.zeros((600, 1)), np.random.default_rng(10).standard_normal((600, 3))
    counts[40:44], traits[40:44, 0] = 1, 9
    genotypes = InMemory(counts)
    discovery = claimed(genotypes.variants, [[8, 0, 0]])

    def p_values():
        found = replicated(genotypes, traits, discovery, **options)
        own = found.replication.loc[0, ["p_replication", "p_marginal"]]
        return [*own, found.replication_effects["p"][0]]

    assert_one_coincidence(p_values, monkeypatch)


@pytest.mark.parametrize(("rare", "unmeasured"), [(False, []), (True, [40])])
def test_in_a_true_leads_effect_on_another_trait(options, rare, unmeasured, monkeypatch):
    """Five further samples have the allele, which moves the first trait but not the second."""
    counts, traits = np.zeros((600, 1)), np.random.default_rng(10).standard_normal((600, 2))
    counts[40:44] = counts[100:120:4] = 1
    traits[:, 0] += 6 * counts[:, 0]
    traits[40:44, 1], traits[unmeasured, 1] = 12, np.nan

    options |= {"tile_kb": 1, "rare": rare, **SCAN}

    def p_values():
        found = gwas_brrr.scan_signals(InMemory(counts), traits, **options)
        assert found.lead_effects["p"][0] < 1e-6
        return found.lead_effects.loc[1, ["p", "p_joint"]].to_numpy(float)

    assert_one_coincidence(p_values, monkeypatch)
