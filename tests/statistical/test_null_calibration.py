"""Under the null, p-values are uniform: the expected values are the nominal levels."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gwas_brrr
from tests.support import stand_ins
from tests.support.data import InMemory, linked_counts
from tests.support.nulls import (
    INDEPENDENT,
    assert_levels,
    inflation,
    messy_traits,
    window_dispersion,
)

pytestmark = pytest.mark.statistical


@pytest.mark.slow
@pytest.mark.parametrize("n_traits", [20, 107])
def test_every_test_holds_its_level_with_ld(shared_if_full, full, n_traits):
    genotypes = stand_ins.people(shared_if_full, "human_ld")
    correlation = stand_ins.trait_correlation(shared_if_full)[:n_traits, :n_traits]
    rng, scans = np.random.default_rng(1), []
    for _ in range(150 if full else 6):
        traits, covariates = messy_traits(rng, 379, correlation)
        scans.append(
            gwas_brrr.scan(genotypes, traits, covar=covariates, tile_kb=200, permutations=0)
        )
    design = {
        "n_finite": 1703 if full else 800,
        "dispersion": window_dispersion(genotypes, 200) if full else INDEPENDENT,
    }
    assert_levels(scans, f"{n_traits} log-normal traits", **design)
    factors = [inflation(scan["p_brrr"]) for scan in scans]
    # Three standard errors. That of n independent tests' inflation factor is 2.33 / sqrt(n).
    error = 0 if full else 7 / np.sqrt(800 * len(scans))
    print(f"inflation {np.mean(factors):.3f}")
    assert 0.95 - error < np.mean(factors) < 1.05 + error


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["fast", "mcmc"])
def test_permutation_p_values_are_uniform_with_covariates(full, engine):
    """Genotypes and traits both depend on eight covariates, in only 80 samples."""
    rng, tables = np.random.default_rng(2), []
    for seed in range(60 if full else 10):
        covariates = rng.standard_normal((80, 8))
        counts = linked_counts(rng, 80, 120, linkage=0.5)
        counts = np.where(covariates[:, :1] > 0.8, 2 - counts, counts)
        traits = covariates @ rng.standard_normal((8, 4)) + rng.standard_t(6, (80, 1))
        traits += rng.standard_normal((80, 4))
        options = {"chains": 1, "iterations": 30, "rank": 2, "hidden_rank": 1, "permutations": 19}
        tables.append(
            gwas_brrr.power(
                InMemory(counts), traits, covar=covariates, tile_kb=0.012, engine=engine,
                transform="none", seed=seed, threads=1, **options,
            )
        )  # fmt: skip
    for method, rows in pd.concat(tables).groupby("method"):
        fifths = np.bincount((np.rint(20 * rows["p_perm"]).astype(int) - 1) // 4, minlength=5)
        assert stats.chisquare(fifths).pvalue > 1e-3, (method, fifths)


def test_permutations_agree_with_the_analytic_p_value(full):
    rng = np.random.default_rng(3)
    traits, covariates = messy_traits(rng, 600, 0.5 + 0.5 * np.eye(12))
    genotypes = InMemory(linked_counts(rng, 600, 600 if full else 200))
    n_permutations = 20_000 if full else 3000
    options = {"covar": covariates, "tile_kb": 0.02}
    analytic = gwas_brrr.scan(genotypes, traits, **options).set_index("region")["p_brrr"]
    permuted = gwas_brrr.power(
        genotypes, traits, engine="fast", methods="latent", permutations=n_permutations, **options
    ).set_index("region")["p_perm"]
    p = analytic[permuted.index]
    assert p.count() == (30 if full else 10)
    # Binomial error, and 3% for the approximation itself.
    assert (abs(permuted - p) < 4 * np.sqrt(p * (1 - p) / n_permutations) + 0.03 * p).all()


@pytest.mark.slow
def test_a_trait_that_one_group_lacks_does_not_inflate_snps_that_vary_in_the_other(caplog):
    """With conditional means in its cells, 14% of these SNPs would be rejected at 0.05."""
    rng, lacks = np.random.default_rng(6), np.arange(400)[:, None] < 180
    scans = []
    for seed in range(4):
        counts = rng.binomial(2, np.where(lacks, 0.02, 0.3), (400, 500))
        traits = np.where(lacks & [True, False], np.nan, rng.standard_normal((400, 2)))
        options = {"tile_kb": 0.001, "permutations": 0, "seed": seed}
        scans.append(gwas_brrr.scan(InMemory(counts), traits, covar=1.0 * lacks, **options))
    assert "The covariates predict which samples lack PHENO1." in caplog.text
    assert_levels(scans, "one group lacks a trait", (0.05, 0.01), n_finite=500)
