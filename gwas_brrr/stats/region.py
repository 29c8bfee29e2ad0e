"""A region's statistics: the one value that every source makes and every test takes."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from gwas_brrr.arrays import Floats
from gwas_brrr.model.compress import SINGLE_TOLERANCE
from gwas_brrr.model.eigen import to_eigenbasis

# Single precision cannot resolve what is left of a SNP that covariates explain better than this.
MIN_UNEXPLAINED = 1e-3
_MAX_OWN_SOLVER = 100  # From here on LAPACK is faster.
_MAX_DOUBLE = 200  # Beyond it, single precision halves the time, and suffices for those kept.


@dataclass(frozen=True)
class RegionStatistics:
    """The products of a region's P SNPs with the traits, by SNP and by direction of LD.

    X (n, P) is the genotypes free of the covariates, with X'X = V diag(eigenvalues) V' over its D
    directions. Q (n, R) is the traits' orthonormal directions. Without an association the entries
    of ``projected`` are uncorrelated, with the variance ``dofs`` / n. For several data sets with
    the same genotypes, ``cross`` and ``projected`` have a further axis in front.

    A large region has ``loadings`` for its leading directions only. Its last P directions are what
    those leave of each SNP, and share the small eigenvalues.
    """

    cross: Floats  # (P, R): X'Q
    squares: Floats  # (P,): the diagonal of X'X
    eigenvalues: Floats  # (D,)
    dofs: Floats  # (D,): 1 each, but less for what is left of a SNP
    loadings: Floats  # (P, D): V diag(eigenvalues)^1/2
    projected: Floats  # (D, R): diag(eigenvalues)^-1/2 V'X'Q

    @classmethod
    def from_products(cls, gram: Floats, cross: Floats) -> "RegionStatistics":
        """From X'X, (P, P), and X'Q, (P, R)."""
        if len(gram) > _MAX_DOUBLE:
            values, columns = eigh(gram.astype(np.float32), driver="evd", check_finite=False)
            values, vectors = values.astype(float), columns.T.astype(float)
        elif len(gram) > _MAX_OWN_SOLVER:
            values, columns = np.linalg.eigh(gram)
            vectors = columns.T
        else:
            vectors = np.eye(len(gram))
            values = to_eigenbasis(np.array(gram, order="C"), vectors)
        if np.isnan(values).any():
            raise FloatingPointError("The eigenvalues did not converge")
        kept = values > SINGLE_TOLERANCE * values.max()
        values, vectors = values[kept], vectors[kept]
        lengths, squares = np.sqrt(values)[:, None], gram.diagonal().copy()
        loadings, projected = (vectors * lengths).T, (vectors / lengths) @ cross
        return cls(cross, squares, values, np.ones(len(values)), loadings, projected)

    @property
    def has_all_loadings(self) -> bool:
        return bool(self.loadings.shape[1] == len(self.dofs))

    @property
    def direction_shares(self) -> Floats:
        """d_i, each direction's share of the genotype variance, (D,)."""
        return np.asarray(self.eigenvalues / (self.eigenvalues @ self.dofs))

    @property
    def typical_share(self) -> float:
        """sum d_i^2, which is 1 / D for directions of equal variance."""
        return float(self.direction_shares**2 @ self.dofs)

    def to_snps(self, values: Floats) -> Floats:
        """X'v, (..., P, R), for vectors v with the coordinates ``values``, (..., D, R)."""
        split = self.loadings.shape[1]
        products = self.loadings @ values[..., :split, :]
        if not self.has_all_loadings:
            products += np.sqrt(self.eigenvalues[-1]) * values[..., split:, :]
        return products

    def square_of(self, weights: Floats) -> float:
        """|X weights|^2, for ``weights`` of (P,). Needs all loadings."""
        lost = np.abs(self.squares - np.einsum("ji,ji->j", self.loadings, self.loadings))
        return float(np.sum((weights @ self.loadings) ** 2) + weights**2 @ lost)

    def summed(self, weights: Floats) -> "RegionStatistics":
        """Of the one column X weights."""
        square = np.array([self.square_of(weights)])
        cross, length = weights[None] @ self.cross, np.sqrt(square)[:, None]
        return RegionStatistics(cross, square, square, np.ones(1), length, cross / length)

    def z_scores(self, dof: int) -> Floats:
        """Each SNP against each direction of the traits, (..., P, R); of variance 1 by chance."""
        return np.asarray(self.cross * np.sqrt(dof / self.squares)[:, None])
