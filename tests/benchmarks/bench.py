"""Timing, and the simulated data sets that benchmarks share."""

import io
import os
import subprocess
import sys
import tarfile
import time
from dataclasses import dataclass
from pathlib import Path

from tests.support.paths import EXAMPLE, ROOT

RELEASE = "71a3418"  # 0.1.0
# A small go-between, as a child's peak memory starts from that of its parent.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - start, peak * (1 if sys.platform == "darwin" else 1024))
"""
PAPER = {"samples": 4702, "traits": 96, "snps_per_gene": 50}


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float

    def __str__(self):
        return f"{self.seconds:.2f} s, {self.megabytes:.0f} MB"


def process(*command, env=None):
    words = [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)]
    done = subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True, env=env)
    seconds, peak = map(float, done.stdout.split())
    return Cost(seconds, peak / 1e6)


def brrr(*arguments, env=None):
    return process(sys.executable, "-P", "-m", "gwas_brrr", *arguments, env=env)


def best_of(count, work):
    """The fastest of some calls, in seconds."""
    times = []
    for _ in range(count):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def show(label, value):
    print(f"  {label}: {value}", flush=True)


@dataclass(frozen=True)
class Bench:
    folder: Path

    def cohort(self, **design):
        """A simulated cohort of the paper's shape unless ``design`` says otherwise; made once."""
        design = PAPER | {"missing_calls": 0, "missing_cells": 0} | design
        prefix = self.folder / "_".join(f"{k}{v}" for k, v in sorted(design.items()))
        if not Path(f"{prefix}.covar.tsv").exists():
            flags = [f"--{name.replace('_', '-')}={value}" for name, value in design.items()]
            brrr("simulate", *flags, "--quiet", "--out", prefix)
        return prefix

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
        """With ``old``, release 0.1.0 runs it. As when installed, both keep their bytecode."""
        files = ["--bfile", prefix, "--pheno", f"{prefix}.pheno.tsv"]
        files += ["--covar", f"{prefix}.covar.tsv", "--regions", f"{prefix}.genes.txt"]
        running = ["--threads", threads, "--quiet", "--out", self.folder / "out"]
        env = {**(env or os.environ), "PYTHONPATH": str(self.release if old else ROOT)}
        env.pop("PYTHONDONTWRITEBYTECODE", None)
        return brrr(command, *files, *more, *running, env=env)

    def warm(self, *flags):
        """Compile the kernels that a scan with these flags needs."""
        small = self.cohort(design="exome", samples=2000, genes=9) if flags else EXAMPLE / "example"
        self.run("assoc", small, *flags)
        self.run("assoc", EXAMPLE / "example", old=True)
