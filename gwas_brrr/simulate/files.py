"""Write a simulated cohort as PLINK files and tables."""

from pathlib import Path

import numpy as np
import pandas as pd

from gwas_brrr.files import atomic_file
from gwas_brrr.io.output import append_table, write_table
from gwas_brrr.io.text import BED_MAGIC
from gwas_brrr.parallel import stream
from gwas_brrr.simulate.designs import Simulation


def write_simulation(
    prefix: str, simulation: Simulation, missing_calls: float, missing_cells: float
) -> None:
    genome = simulation.genome
    rng = np.random.default_rng(stream(genome.seed, "missing"))
    # The truth comes first: it marks the other files as simulated, and so as safe to replace.
    write_table(Path(prefix + ".truth.tsv"), simulation.truth, "%.10g")
    with atomic_file(Path(prefix + ".bed")) as file:
        file.write(BED_MAGIC)
        for gene, size in enumerate(genome.sizes):
            n_calls = size * genome.n_samples
            missing = rng.choice(n_calls, rng.binomial(n_calls, missing_calls), replace=False)
            file.write(genome.packed(gene, missing))

    names = [f"sim{n + 1:0{len(str(genome.n_samples))}}" for n in range(genome.n_samples)]
    ids = pd.DataFrame({"FID": names, "IID": names})
    sex = 0 if simulation.covariates is None else simulation.covariates["sex"]
    fam = ids.assign(father=0, mother=0, sex=sex, trait=-9)
    for suffix, table in (genome.tables() | {".fam": fam}).items():
        with atomic_file(Path(prefix + suffix)) as file:
            append_table(file, table, "%g", header=False)
    traits = simulation.traits.mask(rng.random(simulation.traits.shape) < missing_cells)
    write_table(Path(prefix + ".pheno.tsv"), pd.concat([ids, traits], axis=1), "%.5g")
    if simulation.covariates is not None:
        write_table(Path(prefix + ".covar.tsv"), pd.concat([ids, simulation.covariates], axis=1))
