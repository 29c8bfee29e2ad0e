"""Permutations by swapped blocks, against explicit permutations and against their level."""

import numpy as np
import pytest

import gwas_brrr
from gwas_brrr.stats.block_swaps import SwappedTraits, swapped_products
from gwas_brrr.stats.region import RegionStatistics
from tests.support.data import InMemory, factor_traits, linked_counts
from tests.support.nulls import assert_counts, assert_level, messy_traits
from tests.support.regions import data_sets, prepared


def products(left, right, seed, n_permutations, n_values=1):
    traits, columns = SwappedTraits(right.astype("f4")), left.T.astype("f4")
    return np.vstack(
        [
            swapped_products(traits.left_waves(columns, turn), traits.waves(turn), turn)
            for turn in traits.rounds(seed, n_permutations, n_values)
        ]
    )


def partners(n_rows, *rounds):
    """Each data set's row of the traits for each row of the genotypes."""
    numbers = np.arange(n_rows)[:, None]
    return np.rint(products(np.eye(n_rows), numbers, *rounds)[:, :, 0]).astype(int)


@pytest.mark.parametrize(("n_rows", "n_values"), [(256, 1), (287, 1), (287, 2**21), (15, 1)])
def test_each_data_set_is_a_permutation(n_rows, n_values):
    rng = np.random.default_rng(1)
    left, right = rng.normal(size=(3, n_rows)), rng.normal(size=(n_rows, 70))
    orders = partners(n_rows, 1, 70, n_values)
    assert len({tuple(order) for order in [*orders, range(n_rows)]}) == 71
    assert (np.sort(orders) == np.arange(n_rows)).all()
    expected = np.stack([left @ right[one] for one in orders])
    np.testing.assert_allclose(products(left, right, 1, 70, n_values), expected, atol=1e-4)


def test_the_first_round_and_the_observed_order_are_a_group():
    """287 rows are 32 blocks of 8, and pieces of 16, 8, 4, 2 and 1."""
    orders = np.vstack([np.arange(287), partners(287, 1, 31)])
    products = {tuple(one[other]) for one in orders for other in orders}
    assert products == set(map(tuple, orders))


@pytest.mark.parametrize("n_rows", [383, 4607, 9215])
def test_a_singleton_beats_every_permutation_as_rarely_as_it_should(n_rows):
    """The hardest case: one row decides, and nearly a row of each block is left over."""
    rng, n_best = np.random.default_rng(2), 0
    for seed in range(25):
        left, right = np.zeros((100, n_rows)), rng.standard_t(3, (n_rows, 20))
        left[np.arange(100), rng.choice(n_rows, 100, replace=False)] = 1
        permuted = np.abs(products(left, right, seed, 999))
        n_best += np.sum(np.abs(left @ right) > permuted.max(axis=0) + 1e-4)
    assert_counts({1e-3: n_best}, {1e-3: 50}, "singletons")


@pytest.mark.parametrize(("n_samples", "n_snps", "n_traits"), [(1600, 8, 12), (130, 120, 300)])
def test_the_screens_find_the_permutations_that_testing_each_one_finds(n_samples, n_snps, n_traits):
    """The twin multiplies each explicit permutation in double precision, and runs every test."""
    rng = np.random.default_rng(3)
    counts = linked_counts(rng, n_samples, n_snps, 0.3)
    _, suite, rows, _ = prepared(counts, factor_traits(rng, n_samples, n_traits))
    sets, swaps, level = data_sets(0, 41, n_snps), rows.swaps, 0.3
    x = rows.x.astype(float)
    crosses = [x @ rows.trait_rows[order] for order in partners(x.shape[1], sets.seed, 40)]
    twins = [suite.run(RegionStatistics.from_products(x @ x.T, cross)) for cross in crosses]

    scores = np.hstack(list(rows.omnibus_log_p(suite, None, sets, level)))[1:]
    expected = -np.log([twin.p["omnibus"] for twin in twins])
    is_scored = scores > 0
    assert 3 < np.sum(expected >= -np.log(level)) <= is_scored.sum() < 40
    assert is_scored[expected >= -np.log(level)].all()
    np.testing.assert_allclose(scores[is_scored], expected[is_scored], rtol=1e-3)
    ptve = rows.ptve_floor(suite.null) + np.hstack(list(swaps.excess_ptve(suite.null, sets)))
    np.testing.assert_allclose(ptve[1:], [twin.ptve for twin in twins], rtol=1e-4)


def test_an_outlier_that_meets_the_one_carrier_again_is_a_tie(monkeypatch):
    """It does so once in 1,600 permutations."""
    monkeypatch.setattr("gwas_brrr.stats.base.RegionTest.guarded_below", 0)
    rng = np.random.default_rng(3)
    counts, traits = np.zeros((1600, 1)), factor_traits(rng, 1600, 4)
    counts[102], traits[102] = 1, 30
    options = {"transform": "none", "maf": 0, "permutations": 100_000}
    row = gwas_brrr.scan(InMemory(counts), traits, tile_kb=1, **options).iloc[0]
    assert row[["p_perm", "p_perm_omnibus"]].tolist() == pytest.approx([1 / 1600] * 2, rel=0.6)


@pytest.mark.slow
@pytest.mark.statistical
def test_a_scans_permutation_p_values_hold_their_level_on_messy_traits(full):
    """Skewed traits, untransformed and with missing cells, against alleles of any frequency."""
    rng, n_genes = np.random.default_rng(4), 5000 if full else 200
    traits, covariates = messy_traits(rng, 1700, 0.5 + 0.5 * np.eye(6))
    counts = rng.binomial(2, np.geomspace(0.003, 0.4, 2 * n_genes), (1700, 2 * n_genes))
    options = {"transform": "none", "maf": 0, "permutations": 999, "permute_below": 1}
    table = gwas_brrr.scan(InMemory(counts), traits, covar=covariates, tile_kb=0.002, **options)
    for column in ("p_perm", "p_perm_omnibus"):
        p = table[column]
        assert_level([p], (0.2, 0.01), column, n_finite=n_genes)
        assert abs(p.mean() - 0.5) < 0.025 + 4 / np.sqrt(12 * n_genes)  # Stopping adds up to 1/40.
