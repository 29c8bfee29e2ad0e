"""How many simulated effects each test finds, when they point as real lipid loci do.

python -m tests.experiments.lipid_effects GENOTYPE_PREFIX CORRELATION.tsv EFFECTS.tsv
"""

import argparse

import numpy as np
import pandas as pd

import gwas_brrr
from gwas_brrr.stats.registry import COMMON_P_VALUES
from tests.experiments.power_table import ALPHA, OPTIONS, draw_gene
from tests.support.data import InMemory, nmr_correlation

N_LOCI = 12
# Causal SNPs, and N x the variance that they explain in the best combination of the traits.
KINDS = ((1, 60), (8, 80))


def lipid_directions(correlation_file, effects_file):
    """The root of the traits' correlations, and the strongest loci's effects of length 1 in it."""
    effects = pd.read_csv(effects_file, sep="\t")
    names = list(pd.read_csv(correlation_file, sep="\t", index_col=0).columns)
    traits = [name for name in effects if name in names]
    chosen = [names.index(name) for name in traits]
    root = np.linalg.cholesky(nmr_correlation(correlation_file)[np.ix_(chosen, chosen)])
    betas = effects[traits].to_numpy()
    strength = np.abs(betas).max(axis=1) * np.sqrt(effects["eaf"] * (1 - effects["eaf"]))
    white = np.linalg.solve(root, betas[np.argsort(-strength.to_numpy())[:N_LOCI]].T).T
    return root, white / np.linalg.norm(white, axis=1, keepdims=True)


def lipid_scans(prefix, correlation_file, effects_file, n_samples, n_replicates):
    """A row of the scan for each effect: ``n_replicates`` of each kind, for each locus."""
    genotypes, rng = gwas_brrr.read_plink(prefix), np.random.default_rng(1)
    root, directions = lipid_directions(correlation_file, effects_file)
    scans = []
    for direction in np.repeat(directions, n_replicates, axis=0):
        for n_causal, strength in KINDS:
            counts = draw_gene(rng, genotypes, n_samples)
            causal = counts[:, rng.choice(counts.shape[1], n_causal, replace=False)]
            load = np.nan_to_num(causal - np.nanmean(causal, axis=0)) @ rng.normal(size=n_causal)
            white = rng.standard_normal((n_samples, len(root)))
            white += np.outer(load * np.sqrt(strength / (load @ load)), direction)
            scan = gwas_brrr.scan(InMemory(counts), white @ root.T, **OPTIONS)
            scans.append(scan.assign(causal=n_causal))
    return pd.concat(scans)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("genotypes", "correlation", "effects"):
        parser.add_argument(name)
    parser.add_argument("--samples", type=int, default=20_000)
    parser.add_argument("--replicates", type=int, default=20)
    table = lipid_scans(*vars(parser.parse_args()).values())
    found = (
        (table[[f"p_{test}" for test in COMMON_P_VALUES]] < ALPHA).groupby(table["causal"]).sum()
    )
    found.loc["all"] = found.sum()
    print(f"Found of {len(table)} effects:\n{found.to_string()}")
