"""Tables, unfinished runs and the model that release 0.2.0 stored still open whole.

The files in ``tests/data/0.2.0`` are the output of ``SCANS`` on the example, and of ``fit --rank 2
--snr 0.1`` on the same genes and traits.
"""

import shutil

import pandas as pd
import pytest

from tests.support.cli import run
from tests.support.data import read_tsv
from tests.support.paths import ROOT
from tests.support.release import COVARIATES, PREFIX, scans

STORED = ROOT / "tests/data/0.2.0"
SCANS = {kind: scans(STORED)[kind] for kind in ("common", "rare", "summary")}


@pytest.fixture(autouse=True)
def _in_the_checkout(monkeypatch):
    monkeypatch.chdir(ROOT)


def assert_begins_as_stored(ours, stored, **tolerance):
    """Later releases may add columns."""
    expected = read_tsv(stored)
    assert len(expected)
    pd.testing.assert_frame_equal(
        read_tsv(ours).iloc[:, : expected.shape[1]], expected, **tolerance
    )


@pytest.mark.parametrize("kind", SCANS)
def test_merge_gives_every_table_back(kind, tmp_path):
    run("merge", STORED / f"{kind}.assoc.tsv", "--no-report", "--out", tmp_path / kind)
    tables = list(STORED.glob(f"{kind}.*.tsv"))
    assert len(tables) >= 3
    for stored in tables:
        assert_begins_as_stored(tmp_path / stored.name, stored, check_exact=True)


@pytest.mark.parametrize("kind", SCANS)
def test_a_run_that_was_killed_at_its_end_tests_no_region_again(kind, tmp_path, monkeypatch):
    """Its stored effects counted filled cells, so they are those of a fresh run in the end."""
    run("assoc", *SCANS[kind], "--out", tmp_path / "fresh")
    monkeypatch.delattr("gwas_brrr.assoc.worker.ScanWorker._row")
    shutil.copy(STORED / f"{kind}.assoc.progress", tmp_path)
    assert "are found again" in run("assoc", *SCANS[kind], "--resume", "--out", tmp_path / kind)
    name = f"{kind}.assoc.tsv"
    assert_begins_as_stored(tmp_path / name, STORED / name, check_exact=True)
    assert_begins_as_stored(
        tmp_path / f"{kind}.lead_effects.tsv", tmp_path / "fresh.lead_effects.tsv"
    )


def test_the_model_predicts_what_it_did(tmp_path):
    model = ["--model", STORED / "fit.model.npz", "--keep", STORED / "fit.pred.tsv"]
    run("predict", "--bfile", PREFIX, *COVARIATES, *model, "--out", tmp_path / "o")
    assert_begins_as_stored(tmp_path / "o.pred.tsv", STORED / "fit.pred.tsv", rtol=1e-4)


def test_stored_effects_are_marked_as_lacking_the_joint_ones(tmp_path):
    log = run("merge", STORED / "common.assoc.tsv", "--out", tmp_path / "m")
    assert "These signals are from release 0.2.0" in log
    assert read_tsv(tmp_path / "m.lead_effects.tsv").iloc[:, -4:].isna().all(axis=None)
    assert (tmp_path / "m.html").exists()
    again = ["--from-scan", STORED / "common.assoc.tsv", "--out", tmp_path / "o"]
    assert "release 0.2.0" not in run("assoc", *SCANS["common"], *again)
    assert read_tsv(tmp_path / "o.lead_effects.tsv").notna().all(axis=None)


def test_a_model_of_version_2_predicts_as_it_did(tmp_path):
    """Stored from ``fit --method mixture --transform rint`` and ``predict --measured`` on tiny."""
    tiny, model = ROOT / "tests/data/tiny", ROOT / "tests/data/version2.model.npz"
    files = "--model", model, "--bfile", tiny, "--measured", f"{tiny}.pheno.tsv"
    run("predict", *files, "--out", tmp_path / "o")
    for name in ("pred", "pred_sd"):
        assert_begins_as_stored(tmp_path / f"o.{name}.tsv", tiny.with_name(f"version2.{name}.tsv"))
