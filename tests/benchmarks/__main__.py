"""Measure us and each baseline side by side: ``python -m tests.benchmarks [NAME ...]``."""

import argparse
import platform
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import median

from threadpoolctl import threadpool_info

from gwas_brrr.cores import allowed_cores
from tests.benchmarks import (
    biobank,
    findings,
    inputs,
    launch,
    prediction,
    sampler,
    scans,
    summaries,
    written_sumstats,
)
from tests.benchmarks.bench import Bench

BENCHMARKS = {
    one.__name__: one
    for one in (
        launch.startup, sampler.iteration, sampler.naive, sampler.power, sampler.fit,
        findings.findings, findings.genome_findings, findings.expression,
        scans.plink, scans.cores, scans.scaling, scans.large, scans.signals, scans.report,
        scans.variants,
        inputs.first_gene, inputs.bgen, biobank.rare, biobank.rare_500k, biobank.large_genes,
        biobank.large_rare_gene,
        biobank.dense_kinship, biobank.sparse_kinship, biobank.many_traits, summaries.sumstats,
        summaries.meta_analysis, written_sumstats.write_sumstats,
        prediction.bayes_b, prediction.genome_fit, prediction.biobank_fit, prediction.model_file,
    )
}  # fmt: skip


def spread(figure):
    """The median, and the range."""
    unit, values = figure
    middle, low, high = (f"{float(f'{pick(values):.3g}'):,g}" for pick in (median, min, max))
    return f"{middle} {unit}" + f" ({low} to {high})" * (low != high)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; default all")
    parser.add_argument("--work", type=Path, help="keep the simulated data (25 GB) here for reuse")
    parser.add_argument("--runs", type=int, default=3, help="of each benchmark")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - BENCHMARKS.keys():
        parser.error(f"no benchmark named {', '.join(unknown)}")
    kernels = {pool.get("architecture") for pool in threadpool_info()} - {None}
    print(f"{platform.machine()}, {allowed_cores()} cores, BLAS kernels {', '.join(kernels)}")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(arguments.work or Path(scratch))
        for name in arguments.names or BENCHMARKS:
            print(f"{name}: {BENCHMARKS[name].__doc__}", flush=True)
            results = defaultdict(lambda: defaultdict(list))
            for _ in range(arguments.runs):
                for label, figures in BENCHMARKS[name](bench):
                    for unit, value in figures.items():
                        results[label][unit].append(value)
            for label, figures in results.items():
                print(f"  {label}: {', '.join(map(spread, figures.items()))}", flush=True)


main()
