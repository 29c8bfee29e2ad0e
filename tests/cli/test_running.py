"""Interruptions, full disks, read-only installs, and bad usage."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import pytest

from gwas_brrr.parallel import map_threads
from tests.support.cli import run
from tests.support.paths import EXAMPLE, ROOT

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")
SLOW = {
    "assoc": ["--chr", "1-3", "--engine", "mcmc", "--chains", 2, "--permute-below", 0.3],
    "power": ["--gene", "GENE102", "--permutations", 24, "--chains", 2],
}
# The first run loads the kernels, which a full disk would have compiled again.
_ON_A_FULL_DISK = """
import resource, sys
from gwas_brrr.cli.main import main
main([*sys.argv[1:-1], sys.argv[-1] + "_first", "--no-report"], standalone_mode=False)
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
main()
"""


def start(*arguments, launch=("-m", "gwas_brrr"), **options):
    command = [sys.executable, *launch, *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def interrupt(process, journal, how):
    while not (journal.exists() and journal.read_bytes().count(b"\n") > 2):
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.002)
    process.send_signal(how)
    return process.communicate()[0]


@pytest.mark.slow
@posix
@pytest.mark.parametrize(("command", "how"), [("assoc", "SIGKILL"), ("power", "SIGINT")])
def test_an_interrupted_run_resumes_to_the_same_bytes(example, tmp_path, command, how):
    arguments = [command, *example, *SLOW[command], "--no-report"]
    run(*arguments, "--out", tmp_path / "whole")
    arguments += ["--out", tmp_path / "cut"]
    journal, table = (tmp_path / f"cut.{command}.{suffix}" for suffix in ("progress", "tsv"))
    # A runner in the background may have inherited an ignored Ctrl-C.
    process = start(
        *arguments, "--threads", 1, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    printed = interrupt(process, journal, getattr(signal, how))
    assert not table.exists()
    assert how == "SIGKILL" or (process.returncode == 1 and "with --resume" in printed)
    with journal.open("a") as file:
        file.write('0badc0de {"rows": [')

    assert "different --seed" in run(*arguments, "--resume", "--seed", 2, status=2)
    assert "samples, traits" in run(*arguments, "--resume", "--pheno-name", "met01", status=2)
    assert "Resuming from" in run(*arguments, "--resume")
    assert not journal.exists()
    for whole in tmp_path.glob("whole.*.tsv"):
        assert (
            whole.with_name(whole.name.replace("whole", "cut")).read_bytes() == whole.read_bytes()
        )
    assert table.exists()


def test_chains_never_run_on_the_thread_that_gets_ctrl_c():
    assert threading.main_thread() not in map_threads(
        lambda _: threading.current_thread(), [0, 1], 1
    )


@pytest.mark.slow
@posix
def test_a_full_disk_leaves_earlier_results_whole(example, example_scan, tmp_path):
    for path in example_scan.parent.glob("scan.*.tsv"):
        shutil.copy(path, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    merging = ["merge", f"{example_scan}.assoc.tsv"]
    for arguments in (["assoc", *example, "--seed", 2], merging):
        process = start(*arguments, "--out", tmp_path / "scan", launch=("-c", _ON_A_FULL_DISK))
        printed = process.communicate()[0]
        assert (process.returncode, "Traceback" in printed) == (1, False)
        assert f"File too large: '{tmp_path / 'scan'}." in printed
        assert {path: path.read_bytes() for path in before} == before
        assert not list(tmp_path.glob(".*partial"))


@pytest.mark.slow
@posix
def test_it_runs_where_nothing_can_be_cached(example, example_scan, tmp_path):
    """Files stand where the cache folders would go, which stops root too."""
    package = shutil.copytree(
        ROOT / "gwas_brrr", tmp_path / "gwas_brrr", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    env = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("NUMBA", "XDG", "MPL"))
    }
    process = start("assoc", *example, "--out", "o", cwd=tmp_path, env=env | {"HOME": os.devnull})
    printed = process.communicate()[0]
    assert process.returncode == 0, printed
    assert "set NUMBA_CACHE_DIR" in printed
    assert (tmp_path / "o.html").exists()
    assert (tmp_path / "o.assoc.tsv").read_bytes() == Path(f"{example_scan}.assoc.tsv").read_bytes()


@pytest.mark.slow
@posix
def test_a_terminal_gets_a_progress_bar_with_time_left(example, tmp_path):
    import pty

    screen, device = pty.openpty()
    arguments = ["assoc", *example, "--chr", 1, "--no-report", "--out", tmp_path / "o"]
    env = os.environ | {"TERM": "xterm"}
    command, drawn = [sys.executable, "-m", "gwas_brrr", *map(str, arguments)], b""
    with subprocess.Popen(command, stderr=device, env=env) as scan, suppress(OSError):
        os.close(device)
        while more := os.read(screen, 4096):  # Linux ends a terminal with an error.
            drawn += more
    os.close(screen)
    shown = drawn.decode(errors="replace")
    assert scan.returncode == 0
    assert "100%" in shown
    assert "left" in shown
    assert "Testing regions" in shown


def test_an_unwritable_out_fails_before_any_input_is_read(example, tmp_path):
    (tmp_path / "file").touch()
    printed = run("assoc", *example, "--out", tmp_path / "file" / "scan", status=2)
    assert "cannot be written" in printed
    assert "samples" not in printed


def test_an_output_never_overwrites_an_input(example, tmp_path):
    pheno = Path(shutil.copy(example[3], tmp_path / "o.log"))
    printed = run(
        "assoc", *example[:2], "--pheno", pheno, "--tile-kb", 5, "--out", tmp_path / "o", status=2
    )
    assert "would overwrite an input" in printed
    assert pheno.read_bytes() == Path(example[3]).read_bytes()
    (tmp_path / "real.bed").write_text("precious")
    assert "is not simulated" in run("simulate", "--out", tmp_path / "real", status=2)


def test_a_failed_report_never_costs_the_tables(example, tmp_path, monkeypatch):
    monkeypatch.setattr("gwas_brrr.report.scan_page.manhattan", lambda *_: 1 / 0)
    (tmp_path / "o.html").write_text("an earlier run's page")
    assert "report could not be written" in run(
        "assoc", *example, "--chr", 1, "--out", tmp_path / "o"
    )
    assert (tmp_path / "o.assoc.tsv").exists()
    assert not (tmp_path / "o.html").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("assoc --maf 0.1 threads", "'threads' belongs to no option. Did you mean '--threads'"),
        ("assoc --pheno-name met01 met2", "no column 'met2' (--pheno-name). Did you mean"),
        ("assoc --tread 2", "--threads"),
        ("assoc --maf 0.1 --maf 0.2", "--maf is given twice"),
        ("assoc --snr cv", "are for fit and predict"),
        ("assoc --snr 1/0", "is not a number"),
        ("assoc --snr nan", "must be a positive number"),
        ("assoc --noise none", "needs --engine mcmc"),
        ("assoc --shrinkage 2,4", "infinite prior variance"),
        ("assoc --shard 3/2", "--shard must be I/N"),
        ("assoc --burn-in 1000", "leaves none"),
        ("assoc --keep nowhere.txt", "nowhere.txt does not exist"),
        ("power --gene GENE001 --sample-sizes 5000", "leaves 1,000"),
        ("power --gene GENE001 --methods latnet", "Did you mean 'latent'"),
        ("fit --method ridge --noise latent", "disagree"),
        ("predict --model m.npz", "already trained"),
        ("compare --methods rigde", "Did you mean 'ridge'"),
    ],
)
def test_bad_usage(example, tmp_path, words, message):
    assert message in run(*words.split(), *example, "--out", tmp_path / "o", status=2)


def test_quiet_prints_nothing_and_the_example_is_what_simulate_makes(tmp_path):
    assert run("simulate", "--quiet", "--out", tmp_path / "example") == ""
    assert "None of it is real" in (tmp_path / "example.log").read_text()
    for path in EXAMPLE.glob("example.*"):
        assert path.read_bytes() == (tmp_path / path.name).read_bytes(), path.name
    assert sum(path.stat().st_size for path in EXAMPLE.iterdir()) < 2e6
