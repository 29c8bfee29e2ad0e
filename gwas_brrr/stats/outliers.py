"""Find the few samples that could sway a comparison of SNPs: outlying ones, and wrong calls."""

import numpy as np
from scipy.special import chdtri

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints

# Outliers must stand out of all but so many samples by this factor. With more of them, as with a
# rare disease, they are the trait's own distribution. Both are judgements.
MAX_OUTLIERS = 10
_STANDS_OUT = 1.5
_BY_CHANCE = 0.1  # normal samples beyond the limit, in a whole study: a judgement
# So many calls of a SNP may be wrong. Judgements: about the error rate of an array in a cross of a
# thousand, and a smaller count in a small panel, where each sample is a recombinant that counts.
_MAX_MISCALLED = 5
_MIN_MISCALLED = 2
_SAMPLES_PER_MISCALL = 40
_TWIN_R2 = 0.8  # A judgement: two rare alleles differ in few samples too, but share none.


def outlying(squares: Floats, dof: int = 1) -> Ints:
    """Find the samples whose squared residuals, each a sum over ``dof`` traits, stand far out."""
    count = min(MAX_OUTLIERS, len(squares) // 20)
    limit, n_rest = chdtri(dof, _BY_CHANCE / len(squares)) / dof, len(squares) - count
    if (largest := squares.max()) < limit * (squares.sum() - count * largest) / n_rest:
        return np.empty(0, np.int64)  # The usual case, which needs no ranks.
    rest = np.partition(squares, n_rest - 1)[:n_rest]
    return np.flatnonzero(squares > max(limit * rest.mean(), _STANDS_OUT**2 * rest[-1]))


def most_miscalled(n_samples: int) -> int:
    return min(max(n_samples // _SAMPLES_PER_MISCALL, _MIN_MISCALLED), _MAX_MISCALLED)


def are_twins(counts: Floats32, other: Floats32) -> Bools:
    """Whether each SNP, (P, N), is ``other`` but for its allele, missing calls and a few errors."""
    calls, theirs = np.rint(counts), np.rint(other)
    differ = [np.count_nonzero(np.abs(calls - one) > 0, axis=1) for one in (theirs, 2 - theirs)]
    is_twin = np.minimum(*differ) <= most_miscalled(len(other))
    for snp in np.flatnonzero(is_twin):
        both = np.vstack([counts[snp], other])
        both = both[:, ~np.isnan(both).any(axis=0)]
        varies = both.size and np.ptp(both, axis=1).all()
        is_twin[snp] = varies and np.corrcoef(both)[0, 1] ** 2 >= _TWIN_R2
    return np.asarray(is_twin)
