"""Cut files, damaged caches, scarce file handles, schedulers' limits and mismatched workers."""

import errno
import gzip
import os
import struct
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from gwas_brrr import InputError, cores, read_plink
from gwas_brrr.cli import console
from gwas_brrr.io.genotypes.handles import MAX_OPEN
from gwas_brrr.io.text import numbered_lines
from gwas_brrr.running.execution import Execution
from tests.support.cli import run
from tests.support.data import write_plink
from tests.support.paths import ROOT

TINY = ROOT / "tests/data/tiny"
SCAN = ["assoc", "--bfile", TINY, "--pheno", f"{TINY}.pheno.tsv", "--tile-kb", 500, "--no-report"]
TEXT = "".join(f"line {number**2}\n" for number in range(40_000)).encode()


def bgzip_block(data):
    """As in the SAM specification, section 4.1."""
    body = gzip.compress(data)[10:-8]
    head = b"\x1f\x8b\x08\x04" + bytes(6) + struct.pack("<H2sHH", 6, b"BC", 2, len(body) + 25)
    return head + body + struct.pack("<II", zlib.crc32(data), len(data))


def test_cut_archives_are_errors(tmp_path):
    pack = pytest.importorskip("zstandard").compress
    first, second = TEXT[:30_000], TEXT[30_000:]
    blocks = [bgzip_block(TEXT[at : at + 60_000]) for at in range(0, len(TEXT), 60_000)]
    for whole, cut in (
        (pack(TEXT), pack(TEXT)[:-1]),
        (pack(first) + pack(second), pack(first) + pack(second)[:50]),
        (b"".join([*blocks, bgzip_block(b"")]), b"".join(blocks[:-1])),
    ):
        (tmp_path / "t").write_bytes(whole)
        assert [line for _, line in numbered_lines(tmp_path / "t")] == TEXT.decode().splitlines()
        (tmp_path / "t").write_bytes(cut)
        with pytest.raises(InputError, match="cut short"):
            list(numbered_lines(tmp_path / "t"))


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="counts open files in /proc")
def test_open_files_stay_bounded(tmp_path):
    counts = np.random.default_rng(1).integers(3, size=(8, 3 * MAX_OPEN))
    for number, column in enumerate(counts.T):
        write_plink(tmp_path / f"c{number}", column[:, None])
    n_before = len(list(Path("/proc/self/fd").iterdir()))
    genotypes = read_plink(tmp_path / f"c{{0..{3 * MAX_OPEN - 1}}}")
    with ThreadPoolExecutor(2 * MAX_OPEN) as pool:
        assert all((read == counts).all() for read in pool.map(np.asarray, [genotypes] * 40))
    assert len(list(Path("/proc/self/fd").iterdir())) <= n_before + MAX_OPEN


def test_running_out_of_open_files_is_no_damage(tmp_path, monkeypatch):
    def refuse(path, *_):
        raise OSError(errno.EMFILE, os.strerror(errno.EMFILE), str(path))

    monkeypatch.setattr("gwas_brrr.io.text.open", refuse, raising=False)
    assert "Raise the limit with ulimit -n" in run(*SCAN, "--out", tmp_path / "o", status=1)


@pytest.mark.parametrize(
    ("membership", "files", "variables", "expected"),
    [
        ("0::/job/step", {"job/step/cpu.max": "max 100", "job/cpu.max": "250 100"}, {}, 3),
        (
            "4:cpu,cpuacct:/job\n3:memory:/other",
            {"cpu/job/cpu.cfs_quota_us": "500", "cpu/job/cpu.cfs_period_us": "100"},
            {"SLURM_CPUS_PER_TASK": "7"},
            5,
        ),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, {}, 64),
        (
            "0::/",
            {"cpu.max": "800 100"},
            {"SLURM_CPUS_PER_TASK": "6", "SLURM_CPUS_ON_NODE": "7"},
            6,
        ),
        ("0::/", {}, {"SLURM_CPUS_ON_NODE": "7"}, 7),
        ("0::/", {}, {"NSLOTS": "4", "NCPUS": "many", "PBS_NP": "0"}, 4),
        ("0::/", {}, {"LSB_DJOB_NUMPROC": "9"}, 9),
        ("0::/", {}, {"LSB_DJOB_NUMPROC": "9", "LSB_MCPU_HOSTS": "a 5 b 4 "}, 5),
        ("0::/", {}, {"PBS_NUM_PPN": "3", "PBS_NP": "6"}, 3),
        ("0::/", {}, {"NCPUS": "2"}, 2),
    ],
)
def test_the_tightest_limit_on_cores_holds(
    tmp_path, monkeypatch, membership, files, variables, expected
):
    for name, content in (files | {"self": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    monkeypatch.setattr(cores, "_CGROUPS", tmp_path)
    monkeypatch.setattr(cores, "_MEMBERSHIPS", tmp_path / "self")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    with mock.patch.dict(os.environ, variables, clear=True):
        assert cores.allowed_cores() == expected


def test_progress_is_logged_without_a_terminal(tmp_path, monkeypatch):
    def slowly(self, done, total):
        update(self, total / 4, total)
        time.sleep(0.1)

    update = console.Heartbeat.update
    monkeypatch.setattr(console.Heartbeat, "update", slowly)
    monkeypatch.setattr(console, "_FIRST_BEAT_SECONDS", 0.01)
    monkeypatch.setattr(console, "_LONGEST_BEAT_SECONDS", 0.02)
    assert run(*SCAN, "--quiet", "--out", tmp_path / "o") == ""
    assert "testing regions, 25% done, about" in (tmp_path / "o.log").read_text()


@pytest.mark.slow
def test_a_worker_of_another_version_is_refused(monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        execution = Execution(scheduler=cluster.scheduler_address)
        assert execution.begin({}) == []
        client.run(lambda: setattr(__import__("gwas_brrr"), "__version__", "0.0.9"))
        with pytest.raises(InputError, match=r"worker at .* has gwas-brrr 0\.0\.9"):
            execution.begin({})
        with pytest.raises(InputError, match=r"joined late has gwas-brrr 0\.0\.9"):
            execution.run(abs, [-1], [1])
