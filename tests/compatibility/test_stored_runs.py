"""Tables, shards and unfinished runs that earlier releases stored still open whole."""

import shutil

import pandas as pd
import pytest

from gwas_brrr.results.table import FIRST_COLUMNS
from tests.support.cli import run
from tests.support.data import read_tsv
from tests.support.paths import ROOT
from tests.support.tables import assert_same_results

DATA = ROOT / "tests/data"
TINY = ["--bfile", DATA / "tiny", "--pheno", DATA / "tiny.pheno.tsv"]
TINY += ["--regions", DATA / "tiny.genes.txt"]
SAMPLED = ["--engine", "mcmc", "--permutations", 3, "--iterations", 20, "--no-report"]


@pytest.mark.parametrize(("command", "column"), [("assoc", "ptve"), ("power", "score")])
def test_a_journal_resumes_to_the_table_of_an_unbroken_run(tmp_path, command, column):
    """Each holds one finished task, whose score was set to 0.125 so that its reuse shows."""
    shutil.copy(DATA / f"version1.{command}.progress", tmp_path / f"o.{command}.progress")
    run(command, *TINY, *SAMPLED, "--resume", "--out", tmp_path / "o")
    run(command, *TINY, *SAMPLED, "--out", tmp_path / "whole")
    resumed, whole = (read_tsv(tmp_path / f"{name}.{command}.tsv") for name in ("o", "whole"))
    is_reused = resumed[column] == 0.125
    assert is_reused.sum() == 1
    sampled = [column, *(["power", "p_perm", "rhat"] if command == "power" else [])]
    pd.testing.assert_frame_equal(
        resumed.drop(columns=sampled), whole.drop(columns=sampled), atol=0
    )


def test_lm_and_cca_of_an_unfinished_power_run_are_scored_again(tmp_path):
    shutil.copy(DATA / "0.1.0/baselines.power.progress", tmp_path / "o.power.progress")
    flags = [*TINY, "--methods", "lm,cca", "--permutations", 5, "--no-report"]
    assert "holds 2 finished" in run("power", *flags, "--resume", "--out", tmp_path / "o")
    run("power", *flags, "--out", tmp_path / "whole")
    assert (tmp_path / "o.power.tsv").read_bytes() == (tmp_path / "whole.power.tsv").read_bytes()


def test_a_journal_does_not_resume_as_a_negative_control(tmp_path):
    shutil.copy(DATA / "version1.assoc.progress", tmp_path / "o.assoc.progress")
    flags = [*TINY, *SAMPLED, "--resume", "--shuffle", "--out", tmp_path / "o"]
    assert "different --shuffle" in run("assoc", *flags, status=2)


def test_a_table_merges_with_na_for_what_it_never_had(tmp_path):
    printed = run("merge", DATA / "version1.assoc.tsv", "--out", tmp_path / "m")
    assert "3 region(s) were tested by release 0.1.0" in printed
    assert "p_combined below" in (tmp_path / "m.html").read_text()
    stored = (DATA / "version1.assoc.tsv").read_text().splitlines()
    merged = (tmp_path / "m.assoc.tsv").read_text().splitlines()
    assert merged[0].startswith(stored[0])
    assert merged[1:] == [line + "\tNA" * 11 for line in stored[1:]]
    assert read_tsv(tmp_path / "m.snp_effects.tsv")["region"].nunique() == 3


def test_an_old_shard_merges_with_a_new_one(tmp_path):
    for shard, name in (("2/2", "new"), ("1/1", "whole")):
        run("assoc", *TINY, "--shard", shard, "--no-report", "--out", tmp_path / name)
    shards = DATA / "0.1.0/shard.assoc.tsv", tmp_path / "new.assoc.tsv"
    assert "1 region(s) were tested by release" in run("merge", *shards, "--out", tmp_path / "m")
    merged, whole = (read_tsv(tmp_path / f"{name}.assoc.tsv") for name in ("m", "whole"))
    old = list(FIRST_COLUMNS)
    pd.testing.assert_frame_equal(merged[old], whole[old], rtol=2e-3, atol=0)
    assert merged.loc[merged["p_omnibus"].isna(), "region"].tolist() == ["GENE1"]


def test_a_shard_of_the_second_release_merges_with_a_new_one(tmp_path):
    for shard, name in (("2/2", "new"), ("1/1", "whole")):
        run("assoc", *TINY, "--shard", shard, "--no-report", "--out", tmp_path / name)
    shards = DATA / "0.2.0/shard.assoc.tsv", tmp_path / "new.assoc.tsv"
    run("merge", *shards, "--no-report", "--out", tmp_path / "m")
    assert_same_results(*(read_tsv(tmp_path / f"{name}.assoc.tsv") for name in ("m", "whole")))
