"""Power at genome-wide significance, for simulated effects on real LD and trait correlations.

python -m tests.experiments.power_table GENOTYPE_PREFIX CORRELATION.tsv
"""

import argparse

import numpy as np
import pandas as pd

import gwas_brrr
from gwas_brrr.stats.registry import COMMON_P_VALUES
from tests.support.data import InMemory, nmr_correlation

# Name, factors (0 for one trait alone), causal SNPs, and N x the variance explained in those.
SCENARIOS = (
    ("the leading factor", 1, 8, 50),
    ("the leading factor", 1, 1, 50),
    ("the top 3 factors", 3, 8, 60),
    ("the top 10 factors", 10, 8, 80),
    ("one trait alone", 0, 1, 20),
)
ALPHA, N_SNPS = 2.5e-6, 50
OPTIONS = {"tile_kb": 1, "permutations": 0, "threads": 1, "chains": 1, "iterations": 400}


def draw_gene(rng, genotypes, n_samples):
    """Consecutive common SNPs, in people drawn with replacement from the panel."""
    n_people, n_variants = genotypes.shape
    start = rng.integers(max(n_variants - 2 * N_SNPS, 1))
    rows = np.arange(start, min(start + 2 * N_SNPS, n_variants))
    counts = genotypes.read(rows, rng.integers(n_people, size=n_samples)).T
    frequency = np.nanmean(counts, axis=0) / 2
    return counts[:, np.minimum(frequency, 1 - frequency) >= 0.01][:, :N_SNPS]


def draw_traits(rng, counts, loadings, n_factors, n_causal, strength):
    n_samples, n_traits = len(counts), len(loadings)
    causal = counts[:, rng.choice(counts.shape[1], n_causal, replace=False)]
    causal = np.nan_to_num(causal - np.nanmean(causal, axis=0))
    effects = causal @ rng.standard_normal((n_causal, max(n_factors, 1)))
    effects *= np.sqrt(strength / np.sum(effects**2))
    traits = rng.standard_normal((n_samples, n_traits)) @ loadings
    return traits + effects @ (
        loadings[:n_factors] if n_factors else np.eye(n_traits)[[rng.integers(n_traits)]]
    )


def power_table(prefix, correlation_file, n_samples, n_replicates):
    genotypes, rng = gwas_brrr.read_plink(prefix), np.random.default_rng(1)
    values, vectors = np.linalg.eigh(nmr_correlation(correlation_file))
    loadings = (vectors * np.sqrt(values)).T[::-1]
    rows = []
    for name, n_factors, n_causal, strength in SCENARIOS:
        scans = []
        for _ in range(n_replicates):
            counts = draw_gene(rng, genotypes, n_samples)
            traits = draw_traits(rng, counts, loadings, n_factors, n_causal, strength)
            scans.append(gwas_brrr.scan(InMemory(counts), traits, **OPTIONS))
        power = (pd.concat(scans)[[f"p_{test}" for test in COMMON_P_VALUES]] < ALPHA).mean()
        rows.append((name, n_causal, strength, *power))
    return pd.DataFrame(
        rows, columns=["effect acts through", "causal SNPs", "strength", *COMMON_P_VALUES]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("genotypes")
    parser.add_argument("correlation")
    parser.add_argument("--samples", type=int, default=4702)
    parser.add_argument("--replicates", type=int, default=200)
    print(power_table(*vars(parser.parse_args()).values()).round(3).to_string(index=False))
