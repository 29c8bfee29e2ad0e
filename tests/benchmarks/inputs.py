"""Reading: a large table beside release 0.2.0, and BGEN beside its library."""

import os
import sys

import numpy as np

from gwas_brrr.io.genotypes.files import read_bgen, read_plink
from gwas_brrr.parallel import map_threads
from tests.benchmarks.bench import best_of, process
from tests.support.paths import ROOT

# The command as it is, stopped when it first asks for a gene's genotypes.
_UNTIL_THE_FIRST_GENE = """
import os, sys
sys.path.insert(0, sys.argv.pop(1))
from gwas_brrr.cli.main import main
from gwas_brrr.assoc.worker import ScanWorker
ScanWorker.__call__ = lambda *_: os._exit(0)
main(standalone_mode=False)
sys.exit("No gene was read.")
"""


def first_gene(bench, samples=100_000):
    """From start to the first gene: 100,000 samples, 107 traits, 1% missing; two cores."""
    release = bench.release
    # As installed, both have their bytecode.
    env = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    env["OPENBLAS_NUM_THREADS"] = "1"

    def cost(code, prefix):
        files = ["--bfile", prefix, "--pheno", f"{prefix}.pheno.tsv"]
        files += ["--covar", f"{prefix}.covar.tsv", "--regions", f"{prefix}.genes.txt"]
        running = ["--threads", 2, "--quiet", "--out", bench.folder / "first"]
        script = [sys.executable, "-c", _UNTIL_THE_FIRST_GENE, code]
        return process(*script, "assoc", *files, *running, env=env)

    prefix = bench.cohort(samples=samples, traits=107, genes=20, missing_cells=0.01)
    bench.warm()
    old, new = (cost(code, prefix) for code in (release, ROOT))
    yield "release 0.2.0", old.figures()
    yield "today", new.figures(old)


def bgen(bench, samples=50_000, genes=40):
    """Dosages of genes of 50 SNPs in 50,000 samples, 8 bits, beside the library's bare decoding."""
    from bgen import BgenReader

    prefix = bench.cohort(samples=samples, traits=20, genes=genes)
    for compression in ("zlib", "zstd"):
        path = prefix.with_name(f"{prefix.name}.{compression}.bgen")
        if not path.with_suffix(".bgen.bgi").exists():
            _write_imputed(read_plink(prefix), path, compression)
        genotypes = read_bgen(path)
        tasks = np.array_split(np.arange(genotypes.shape[1]), genes)
        order = np.random.default_rng(1).permutation(samples)  # A scan sorts samples by their IDs.

        def bare(path=path):
            with BgenReader(path, delay_parsing=True) as reader:
                return sum(len(variant.alt_dosage) for variant in reader)

        def ours(threads, genotypes=genotypes, tasks=tasks, order=order):
            return sum(map_threads(lambda rows: len(genotypes.read(rows, order)), tasks, threads))

        theirs = best_of(2, bare)
        yield f"{compression}, the library", {"s": theirs}
        for threads in (1, 2):
            seconds = best_of(2, lambda threads=threads: ours(threads))
            label = f"{compression}, {threads} thread(s)"
            yield label, {"s": seconds, "of the library's time": seconds / theirs}


def _write_imputed(calls, path, compression):
    """Simulated imputation, which leaves 15% of the calls uncertain."""
    from bgen import BgenWriter

    rng, everyone = np.random.default_rng(1), np.arange(calls.shape[0])
    iids = calls.samples["iid"].tolist()
    with BgenWriter(path, len(iids), samples=iids, compression=compression) as writer:
        for row, variant in enumerate(calls.variants.itertuples()):
            chances = np.eye(3)[calls.read(np.array([row]), everyone)[0].astype(int)]
            unsure = np.flatnonzero(rng.random(len(iids)) < 0.15)
            chances[unsure] += 0.2 * (rng.dirichlet([0.3] * 3, len(unsure)) - chances[unsure])
            alleles = [variant.other_allele, variant.effect_allele]
            writer.add_variant(variant.id, variant.id, variant.chrom, variant.pos, alleles, chances)
