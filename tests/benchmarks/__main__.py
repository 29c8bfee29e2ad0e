"""Measure us and each baseline side by side: ``python -m tests.benchmarks [NAME ...]``."""

import argparse
import platform
import tempfile
from pathlib import Path

from threadpoolctl import threadpool_info

from gwas_brrr.cores import allowed_cores
from tests.benchmarks import biobank, inputs, launch, sampler, scans, summaries
from tests.benchmarks.bench import Bench

BENCHMARKS = {
    one.__name__: one
    for one in (
        *(
            launch.startup,
            sampler.iteration,
            sampler.naive,
            scans.plink,
            scans.cores,
            scans.scaling,
        ),
        *(scans.large, scans.signals, scans.report, sampler.power, sampler.fit),
        *(inputs.first_gene, inputs.bgen, biobank.rare, biobank.rare_500k, biobank.large_genes),
        *(biobank.dense_kinship, biobank.sparse_kinship, biobank.many_traits, summaries.sumstats),
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; default all")
    parser.add_argument("--work", type=Path, help="keep the simulated data (25 GB) here for reuse")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - BENCHMARKS.keys():
        parser.error(f"no benchmark named {', '.join(unknown)}")
    kernels = {pool.get("architecture") for pool in threadpool_info()} - {None}
    print(f"{platform.machine()}, {allowed_cores()} cores, BLAS kernels {', '.join(kernels)}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.names or BENCHMARKS:
            print(f"{name}: {BENCHMARKS[name].__doc__}", flush=True)
            BENCHMARKS[name](Bench(arguments.work or Path(scratch)))


main()
