"""Pairs of cohorts, and discoveries written by hand, for tests of replication."""

import numpy as np
import pandas as pd

import gwas_brrr
from gwas_brrr.api import Findings
from tests.support.data import InMemory
from tests.support.stand_ins import spaced

SCAN = {"permutations": 0, "chains": 1, "iterations": 100, "threads": 1}


def trait_table(genotypes, values, names=None):
    names = names or [f"t{k}" for k in range(values.shape[1])]
    return pd.DataFrame(values, pd.Index(genotypes.samples["iid"], name="IID"), names)


def replicated(genotypes, traits, discovery, **options):
    """Replicate in traits t0, t1, ...; ``traits`` is an array, a table or None."""
    if not isinstance(genotypes, InMemory):
        genotypes = spaced(genotypes, 1000)
    if isinstance(traits, np.ndarray):
        traits = trait_table(genotypes, traits)
    return gwas_brrr.scan_signals(genotypes, traits, replicate=discovery, threads=1, **options)


def claimed(variants, z, error=0.05):
    """A discovery with these leads, whose z-scores for t0, t1, ... are the rows of ``z``."""
    leads = variants.reset_index(drop=True).rename(columns={"id": "snp"})
    leads["signal"] = leads.index + 1
    names = {"snp": "lead_snp", "pos": "lead_pos"}
    loci = leads.assign(start=leads["pos"], end=leads["pos"], lead_region=leads["snp"])
    z = np.array(z, dtype=float)
    effects = leads.loc[leads.index.repeat(z.shape[1])].assign(
        trait=[f"t{k}" for k in range(z.shape[1])] * len(z),
        **dict.fromkeys(("beta", "beta_joint"), error * z.ravel()),
        **dict.fromkeys(("se", "se_joint"), error),
    )
    table = loci.rename(columns={"lead_region": "region"})
    return Findings(table, loci.rename(columns=names), effects)
