"""Shards, merge and a real Dask cluster all give the table of a single run."""

import os
import pickle
import shutil
import socket
import sys
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from gwas_brrr.running.execution import _Parcel
from tests.support.cli import run
from tests.support.data import linked_counts, read_tsv, write_plink, write_samples
from tests.support.paths import ROOT


@pytest.fixture(scope="module")
def shards(example, tmp_path_factory):
    folder = tmp_path_factory.mktemp("shards")
    for number in (1, 2, 3):
        run(
            "assoc",
            *example,
            "--shard",
            f"{number}/3",
            "--no-report",
            "--out",
            folder / f"s{number}",
        )
    return [folder / f"s{number}.assoc.tsv" for number in (1, 2, 3)]


def merge(tmp_path, *arguments, status=0):
    return run("merge", *arguments, "--no-report", "--out", tmp_path / "m", status=status)


def assert_same(first, second, suffixes=(".assoc.tsv", ".snp_effects.tsv", ".trait_effects.tsv")):
    for suffix in suffixes:
        assert Path(f"{first}{suffix}").read_bytes() == Path(f"{second}{suffix}").read_bytes()


def assert_merges_to(merged, single):
    """A merged scan has no signals yet."""
    assert_same(merged, single, [".snp_effects.tsv", ".trait_effects.tsv"])
    ours, theirs = (read_tsv(f"{p}.assoc.tsv", dtype=str) for p in (merged, single))
    assert ours["signal"].isna().all()
    assert ours.drop(columns="signal").equals(theirs.drop(columns="signal"))


def test_merged_shards_equal_a_single_run(shards, example_scan, tmp_path):
    merge(tmp_path, *shards[::-1])
    assert_merges_to(tmp_path / "m", example_scan)


@pytest.mark.slow
def test_scans_of_different_chromosomes_merge_too(example, example_scan, tmp_path):
    for name, chromosomes in (("a", "1-9"), ("b", "10-22")):
        run("assoc", *example, "--chr", chromosomes, "--no-report", "--out", tmp_path / name)
    merge(tmp_path, *tmp_path.glob("[ab].assoc.tsv"))
    assert_merges_to(tmp_path / "m", example_scan)


@pytest.mark.slow
def test_more_shards_than_regions_and_kinship(example, tmp_path):
    arguments = [
        "assoc",
        *example,
        "--gene",
        "GENE001,GENE213",
        "--kinship",
        "auto",
        "--chains",
        1,
        "--no-report",
    ]
    for shard in ("1/1", "1/3", "2/3", "3/3"):
        run(*arguments, "--shard", shard, "--out", tmp_path / shard.replace("/", "of"))
    merge(tmp_path, *tmp_path.glob("?of3.assoc.tsv"))
    assert_merges_to(tmp_path / "m", tmp_path / "1of1")


def test_missing_and_repeated_shards(shards, tmp_path):
    assert "Shard(s) 2 of 3 are missing" in merge(tmp_path, *shards[::2], status=2)
    assert "is repeated" in merge(tmp_path, *shards, shards[0], status=2)
    assert "Warning: Shard(s) 2 of 3" in merge(tmp_path, *shards[::2], "--allow-missing")
    assert len(read_tsv(tmp_path / "m.assoc.tsv")) == 167


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "part"),
    [("--snr 0.1", "--snr"), ("--covar-name age", "covariates"), ("--flank-kb 1", "regions")],
)
def test_mismatched_shards(example, shards, tmp_path, flags, part):
    run("assoc", *example, *flags.split(), "--shard", "3/3", "--no-report", "--out", tmp_path / "x")
    assert f"different {part}" in merge(
        tmp_path, *shards[:2], tmp_path / "x.assoc.tsv", "--allow-missing", status=2
    )


