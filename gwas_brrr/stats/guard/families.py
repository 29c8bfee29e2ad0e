"""Rotate close relatives onto their sum, so that the guard sees a family as one outlier.

Siblings share alleles, and often what makes them outliers. A rare allele in all four then looks
like four coincidences, though it is one. A rotation leaves every score as it is.
"""

import numpy as np
from scipy.sparse import csr_array

from gwas_brrr.arrays import Floats, Ints, Sparse

_FIRST_DEGREE = 0.354  # of the diagonal: KING's bound between the first degree and the second
_LARGEST_GROUP = 32  # A judgement: the rotation's cost grows as the square of this.
_SHARES = np.linspace(0, 0.99, 34).tolist()


def family_rotation(relatives: Sparse) -> Sparse:
    """Return a symmetric orthogonal matrix, (N, N), from the close pairs' relationships.

    Within each group it is the reflection that swaps the first member with the group's mean
    direction, so the other rows each stay close to one sample.
    """
    heads, size = _heads(relatives), relatives.shape[0]
    samples, roots = np.arange(size), np.sqrt(np.bincount(heads)[heads])
    mirror = 1 / roots - (heads == samples)  # 0 for a sample that stands alone
    mirror /= np.sqrt(np.where(roots > 1, 1 - 1 / roots, 1))
    mirrors = csr_array((mirror, (samples, heads)), (size, size))
    rotation = csr_array((np.ones(size), (samples, samples))) - mirrors @ mirrors.T
    rotation.eliminate_zeros()
    return csr_array(rotation, dtype=np.float32)


def rotated_variances(relatives: Sparse, rotation: Sparse, leverages: Floats) -> Floats:
    """Fit the mixed model's variance of each rotated row, 1 - h + h x its relatedness, (N,).

    The guard's traits carry the whole inverse covariance, so their ``leverages`` go as its inverse.
    """
    relatedness = np.asarray((rotation @ relatives).multiply(rotation).sum(axis=1)).ravel()
    relatedness = np.maximum(relatedness / relatives.diagonal().mean(), 0)

    def log_likelihood(share: float) -> float:
        variances = 1 - share + share * relatedness
        return float(np.log(variances).mean() - np.log(leverages @ variances))

    share = max(_SHARES, key=log_likelihood)
    return np.asarray(1 - share + share * relatedness)


def _heads(relatives: Sparse) -> Ints:
    """Group each sample that is still free with its free first-degree relatives."""
    close = csr_array(relatives >= _FIRST_DEGREE * relatives.diagonal().mean())
    close.sort_indices()
    heads, counts = np.arange(close.shape[0]), np.diff(close.indptr)
    is_free = np.ones(len(heads), dtype=bool)
    for head in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts > 1)].tolist():
        if is_free[head]:
            is_free[head] = False
            others = close.indices[close.indptr[head] : close.indptr[head + 1]]
            members = others[is_free[others]][: _LARGEST_GROUP - 1]
            heads[members], is_free[members] = head, False
    return heads
