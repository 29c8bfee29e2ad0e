"""What a scan of rare variants says of its significant genes, and its permutations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import gwas_brrr
from gwas_brrr.assoc.scan import run_scan
from gwas_brrr.options.scan import scan_request
from gwas_brrr.running.execution import Execution
from tests.support.data import InMemory, factor_traits
from tests.support.exomes import rare_counts

N = 3000
QUICK = {"rare": True, "permutations": 0, "chains": 1, "iterations": 100}


def genes(**spans):
    rows = [(name, "1", *span) for name, span in spans.items()]
    return pd.DataFrame(rows, columns=["region", "chrom", "start", "end"])


def signals_of(counts, traits, **options):
    request = scan_request(QUICK | options)
    return run_scan(InMemory(counts), traits, request, Execution()).record.signals


def test_the_burdens_effects_are_those_of_least_squares():
    rng = np.random.default_rng(1)
    counts, covar = rare_counts(rng, N, 60), rng.normal(size=(N, 2))
    traits = factor_traits(rng, N, 3, signal=counts.sum(axis=1) + covar[:, 0])
    options = QUICK | {"tile_kb": 1, "covar": covar, "weights": "flat", "transform": "none"}
    found = gwas_brrr.scan_signals(InMemory(counts), traits, **options)
    assert found.signals["lead_snp"].tolist() == ["1:1-1000:burden"]
    for row, trait in zip(found.burden_effects.itertuples(), traits.T, strict=True):
        spread = np.sqrt(sm.OLS(trait, sm.add_constant(covar)).fit().scale)
        fit = sm.OLS(trait / spread, sm.add_constant(np.c_[counts.sum(axis=1), covar])).fit()
        assert (row.beta, row.se) == pytest.approx((fit.params[1], fit.bse[1]), rel=1e-4)
        assert np.log(row.p) == pytest.approx(np.log(fit.pvalues[1]), rel=1e-3)
    np.testing.assert_allclose(found.lead_effects["beta"], found.burden_effects["beta"])


def test_an_effect_on_a_trait_that_is_mostly_zero_has_no_less_than_fishers_p_value():
    rng = np.random.default_rng(7)
    counts, traits = np.eye(N, 12), rng.normal(size=(N, 3))
    traits[:12, 0] += 3
    traits[:, 2] = (np.arange(N) >= 9) & (np.arange(N) < 69)
    found = gwas_brrr.scan_signals(InMemory(counts), traits, tile_kb=1, **QUICK)
    effect, exact = found.burden_effects.iloc[2], stats.hypergeom.sf(2, N, 60, 12)
    assert 2 * stats.norm.sf(effect["beta"] / effect["se"]) < exact / 1000
    assert exact <= effect["p"] < 20 * exact


def test_a_gene_that_rests_on_one_variant_is_told_from_one_that_does_not():
    """The causal variant has a twin in LD, and the file counts its major allele."""
    rng = np.random.default_rng(2)
    counts = rare_counts(rng, N, 120)
    counts[:, 5] = counts[:, 6] = np.arange(N) < 50
    counts[:8, 6] = 0
    load = 2 * counts[:, 5] + counts[:, 60:].sum(axis=1)
    traits = np.outer(load, [1, 1, 0, 0]) + factor_traits(rng, N, 4)
    counts[:, 5] = 2 - counts[:, 5]
    found = signals_of(counts, traits, regions=genes(one=(1, 60), many=(61, 120)))
    one, many = sorted(found, key=lambda signal: signal.lead_region.start)
    assert (one.gene.is_one_variant, many.gene.is_one_variant) == (True, False)
    assert (one.lead_snp, one.gene.strongest, one.credible_snps) == ("rs5", "rs5", ["rs5"])
    assert (one.effect_allele, one.frequency) == ("G", pytest.approx(50 / (2 * N)))
    assert min(one.betas[:2]) > 0
    assert (many.lead_snp, many.credible_snps) == ("many:burden", [])


def test_a_variant_of_almost_no_weight_still_has_its_own_effects():
    """Beta(1, 25) gives a frequency of 0.45 a weight of 6e-7."""
    rng = np.random.default_rng(8)
    counts, traits = rare_counts(rng, N, 30), rng.normal(size=(N, 2))
    counts[:, 0] = rng.binomial(2, 0.45, N)
    traits[:, 0] += 0.3 * counts[:, 0]
    options = {"tile_kb": 1, "max_maf": 0.5, "transform": "none", **QUICK}
    found = gwas_brrr.scan_signals(InMemory(counts), traits, **options)
    effect = found.lead_effects.iloc[0]
    fit = stats.linregress(counts[:, 0], stats.zscore(traits[:, 0], ddof=1))
    assert effect["snp"] == "rs0"
    assert (effect["beta"], effect["se"]) == pytest.approx((fit.slope, fit.stderr), rel=1e-3)


def test_genes_that_share_variants_or_carriers_are_one_signal():
    rng = np.random.default_rng(3)
    counts = rare_counts(rng, N, 200)
    counts[:, 100:130] = counts[:, :30]  # The same haplotypes, in another gene.
    load = 2 * counts[:, :50].sum(axis=1) + 2 * counts[:, 150:].sum(axis=1)
    regions = genes(causal=(1, 50), overlaps=(21, 80), linked=(101, 140), second=(151, 200))
    found = signals_of(counts, factor_traits(rng, N, 4, signal=load), regions=regions)
    members = {one.lead_region.region: {place.region for place in one.members} for one in found}
    assert members == {"causal": {"causal", "overlaps", "linked"}, "second": {"second"}}


def test_conditioning_shows_that_a_gene_is_no_more_than_its_common_neighbour():
    rng = np.random.default_rng(4)
    common = rng.binomial(2, 0.05, N)
    counts = np.zeros((N, 41))
    counts[:, 40] = common
    counts[rng.choice(np.flatnonzero(common), 120), rng.integers(40, size=120)] = 1
    traits, options = factor_traits(rng, N, 4, signal=common), {"regions": genes(gene=(1, 40))}
    alone, given = (
        gwas_brrr.scan(InMemory(counts), traits, condition=snp, **options, **QUICK)["p_omnibus"][0]
        for snp in (None, "rs40")
    )
    assert alone < 1e-8 < 0.01 < given


def test_no_effect_is_given_for_fewer_than_three_carriers():
    """One carrier of the first variant is far out, and leads the gene."""
    rng = np.random.default_rng(5)
    counts, traits = np.zeros((N, 2)), rng.normal(size=(N, 3))
    counts[0, 0], counts[1:40, 1], traits[0] = 1, 1, 30
    request = scan_request(QUICK | {"tile_kb": 1, "transform": "none"})
    result = run_scan(InMemory(counts), traits, request, Execution())
    (signal,) = result.record.signals
    assert result.table["lead_snp"][0] == "rs0"
    assert (signal.lead_snp, signal.gene.p_values[0]) == ("1:1-1000:burden", None)
    assert result.record.effects == []


@pytest.mark.slow
@pytest.mark.parametrize("max_maf", [0.01, (0.01, 0.002)])
def test_drawing_carriers_gives_the_p_values_of_normal_theory(max_maf):
    """A covariate tags a third of the carriers, which plain draws would not allow for."""
    rng = np.random.default_rng(6)
    counts = rare_counts(rng, 1000, 1200)
    covar = (counts[:, ::3].reshape(1000, 40, 10).sum(axis=2) > 0).astype(float)
    options = {"permutations": 400, "permute_below": 1, "max_maf": max_maf, "covar": covar}
    table = gwas_brrr.scan(
        InMemory(counts), factor_traits(rng, 1000, 5), tile_kb=0.03, **QUICK | options
    )
    for test, permuted in (("p_omnibus", "p_perm_omnibus"), ("p_brrr", "p_perm")):
        assert stats.kstest(table[permuted], "uniform").pvalue > 1e-3
        low = table[table[test] < 0.5]
        assert np.log(low[permuted] / low[test]).abs().median() < 0.3
