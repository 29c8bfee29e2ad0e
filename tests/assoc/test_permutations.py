"""The permutation engine and the power experiment."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr.stats.permutations import ENOUGH_EXCEEDANCES, Permutations, sequential_p
from tests.support.cli import run
from tests.support.data import InMemory, factor_traits, linked_counts, read_tsv

QUICK = ("--permutations", 19, "--chains", 2, "--iterations", 100, "--no-report")


def test_batches_equal_one_permutation_at_a_time_from_any_start():
    rng = np.random.default_rng(1)
    left, right = rng.normal(size=(3, 40)).astype("f4"), rng.normal(size=(40, 2)).astype("f4")
    orders = list(Permutations(1, ("gene",), 0, 130).orders(40))
    assert orders[0].tolist() == list(range(40))
    assert all(sorted(order) == list(range(40)) for order in orders)
    assert len({tuple(order) for order in orders}) == 130
    batched = np.concatenate(list(Permutations(1, ("gene",), 7, 130).products(left, right)), axis=1)
    expected = np.stack([left @ right[order] for order in orders[7:]], axis=1)
    np.testing.assert_allclose(batched, expected, atol=1e-4)


def test_p_counts_ties_and_the_observed_score():
    assert sequential_p(iter([np.array([5.0, 1, 5, 2]), np.array([9.0, 3])])) == (3 / 6, 5)
    assert sequential_p(iter([np.array([5.0, 1, 2])])) == (1 / 3, 2)


def test_permutations_stop_at_the_exceedance_that_settles_the_answer():
    batches = iter([np.array([1.0]), *[np.array([0.0, 0.0, 2.0])] * 100])
    n_done = 3 * ENOUGH_EXCEEDANCES
    assert sequential_p(batches) == ((ENOUGH_EXCEEDANCES + 1) / (n_done + 1), n_done)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_number_of_permutations(full):
    rng = np.random.default_rng(2)
    counts = linked_counts(rng, 100, 5)
    genotypes, traits = InMemory(counts), factor_traits(rng, 100, 3, signal=5 * counts[:, 0])
    peaks = []
    # Each runs twice, as one run may compile, or see Python's table of interned names grow.
    for n_permutations in (1000, 1_000_000 if full else 60_000) * 2:
        tracemalloc.start()
        row = gwas_brrr.scan(
            genotypes, traits, tile_kb=1, permutations=n_permutations, threads=1
        ).iloc[0]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert row["n_perm"] == n_permutations
        assert row["p_perm"] == pytest.approx(1 / (n_permutations + 1), rel=1e-5)
    assert min(peaks[1::2]) < min(peaks[::2]) + 200_000


@pytest.mark.parametrize("is_guarded", [False, True])
def test_an_outlier_on_the_one_carrier(caplog, monkeypatch, is_guarded):
    """It lands there once in 200. Permutations expose the p-value that ignores this."""
    if not is_guarded:
        monkeypatch.setattr("gwas_brrr.stats.base.RegionTest.guarded_below", 0)
    rng = np.random.default_rng(3)
    counts, traits = np.zeros((200, 1)), factor_traits(rng, 200, 4)
    counts[102], traits[102] = 1, 300
    options = {"transform": "none", "maf": 0, "permutations": 10_000, "permute_below": 1}
    row = gwas_brrr.scan(InMemory(counts), traits, tile_kb=1, **options).iloc[0]
    for test, permuted in (("p_brrr", "p_perm"), ("p_omnibus", "p_perm_omnibus")):
        assert row[permuted] == pytest.approx(1 / 200, rel=0.6)
        assert 1 / 200 < row[test] < 10 / 200 if is_guarded else row[test] < 1e-6
        assert (f"Permutations contradict {test} for 1 region" in caplog.text) != is_guarded


@pytest.fixture(scope="module")
def experiment(example, tmp_path_factory):
    out = tmp_path_factory.mktemp("power") / "p"
    more = ["--gene", "GENE001,GENE213", "--sample-sizes", "1000,200", "--repeats", 2]
    return out, more, run("power", *example, *QUICK, *more, "--threads", 2, "--out", out)


def test_power_and_p_follow_from_the_kept_null_scores(experiment):
    out, _, printed = experiment
    table, nulls = read_tsv(f"{out}.power.tsv"), read_tsv(f"{out}.null_scores.tsv")
    keys = ["region", "n_samples", "method", "repeat"]
    assert len(table) == 2 * 3 * 4
    for _, row in table.iterrows():
        scores = nulls.loc[(nulls[keys] == row[keys]).all(axis=1), "score"]
        is_p = row["method"] in ("lm", "cca")
        n_weaker = (scores > row["score"] if is_p else scores < row["score"]).sum()
        assert len(scores) == row["n_perm"] == 19
        assert (row["power"], row["p_perm"]) == pytest.approx(
            (n_weaker / 19, (20 - n_weaker) / 20), rel=1e-5
        )
        assert pd.isna(row["rhat"]) == is_p
    header = next(line for line in printed.splitlines() if line.startswith("n_samples"))
    assert header.split() == ["n_samples", "1000", "200", "1000", "200"]


def test_power_does_not_depend_on_threads_or_on_the_other_methods(example, experiment, tmp_path):
    out, more, _ = experiment
    run(
        "power",
        *example,
        *QUICK,
        *more,
        "--threads",
        1,
        "--methods",
        "cca,latent",
        "--out",
        tmp_path / "p",
    )
    part, whole = read_tsv(tmp_path / "p.power.tsv"), read_tsv(f"{out}.power.tsv")
    assert len(part.merge(whole)) == len(part) == 12


def test_the_fast_engine_scores_the_top_regions_as_the_scan_did(example, example_scan, tmp_path):
    top = ["--from-scan", f"{example_scan}.assoc.tsv", "--top", 2, "--methods", "latent,lm,cca"]
    run(
        "power",
        *example[:6],
        *top,
        "--engine",
        "fast",
        "--chains",
        4,
        "--no-report",
        "--out",
        tmp_path / "p",
    )
    scores = read_tsv(tmp_path / "p.power.tsv").pivot_table("score", "region", "method")
    expected = read_tsv(f"{example_scan}.assoc.tsv").head(2).set_index("region").sort_index()
    np.testing.assert_allclose(
        scores[["latent", "lm", "cca"]], expected[["ptve", "lm_min_p", "cca_min_p"]], rtol=1e-3
    )


@pytest.mark.slow
def test_every_noise_model_sees_a_plain_signal():
    rng = np.random.default_rng(4)
    counts = linked_counts(rng, 300, 4)
    traits = factor_traits(rng, 300, 6) + np.outer(counts[:, 0], [2, -2, 1, 0, 1, -1])
    methods = ["latent", "independent", "both", "none", "correlated"]
    options = {"methods": methods, "permutations": 5, "chains": 2, "iterations": 400}
    table = gwas_brrr.power(InMemory(counts), traits, tile_kb=1, **options)
    assert list(table["method"]) == methods
    assert (table["power"] == 1).all()


@pytest.mark.parametrize(("methods", "engine"), [("lm,cca,none", "fast"), ("latent", "mcmc")])
def test_power_fits_no_null_model_that_it_does_not_use(monkeypatch, methods, engine):
    monkeypatch.delattr("gwas_brrr.stats.null_model.NullModel.sample")
    rng = np.random.default_rng(5)
    options = {"methods": methods, "engine": engine, "permutations": 3, "iterations": 20}
    genotypes, traits = InMemory(linked_counts(rng, 50, 4)), factor_traits(rng, 50, 3)
    assert (gwas_brrr.power(genotypes, traits, tile_kb=1, **options)["n_perm"] == 3).all()


def test_chains_that_have_not_converged_say_so(example, tmp_path):
    short = ["--iterations", 12, "--burn-in", 0, "--methods", "independent", "--permutations", 1]
    printed = run(
        "power", *example, "--gene", "GENE213", *short, "--no-report", "--out", tmp_path / "p"
    )
    assert read_tsv(tmp_path / "p.power.tsv")["rhat"].item() > 1.1
    assert "have not converged (R-hat above 1.1) for independent on GENE213" in printed


def test_power_warns_when_its_snps_are_not_the_scans(example, tmp_path):
    (tmp_path / "s.setlist").write_text("S 1 1 snp1,snp8\n")
    options = [*example[:4], "--no-report", "--out", tmp_path / "o"]
    run("assoc", *options, "--regions", tmp_path / "s.setlist")
    again = ["power", *options, "--methods", "lm", "--from-scan", tmp_path / "o.assoc.tsv"]
    assert "S has 8 SNPs here but had 2 in the scan" in run(*again)
    assert "another test" not in run(*again, "--regions", tmp_path / "s.setlist")


@pytest.mark.parametrize(("permutations", "n_lines"), [(20, 1), (0, 0)])
def test_a_long_scan_says_once_that_permutations_are_most_of_it(
    caplog, monkeypatch, permutations, n_lines
):
    """The clocks are mocks: a task takes ten minutes, and a permuted test a second."""
    now, ticks = [0.0], itertools.count(step=600)

    def slowly(scores):
        now[0] += 1
        return sequential_p(scores)

    monkeypatch.setattr("gwas_brrr.assoc.worker.sequential_p", slowly)
    monkeypatch.setattr("gwas_brrr.assoc.worker.monotonic", lambda: now[0])
    monkeypatch.setattr("gwas_brrr.assoc.permutation_cost.monotonic", lambda: next(ticks))
    rng = np.random.default_rng(5)
    counts = np.tile(linked_counts(rng, 100, 1), 90)
    traits = factor_traits(rng, 100, 3, signal=5 * counts[:, 0])
    with caplog.at_level("INFO"):
        options = {"permutations": permutations, "threads": 1, "shard": "1/2"}
        gwas_brrr.scan(InMemory(np.tile(counts, 2)), traits, tile_kb=0.001, **options)
    assert caplog.text.count("Permutations have taken 100% of the time") == n_lines
    assert caplog.text.count("about 12 minutes are left") == n_lines
