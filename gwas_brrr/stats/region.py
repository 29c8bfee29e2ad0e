"""A region's statistics: the one value that every source makes and every test takes."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from gwas_brrr.arrays import Floats, Floats32, row_squares
from gwas_brrr.model.compress import SINGLE_TOLERANCE, decompose
from gwas_brrr.model.eigen import to_eigenbasis
from gwas_brrr.stats.products import weighted_row_squares

# Single precision cannot resolve what is left of a SNP that covariates explain better than this.
MIN_UNEXPLAINED = 1e-3
_MAX_OWN_SOLVER = 100  # From here on LAPACK is faster.
_MAX_DOUBLE = 200  # Beyond it, single precision halves the time, and suffices for those kept.
# An eigendecomposition costs the cube of this; beyond it, only the leading directions are found.
MAX_EXACT = 1000
_N_LEADING = 160  # A judgement: time against power in large regions.
_N_PROBES = 48  # A judgement: time against the noise of the remaining eigenvalue.


@dataclass(frozen=True)
class RegionStatistics:
    """The products of a region's P SNPs with the traits, by SNP and by direction of LD.

    X (n, P) is the genotypes free of the covariates, with X'X = V diag(eigenvalues) V' over its D
    directions. Q (n, R) is the traits' orthonormal directions. Without an association the entries
    of ``projected`` are uncorrelated, with the variance ``dofs`` / n. For several data sets with
    the same genotypes, ``cross`` and ``projected`` have a further axis in front, and may be in
    single precision.

    A large region has ``loadings`` for its leading directions only. Its last P directions are what
    those leave of each SNP, and share the small eigenvalues.
    """

    cross: Floats  # (P, R): X'Q
    squares: Floats  # (P,): the diagonal of X'X
    eigenvalues: Floats  # (D,)
    dofs: Floats  # (D,): 1 each, but less for what is left of a SNP
    loadings: Floats  # (P, D): V diag(eigenvalues)^1/2
    projected: Floats  # (D, R): diag(eigenvalues)^-1/2 V'X'Q
    best_r2: Floats | None = None  # each data set's, of a SNP with a trait, if that came cheaply
    pairs: Floats | None = None  # (P, K): X'Y, if ``cross`` was whitened SNP by SNP
    burden_square: float = field(default=math.nan, kw_only=True)  # the sum of X'X, in a rare gene
    null_scales: Floats | None = field(default=None, kw_only=True)  # (D,): see ``QuadraticForm``

    @classmethod
    def from_products(cls, gram: Floats, cross: Floats) -> "RegionStatistics":
        """Build the statistics from X'X, (P, P), and X'Q, (P, R)."""
        if len(gram) > _MAX_DOUBLE:
            values, columns = eigh(gram.astype(np.float32), driver="evd", check_finite=False)
            values, vectors = values.astype(float), columns.T.astype(float)
        elif len(gram) > _MAX_OWN_SOLVER:
            values, vectors = map(np.transpose, np.linalg.eigh(gram))
        else:
            vectors = np.eye(len(gram))
            values = to_eigenbasis(np.array(gram, order="C"), vectors)
        if np.isnan(values).any():
            raise FloatingPointError("The eigenvalues did not converge")
        kept = values > SINGLE_TOLERANCE * values.max()
        values, vectors = values[kept], vectors[kept]
        lengths, squares = np.sqrt(values)[:, None], gram.diagonal().copy()
        loadings, projected = (vectors * lengths).T, (vectors / lengths) @ cross
        dofs, total = np.ones(len(values)), float(gram.sum())
        return cls(cross, squares, values, dofs, loadings, projected, burden_square=total)

    @classmethod
    def of_column(cls, square: float, cross: Floats) -> "RegionStatistics":
        """Build the statistics of one column x from x'x and x'Q, (..., 1, R)."""
        squares, length = np.array([square]), math.sqrt(square)
        return cls(cross, squares, squares, np.ones(1), np.array([[length]]), cross / length)

    @property
    def has_all_loadings(self) -> bool:
        return bool(self.loadings.shape[1] == len(self.dofs))

    @property
    def direction_shares(self) -> Floats:
        """Each direction's share d_i of the genotype variance, (D,)."""
        return np.asarray(self.eigenvalues / (self.eigenvalues @ self.dofs))

    @property
    def typical_share(self) -> float:
        """The sum of d_i^2, which is 1 / D for directions of equal variance."""
        return float(self.direction_shares**2 @ self.dofs)

    @cached_property
    def r2(self) -> Floats32:
        """The SNPs' squared correlations, (P, P), as far as ``loadings`` give them."""
        unit = np.divide(self.loadings, np.sqrt(self.squares)[:, None], dtype=np.float32)
        r = unit @ unit.T
        return np.asarray(np.square(r, out=r))

    def to_snps(self, values: Floats) -> Floats:
        """Compute X'v, (..., P, R), for vectors v with the coordinates ``values``, (..., D, R)."""
        split = self.loadings.shape[1]
        products = self.loadings.astype(values.dtype, copy=False) @ values[..., :split, :]
        if not self.has_all_loadings:
            lengths = np.sqrt(self.eigenvalues[split:, None]).astype(values.dtype)
            products += lengths * values[..., split:, :]
        return products

    def burden(self) -> "RegionStatistics":
        """Return the statistics of the sum of the columns."""
        total = np.ones((1, len(self.squares)), self.cross.dtype) @ self.cross
        return self.of_column(self.burden_square, total)

    def unbatched(self, numbers: Iterable[int]) -> Iterator["RegionStatistics"]:
        """Yield these data sets of a batch, each on its own."""
        for number in numbers:
            cross, projected = (one[number].astype(float) for one in (self.cross, self.projected))
            yield replace(self, cross=cross, projected=projected, best_r2=None)

    def weighted_squares(self, weights: Floats) -> Floats:
        """Sum each SNP's squared products with the directions, (..., P), by ``weights``, (R,)."""
        return weighted_row_squares(self.cross, weights)

    def z_scores(self, dof: int) -> Floats:
        """Return the z-scores of the SNPs along the traits' directions, (..., P, R)."""
        return np.asarray(self.cross * np.sqrt(dof / self.squares)[:, None])


