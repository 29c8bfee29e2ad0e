"""Genes of thousands of unpooled variants, whose X'X is factored or never made."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.sparse import csr_array

import gwas_brrr
from gwas_brrr.stats.carriers.directions import MAX_DECOMPOSED, LeadingDirections, gene_statistics
from gwas_brrr.stats.carriers.gram import CarrierGram
from gwas_brrr.stats.carriers.permutations import carrier_batches
from gwas_brrr.stats.forms import QuadraticForm
from gwas_brrr.stats.permutations import Permutations
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.registry import P_VALUES
from tests.support.data import InMemory, factor_traits
from tests.support.exomes import fitted
from tests.support.nulls import assert_counts
from tests.support.tables import assert_same_p

OPTIONS = {"rare": True, "max_maf": 0.1, "pool_mac": 0, "transform": "none"}
FORMS = ("brrr", "factor", "multi_snp", "skat")  # the tests that depend on the directions


def large_gene(rng, n_samples, n_variants, copies=(5, 40)):
    """(samples, variants), with a density of 1 / copies. A fifth lie on a neighbour's haplotype."""
    counts = np.zeros((n_variants, n_samples), dtype=np.float32)
    for variant, count in enumerate(np.exp(rng.uniform(*np.log(copies), n_variants)).astype(int)):
        counts[variant, rng.choice(n_samples, count, replace=False)] = 1
        if variant and rng.random() < 0.2:
            counts[variant] = np.maximum(counts[variant - 1], counts[variant] * (count < 8))
    return counts.T


def mask_of(counts, traits, **more):
    (region,), source, suite = fitted(InMemory(counts), traits, tile_kb=1000, **OPTIONS, **more)
    return source.read(region).parts[0], source, suite


def dense_twin(mask):
    """The statistics from whitened dense genotypes and the whole X'X."""
    rows = mask.individuals
    x = rows.x.astype(float)
    return RegionStatistics.from_products(x @ x.T, x @ rows.trait_rows)


def with_effects(rng, counts, strength):
    signal = counts @ rng.normal(0, strength, counts.shape[1])
    return factor_traits(rng, len(counts), 6, signal=signal)


def test_more_variants_than_samples_give_the_p_values_of_the_whole_matrix():
    rng = np.random.default_rng(1)
    counts = large_gene(rng, 400, 1050)
    traits, covar = with_effects(rng, counts, 0.3), rng.normal(size=(400, 3))
    mask, source, suite = mask_of(counts, traits, covar=covar)
    twin = dense_twin(mask)
    ours, expected = (suite.run(one, mask.guard).p for one in (mask.statistics, twin))
    assert len(mask.statistics.dofs) == source.traits.dof
    assert expected["multi_snp"] < 1e-3
    assert_same_p([ours[test] for test in P_VALUES], [expected[test] for test in P_VALUES])


@pytest.mark.slow
def test_the_leading_directions_come_close_to_all_in_the_smallest_gene_that_has_them():
    rng = np.random.default_rng(2)
    counts = large_gene(rng, 1500, MAX_DECOMPOSED + 1)
    mask, source, suite = mask_of(counts, with_effects(rng, counts, 0.1))
    assert not mask.statistics.has_all_loadings
    whole = gene_statistics(*source.dense.sparse_products(mask.x), source.traits.dof, 10**6)
    ours, expected = (suite.run(one).p for one in (mask.statistics, whole))
    assert expected["multi_snp"] < 0.01
    # SKAT keeps its score. The others weight directions by more or less than their variance.
    errors = {"skat": 0.02, "multi_snp": 0.05, "factor": 0.1, "brrr": 0.3}
    for test in (*FORMS, "one_snp", "cca", "lm", "burden"):
        assert_same_p(ours[test], expected[test], errors.get(test, 1e-3))


@pytest.mark.parametrize("kinship", ["sparse", "dense"])
def test_under_kinship_the_factors_multiply_as_whitened_genotypes_do(kinship, tmp_path):
    rng, counts = np.random.default_rng(7), large_gene(np.random.default_rng(8), 300, 50)
    relatives = np.kron(np.eye(150), (np.eye(2) + 1) / 2)
    if kinship == "sparse":
        first, second = InMemory(counts).samples["iid"].to_numpy().reshape(-1, 2).T
        pairs = pd.DataFrame({"ID1": first, "ID2": second, "Kinship": 0.25})
        pairs.to_csv(relatives := tmp_path / "k.kin0", sep="\t", index=False)
    traits = rng.normal(size=(300, 3)) + np.repeat(rng.normal(size=(150, 3)), 2, axis=0)
    mask, source, _ = mask_of(counts, traits, kinship=relatives, covar=rng.normal(size=(300, 2)))
    gram, x = source.dense.sparse_products(mask.x)[0], mask.individuals.x
    expected = x @ x.T
    products = gram.matrix(), gram.times(np.eye(50)), gram.with_others(gram)
    for ours in products:
        np.testing.assert_allclose(ours, expected, atol=1e-5 * expected.max())
    np.testing.assert_allclose(gram.diagonal, expected.diagonal(), rtol=1e-4)


