"""The traits that are hardest on a test's tail: real panels, and simulated ones that are worse."""

import numpy as np
import pandas as pd

SIMULATED = ("sums and ratios", "3 of 20 traits 97% zeros", "one trait 97% zeros")
PANELS = (
    "250 NMR traits in 1,887",
    "63 NMR traits in 120",
    "25 NMR traits in 120",
    "mice",
    "arabidopsis",
    *SIMULATED,
)


def correlated(rng, n_samples, n_traits):
    shared = rng.standard_normal((n_samples, 3)) @ rng.normal(0, 0.6, (3, n_traits))
    return shared + rng.standard_normal((n_samples, n_traits))


def with_sums_and_ratios(normal):
    """Skewed traits, then sums of pairs of them, then one's share of each sum."""
    skewed, count = np.exp(normal / 2), normal.shape[1] * 3 // 5
    sums = skewed[:, :count] + skewed[:, -count:]
    return np.hstack([skewed, sums, skewed[:, :count] / sums])


def mostly_zeros(normal):
    return np.exp(normal) * (normal > np.quantile(normal, 0.97, axis=0))


def panel(name, shared, rng):
    """(samples, traits), raw, with NaN where missing."""
    if name in ("mice", "arabidopsis"):
        table = pd.read_csv(shared / "data" / name / "pheno.tsv", sep="\t").iloc[:, 2:]
        return table.dropna(how="all").to_numpy(float)
    if "NMR" in name:
        table = pd.read_csv(shared / "data/nmr/panel.tsv.gz", sep="\t").iloc[:, 1:].to_numpy(float)
        n_traits, n_samples = int(name.split()[0]), int(name.split()[-1].replace(",", ""))
        return table[np.ix_(*(rng.permutation(n) for n in table.shape))][:n_samples, :n_traits]
    if name == "sums and ratios":
        return with_sums_and_ratios(correlated(rng, 2000, 30))
    normal = correlated(rng, 2000, 20)
    zeros = mostly_zeros(normal[:, :3])
    return zeros[:, :1] if name.startswith("one") else np.hstack([zeros, normal[:, 3:]])
