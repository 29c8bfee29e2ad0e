"""A region's genotypes as independent directions among the samples."""

from dataclasses import dataclass

import numpy as np

from gwas_brrr.arrays import Floats, Singles
from gwas_brrr.model.compress import SINGLE_TOLERANCE, decompose

# An eigendecomposition costs the cube of this; beyond it, only the leading directions are found.
MAX_EXACT = 1000
_N_LEADING, _N_PROBES = 160, 48


@dataclass(frozen=True)
class Directions:
    """``vectors @ Y`` has uncorrelated rows under the null, each worth ``dofs`` degrees of freedom.

    The first ``n_exact`` are orthonormal. Any others are the SNPs' remainders, which together stand
    for the many small eigenvalues by one eigenvalue with the same two moments.
    """

    eigenvalues: Floats  # (D,)
    dofs: Floats  # (D,)
    vectors: Singles  # (D, n)
    loadings: Floats  # (P, n_exact): X' times the exact vectors

    @property
    def n_exact(self) -> int:
        return int(self.loadings.shape[1])


def row_squares(rows: Singles) -> Floats:
    """Each row's sum of squares, in double precision."""
    return np.asarray(np.einsum("ij,ij->i", rows, rows, dtype=np.float64))


def find_directions(x: Singles, exact: bool = False) -> Directions:
    """The singular directions of X among the samples, with the eigenvalues of X'X.

    ``x`` is X', (P, n). If both sizes pass ``MAX_EXACT``, only the leading ones are exact.
    """
    if min(x.shape) > MAX_EXACT and not exact:
        return _leading_and_rest(x)
    by_snps = x.shape[0] <= x.shape[1]
    gram = x @ x.T if by_snps else x.T @ x
    spectrum = decompose(gram.astype(np.float64), x.shape[1], SINGLE_TOLERANCE)
    values = spectrum.eigenvalues
    if by_snps:
        vectors = spectrum.weights.T.astype(np.float32) @ x
        loadings = spectrum.basis * np.sqrt(values)
    else:
        vectors = np.ascontiguousarray(spectrum.basis.T, dtype=np.float32)
        loadings = (x @ vectors.T).astype(np.float64)
    return Directions(values, np.ones(len(values)), vectors, loadings)


def _leading_and_rest(x: Singles) -> Directions:
    """The leading directions from a random sketch, then what they leave of each SNP.

    The split depends on the genotypes alone, so the test is valid however rough it is.
    """
    rng = np.random.default_rng(0)
    sketch = rng.standard_normal((_N_LEADING, len(x)), dtype=np.float32) @ x
    basis = _orthonormal(_orthonormal(sketch @ x.T) @ x)
    coordinates = (basis @ x.T).astype(np.float64)
    spectrum = decompose(coordinates @ coordinates.T, len(basis), SINGLE_TOLERANCE)
    n_leading = len(spectrum.eigenvalues)

    vectors = np.empty((n_leading + len(x), x.shape[1]), dtype=np.float32)
    leading, rest = vectors[:n_leading], vectors[n_leading:]
    leading[:] = spectrum.basis.T.astype(np.float32) @ basis
    loadings = coordinates.T @ spectrum.basis
    np.matmul(loadings.astype(np.float32), leading, out=rest)
    np.subtract(x, rest, out=rest)
    total = row_squares(rest).sum()
    if total < 1e-6 * spectrum.eigenvalues.sum():
        return Directions(spectrum.eigenvalues, np.ones(n_leading), leading, loadings)
    # Hutchinson's estimate of the sum of the remaining eigenvalues' squares.
    probes = rng.choice(np.array([-1, 1], dtype=np.float32), (_N_PROBES, len(x)))
    typical = row_squares(probes @ rest @ rest.T).mean() / total
    rest /= np.float32(np.sqrt(typical))
    return Directions(
        np.append(spectrum.eigenvalues, np.full(len(x), typical)),
        np.append(np.ones(n_leading), np.full(len(x), total / typical / len(x))),
        vectors,
        loadings,
    )


def _orthonormal(rows: Singles) -> Singles:
    """Orthonormal rows with the same span, less any that is lost in rounding."""
    double = rows.astype(np.float64)
    spectrum = decompose(double @ double.T, len(rows), 1e-10)
    return np.asarray(spectrum.project(double), dtype=np.float32)
