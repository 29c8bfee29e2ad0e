"""Timing, and the simulated data sets that benchmarks share."""

import io
import os
import subprocess
import sys
import tarfile
import time
from dataclasses import dataclass, field
from pathlib import Path

from tests.support.paths import EXAMPLE, ROOT

RELEASE = "f7b4b5f"  # 0.2.0
# A small go-between, as a child's peak memory starts from that of its parent.
# Forks share pages, so their proportional sizes are added up, where Linux gives those.
_LAUNCHER = """
import os, resource, select, subprocess, sys, time

def kilobytes(pid):
    try:
        tasks = os.listdir(f"/proc/{pid}/task")
        forks = " ".join(open(f"/proc/{pid}/task/{t}/children").read() for t in tasks).split()
        sizes = [open(f"/proc/{one}/smaps_rollup").read() for one in [pid, *forks] if forks]
        return sum(int(text.split("Pss:")[1].split()[0]) for text in sizes)
    except (OSError, IndexError):
        return 0

start, together, (ended, held) = time.perf_counter(), 0, os.pipe()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL, pass_fds=[held])
os.close(held)
while not select.select([ended], [], [], 1)[0]:
    together = max(together, 1024 * kilobytes(child.pid))
if child.wait():
    sys.exit(child.returncode)
alone = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - start, max(together, alone * (1 if sys.platform == "darwin" else 1024)))
"""
PAPER = {"samples": 4702, "traits": 96, "snps_per_gene": 50}


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float

    def figures(self, baseline=None):
        beside = {"times as fast": baseline.seconds / self.seconds} if baseline else {}
        return {"s": self.seconds, "MB": self.megabytes} | beside


def process(*command, env=None):
    words = [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)]
    done = subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True, env=env)
    seconds, peak = map(float, done.stdout.split())
    return Cost(seconds, peak / 1e6)


def brrr(*arguments, env=None):
    return process(sys.executable, "-P", "-m", "gwas_brrr", *arguments, env=env)


def cached(prefix):
    """Read the genotypes through, so that no contestant waits for the disk."""
    with Path(f"{prefix}.bed").open("rb") as file:
        while file.read(2**24):
            pass
    return prefix


def best_of(count, work):
    """The fastest of some calls, in seconds."""
    times = []
    for _ in range(count):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


@dataclass(frozen=True)
class Bench:
    """A benchmark takes this, and yields pairs of a label and its figures by their unit."""

    folder: Path
    _once: dict = field(default_factory=dict)

    def cohort(self, **design):
        """A simulated cohort of the paper's shape unless ``design`` says otherwise; made once."""
        design = PAPER | {"missing_calls": 0, "missing_cells": 0} | design
        prefix = self.folder / "_".join(f"{k}{v}" for k, v in sorted(design.items()))
        if not Path(f"{prefix}.covar.tsv").exists():
            flags = [f"--{name.replace('_', '-')}={value}" for name, value in design.items()]
            brrr("simulate", *flags, "--quiet", "--out", prefix)
        return cached(prefix)

    @property
    def release(self):
        """A folder with the package as it was released, from git."""
        folder = self.folder / RELEASE
        if not folder.exists():
            archive = ["git", "-C", ROOT, "archive", RELEASE, "gwas_brrr"]
            packed = subprocess.run(archive, check=True, capture_output=True).stdout
            with tarfile.open(fileobj=io.BytesIO(packed)) as files:
                files.extractall(folder, filter="data")
        return folder

    def run(self, command, prefix, *more, threads=2, env=None, old=False):
        """With ``old``, release 0.2.0 runs it. As when installed, both keep their bytecode."""
        files = ["--bfile", prefix, "--pheno", f"{prefix}.pheno.tsv"]
        files += ["--covar", f"{prefix}.covar.tsv", "--regions", f"{prefix}.genes.txt"]
        running = ["--threads", threads, "--quiet", "--out", self.folder / "out"]
        env = {**(env or os.environ), "PYTHONPATH": str(self.release if old else ROOT)}
        env.pop("PYTHONDONTWRITEBYTECODE", None)
        return brrr(command, *files, *more, *running, env=env)

    def once(self, command, prefix, *more, **settings):
        """Like ``run``, for what need not be repeated or takes minutes."""
        if (key := str((command, prefix, more, settings))) not in self._once:
            self._once[key] = self.run(command, prefix, *more, **settings)
        return self._once[key]

    def warm(self, *flags):
        """Compile the kernels that a scan with these flags needs."""
        is_rare = "--rare" in flags
        small = (
            self.cohort(design="exome", samples=2000, genes=9) if is_rare else EXAMPLE / "example"
        )
        for old in (False, True):
            self.once("assoc", small, *flags, old=old)