def test_a_shard_that_was_cut_short_or_lost_its_record(shards, tmp_path):
    cut = tmp_path / "s3.assoc.tsv"
    cut.write_text("".join(shards[2].read_text().splitlines(keepends=True)[:-1]))
    assert "s3.assoc.json is missing" in merge(tmp_path, *shards[:2], cut, status=2)
    shutil.copy(shards[2].with_suffix(".json"), tmp_path)
    assert "has 83 rows, but its scan wrote 84" in merge(tmp_path, *shards[:2], cut, status=2)


@pytest.mark.parametrize(("old", "new"), [("\tok", "\tOK"), ("202000", "202.000")])
def test_an_edited_table_is_refused(tmp_path, old, new):
    stored = (ROOT / "tests/data/version1.assoc.tsv").read_text()
    (tmp_path / "t.tsv").write_text(stored.replace(old, new))
    assert "t.tsv, line 2" in merge(tmp_path, tmp_path / "t.tsv", "--allow-missing", status=2)


@pytest.mark.slow
def test_a_cluster_gives_the_same_tables_although_a_worker_is_killed(example, tmp_path):
    distributed = pytest.importorskip("distributed")
    scan = ["assoc", *example, "--chr", "3-6", "--engine", "mcmc", "--chains", 2, "--no-report"]
    power = [
        "power",
        *example,
        "--gene",
        "GENE102",
        "--permutations",
        5,
        "--chains",
        1,
        "--no-report",
    ]
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim, journal, killed = (
            min(client.run(os.getpid).values()),
            tmp_path / "far.assoc.progress",
            [],
        )

        def kill_mid_run():
            while not (tmp_path / "far.assoc.tsv").exists() and not killed:
                if journal.exists() and journal.read_bytes().count(b"\n") > 3:
                    os.kill(victim, 9)
                    killed.append(victim)
                time.sleep(0.002)

        threading.Thread(target=kill_mid_run, daemon=True).start()
        for arguments in (scan, power):
            run(*arguments, "--scheduler", cluster.scheduler_address, "--out", tmp_path / "far")
    assert killed
    for arguments in (scan, power):
        run(*arguments, "--out", tmp_path / "near")
    assert_same(tmp_path / "far", tmp_path / "near", [".assoc.tsv", ".loci.tsv", ".power.tsv"])


def test_arrays_never_travel_between_workers_as_slices_of_a_message():
    """Dask sends pickle's out-of-band buffers so; misaligned arrays then round differently."""
    buffers, work = [], partial(np.sum, np.ones(50_000))
    packed = pickle.dumps(_Parcel(work), 5, buffer_callback=buffers.append)
    assert buffers == []
    assert pickle.loads(packed).work() == 50_000


def test_an_unreachable_scheduler_and_a_missing_extra(example, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("gwas_brrr.running.execution._CONNECT_SECONDS", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        arguments = ["assoc", *example, "--scheduler", address, "--out", tmp_path / "o"]
        assert f"No Dask scheduler answers at {address}" in run(*arguments, status=2)
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert 'pip install ".[cluster]"' in run(*arguments, status=2)


@pytest.mark.parametrize("with_chr", [False, True])
def test_scans_of_one_file_set_per_chromosome_merge(tmp_path, with_chr):
    rng = np.random.default_rng(1)
    (tmp_path / "r").write_text("1 1 900 A\n2 1 900 B\n")
    files = [
        "--pheno",
        write_samples(tmp_path / "p", rng.normal(size=(50, 2))),
        "--regions",
        tmp_path / "r",
    ]
    for chrom in "12":
        bfile = write_plink(tmp_path / f"g{chrom}", linked_counts(rng, 50, 3), chrom)
        run(
            "assoc",
            "--bfile",
            bfile,
            *files,
            *["--chr", chrom] * with_chr,
            "--no-report",
            "--out",
            tmp_path / chrom,
        )
    merge(tmp_path, *tmp_path.glob("[12].assoc.tsv"))
    assert read_tsv(tmp_path / "m.assoc.tsv")["status"].tolist() == ["ok", "ok"]
