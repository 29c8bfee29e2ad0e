"""Two runs on one prefix, and what a killed writer leaves behind."""

import errno
import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from gwas_brrr import InputError, files
from gwas_brrr.io.genotypes.cache import prepared
from gwas_brrr.io.output import write_text
from gwas_brrr.running.journal import Journal
from tests.support.cli import run
from tests.support.logs import warnings_in
from tests.support.paths import ROOT

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and locks")

TINY = ROOT / "tests/data/tiny"
DATA = ["--bfile", TINY, "--pheno", f"{TINY}.pheno.tsv", "--tile-kb", 500]
SIMULATE = ["simulate", "--samples", 20, "--genes", 3, "--traits", 3, "--planted", 0]

_COMMAND = """
import sys, click
from gwas_brrr.cli import command, flags, run
@click.command(cls=command.Command, params=flags.output())
def waiting(**params):
    with run.running(params, []):
        print(flush=True)
        sys.stdin.read()
waiting(["--quiet", "--out", sys.argv[1]])
"""
_WRITER = """
import pathlib, signal, sys
from gwas_brrr.files import atomic_file
signal.signal(signal.SIGHUP, signal.SIG_DFL)  # nohup would have it ignored
with atomic_file(pathlib.Path(sys.argv[1])) as file:
    file.write(bytes(100_000))
    print(flush=True)
    sys.stdin.read()
"""


@contextmanager
def waiting(script, path):
    """Start a process, and yield it once it is in the middle of its work."""
    command = [sys.executable, "-c", script, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"\n"
        yield process


def kill(process, how="SIGKILL"):
    process.send_signal(getattr(signal, how))
    assert process.wait(60) == -getattr(signal, how)


def test_a_prefix_is_refused_while_its_run_lives_and_no_longer(tmp_path):
    out, log = tmp_path / "o", tmp_path / "o.log"
    commands = [[name, *DATA] for name in ("assoc", "power", "fit", "predict", "compare")]
    with waiting(_COMMAND, out) as first:
        before = log.read_text()
        assert f"Process {first.pid} " in before
        for command in [*commands, ["assoc", *DATA, "--resume"], ["merge", "s.tsv"], SIMULATE]:
            assert "Another run is still using" in run(*command, "--out", out, status=2)
        assert (list(tmp_path.iterdir()), log.read_text()) == ([log], before)
        run(*SIMULATE, "--out", tmp_path / "o2")
        kill(first)
    run(*SIMULATE, "--out", out)
    assert f"Process {first.pid} " not in log.read_text()


def test_a_file_system_without_locks_stops_no_run(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr("fcntl.lockf", refuse)
    assert "cannot be locked here" in run(*SIMULATE, "--out", tmp_path / "o")


@pytest.mark.parametrize("resumes", [False, True])
def test_without_locks_a_journal_still_holds_one_runs_results(tmp_path, resumes):
    first, second = Journal(tmp_path / "j", False), Journal(tmp_path / "j", resumes)
    first.begin({"seed": "1"})
    first.record("early")
    fingerprint = {"seed": "1" if resumes else "2"}
    kept = second.begin(fingerprint)
    with pytest.raises(InputError, match="taken over"):
        first.record("late")
    second.record("own")
    assert kept == (["early"] if resumes else [])
    assert Journal(tmp_path / "j", True).begin(fingerprint) == [*kept, "own"]


@pytest.mark.parametrize("how", ["SIGTERM", "SIGHUP", "SIGUSR2"])
def test_a_terminated_writer_leaves_nothing(tmp_path, how):
    with waiting(_WRITER, tmp_path / "copy") as writer:
        assert len(list(tmp_path.iterdir())) == 1
        kill(writer, how)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("is_cached", [False, True])
def test_a_killed_conversion_is_removed_and_a_live_one_is_spared(tmp_path, monkeypatch, is_cached):
    monkeypatch.delenv("GWAS_BRRR_CACHE", raising=False)
    source, cache = tmp_path / "g.vcf", tmp_path / "g.vcf.gwas-brrr"
    source.write_text("genotypes")
    with waiting(_WRITER, cache) as writer:
        prepared(source, "copy", lambda _: {})
        assert len(list(tmp_path.glob(".*.partial"))) == 1
        kill(writer)
    if not is_cached:
        cache.unlink()
    prepared(source, "copy", lambda _: {})
    assert sorted(tmp_path.iterdir()) == [source, cache]


def test_another_machines_copy_is_named_until_it_is_old(tmp_path, monkeypatch, caplog):
    with waiting(_WRITER, tmp_path / "copy") as writer:
        kill(writer)
    (partial,) = tmp_path.iterdir()
    monkeypatch.setattr(files, "_HOST", "elsewhere")
    files.remove_abandoned(tmp_path / "copy")
    assert partial.name in warnings_in(caplog)
    os.utime(partial, (0, 0))
    write_text(tmp_path / "copy", "whole")
    assert not partial.exists()
