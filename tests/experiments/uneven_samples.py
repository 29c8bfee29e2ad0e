"""What it costs not to know which samples a meta-analysis lacks at a SNP, in simulated z-scores.

Half of the traits lose a quarter of their samples at some SNPs. The scan infers that. Its rivals
get z-scores that are whitened for the true overlap of the losses, or as if one cohort were lost.
Run as ``python -m tests.experiments.uneven_samples``.
"""

import logging

import numpy as np
import pandas as pd
from scipy import stats

import gwas_brrr
from tests.support.data import nmr_correlation
from tests.support.paths import SHARED
from tests.support.stand_ins import spaced
from tests.support.summaries import meta_analysis, z_frame

N_SAMPLES, N_SNPS, GENE, N_CAUSAL, LOSS, ALPHA = 40_000, 24_000, 4, 2000, 0.25, 2.5e-6
# The traits, the cohorts that lack a SNP between them, and the share of such SNPs.
DESIGNS = ("NMR", 1, 0.03), ("NMR", 1, 0.3), ("NMR", 2, 0.3), ("at 0.95", 1, 0.3)
TESTS = ["p_omnibus", "p_multi_snp", "p_one_snp", "p_lm", "p_cca"]


def power_of(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def covariance_after(n_cohorts, correlation, lost):
    """The z-scores' covariance when each trait loses this share, from one of the cohorts."""
    cohorts = np.arange(len(lost)) % n_cohorts
    both = np.minimum.outer(lost, lost) * (cohorts[:, None] == cohorts)
    return correlation * (1 - lost[:, None] - lost + both) / np.sqrt(np.outer(1 - lost, 1 - lost))


def compare(correlation, size, n_cohorts, chance):
    """Return each scan's power, and its highest rate of false positives over nominal."""
    rng, n_traits = np.random.default_rng(0), len(correlation)
    people = spaced(rng.binomial(2, rng.uniform(0.05, 0.5, N_SNPS), (300, N_SNPS)), 10_000)
    is_uneven, lost = rng.random(N_SNPS) < chance, LOSS * (np.arange(n_traits) >= n_traits // 2)
    has_snp = np.ones((2, N_SNPS, n_traits), dtype=bool)
    has_snp[1, is_uneven] = lost == 0
    weights = np.array([1 - LOSS, LOSS])
    tables, shares = meta_analysis(rng, people, correlation, weights, has_snp, N_SAMPLES)
    root, inverse = power_of(correlation, 0.5), power_of(correlation, -0.5)
    draws, effects = (rng.standard_normal((n, n_traits)) for n in (N_SNPS, N_CAUSAL))
    z, causal = draws @ root, GENE * np.arange(N_CAUSAL)
    z[is_uneven] = draws[is_uneven] @ power_of(covariance_after(n_cohorts, correlation, lost), 0.5)
    effects *= size / np.linalg.norm(effects, axis=1, keepdims=True)
    z[causal] += effects @ root * np.sqrt(shares[causal])
    for column, table in zip(z.T, tables.values(), strict=True):
        table["Effect"] = column * table["StdErr"]
        table["P-value"] = 2 * stats.norm.sf(np.abs(column))

    def whitened(assumed):
        relative = inverse @ covariance_after(assumed, correlation, lost) @ inverse
        even = z @ inverse @ power_of(relative, -0.5) @ root
        return z_frame(np.where(is_uneven[:, None], even, z), people.variants)

    inputs = {"inferred": tables, "true overlap": whitened(n_cohorts)}
    if n_cohorts > 1:
        inputs["as one cohort"] = whitened(1)
    elif chance > 0.1:
        sizes = zip(tables.items(), N_SAMPLES * shares.T, strict=True)
        inputs["column of N"] = {name: table.assign(N=n) for (name, table), n in sizes}
    starts, ends = people.variants["pos"].to_numpy().reshape(-1, GENE).T[[0, -1]]
    genes = pd.DataFrame({"region": starts, "chrom": 1, "start": starts, "end": ends})
    rows = {}
    for name, files in inputs.items():
        scan = gwas_brrr.scan_summary(files, people, genes, sample_size=N_SAMPLES, threads=1)
        is_causal = scan["start"] < starts[N_CAUSAL]
        levels = {a: (scan.loc[~is_causal, TESTS] < a).mean().max() / a for a in (0.01, 1e-3)}
        rows[name] = {"power": 100 * (scan.loc[is_causal, "p_omnibus"] < ALPHA).mean()} | levels
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # With so many effects, each scan looks inflated.
    nmr = nmr_correlation(SHARED / "data/nmr/correlation.tsv")
    chosen = np.random.default_rng(1).choice(len(nmr), 30, replace=False)
    # Each with the length of an effect, in standard deviations of the whitened z-scores.
    panels = {"NMR": (nmr[np.ix_(chosen, chosen)], 7.5), "at 0.95": (0.95 + 0.05 * np.eye(12), 6.5)}
    for traits, *design in DESIGNS:
        print(traits, *design, sep="; ")
        print(compare(*panels[traits], *design).round(2).to_string(), flush=True)
