"""Find the close relatives and the sibships in a relationship matrix."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.sparse.csgraph import connected_components

from gwas_brrr.arrays import Floats32, Ints, Sparse, blocks

_CLOSE = 0.1  # Just under first cousins' 0.125.
_NOISE_DEVIATIONS = 4  # A judgement: few unrelated pairs lie further out.
_MAD_TO_SD = 1.48  # for a normal distribution
_MOST_RELATIVES = 200  # for the average sample. A judgement: it keeps the matrix sparse.
_SAMPLED_ROWS = 500  # A judgement: enough for the entries' median and spread.
_FIRST_DEGREE = 2**-1.5  # The geometric mean of siblings' 1/2 and half-siblings' 1/4.


class Relatives(NamedTuple):
    matrix: Sparse  # (N, N): the diagonal and the close pairs, on any scale
    is_complete: bool = True  # if not, everyone is related, as in a cross or a herd

    @classmethod
    def of_dense(cls, matrix: Floats32) -> "Relatives":
        """Keep the pairs that stand out of a dense GRM's noise, whatever its scale and offset."""
        sampled = sampled_rows(matrix)
        median = np.median(sampled)
        diagonal = max(matrix.diagonal().mean() - median, 0)
        noise = max(
            _NOISE_DEVIATIONS * _MAD_TO_SD * np.median(np.abs(sampled - median)),
            np.quantile(sampled, max(1 - _MOST_RELATIVES / len(matrix), 0)) - median,
        )
        parts = []
        for rows in blocks(*matrix.shape):
            part = matrix[rows] - median
            is_kept = part >= max(_CLOSE * diagonal, noise)
            np.fill_diagonal(is_kept[:, rows], True)
            parts.append(csr_array(part * is_kept))
        return cls(csr_array(vstack(parts)), bool(noise <= _CLOSE * diagonal))


def sampled_rows(matrix: Floats32) -> Floats32:
    return matrix[:: 1 + len(matrix) // _SAMPLED_ROWS]


def find_sibships(relatives: Sparse) -> Ints:
    """Number each sample's sibship: a cluster of first-degree relatives on average, or itself."""
    # Slow to load, and few scans get here.
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import squareform

    close = relatives / relatives.diagonal().mean()
    _, linked = connected_components(close >= _FIRST_DEGREE, directed=False)
    within = np.zeros(len(linked), dtype=np.int64)
    for number in np.flatnonzero(np.bincount(linked) > 1):
        members = np.flatnonzero(linked == number)
        related = squareform(close[members][:, members].toarray(), checks=False)
        tree = linkage(1 - np.minimum(related, 1), "average")
        within[members] = fcluster(tree, 1 - _FIRST_DEGREE, "distance")
    return np.unique(within * len(linked) + linked, return_inverse=True)[1]


@dataclass(frozen=True)
class Pedigree:
    """A GRM averaged within sibships, so that siblings are exchangeable as in a pedigree.

    Averaging removes most of the markers' noise, and keeps the distant relationships.
    """

    sibships: Ints  # (N,)
    averaging: Sparse  # (F, N)
    between: Floats32  # (F, F): the mean relationship of two sibships' members
    within: float  # the variance of a sibling about the sibship's mean

    @classmethod
    def of(cls, kinship: Floats32, sibships: Ints) -> "Pedigree":
        sizes, samples = np.bincount(sibships), np.arange(len(sibships))
        averaging = csr_array((1 / sizes[sibships], (sibships, samples)), dtype=np.float32)
        between = averaging @ (averaging @ kinship).T
        left = kinship.trace(dtype=float) - sizes @ between.diagonal()
        return cls(sibships, averaging, between, float(left) / (len(samples) - len(sizes)))

    def __matmul__(self, columns: Floats32) -> Floats32:
        means = self.averaging @ columns
        sums = means * np.bincount(self.sibships).astype(np.float32)[:, None]
        shared = self.between @ sums - self.within * means
        return np.asarray(shared[self.sibships] + self.within * columns)
