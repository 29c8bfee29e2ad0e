"""Reduce N samples to at most rank(X) + K rows with the same cross-products."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from gwas_brrr.arrays import Floats

DOUBLE_TOLERANCE = 1e-11  # Eigenvalues below this share of the largest are rounding error.
SINGLE_TOLERANCE = 2e-6  # That share for products in single precision.


@dataclass(frozen=True)
class Spectrum:
    """The eigendecomposition of X'X, without its null space; largest first."""

    eigenvalues: Floats  # (r,)
    basis: Floats  # (P, r)

    @property
    def weights(self) -> Floats:
        """The (P, r) matrix that takes X to its orthonormal directions."""
        return self.basis / np.sqrt(self.eigenvalues)

    def project(self, cross: Floats) -> Floats:
        """Turn X'Y into the coordinates of Y on X's orthonormal directions, (r, K)."""
        return self.weights.T @ cross


def decompose(gram: Floats, max_rank: int, tolerance: float = DOUBLE_TOLERANCE) -> Spectrum:
    """Return a symmetric matrix's positive eigenpairs, each vector's largest entry positive."""
    if not gram.size:
        return Spectrum(np.empty(0), np.empty((0, 0)))
    values, vectors = np.linalg.eigh(gram) if len(gram) < 400 else eigh(gram, driver="evd")
    rank = min(int(np.count_nonzero(values > tolerance * max(values[-1], 0.0))), max_rank)
    vectors = vectors[:, ::-1][:, :rank]
    signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(rank)])
    return Spectrum(values[::-1][:rank].copy(), vectors * signs)


def decompose_columns(x: Floats, max_rank: int, tolerance: float = DOUBLE_TOLERANCE) -> Spectrum:
    """Return the spectrum of X'X, by way of XX' when that is smaller."""
    if x.shape[1] <= x.shape[0]:
        return decompose(np.asarray(x.T @ x, dtype=np.float64), max_rank, tolerance)
    left = decompose(np.asarray(x @ x.T, dtype=np.float64), max_rank, tolerance)
    return Spectrum(left.eigenvalues, x.T @ left.basis / np.sqrt(left.eigenvalues))


@dataclass(frozen=True)
class Compressed:
    """The sufficient statistics of a data set for the sampler."""

    eigenvalues: Floats  # (r,) of X'X, with X scaled so that they sum to ``dof``
    rows: Floats  # (at most r + K, K); row i < r is Y along X's direction i
    dof: int  # samples minus covariates


def compress(eigenvalues: Floats, projected: Floats, trait_gram: Floats, dof: int) -> Compressed:
    """Stack ``projected`` (r, K) on a square root of what it leaves of Y'Y."""
    rest = decompose(trait_gram - projected.T @ projected, dof - len(eigenvalues))
    rows = np.vstack([projected, (rest.basis * np.sqrt(rest.eigenvalues)).T])
    return Compressed(eigenvalues * (dof / (eigenvalues.sum() or 1.0)), rows, dof)
