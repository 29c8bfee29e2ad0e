"""Scans in forked processes give one thread's bytes, and leave nothing running."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from gwas_brrr.running.forks import can_fork, standby
from tests.support.cli import run

pytestmark = pytest.mark.skipif(not can_fork(), reason="only Linux forks")

_SLEEPERS = """
import os, time
from gwas_brrr.running.forks import as_finished_in_forks
def work(_):
    os.write(1, f"{os.getpid()}\\n".encode())
    time.sleep(600)
list(as_finished_in_forks(work, range(4), 2))
"""


@pytest.fixture
def every_scan_forks(monkeypatch):
    monkeypatch.setattr("gwas_brrr.running.execution.FEW_TASKS", 1)


def figures_of(page):
    parts = Path(page).read_text().split("data:image/png")[1:]
    assert len(parts) > 5
    return [part.partition('"')[0] for part in parts]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


@pytest.mark.slow
@pytest.mark.usefixtures("every_scan_forks")
@pytest.mark.parametrize(
    ("flag", "export", "suffix"),
    [
        ("--pfile", "--make-pgen", ""),
        ("--bgen", "--export bgen-1.2 ref-first", ".bgen"),
        ("--vcf", "--export vcf bgz id-paste=iid", ".vcf.gz"),
    ],
)
def test_forks_share_no_open_file(example, plink2, tmp_path, flag, export, suffix):
    command = [plink2, *example[:2], *export.split(), "--out", tmp_path / "g"]
    subprocess.run(command, check=True, capture_output=True)
    data = [flag, tmp_path / f"g{suffix}", *example[2:], "--permutations", 0, "--no-report"]
    for threads in (1, 3):
        run("assoc", *data, "--threads", threads, "--out", tmp_path / f"t{threads}")
    for table in ("assoc.tsv", "loci.tsv"):
        assert (tmp_path / f"t1.{table}").read_bytes() == (tmp_path / f"t3.{table}").read_bytes()


@pytest.mark.slow
@pytest.mark.usefixtures("every_scan_forks")
def test_a_killed_worker_is_reported_and_the_scan_resumes(
    example, example_scan, tmp_path, monkeypatch
):
    from gwas_brrr.assoc.worker import ScanWorker

    parent, row = os.getpid(), ScanWorker._row

    def dying(self, number, *rest):
        if number == 200 and os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        return row(self, number, *rest)

    arguments = ["assoc", *example, "--threads", 2, "--out", tmp_path / "o"]
    with monkeypatch.context() as patch:
        patch.setattr(ScanWorker, "_row", dying)
        printed = run(*arguments, status=1)
    assert "A worker process was killed" in printed
    assert "Resuming from" in run(*arguments, "--resume")
    assert (tmp_path / "o.assoc.tsv").read_bytes() == Path(f"{example_scan}.assoc.tsv").read_bytes()
    assert figures_of(tmp_path / "o.html") == figures_of(f"{example_scan}.html")


@pytest.mark.parametrize("how", ["SIGKILL", "SIGTERM", "SIGINT"])
def test_workers_end_with_their_parent(how):
    with subprocess.Popen(
        [sys.executable, "-c", _SLEEPERS],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        workers = [int(process.stdout.readline()) for _ in range(2)]
        assert all(map(is_running, workers))
        process.send_signal(getattr(signal, how))
        process.wait(60)
    for _ in range(600):
        if any(map(is_running, workers)):
            time.sleep(0.05)
    assert not any(map(is_running, workers))


def test_a_standby_runs_a_job_and_its_death_loses_none():
    with standby(os.getpid) as run_job:
        pid = run_job(os.getpid)
        assert pid != os.getpid()
        os.kill(pid, signal.SIGKILL)
        assert run_job(os.getpid) == os.getpid()


@pytest.mark.slow
def test_a_fresh_process_draws_the_same_page_in_its_standby(example, example_scan, tmp_path):
    script = "import sys; from gwas_brrr.cli.main import main; main(standalone_mode=False)"
    script += "; assert 'matplotlib' not in sys.modules"
    arguments = ["assoc", *example, "--threads", 2, "--out", tmp_path / "o"]
    subprocess.run([sys.executable, "-c", script, *map(str, arguments)], check=True)
    assert figures_of(tmp_path / "o.html") == figures_of(f"{example_scan}.html")
