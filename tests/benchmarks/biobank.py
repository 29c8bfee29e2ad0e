"""Exomes, large genes, relatives and many traits, beside release 0.2.0."""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from gwas_brrr.io.genotypes.bed import pack_calls
from gwas_brrr.io.text import BED_MAGIC
from gwas_brrr.simulate.designs import Panel, Simulation, write_simulation
from gwas_brrr.simulate.genotypes import Genome
from tests.benchmarks.bench import cached, process
from tests.support.data import factor_traits, write_samples
from tests.support.paths import ROOT

EXOME = {"design": "exome", "traits": 107, "snps_per_gene": 200, "missing_calls": 0.002}
GENES_IN_A_GENOME = 20_000


def compare(bench, prefix, *flags):
    today, old = (bench.run("assoc", prefix, *flags, old=old) for old in (False, True))
    yield "release 0.2.0", old.figures()
    yield "today", today.figures(old)


def rare(bench):
    """--rare: 1,000 genes of 200 variants, 100,000 samples, 107 traits."""
    bench.warm("--rare")
    prefix = bench.cohort(**EXOME, samples=100_000, genes=1000, missing_cells=0.01)
    yield from compare(bench, prefix, "--rare")


def rare_500k(bench):
    """--rare: 300 such genes in 500,000 samples."""
    bench.warm("--rare")
    prefix = bench.cohort(**EXOME, samples=500_000, genes=300, missing_cells=0.01)
    yield "300 genes", bench.run("assoc", prefix, "--rare").figures()


def one_rare_gene(bench, n_variants, n_samples=2000):
    """One gene whose variants have 12 to 36 copies each. The middle one moves all 10 traits."""
    prefix = bench.folder / f"gene_{n_variants}_{n_samples}"
    if Path(f"{prefix}.covar.tsv").exists():
        return cached(prefix)
    rng, traits = np.random.default_rng(1), None
    with Path(f"{prefix}.bed").open("wb") as bed:
        bed.write(BED_MAGIC)
        for variant, copies in enumerate(rng.uniform(12, 36, n_variants)):
            calls = rng.binomial(2, copies / (2 * n_samples), (1, n_samples))
            bed.write(pack_calls(calls.astype(np.float32)))
            if variant == n_variants // 2:
                traits = factor_traits(rng, n_samples, 10, rank=3) + 3 * calls.T
    variants = "".join(f"1 rs{number} 0 {number + 1} A G\n" for number in range(n_variants))
    Path(f"{prefix}.bim").write_text(variants)
    Path(f"{prefix}.fam").write_text("".join(f"s{n} s{n} 0 0 0 -9\n" for n in range(n_samples)))
    Path(f"{prefix}.genes.txt").write_text(f"1 1 {n_variants} BIG\n")
    write_samples(f"{prefix}.pheno.tsv", traits)
    write_samples(f"{prefix}.covar.tsv", rng.normal(size=(n_samples, 2)))
    return prefix


def large_rare_gene(bench, sizes=(3000, 30_000)):
    """--rare: one gene of thousands of unpooled variants with a hit; 2,000 samples, 10 traits."""
    bench.warm("--rare")
    bench.once("assoc", one_rare_gene(bench, 1100, 700), "--rare")  # for the large genes' kernels
    large, huge = (one_rare_gene(bench, size) for size in sizes)
    old = bench.once("assoc", large, "--rare", old=True)
    yield f"{sizes[0]:,}, release 0.2.0", old.figures()
    yield f"{sizes[0]:,}, today", bench.run("assoc", large, "--rare").figures(old)
    yield f"{sizes[1]:,}, today", bench.once("assoc", huge, "--rare").figures()


class _RealSpectrum(Genome):
    """Frequencies from 1% up with a density of 1 / f, as in sequenced people."""

    def frequencies(self, rng, size):
        return np.exp(rng.uniform(np.log(0.01), np.log(0.5), (size, 1)))


def large_genes(bench):
    """400 genes of 500 SNPs with a real frequency spectrum; 20,000 samples, 96 traits."""
    bench.warm()
    prefix = bench.folder / "spectrum"
    if not Path(f"{prefix}.covar.tsv").exists():
        tables = Panel(20_000, 96, np.random.default_rng(1)).tables()
        study = Simulation(
            _RealSpectrum(20_000, (500,) * 400, 1), *tables, pd.DataFrame({"none": []})
        )
        write_simulation(str(prefix), study, 0, 0)
    yield from compare(bench, cached(prefix))


def dense_kinship(bench, samples=5000):
    """--kinship auto: 5,000 samples, 96 traits, 22,000 SNPs on 22 chromosomes."""
    bench.warm("--kinship", "auto")
    yield from compare(bench, bench.cohort(samples=samples, genes=440), "--kinship", "auto")


# Runs a scan as far as its regions' tests. It times those after all that is made only once.
_TIMED_TESTS = """
import os, sys, time
from gwas_brrr.cli.main import main
from gwas_brrr.running.execution import Execution

def timed(execution, work, tasks, sizes, prepare, *_, **__):
    prepare()
    work(tasks[0][:1])
    start = time.perf_counter()
    run(execution, work, tasks, sizes)
    open(sys.argv[1], "w").write(str(time.perf_counter() - start))
    os._exit(0)

run, Execution.run = Execution.run, timed
main(sys.argv[2:])
"""


def sparse_kinship(bench, samples=500_000, genes=80):
    """500,000 samples, a third of them siblings; 250 traits, 80 genes of 50 SNPs; no hits."""
    bench.warm()
    prefix = bench.cohort(samples=samples, traits=250, genes=genes, planted=0, missing_cells=0.01)
    names = pd.read_csv(f"{prefix}.fam", sep="\t", header=None)[1].to_numpy()
    rng = np.random.default_rng(1)
    first, second = rng.permutation(names)[: samples // 6 * 2].reshape(2, -1)
    pairs = {"ID1": first, "ID2": second, "Kinship": rng.normal(0.25, 0.02, len(first)).round(4)}
    pd.DataFrame(pairs).to_csv(f"{prefix}.kin0", sep="\t", index=False)
    arguments = ["assoc", "--bfile", prefix, "--pheno", f"{prefix}.pheno.tsv", "--threads", 2]
    arguments += ["--covar", f"{prefix}.covar.tsv", "--regions", f"{prefix}.genes.txt", "--quiet"]
    arguments += ["--kinship", f"{prefix}.kin0", "--no-report", "--out", bench.folder / "timed"]
    each, note = {}, bench.folder / "seconds"
    for label, package in (("release 0.2.0", bench.release), ("today", ROOT)):
        env = os.environ | {"PYTHONPATH": str(package)}
        whole = process(sys.executable, "-P", "-c", _TIMED_TESTS, note, *arguments, env=env)
        each[label] = float(note.read_text()) / genes
        before = whole.seconds - each[label] * genes
        hours = (before + each[label] * GENES_IN_A_GENOME) / 3600
        figures = {"s to prepare": before, "s a gene": each[label], "hours a genome": hours}
        yield label, figures | {"MB": whole.megabytes}
    yield "a gene", {"times as fast": each["release 0.2.0"] / each["today"]}


def many_traits(bench):
    """112 samples, 60 genes of 50 SNPs, and ever more traits."""
    bench.warm()
    yield from compare(bench, bench.cohort(samples=112, traits=5000, genes=60))
    for traits in (15_000, 60_000):
        prefix = bench.cohort(samples=112, traits=traits, genes=60)
        yield f"{traits:,} traits", bench.run("assoc", prefix).figures()
