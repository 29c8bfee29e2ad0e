"""Whole scans of the simulated example, whose truth is known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

import gwas_brrr
from gwas_brrr import limits
from gwas_brrr.stats.suite import Suite
from tests.support.cli import run
from tests.support.data import (
    InMemory,
    factor_traits,
    linked_counts,
    read_tsv,
    write_plink,
    write_samples,
)
from tests.support.paths import EXAMPLE

PREFIX = EXAMPLE / "example"


@pytest.fixture(scope="module")
def table(example_scan):
    return read_tsv(f"{example_scan}.assoc.tsv")


def test_each_planted_gene_is_found_by_the_test_that_suits_it(table):
    truth = read_tsv(f"{PREFIX}.truth.tsv").merge(table).set_index("kind")
    assert set(table.nsmallest(3, "p_combined")["region"]) == set(truth["region"])
    assert set(table.loc[table["p_omnibus"] < 0.05 / len(table), "region"]) == set(truth["region"])
    assert all(row.lead_snp in row.causal_snps.split(",") for row in truth.itertuples())
    weak, single = truth.loc["weak_many_snps"], truth.loc["single_trait"]
    assert weak["p_brrr"] < 0.05 / len(table) < min(weak["p_lm"], weak["p_cca"])
    assert single["p_cca"] < 1e-10 < single["p_brrr"]
    assert (single["top_trait"], single["top_snp"]) == (single["acts_on"], single["causal_snps"])


def test_order_ranks_and_q_values(table):
    assert table["p_brrr"].is_monotonic_increasing
    for test in ("brrr", "lm", "cca", "omnibus"):
        smaller = (table[f"p_{test}"].to_numpy()[:, None] > table[f"p_{test}"].to_numpy()).sum(
            axis=1
        )
        assert table[f"rank_{test}"].tolist() == (smaller + 1).tolist()
    for test in ("combined", "omnibus"):
        expected = multipletests(table[f"p_{test}"], method="fdr_bh")[1]
        np.testing.assert_allclose(table[f"q_{test}"], expected, rtol=1e-5)
    assert ((table["n_perm_omnibus"] > 0) == (table["p_omnibus"] < 1e-3)).all()
    assert ((table["n_perm"] > 0) == (table["p_brrr"] < 1e-3)).all()


def test_the_log_names_version_command_and_seed(example_scan):
    log = Path(f"{example_scan}.log").read_text()
    for words in (
        gwas_brrr.__version__,
        "Command: gwas-brrr assoc",
        "Seed: 1",
        "too rare (--maf)",
        "inflation factor",
    ):
        assert words in log


def test_threads_and_row_orders_do_not_change_a_byte(example, example_scan, tmp_path):
    genotypes, order = gwas_brrr.read_plink(PREFIX), np.random.default_rng(1).permutation(1000)
    variants, iids = genotypes.variants, list(genotypes.samples["iid"][order])
    alleles = list(zip(variants["effect_allele"], variants["other_allele"], strict=True))
    write_plink(
        tmp_path / "g",
        np.asarray(genotypes)[order],
        variants["chrom"],
        variants["pos"],
        variants["id"],
        alleles,
        iids=iids,
    )
    for name, n_headers in (("pheno.tsv", 1), ("covar.tsv", 1), ("genes.txt", 0)):
        lines = Path(f"{PREFIX}.{name}").read_text().splitlines(keepends=True)
        (tmp_path / name).write_text("".join(lines[:n_headers] + lines[n_headers:][::-1]))
    files = [
        "--pheno",
        tmp_path / "pheno.tsv",
        "--covar",
        tmp_path / "covar.tsv",
        "--regions",
        tmp_path / "genes.txt",
    ]
    run(
        "assoc",
        "--bfile",
        tmp_path / "g",
        *files,
        "--threads",
        3,
        "--no-report",
        "--out",
        tmp_path / "s",
    )
    assert (tmp_path / "s.assoc.tsv").read_bytes() == Path(f"{example_scan}.assoc.tsv").read_bytes()


def test_python_gives_the_commands_table_from_data_frames(table):
    pheno, covar = (read_tsv(f"{PREFIX}.{name}.tsv") for name in ("pheno", "covar"))
    genes = pd.read_csv(f"{PREFIX}.genes.txt", sep="\t", names=["chrom", "start", "end", "name"])
    ours = gwas_brrr.scan(PREFIX, pheno.drop(columns="FID").set_index("IID"), genes, covar=covar)
    last_bit = {"rtol": 1e-15, "atol": 0}  # pandas 2 can parse a number one bit off.
    pd.testing.assert_frame_equal(ours.astype({"chrom": int}), table, check_dtype=False, **last_bit)


def test_the_mcmc_engine_changes_only_ptve(example, table, tmp_path):
    genes = ["--gene", "GENE213", "GENE001", "--engine", "mcmc", "--no-report"]
    run("assoc", *example, *genes, "--out", tmp_path / "m")
    sampled = read_tsv(tmp_path / "m.assoc.tsv").set_index("region")
    fast = table.set_index("region").loc[sampled.index]
    assert sampled["p_brrr"].tolist() == fast["p_brrr"].tolist()
    assert (sampled["ptve"] != fast["ptve"]).all()
    np.testing.assert_allclose(sampled["ptve"], fast["ptve"], rtol=0.03)


def test_effects_count_the_named_allele(tmp_path):
    rng = np.random.default_rng(2)
    counts = linked_counts(rng, 400, 3, linkage=0)
    traits = np.outer(counts[:, 1] + rng.normal(size=400), [1, -1, 1]) + 0.3 * rng.normal(
        size=(400, 3)
    )
    files = [
        "--bfile",
        write_plink(tmp_path / "g", counts),
        "--pheno",
        write_samples(tmp_path / "p", traits),
    ]
    run("assoc", *files, "--tile-kb", 1, "--no-report", "--out", tmp_path / "s")
    lead = read_tsv(tmp_path / "s.snp_effects.tsv").nlargest(1, "share").iloc[0]
    assert (lead["snp"], lead["effect_allele"]) == ("rs1", "A")
    assert np.sign(lead[["beta_t0", "beta_t1", "beta_t2"]].astype(float)).tolist() == [1, -1, 1]


def test_every_region_gets_a_row_with_its_reason(monkeypatch, caplog):
    rng = np.random.default_rng(3)
    counts = linked_counts(rng, 100, 20, linkage=0)
    counts[:, 0], counts[:, 1] = 1, np.nan
    real = Suite.run

    def fail_on_three(suite, region, guard):
        if len(region.cross) == 3:
            raise np.linalg.LinAlgError
        return real(suite, region, guard)

    monkeypatch.setattr(Suite, "run", fail_on_three)
    monkeypatch.setattr(limits, "REGION_SNPS", 10)
    regions = [
        ("ok", "1", 1, 7),
        ("all_variants_filtered", "1", 1, 3),
        ("no_variants", "1", 50, 60),
        ("chromosome_not_genotyped", "2", 1, 9),
        ("too_many_variants", "1", 1, 20),
        ("failed_LinAlgError", "1", 10, 12),
    ]
    regions = pd.DataFrame(regions, columns=["region", "chrom", "start", "end"])
    caplog.set_level("INFO")
    table = gwas_brrr.scan(
        InMemory(counts), factor_traits(rng, 100, 3), regions, covar=counts[:, 2:3]
    )
    assert len(table) == 6
    assert table["status"].tolist() == table["region"].tolist()
    assert (table["n_snps"][0], table["p_brrr"].notna().tolist()) == (4, [True] + [False] * 5)
    assert "2 explained by the covariates, 2 no variation, 2 too many missing calls" in caplog.text


def test_a_huge_signal_never_prints_a_zero(tmp_path):
    rng = np.random.default_rng(4)
    counts = linked_counts(rng, 3000, 2)
    traits = counts[:, :1] + 0.01 * rng.normal(size=(3000, 2))
    files = [
        "--bfile",
        write_plink(tmp_path / "g", counts),
        "--pheno",
        write_samples(tmp_path / "p", traits),
    ]
    assert "below 1e-300" in run(
        "assoc", *files, "--tile-kb", 1, "--transform", "none", "--out", tmp_path / "s"
    )
    row = read_tsv(tmp_path / "s.assoc.tsv").iloc[0]
    assert row[["p_brrr", "p_lm", "p_cca", "p_combined", "q_combined"]].tolist() == [1e-300] * 5


def test_a_misspelt_keyword_is_refused():
    with pytest.raises(TypeError, match="Did you mean 'tile_kb'"):
        gwas_brrr.scan(PREFIX, f"{PREFIX}.pheno.tsv", tilekb=5)
