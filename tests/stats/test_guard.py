"""The guard against exact permutation tails, and what it leaves alone."""

import numpy as np
import pytest
from scipy import stats

import gwas_brrr
from gwas_brrr.stats.guard.coupling import normal_equivalent
from gwas_brrr.stats.guard.margins import Margin
from gwas_brrr.stats.registry import COMMON_P_VALUES
from tests.support import ugly
from tests.support.data import InMemory, linked_counts

P_VALUES = [f"p_{test}" for test in COMMON_P_VALUES]


def standardised(values):
    return ((values - values.mean()) / values.std()).astype(np.float32)


@pytest.mark.parametrize("table", [[[5, 15], [55, 1925]], [[30, 70], [100, 800]]])
def test_for_two_binary_margins_the_likelihood_ratio_is_the_g_statistic(table):
    counts = np.ravel(table)
    x, v = (standardised(np.repeat(cells, counts)) for cells in ([1.0, 1, 0, 0], [1.0, 0, 1, 0]))
    n, z = len(x), float(x @ v) / np.sqrt(len(x))
    equivalent = normal_equivalent(Margin.of(x[None]), Margin.of(v[None]), n, z, z)
    g = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic
    assert -n * np.log(1 - equivalent**2 / n) == pytest.approx(g, rel=2e-3)


def test_normal_margins_change_nothing():
    x = standardised(stats.norm.ppf((np.arange(5000) + 0.5) / 5000))
    assert normal_equivalent(*[Margin.of(x[None])] * 2, 5000, 8.0, 5.0) == pytest.approx(
        8.0, rel=1e-3
    )


@pytest.mark.parametrize(("n_carriers", "n_both"), [(3, 2), (3, 3), (20, 5), (200, 20)])
@pytest.mark.parametrize("first", [0, 1000], ids=["in the first samples", "in later ones"])
def test_a_rare_binary_trait_gets_about_fishers_exact_p(n_carriers, n_both, first):
    """Never less, though the t test is up to 1e15 times too small."""
    rows = np.roll(np.arange(2000), first)[:, None]
    counts, trait = 1.0 * (rows < n_carriers), 1.0 * ((rows < n_both) | (rows >= 1940 + n_both))
    row = gwas_brrr.scan(InMemory(counts), trait, tile_kb=1, maf=0, permutations=0).iloc[0]
    exact = stats.hypergeom.sf(n_both - 1, 2000, 60, n_carriers)
    assert stats.pearsonr(counts[:, 0], trait[:, 0]).pvalue < exact / 10
    for name in (*P_VALUES, "lm_min_p", "cca_min_p"):
        assert 0.95 * exact < row[name] < 20 * exact, name


def test_an_outlier_in_a_gene_of_common_snps_does_not_become_its_lead():
    """One sample lies 25 sd off the traits' plane, and is alone in having the first allele."""
    rng = np.random.default_rng(1)
    counts, traits = linked_counts(rng, 1000, 6, linkage=0), rng.standard_normal((1000, 3))
    traits[:, 0] += 0.3 * counts[:, 4]
    traits[:, 2] = traits[:, 1] + 0.01 * traits[:, 2]
    counts[:, 0], counts[500, 0], traits[500, 2] = 0, 1, traits[500, 1] + 0.25
    options = {"tile_kb": 1, "maf": 0, "transform": "none", "permutations": 0}
    row = gwas_brrr.scan(InMemory(counts), traits, **options).iloc[0]
    without = gwas_brrr.scan(InMemory(counts), traits, exclude=["rs0"], **options).iloc[0]
    assert row["lead_snp"] == "rs4"
    assert row["cca_min_p"] == pytest.approx(without["cca_min_p"], rel=1e-4, abs=0)


@pytest.mark.parametrize("name", ["250 NMR traits in 1,887", "3 of 20 traits 97% zeros"])
def test_an_allele_with_20_carriers_and_an_effect_of_2_sd_is_found(shared, name):
    rng = np.random.default_rng(2)
    traits = ugly.panel(name, shared, rng)
    traits = stats.norm.ppf((stats.rankdata(traits, axis=0, nan_policy="omit") - 0.5) / len(traits))
    counts = np.zeros((len(traits), 10))
    for snp, carriers in enumerate(rng.permutation(len(traits))[:200].reshape(10, 20)):
        counts[carriers, snp] = 1
        traits[carriers, 5 + snp] += 2
    table = gwas_brrr.scan(InMemory(counts), traits, maf=0, tile_kb=0.001, permutations=0, chains=1)
    assert (table["p_omnibus"] < 2.5e-6).sum() >= 8


@pytest.mark.slow
def test_common_snps_on_normal_traits_lose_no_power(monkeypatch):
    """300 SNPs with effects near the genome-wide threshold; frequencies from 0.05 to 0.5."""
    rng = np.random.default_rng(3)
    counts = rng.binomial(2, np.linspace(0.05, 0.5, 300), (8000, 300)).astype(float)
    z = (counts - counts.mean(axis=0)) / counts.std(axis=0)
    traits = ugly.correlated(rng, 8000, 20)
    effects = rng.standard_normal((300, 20))
    effects *= np.sqrt(50 / 8000) / np.linalg.norm(effects, axis=1, keepdims=True)
    traits += z @ effects @ np.linalg.cholesky(np.cov(traits.T)).T
    genotypes, options = InMemory(counts), {"tile_kb": 0.001, "permutations": 0, "chains": 1}
    genotypes.variants["chrom"] = (1 + np.arange(300) // 15).astype(str)
    guarded = gwas_brrr.scan(genotypes, traits, **options)[P_VALUES] < 2.5e-6
    monkeypatch.setattr("gwas_brrr.stats.base.RegionTest.guarded_below", 0)
    plain = gwas_brrr.scan(genotypes, traits, **options)[P_VALUES] < 2.5e-6
    print(f"\nlost {(plain.mean() - guarded.mean()).max():.3f}")
    assert 0.2 < plain["p_cca"].mean() < 0.8
    assert (plain.mean() - guarded.mean()).max() < 0.01