@pytest.mark.parametrize(
    ("n_samples", "n_variants", "n_unseen", "pooled"),
    [(500, 3000, 0, 0), (500, 3000, 10, 0), (900, 600, 0, 0), (900, 600, 0, 30), (100, 1100, 0, 0)],
)
def test_the_tail_is_that_of_the_scores_own_eigenvalues(n_samples, n_variants, n_unseen, pooled):
    """For one normal trait, with weights like SKAT's, multi_snp's and brrr's.

    Permuted traits span ``n_unseen`` more dimensions than the tests assume.
    """
    x = large_gene(np.random.default_rng(6), n_samples, n_variants).T.copy()
    x[-1] += pooled * x[:50].sum(axis=0)
    dof, spanned = n_samples - 1 - n_unseen, n_samples - 1
    found = LeadingDirections.of(CarrierGram.centred(csr_array(x)), dof, spanned)
    rows = found.projected(x - x.mean(axis=1, keepdims=True))
    shares = found.eigenvalues[:, None] / (found.eigenvalues @ found.dofs)
    for weights in (shares, shares / (1 + 40 * shares), (shares / (1 + dof / 30 * shares)) ** 2):
        ours = QuadraticForm(None, weights, found.dofs, dof, null_scales=found.null_scales)
        exact = np.linalg.eigvalsh(rows.T @ (weights.astype("f4") * rows))[1:, None].clip(0)
        true = QuadraticForm(None, exact.astype(float), np.ones(spanned), spanned)
        for level, most in ((0.05, 1.1), (1e-3, 1.2), (1e-6, 1.5)):
            ends = true.null_mean, 50 * true.null_mean
            score = brentq(lambda s, f=ours, a=level: np.log(f.tail(s) / a), *ends, xtol=1e-15)
            assert 1 / most < true.tail(score) / level < most, level


def count_rejections(suite, batches, levels):
    counts = {test: Counter() for test in FORMS}
    for batch in batches:
        for test in FORMS:
            reaching = np.flatnonzero(suite.may_reach(test, max(levels), batch))
            p_values = np.array([suite.test(test, one).p for one in batch.unbatched(reaching)])
            counts[test].update({level: int(np.sum(p_values < level)) for level in levels})
    return counts


@pytest.mark.statistical
@pytest.mark.parametrize("route", ["scan", "permutations"])
def test_a_large_genes_p_values_are_uniform(route, full):
    """With seven variants for each sample and many covariates, a score's variance is the small
    difference of two sums. Both too many and too few rejections fail."""
    rng, n_draws = np.random.default_rng(3), 10_000 if full else 1000
    levels = (0.1, 0.01) if full else (0.1,)
    counts = large_gene(rng, 300, 2100)
    traits, covar = factor_traits(rng, 300, 3), rng.normal(size=(300, 30))
    mask, source, suite = mask_of(counts, traits, covar=covar)
    if route == "scan":
        gram, dof = source.dense.sparse_products(mask.x)[0], source.traits.dof
        directions = LeadingDirections.of(gram, dof, dof)
        x = mask.individuals.x

        def batch():
            cross = x @ np.linalg.qr(rng.standard_normal((100, x.shape[1], 3), "f4"))[0]
            return directions.statistics(cross, directions.projected(cross))

        batches = (batch() for _ in range(n_draws // 100))
    else:
        sets = Permutations(1, ("gene",), 0, n_draws + 1)
        drawn = carrier_batches([(None, mask.x)], source.draws, sets)
        batches = (one for (one,) in drawn)
    for test, found in count_rejections(suite, batches, levels).items():
        assert_counts(found, {level: level * n_draws for level in levels}, f"{route}; {test}")
        assert test == "skat" or found[0.1] > 0.06 * n_draws  # SKAT takes Bonferroni's factor.


@pytest.mark.slow
def test_a_huge_gene_needs_no_matrix_of_its_size_and_leaves_its_neighbour_a_signal(monkeypatch):
    rng, sizes, matrix = np.random.default_rng(4), [], CarrierGram.matrix
    monkeypatch.setattr("gwas_brrr.sources.rare.MAX_DECOMPOSED", 1000)
    monkeypatch.setattr(CarrierGram, "matrix", lambda gram: sizes.append(len(gram)) or matrix(gram))
    counts = large_gene(rng, 600, 1220, copies=(10, 30))
    traits = rng.normal(size=(600, 3))
    traits[:, :2] += 3 * counts[:, [100, 1210]]
    regions = pd.DataFrame({"region": ["HUGE", "SMALL"], "chrom": "1", "start": [1, 1201]})
    options = OPTIONS | {"chains": 1, "iterations": 100, "permutations": 50, "threads": 1}
    found = gwas_brrr.scan_signals(
        InMemory(counts), traits, regions.assign(end=[1200, 1220]), **options
    )
    assert 20 < max(sizes) < 1000  # The neighbour was conditioned on some of its columns.
    assert found.table["n_perm_omnibus"].tolist() == [50, 50]
    assert_same_p(found.table["p_perm_omnibus"], [1 / 51] * 2)
    assert sorted(found.table["signal"]) == [1, 2]


def test_each_variant_is_tested_as_a_gene_of_its_own_would_be():
    rng = np.random.default_rng(5)
    counts = large_gene(rng, 3000, 30)
    traits = np.exp(with_effects(rng, counts, 0.5) / 2)
    covar = rng.normal(size=(3000, 2))
    mask, source, suite = mask_of(counts, traits, covar=covar)
    ours = suite.tests["burden"].of_columns(np.arange(30), mask.statistics, mask.guard)
    (region,) = fitted(InMemory(counts), traits, tile_kb=1000, **OPTIONS)[0]
    alone = [source.read(region.without(np.delete(region.variants, n))).parts[0] for n in range(30)]
    outcomes = [suite.test("burden", one.statistics, one.guard) for one in alone]
    assert any(outcome.is_shrunk for outcome in outcomes)
    assert_same_p(ours, [outcome.p for outcome in outcomes])
