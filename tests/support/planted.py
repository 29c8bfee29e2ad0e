"""Simulated effects on the LD of a panel."""

import numpy as np

import gwas_brrr
from tests.support import stand_ins

N_WINDOWS, WINDOW = 12, 25  # SNPs
SPACING = 3000  # base pairs
LOADINGS = np.array([0.8, 0.7, 0.7, 0.6, 0.5, -0.4])
SCAN = {
    "tile_kb": WINDOW * SPACING / 1000,
    "permutations": 0,
    "chains": 1,
    "iterations": 100,
    "threads": 1,
}


class Stretches:
    """Stretches of consecutive common SNPs; each person is the mean of two in the panel."""

    def __init__(self, shared):
        counts = np.asarray(stand_ins.people(shared, "eur_chr22"))
        frequency = np.nanmean(counts, axis=0) / 2
        self._counts = np.nan_to_num(counts[:, np.minimum(frequency, 1 - frequency) > 0.05])

    def draw(self, rng, n_samples=2000):
        start = rng.integers(self._counts.shape[1] - N_WINDOWS * WINDOW)
        stretch = self._counts[:, start : start + N_WINDOWS * WINDOW].astype(float)
        return stretch[rng.integers(len(stretch), size=(2, n_samples))].mean(axis=0)


def traits_of(rng, counts, strengths):
    """``strengths`` maps a SNP to its signed N x variance explained, in the traits' one factor."""
    factor = rng.standard_normal(len(counts))
    for snp, strength in strengths.items():
        x = counts[:, snp] - counts[:, snp].mean()
        factor += np.sign(strength) * x * np.sqrt(abs(strength) / (x @ x))
    noise = rng.standard_normal((len(counts), len(LOADINGS))) * np.sqrt(1 - LOADINGS**2)
    return np.exp((np.outer(factor, LOADINGS) + noise) / 2)


def findings(counts, traits, **options):
    return gwas_brrr.scan_signals(stand_ins.spaced(counts, SPACING), traits, **SCAN | options)
