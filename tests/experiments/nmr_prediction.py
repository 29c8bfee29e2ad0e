"""Predict simulated metabolites, which have real LD, real correlations and real lipid loci.

python -m tests.experiments.nmr_prediction DATA_FOLDER
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from gwas_brrr import MixtureRegressor, read_plink
from tests.support.data import nmr_correlation

N_LOCI = 25  # with their published effects
N_SMALL = 600  # effects that follow the traits' correlations
SMALL_SHARE = 0.1  # of each trait's variance, for those together
SEGMENT = 60  # SNPs that a simulated person takes from one real person


def simulate(data, n_samples, n_snps, rng):
    """Return mosaics of real genotypes, and 40 traits."""
    loci = pd.read_csv(data / "nmr/effects.tsv", sep="\t")
    names = list(pd.read_csv(data / "nmr/correlation.tsv", sep="\t", index_col=0).columns)
    traits = [name for name in loci if name in names]
    chosen = [names.index(name) for name in traits]
    root = np.linalg.cholesky(nmr_correlation(data / "nmr/correlation.tsv")[np.ix_(chosen, chosen)])
    real = np.asarray(read_plink(data / "human_ld/geno"))
    real = real[:, abs(real.mean(axis=0) - 1) < 0.9][:, -n_snps:]
    starts = range(0, n_snps, SEGMENT)
    x = np.hstack([real[rng.integers(len(real), size=n_samples), i : i + SEGMENT] for i in starts])
    # Each locus explains the variance that it does at its real frequency.
    large = loci[traits].to_numpy() * np.sqrt(2 * loci[["eaf"]] * (1 - loci[["eaf"]])).to_numpy()
    large = large[np.argsort(-np.sum(large**2, axis=1))[:N_LOCI]]
    small = rng.standard_normal((N_SMALL, len(traits))) @ root.T * np.sqrt(SMALL_SHARE / N_SMALL)
    causal = x[:, rng.choice(n_snps, N_LOCI + N_SMALL, replace=False)]
    genetic = (causal - causal.mean(axis=0)) / causal.std(axis=0) @ np.vstack([large, small])
    noise = rng.standard_normal(genetic.shape) @ root.T * np.sqrt(1 - genetic.var(axis=0).mean())
    return x, genetic + noise


def gblup(x, y, new_x):
    """Give each trait the heritability that maximises its likelihood."""
    means = x.mean(axis=0)
    values, vectors = np.linalg.eigh((x - means) @ (x - means).T)
    rotated = vectors.T @ (y - y.mean(axis=0))
    variances = values + np.geomspace(0.1, 1000, 81)[:, None] * values.mean()
    deviances = len(y) * np.log(1 / variances @ rotated**2) + np.log(variances).sum(axis=1)[:, None]
    effects = (x - means).T @ (vectors @ (rotated / variances[deviances.argmin(axis=0)].T))
    return (new_x - means) @ effects + y.mean(axis=0)


def held_out_r2(data, seed, n_samples=6000, n_snps=9000):
    x, y = simulate(data, n_samples + 10_000, n_snps, np.random.default_rng(seed))
    (x, new_x), (y, new_y) = np.split(x, [n_samples]), np.split(y, [n_samples])
    joint = MixtureRegressor(random_state=seed).fit(x, y)
    alone = MixtureRegressor(n_iter=joint.n_iter_, random_state=seed)
    predictions = {
        "mixture": joint.predict(new_x),
        "each trait alone": np.column_stack(
            [new_x @ alone.fit(x, t).coef_ + alone.intercept_ for t in y.T]
        ),
        "GBLUP": gblup(x, y, new_x),
    }
    baseline = np.mean((new_y - y.mean(axis=0)) ** 2, axis=0)
    return {
        name: np.mean(1 - np.mean((new_y - guess) ** 2, axis=0) / baseline)
        for name, guess in predictions.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--replicates", type=int, default=2)
    arguments = parser.parse_args()
    for seed in range(1, arguments.replicates + 1):
        r2 = held_out_r2(arguments.data, seed)
        print(", ".join(f"{name} {value:.4f}" for name, value in r2.items()), flush=True)


if __name__ == "__main__":
    main()
