"""What release 0.3.0 stored, by ``tests.support.release``, still opens whole."""

import shutil
from pathlib import Path

import pytest

from tests.compatibility.test_second_formats import assert_begins_as_stored
from tests.support import release
from tests.support.cli import run
from tests.support.data import read_tsv
from tests.support.paths import ROOT
from tests.support.tables import assert_same_results

STORED = Path("tests/data/0.3.0")
SCANS = release.scans(STORED)


@pytest.fixture(autouse=True)
def _in_the_checkout(monkeypatch):
    monkeypatch.chdir(ROOT)


def tables_of(kind):
    patterns = "*.tsv", "*.tsv.gz", "sumstats/*.tsv.gz"
    paths = [path for pattern in patterns for path in STORED.glob(f"{kind}.{pattern}")]
    assert len(paths) >= 2
    return [path.relative_to(STORED) for path in paths]


def assert_near_stored(folder, name):
    """Later releases may add columns, and processors round differently."""
    stored = read_tsv(STORED / name)
    assert_same_results(read_tsv(folder / name)[stored.columns], stored)


@pytest.mark.parametrize("kind", SCANS)
def test_merge_gives_every_table_back(kind, tmp_path):
    run("merge", STORED / f"{kind}.assoc.tsv", "--no-report", "--out", tmp_path / kind)
    for name in tables_of(kind):
        if len(read_tsv(STORED / name)):
            assert_begins_as_stored(tmp_path / name, STORED / name, check_exact=True)


@pytest.mark.parametrize("kind", SCANS)
def test_a_run_that_was_killed_at_its_end_tests_no_region_again(kind, tmp_path, monkeypatch):
    monkeypatch.delattr("gwas_brrr.assoc.worker.ScanWorker.__call__")
    for path in STORED.glob(f"{kind}.assoc.progress*"):
        (shutil.copytree if path.is_dir() else shutil.copy)(path, tmp_path / path.name)
    run("assoc", *SCANS[kind], "--resume", "--out", tmp_path / kind)
    for name in tables_of(kind):
        assert_near_stored(tmp_path, name)


@pytest.mark.parametrize("kind", ["common", "meta"])
def test_a_fresh_scan_gives_the_stored_results(kind, tmp_path):
    run("assoc", *SCANS[kind], "--out", tmp_path / kind)
    for name in ("assoc", "loci", "lead_effects", "credible"):
        assert_near_stored(tmp_path, f"{kind}.{name}.tsv")


def test_a_stored_shard_merges_with_one_of_todays(tmp_path):
    run("assoc", *SCANS["common"], "--shard", "2/2", "--out", tmp_path / "other")
    shards = STORED / "shard.assoc.tsv", tmp_path / "other.assoc.tsv"
    run("merge", *shards, "--no-report", "--out", tmp_path / "both")
    ours, whole = read_tsv(tmp_path / "both.assoc.tsv"), read_tsv(STORED / "common.assoc.tsv")
    columns = whole.columns.drop("signal")
    assert_same_results(ours[columns], whole[columns])


@pytest.mark.parametrize("resumes", [False, True])
def test_the_stored_discovery_replicates_as_it_did(resumes, tmp_path):
    if resumes:
        shutil.copy(STORED / "replicated.replication.progress", tmp_path)
    more = ["--resume"] if resumes else []
    log = run("assoc", *release.replication(STORED), *more, "--out", tmp_path / "replicated")
    assert ("Resuming from" in log) == resumes
    for name in tables_of("replicated"):
        assert_near_stored(tmp_path, name)


def test_the_model_predicts_what_it_did(tmp_path):
    run("predict", *release.prediction(STORED), "--out", tmp_path / "fit")
    for name in ("fit.pred.tsv", "fit.pred_sd.tsv"):
        assert_near_stored(tmp_path, name)
