"""--shuffle, --sort-by, and what permutations and warnings say of the value to report."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr.results.record import ScanRecord, ScanSettings
from gwas_brrr.results.rows import ScanRow
from gwas_brrr.results.table import finish_table
from gwas_brrr.results.verdicts import log_verdicts
from gwas_brrr.stats.permutations import exceeds
from tests.support import ugly
from tests.support.cli import run
from tests.support.data import (
    InMemory,
    factor_traits,
    linked_counts,
    read_tsv,
    write_plink,
    write_samples,
)
from tests.support.regions import data_sets, prepared


@pytest.fixture(scope="module")
def shuffled(example, tmp_path_factory):
    out = tmp_path_factory.mktemp("shuffled") / "o"
    return out, run("assoc", *example, "--shuffle", "--out", out)


def test_shuffling_removes_the_planted_genes_and_is_labelled_everywhere(shuffled):
    out, printed = shuffled
    table = read_tsv(f"{out}.assoc.tsv").set_index("region")
    assert (table.loc[["GENE066", "GENE102", "GENE213"], "p_omnibus"] > 0.05 / 250).all()
    assert "Negative control: the traits are shuffled" in printed
    for suffix in ("assoc", "snp_effects", "trait_effects"):
        assert set(read_tsv(f"{out}.{suffix}.tsv")["control"]) == {"shuffled"}
    assert json.loads(Path(f"{out}.assoc.json").read_text())["fingerprint"]["--shuffle"] == "True"
    assert "<h1>Association scan of shuffled traits</h1>" in Path(f"{out}.html").read_text()


@pytest.mark.slow
def test_shuffled_shards_merge_with_each_other_only(example, shuffled, tmp_path):
    for name, flags in (("a", "1/2 --shuffle"), ("b", "2/2 --shuffle"), ("c", "2/2")):
        run("assoc", *example, "--shard", *flags.split(), "--no-report", "--out", tmp_path / name)
    a, b, c = (tmp_path / f"{name}.assoc.tsv" for name in "abc")
    merging = ["--no-report", "--out", tmp_path / "m"]
    assert "Negative control: the traits" in run("merge", a, b, *merging)
    assert (tmp_path / "m.assoc.tsv").read_bytes() == Path(f"{shuffled[0]}.assoc.tsv").read_bytes()
    assert "is a negative control" in run("merge", c, a, *merging, status=2)


@pytest.mark.slow
def test_sort_by_changes_the_order_alone(example, example_scan, tmp_path):
    default = read_tsv(f"{example_scan}.assoc.tsv")
    run(
        "merge",
        f"{example_scan}.assoc.tsv",
        "--sort-by",
        "p_cca",
        "--no-report",
        "--out",
        tmp_path / "m",
    )
    run("assoc", *example, "--sort-by", "omnibus", "--no-report", "--out", tmp_path / "s")
    for name, column in (("m", "p_cca"), ("s", "p_omnibus")):
        expected = default.sort_values(column, kind="stable", ignore_index=True)
        pd.testing.assert_frame_equal(read_tsv(tmp_path / f"{name}.assoc.tsv"), expected, atol=0)
    table = gwas_brrr.scan(*example[1:4:2], example[7], chr=1, sort_by="lm")
    assert table["p_lm"].is_monotonic_increasing
    with pytest.raises(gwas_brrr.InputError, match="Did you mean 'omnibus'"):
        gwas_brrr.scan(*example[1:4:2], example[7], sort_by="omnibsu")


@pytest.mark.parametrize(
    ("flags", "column", "gene"),
    [([], "p_brrr", "GENE102"), (["--sort-by", "omnibus"], "p_omnibus", "GENE066")],
)
def test_power_says_what_it_ranked_by(example, example_scan, tmp_path, flags, column, gene):
    top = ["--from-scan", f"{example_scan}.assoc.tsv", "--top", 1, *flags, "--chains", 4]
    methods = ["--methods", "multi_snp,one_snp,omnibus"]
    printed = run("power", *example[:6], *top, *methods, "--out", tmp_path / "p")
    assert f"ranked by {column} (--sort-by): {gene}" in printed
    assert "Warning: 100 permutations are too few to confirm a hit" in printed
    scanned = read_tsv(f"{example_scan}.assoc.tsv").set_index("region").loc[gene]
    for row in read_tsv(tmp_path / "p.power.tsv").itertuples():
        assert (row.score, row.power) == pytest.approx(
            (scanned[f"p_{row.method}"], 1), rel=1e-3, abs=0
        )


def test_a_scan_says_when_its_permutations_cannot_confirm_a_hit(example, tmp_path):
    scan = ["assoc", *example, "--chr", 6, "--no-report", "--out", tmp_path / "o"]
    printed = run(*scan, "--permutations", 50)
    table = read_tsv(tmp_path / "o.assoc.tsv").set_index("region")
    assert table.loc["GENE066", "p_perm_omnibus"] == pytest.approx(1 / 51, rel=1e-5)
    assert table.loc["GENE066", "n_perm"] == 0  # p_perm stays the check of p_brrr.
    assert f"That takes at least --permutations {20 * len(table)}." in printed
    assert "too few to confirm" not in run(*scan, "--permutations", 20 * len(table))


def test_the_quick_screen_misses_no_permutation_that_reaches_the_observed_omnibus():
    rng = np.random.default_rng(1)
    counts = np.hstack([linked_counts(rng, 200, 6), rng.random((200, 3)) < 0.03])
    traits = ugly.with_sums_and_ratios(factor_traits(rng, 200, 5, signal=0.3 * counts[:, 2]))
    _, suite, rows, guard = prepared(counts, traits)
    sets = data_sets(0, 600, 9)
    every = -np.log([outcome.p for outcome in rows.outcomes(suite, "omnibus", guard, sets)])
    screened = np.concatenate(list(rows.omnibus_log_p(suite, guard, sets, np.exp(-every[0]))))
    assert (screened == 0).any()
    assert exceeds(every[0], every[1:]).sum() > 5
    np.testing.assert_array_equal(exceeds(screened[0], screened), exceeds(every[0], every))


def test_permutations_under_kinship_keep_an_outlier_whole(tmp_path, monkeypatch):
    """It lands on the one carrier once in 150; on the kinship's eigenvectors it never would."""
    monkeypatch.setattr("gwas_brrr.stats.base.RegionTest.guarded_below", 0)
    rng = np.random.default_rng(2)
    z, counts = rng.standard_normal((150, 400)), np.zeros((150, 1))
    traits = factor_traits(rng, 150, 3)
    counts[70], traits[70] = 1, 40
    np.savetxt(tmp_path / "k.txt", z @ z.T / 400)
    files = ["--bfile", write_plink(tmp_path / "g", counts), "--kinship", tmp_path / "k.txt"]
    files += ["--pheno", write_samples(tmp_path / "p", traits), "--out", tmp_path / "o"]
    flags = "--maf 0 --transform none --tile-kb 1 --methods cca --permutations 3000 --no-report"
    run("power", *files, *flags.split())
    assert 8 < (read_tsv(tmp_path / "o.null_scores.tsv")["score"] < 1e-10).sum() < 36


