"""Exomes, large genes, relatives and many traits, beside release 0.2.0."""

from pathlib import Path

import numpy as np
import pandas as pd

from gwas_brrr.simulate.designs import Panel, Simulation, write_simulation
from gwas_brrr.simulate.genotypes import Genome
from tests.benchmarks.bench import cached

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


def sparse_kinship(bench, samples=500_000, genes=200):
    """500,000 samples, a third of them siblings; 250 traits, 200 genes of 50 SNPs; no hits."""
    bench.warm()
    prefix = bench.cohort(samples=samples, traits=250, genes=genes, planted=0, missing_cells=0.01)
    names = pd.read_csv(f"{prefix}.fam", sep="\t", header=None)[1].to_numpy()
    rng = np.random.default_rng(1)
    first, second = rng.permutation(names)[: samples // 6 * 2].reshape(2, -1)
    pairs = {"ID1": first, "ID2": second, "Kinship": rng.normal(0.25, 0.02, len(first)).round(4)}
    pd.DataFrame(pairs).to_csv(f"{prefix}.kin0", sep="\t", index=False)
    options = ["--kinship", f"{prefix}.kin0"]
    whole, two = (
        bench.run("assoc", prefix, *options, *more) for more in ([], ["--shard", f"1/{genes // 2}"])
    )
    each = (whole.seconds - two.seconds) / (genes - 2)
    yield f"{genes} genes", whole.figures()
    hours = (two.seconds + each * GENES_IN_A_GENOME) / 3600
    yield "derived", {"s to prepare": two.seconds, "s a gene": each, "hours a genome": hours}


def many_traits(bench):
    """112 samples, 60 genes of 50 SNPs, and ever more traits."""
    bench.warm()
    yield from compare(bench, bench.cohort(samples=112, traits=5000, genes=60))
    for traits in (15_000, 60_000):
        prefix = bench.cohort(samples=112, traits=traits, genes=60)
        yield f"{traits:,} traits", bench.run("assoc", prefix).figures()
