"""The directions of LD in a rare gene of thousands of variants."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh
from scipy.linalg.lapack import spstrf

from gwas_brrr.arrays import Floats
from gwas_brrr.model.compress import SINGLE_TOLERANCE, decompose
from gwas_brrr.stats.carriers.gram import CarrierGram
from gwas_brrr.stats.region import MAX_EXACT, RegionStatistics

# X'X is decomposed up to this many columns, which takes seconds. Beyond it the cost grows as the
# cube, while the leading directions and the rest come ever closer to the exact p-values.
MAX_DECOMPOSED = 4000
_N_LEADING = 160  # A judgement: time against the error of treating the rest alike.
_N_PROBES = 256  # The rest's standard deviation is then known to about a thousandth.
_FEW_SAMPLES = 0.85  # for each column; with fewer, the smaller eigenproblem repays its factoring
_NOTHING_LEFT = 1e-5  # of the variance: rounding, in single precision


def gene_statistics(
    gram: CarrierGram, cross: Floats, dof: int, most_decomposed: int
) -> RegionStatistics:
    """Build a mask's statistics from X'X and X'Q, (P, R), by the route that suits its size."""
    if len(gram) > most_decomposed:
        directions = LeadingDirections.of(gram)
        return directions.statistics(cross, directions.projected(cross))
    if len(gram) > MAX_EXACT and dof < _FEW_SAMPLES * len(gram):
        return _of_low_rank(gram.matrix(), cross)
    return RegionStatistics.from_products(gram.matrix(), cross)


def _of_low_rank(gram: Floats, cross: Floats) -> RegionStatistics:
    """Factor X'X as F F' by pivoted Cholesky, and decompose the smaller F'F."""
    squares = gram.diagonal().copy()
    least = SINGLE_TOLERANCE * squares.max()
    factor, pivots, rank, _ = spstrf(gram.astype(np.float32).T, least, lower=1, overwrite_a=1)
    factor = np.tril(factor[:, :rank])
    values, vectors = eigh(factor.T @ factor, driver="evd", overwrite_a=True, check_finite=False)
    kept = values > SINGLE_TOLERANCE * values.max()
    loadings, values = np.empty((len(gram), np.count_nonzero(kept))), values[kept].astype(float)
    loadings[pivots - 1] = factor @ vectors[:, kept]
    projected = loadings.T @ cross / values[:, None]
    dofs, total = np.ones(len(values)), float(gram.sum())
    return RegionStatistics(cross, squares, values, dofs, loadings, projected, burden_square=total)


@dataclass(frozen=True)
class LeadingDirections:
    """A gene's leading directions, and what those leave of each column, as in a large region.

    The remainders share one eigenvalue, which gives their sum of squares its true mean and
    variance. The split depends on the genotypes alone, so the tests are valid however rough it is.
    """

    squares: Floats  # (P,): the diagonal of X'X
    burden_square: float
    eigenvalues: Floats  # (D,): the k leading ones, then the shared one for each column, if any
    dofs: Floats  # (D,)
    weights: Floats  # (P, k): X weights is orthonormal
    loadings: Floats  # (P, k): X'X weights

    @classmethod
    def of(
        cls, gram: CarrierGram, n_leading: int = _N_LEADING, extra_square: float = 0.0
    ) -> "LeadingDirections":
        """Find the directions from a random sketch, with X'X as an operator.

        ``extra_square`` is added to the sum of the squares of the eigenvalues' shares.
        """
        rng, squares = np.random.default_rng(0), gram.diagonal
        weights = rng.standard_normal((len(gram), n_leading))
        for _ in range(2):
            image = gram.times(weights)
            weights = image @ decompose(image.T @ image, n_leading, 1e-10).weights
        image = gram.times(weights)
        unit = decompose(weights.T @ image, n_leading, SINGLE_TOLERANCE).weights
        spectrum = decompose(unit.T @ (image.T @ image) @ unit, n_leading, SINGLE_TOLERANCE)
        weights, loadings = (part @ (unit @ spectrum.basis) for part in (weights, image))
        values, dofs = spectrum.eigenvalues, np.ones(len(spectrum.eigenvalues))

        left = np.maximum(squares - np.einsum("ji,ji->j", loadings, loadings), 0)
        if left.sum() > _NOTHING_LEFT * squares.sum():
            # For the rest G, |G z|^2 / z'G z estimates tr G^2 / tr G. As a ratio it errs only by
            # the spread of the eigenvalues, which is all that varies if columns outnumber samples.
            probes = rng.choice([-1.0, 1.0], (len(gram), _N_PROBES))
            rest = gram.times(probes) - loadings @ (loadings.T @ probes)
            typical = np.vdot(rest, rest) / np.vdot(probes, rest)
            typical += extra_square * squares.sum() ** 2 / left.sum()
            values = np.append(values, np.full(len(gram), typical))
            dofs = np.append(dofs, left / typical)
        total = float(gram.times(np.ones((len(gram), 1))).sum())
        return cls(squares, total, values, dofs, weights, loadings)

    def projected(self, cross: NDArray[Any]) -> NDArray[Any]:
        """Convert products with the columns, (..., P, R), to those with the directions."""
        weights, loadings = (one.astype(cross.dtype) for one in (self.weights, self.loadings))
        leading = weights.T @ cross
        if len(self.dofs) == weights.shape[1]:
            return np.asarray(leading)
        projected = np.empty((*cross.shape[:-2], len(self.dofs), cross.shape[-1]), cross.dtype)
        projected[..., : weights.shape[1], :], rest = leading, projected[..., weights.shape[1] :, :]
        np.subtract(cross, np.matmul(loadings, leading, out=rest), out=rest)
        rest *= float(self.eigenvalues[-1] ** -0.5)
        return projected

    def statistics(self, cross: Floats, projected: Floats) -> RegionStatistics:
        fields = self.squares, self.eigenvalues, self.dofs, self.loadings, projected
        return RegionStatistics(cross, *fields, burden_square=self.burden_square)