def test_mostly_zero_traits_are_named_without_a_warning_or_idle_advice(caplog):
    rng = np.random.default_rng(3)
    traits = ugly.correlated(rng, 600, 8) + 2 * rng.standard_normal((600, 1))
    traits[:, 1:2], traits[:, 3] = ugly.mostly_zeros(traits[:, 1:2]), np.exp(traits[:, 3])
    genotypes = InMemory(linked_counts(rng, 600, 200))
    caplog.set_level("INFO")
    gwas_brrr.scan(genotypes, traits, tile_kb=0.005)
    assert "1 trait(s) are mostly one value: PHENO2." in caplog.text
    assert "rint" not in caplog.text
    gwas_brrr.scan(genotypes, traits, tile_kb=0.005, transform="none")
    assert "heavy tails: PHENO4. P-values allow for that, but --transform rint" in caplog.text
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        (ScanSettings(transform="none"), ["--kinship", "--pcs", "--transform"]),
        (ScanSettings(transform="rint", pcs=5), ["--kinship"]),
        (ScanSettings(transform="rint", has_kinship=True, pcs=5), []),
    ],
)
def test_warnings_advise_only_what_is_off(caplog, settings, advice):
    same = {"chrom": "1", "start": 1, "end": 1, "n_snps": 1, "n_samples": 9, "status": "ok"}
    doubted = {"p_omnibus": 1e-8, "p_perm_omnibus": 0.02, "n_perm_omnibus": 999, "top_trait": "HDL"}
    rows = [
        ScanRow.from_cells(same | doubted | {"region": f"G{n}", "p_brrr": 0.01}) for n in range(20)
    ]
    log_verdicts(finish_table(rows), ScanRecord(settings=settings))
    assert ("The result is inflated" in caplog.text) == (not settings.pcs)
    assert "Trust p_perm_omnibus there, and look for outlying samples in HDL" in caplog.text
    assert [flag for flag in ("--kinship", "--pcs", "--transform") if flag in caplog.text] == advice
