"""Smaller z-scores for alleles with few carriers, who can share outlying traits by chance.

This stands in for the guard, which needs individuals. The excess kurtosis of a z-score falls as
1 / copies of the minor allele, so its square is divided by 1 + damping / copies.
"""

import numpy as np
from scipy.special import chdtri, pdtrc

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.stats.traits import TraitSpectrum

_FEW_COPIES, _LEVEL = (25, 50, 100, 200), 1e-3
_DAMPINGS = 2.0 ** np.arange(1, 8)
_MOST_IN_A_STRETCH = 2  # More are the LD of one SNP.
_BY_CHANCE = 1e-3


def damped(z: Floats, copies: Floats, damping: float) -> Floats:
    """``z`` and ``copies`` are (P, K)."""
    return np.asarray(z / np.sqrt(1 + damping / np.maximum(copies, 0.5)))


def needed_damping(z: Floats, copies: Floats, stretches: Ints, traits: TraitSpectrum) -> float:
    """0, unless SNPs with few copies reach p = 0.001 more often than the others do.

    Else twice the damping that ends that excess, as it grows further out in the tail. Stretches in
    which a commoner SNP is significant are left out.
    """
    n_traits, rank = z.shape[1], traits.cca_rank
    whitening = traits.to_directions[:, :rank] * np.sqrt(traits.dof)

    def passes(scores: Floats, level: float) -> Bools:
        jointly = np.sum((scores @ whitening) ** 2, axis=1) > chdtri(rank, level)
        return np.asarray(jointly | (np.max(scores**2, axis=1) > chdtri(1, level / n_traits)))

    def count(rows: Ints, damping: float) -> int:
        hits = stretches[rows][passes(damped(z[rows], copies[rows], damping), _LEVEL / 2)]
        return int(np.minimum(np.unique(hits, return_counts=True)[1], _MOST_IN_A_STRETCH).sum())

    fewest = copies.min(axis=1)
    is_few = fewest < min(_FEW_COPIES[-1], np.median(fewest))
    is_quiet = ~np.isin(stretches, stretches[~is_few][passes(z[~is_few], 1e-6)])
    others, needed = np.flatnonzero(~is_few & is_quiet), 0.0
    rate = max(_LEVEL, count(others, 0.0) / max(len(others), 1))
    for limit in _FEW_COPIES:
        few = np.flatnonzero(is_few & is_quiet & (fewest < limit))
        expected, pairs = rate * len(few), count(few, 0.0) // _MOST_IN_A_STRETCH
        if pairs and pdtrc(pairs - 1, expected / _MOST_IN_A_STRETCH) < _BY_CHANCE:
            enough = (damping for damping in _DAMPINGS if count(few, damping) <= expected)
            needed = max(needed, 2 * float(next(enough, _DAMPINGS[-1])))
    return needed
