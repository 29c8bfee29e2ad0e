"""Whole scans, as processes, beside plink2 and beside their bare matrix products."""

import shutil
import time
from unittest import mock

import numpy as np

import gwas_brrr
from gwas_brrr.assoc import scan
from gwas_brrr.parallel import single_threaded_blas
from tests.benchmarks.bench import best_of, brrr
from tests.benchmarks.findings import plink_glm
from tests.support.data import read_tsv
from tests.support.paths import EXAMPLE


def plink(bench):
    """4,702 samples, 96 traits, 400,000 SNPs in 8,000 genes; two cores; whole process."""
    bench.warm()
    prefix = bench.cohort(genes=8000)
    ours, old = (bench.run("assoc", prefix, old=old) for old in (False, True))
    yield "release 0.2.0", old.figures()
    yield "today", ours.figures(old)
    if shutil.which("plink2"):
        theirs = plink_glm(bench, prefix)
        yield "plink2 --glm", theirs.figures() | {"times our time": theirs.seconds / ours.seconds}
    with_gaps = bench.cohort(genes=8000, missing_calls=0.005)
    yield "today, 0.5% of calls missing", bench.run("assoc", with_gaps).figures()


def variants(bench):
    """What --variants adds to the scan of ``plink``, and to one with a quarter of its SNPs."""
    bench.warm()
    bench.once("assoc", EXAMPLE / "example", "--variants")
    for genes in (8000, 2000):
        prefix = bench.cohort(genes=genes)
        without, rows = (bench.run("assoc", prefix, *more) for more in ([], ["--variants"]))
        added = {
            "of the scan's time added": rows.seconds / without.seconds - 1,
            "MB more": rows.megabytes - without.megabytes,
            "MB written": (bench.folder / "out.variants.tsv.gz").stat().st_size / 1e6,
        }
        yield f"{50 * genes:,} SNPs, genes alone", without.figures()
        yield f"{50 * genes:,} SNPs, --variants", rows.figures() | added


def cores(bench):
    """The same scan on one core and on two, and its bare X'Y and X'X in single precision."""
    bench.warm()
    prefix, rng = bench.cohort(genes=8000), np.random.default_rng(1)
    x, y = rng.random((50, 4702), np.float32), rng.random((4702, 96), np.float32)
    with single_threaded_blas():
        bare = 8 * best_of(3, lambda: [(x @ y, x @ x.T) for _ in range(1000)])
    yield "bare products", {"s": bare}
    for label, more in (("with report", []), ("--no-report", ["--no-report"])):
        one, two = (bench.run("assoc", prefix, *more, threads=n) for n in (1, 2))
        yield f"one core, {label}", one.figures() | {"times the bare products": one.seconds / bare}
        yield f"two cores, {label}", two.figures(one)
    # The difference from a scan of one gene leaves out loading and the null model.
    plain = ["--no-report", "--permutations", 0]
    one, two = (
        bench.run("assoc", prefix, *plain, threads=n).seconds
        - bench.run("assoc", prefix, *plain, "--gene", "GENE0001", threads=n).seconds
        for n in (1, 2)
    )
    yield "the regions' tests alone, one core", {"s": one, "times the bare products": one / bare}
    yield "two cores", {"s": two, "times as fast": one / two}


def scaling(bench):
    """Time against samples, and memory against SNPs; two cores, --permutations 0."""
    bench.warm()
    for samples, traits, genes in (
        (4702, 96, 2000),
        (47_020, 96, 2000),
        (12_500, 250, 2000),
        (25_000, 250, 2000),
        (50_000, 250, 500),
        (50_000, 250, 2000),
    ):
        prefix = bench.cohort(samples=samples, traits=traits, genes=genes)
        cost = bench.run("assoc", prefix, "--permutations", 0)
        yield f"{samples:,} samples, {traits} traits, {genes:,} genes", cost.figures()


def large(bench):
    """Regions of 5,000 SNPs beside the same SNPs in genes of 50; one core, tests alone."""
    bench.warm()
    plain = ["--no-report", "--permutations", 0]
    costs = []
    for genes, size in ((2000, 50), (20, 5000)):
        prefix = bench.cohort(genes=genes, snps_per_gene=size)
        costs.append(bench.run("assoc", prefix, *plain, threads=1))
        yield f"{genes:,} regions of {size:,} SNPs", costs[-1].figures(costs[0])


def report(bench):
    """What the page adds to a scan of 20,000 genes."""
    bench.warm()
    prefix = bench.cohort(samples=1000, traits=30, genes=20_000, snps_per_gene=5)
    bench.once("assoc", prefix, "--no-report")
    # merge writes the same page, without a long scan's noise in the difference.
    merge = ["merge", bench.folder / "out.assoc.tsv", "--quiet", "--out", bench.folder / "page"]
    without, with_page = (
        best_of(1, lambda more=more: brrr(*merge, *more)) for more in (["--no-report"], [])
    )
    size = (bench.folder / "page.html").stat().st_size / 1e6
    yield "page", {"s more": with_page - without, "MB": size}


def signals(bench):
    """The search for 300 planted signals, beside the rest of their scan; --permutations 0."""
    bench.warm()
    prefix, rng = bench.cohort(genes=8000), np.random.default_rng(1)
    genotypes, traits = gwas_brrr.read_plink(prefix), read_tsv(f"{prefix}.pheno.tsv")
    n_samples, n_variants = genotypes.shape
    x = genotypes.read(rng.choice(n_variants, 300, replace=False), np.arange(n_samples)).T
    y = np.log(traits.iloc[:, 2:].to_numpy())
    effects = rng.standard_normal((300, y.shape[1])) @ np.linalg.cholesky(np.cov(y.T)).T
    y += (x - x.mean(axis=0)) / x.std(axis=0) @ effects * np.sqrt(4 / n_samples)
    search, seconds = scan._signals, []

    def timed(*arguments):
        start, found = time.perf_counter(), search(*arguments)
        seconds.append(time.perf_counter() - start)
        return found

    with mock.patch.object(scan, "_signals", timed):
        start = time.perf_counter()
        found = gwas_brrr.scan_signals(
            genotypes, y, f"{prefix}.genes.txt", permutations=0, threads=2
        )
    rest = time.perf_counter() - start - seconds[0]
    yield f"{len(found.signals)} signals", {"s": seconds[0], "of the rest": seconds[0] / rest}