@dataclass(frozen=True)
class LdDirections:
    """A region's principal components; a null ``vectors @ Y`` has uncorrelated rows.

    The first ``n_exact`` are orthonormal. Any others are the SNPs' remainders, which together stand
    for the many small eigenvalues by one eigenvalue with the same two moments.
    """

    eigenvalues: Floats  # (D,)
    dofs: Floats  # (D,): each row's degrees of freedom
    vectors: Floats32  # (D, n)
    loadings: Floats  # (P, n_exact): X' times the exact vectors
    null_scales: Floats | None = None  # (D,): see ``QuadraticForm``

    @property
    def n_exact(self) -> int:
        return int(self.loadings.shape[1])


def find_directions(x: Floats32, exact: bool = False) -> LdDirections:
    """Find the principal components of X among the samples, with the eigenvalues of X'X.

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
    return LdDirections(values, np.ones(len(values)), vectors, loadings)


def _leading_and_rest(x: Floats32) -> LdDirections:
    """Find the leading directions from a random sketch, then what they leave of each SNP.

    The split depends on the genotypes alone. The rest has only its mean and its variance right.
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
        return LdDirections(spectrum.eigenvalues, np.ones(n_leading), leading, loadings)
    # Hutchinson's estimate of the sum of the remaining eigenvalues' squares.
    probes = rng.choice(np.array([-1, 1], dtype=np.float32), (_N_PROBES, len(x)))
    typical = row_squares(probes @ rest @ rest.T).mean() / total
    rest /= np.float32(np.sqrt(typical))
    eigenvalues = np.append(spectrum.eigenvalues, np.full(len(x), typical))
    dofs = np.append(np.ones(n_leading), np.full(len(x), total / typical / len(x)))
    return LdDirections(eigenvalues, dofs, vectors, loadings)


def _orthonormal(rows: Floats32) -> Floats32:
    """Return orthonormal rows with the same span, less any that is lost in rounding."""
    double = rows.astype(np.float64)
    spectrum = decompose(double @ double.T, len(rows), 1e-10)
    return np.asarray(spectrum.project(double), dtype=np.float32)
