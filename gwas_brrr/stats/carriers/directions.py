"""The directions of LD in a gene of thousands of variants in weak LD, as rare ones are."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh
from scipy.linalg.lapack import spstrf

from gwas_brrr.arrays import Floats, column_squares
from gwas_brrr.model.compress import SINGLE_TOLERANCE, decompose
from gwas_brrr.stats.carriers.gram import CarrierGram
from gwas_brrr.stats.region import MAX_EXACT, RegionStatistics

# X'X is decomposed up to this many columns, which takes seconds. Beyond it the cost grows as the
# cube, while the leading directions and the rest come ever closer to the exact p-values.
MAX_DECOMPOSED = 4000
_N_LEADING = 160  # A judgement: time against the error of treating the rest alike.
_N_PROBES = 256  # The rest's standard deviation is then known to about a thousandth.
_FEW_SAMPLES = 0.85  # for each column; with fewer, the smaller eigenproblem repays its factoring
_MOST_MISSED = 0.1  # of a direction's eigenvalue. A judgement: those in the bulk miss a quarter.
_LOWEST = 0.1  # of the mean. A judgement: a smaller node says that the moments disagree.
_NOTHING_LEFT = 1e-5  # of the variance: rounding, in single precision


def gene_statistics(
    gram: CarrierGram, cross: Floats, dof: int, most_decomposed: int
) -> RegionStatistics:
    """Build a mask's statistics from X'X and X'Q, (P, R), by the route that suits its size."""
    if len(gram) > most_decomposed:
        directions = LeadingDirections.of(gram, dof, dof)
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
    """A gene's leading directions V, and what those leave of each column, as in a large region.

    X'Q is split into V V'X'Q and the rest. The two are orthogonal however rough V is, so their
    squares still add up to SKAT's score. Each remainder has the mean eigenvalue of the directions
    that it lies in, and ``null_scales`` stand for the spread around those means. That gives SKAT's
    score its first four cumulants, and the other tests' scores nearly so.
    """

    squares: Floats  # (P,): the diagonal of X'X
    burden_square: float
    eigenvalues: Floats  # (D,): the k of V'X'X V, then one for each column, if any
    dofs: Floats  # (D,)
    null_scales: Floats  # (D,)
    vectors: Floats  # (P, k): V, orthonormal

    @classmethod
    def of(
        cls, gram: CarrierGram, dof: int, spanned: int, n_leading: int = _N_LEADING
    ) -> "LeadingDirections":
        """Find the directions from a random sketch, with X'X as an operator.

        The tests assume that the traits span ``dof`` dimensions; in truth they span ``spanned``.
        """
        rng, squares = np.random.default_rng(0), gram.diagonal
        image = gram.times(rng.standard_normal((len(gram), n_leading)))
        for _ in range(2):
            vectors = image @ decompose(image.T @ image, n_leading, 1e-10).weights
            image = gram.times(vectors)
        ritz = decompose(vectors.T @ image, n_leading, SINGLE_TOLERANCE)
        values, vectors, image = ritz.eigenvalues, vectors @ ritz.basis, image @ ritz.basis
        misses = image - vectors * values
        # One that is still far from an eigenvector is correlated with the rest, and joins it.
        is_found = column_squares(misses) < (_MOST_MISSED * values) ** 2
        highest, values = values[~is_found].max(initial=values[-1]), values[is_found]
        vectors, image, misses = (part[:, is_found] for part in (vectors, image, misses))
        dofs, scales = np.ones(len(values)), np.ones(len(values))

        left = np.maximum(squares - np.einsum("ji,ji->j", vectors, image + misses), 0)
        if left.sum() > _NOTHING_LEFT * squares.sum():
            sums, by_column = _power_sums(gram, vectors, values, misses, left.sum(), rng)
            n_rest, extra = max(spanned - len(values), 1), 1 / dof - 1 / spanned
            mean, crowding = sums[1] / sums[0], min(sums[0] ** 2 / sums[1] / n_rest, 1)
            # The bounds are for columns of which little but rounding is left.
            own = np.maximum(by_column / np.maximum(left, _NOTHING_LEFT * mean), left)
            own = own.clip(_NOTHING_LEFT * mean, 2 * max(highest, mean))
            # Where columns outnumber samples, each lies in every direction, and the tail is true
            # only for like weights. So the eigenvalues are drawn together. With those in the tail
            # brrr's p-values are too small, and with the columns' own about as much too large.
            drawn = mean * (own / mean) ** (1 - crowding)
            in_tail = np.sqrt(own * drawn)
            sums = _in_fewer_dimensions(sums, n_rest, extra * squares.sum() ** 2)
            in_tail *= _null_scales(sums, left, in_tail)
            in_tail *= max(np.sum(left / in_tail) / max(dof - len(values), 1), 1)  # They must fit.
            values, dofs = np.append(values, drawn), np.append(dofs, left / drawn)
            scales = np.append(scales, in_tail / drawn)
        total = float(gram.times(np.ones((len(gram), 1))).sum())
        return cls(squares, total, values, dofs, scales, vectors)

    @cached_property
    def loadings(self) -> Floats:
        return np.asarray(self.vectors * np.sqrt(self.eigenvalues[: self.vectors.shape[1]]))

    def projected(self, cross: NDArray[Any]) -> NDArray[Any]:
        """Convert products with the columns, (..., P, R), to those with the directions."""
        vectors, split = self.vectors.astype(cross.dtype, copy=False), self.vectors.shape[1]
        projected = np.empty((*cross.shape[:-2], len(self.dofs), cross.shape[-1]), cross.dtype)
        leading, rest = projected[..., :split, :], projected[..., split:, :]
        np.matmul(vectors.T, cross, out=leading)
        if rest.size:
            np.subtract(cross, np.matmul(vectors, leading, out=rest), out=rest)
        projected *= (self.eigenvalues[:, None] ** -0.5).astype(cross.dtype)
        return projected

    def statistics(self, cross: Floats, projected: Floats) -> RegionStatistics:
        fields = self.squares, self.eigenvalues, self.dofs, self.loadings, projected
        total, scales = self.burden_square, self.null_scales
        return RegionStatistics(cross, *fields, burden_square=total, null_scales=scales)


def _power_sums(
    gram: CarrierGram,
    vectors: Floats,
    values: Floats,
    misses: Floats,
    trace: float,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Estimate tr (X'X)^k - sum ``values``^k for k from 1 to 4, and each column's part for 2.

    Along V and the rest, X'X is [[diag(values), M'], [M, G]], with M the ``misses``. The traces of
    G's powers come from random probes, as ratios to its known ``trace``. They then err only by the
    spread of its eigenvalues, which is all that moves a score if columns outnumber samples.
    """

    def free(columns: Floats) -> Floats:
        return np.asarray(columns - vectors @ (vectors.T @ columns))

    probes = free(rng.choice([-1.0, 1.0], (len(gram), _N_PROBES)))
    twice = free(gram.times(once := free(gram.times(probes))))
    pairs = (probes, once), (once, once), (once, twice), (twice, twice)
    sums = np.array([np.vdot(*pair) for pair in pairs]) * trace / np.vdot(probes, once)
    moved = free(gram.times(misses))
    mm, mgm = column_squares(misses), np.einsum("ji,ji->i", misses, moved)
    sums[1] += 2 * mm.sum()
    sums[2] += 3 * (values @ mm + mgm.sum())
    sums[3] += 4 * (values**2 @ mm + values @ mgm + np.vdot(moved, moved))
    sums[3] += 2 * np.sum((misses.T @ misses) ** 2)
    return np.asarray(sums), column_squares(once.T) / _N_PROBES + 2 * column_squares(misses.T)


def _in_fewer_dimensions(sums: Floats, dimensions: float, extra: float) -> Floats:
    """Drop dimensions until the eigenvalues' sum of squares has grown by ``extra``.

    Their sum and their deviations from their mean stay, and with those the score's distribution.
    """

    def shifted(powers: list[float], by: float) -> list[float]:
        return [
            sum(math.comb(k, j) * powers[j] * by ** (k - j) for j in range(k + 1))
            for k in range(len(powers))
        ]

    fewer = 1 / (1 / dimensions + extra / sums[0] ** 2)
    deviations = shifted([dimensions, *sums], -sums[0] / dimensions)
    return np.array(shifted([fewer, *deviations[1:]], sums[0] / fewer)[1:])


def _null_scales(sums: Floats, left: Floats, eigenvalues: Floats) -> Floats:
    """Find factors for the columns' eigenvalues, (P,), that give these sums of powers.

    They are the two nodes of a Gauss quadrature, dealt out evenly among like columns.
    """
    mean, second, third = (sums[k] / (left @ eigenvalues**k) for k in (1, 2, 3))
    variance, scales = second - mean**2, np.full(len(left), mean)
    if variance > _NOTHING_LEFT:
        middle = (third - 3 * mean * variance - mean**3) / (2 * variance)
        half = math.sqrt(middle**2 + variance)
        low = max(mean + middle - half, _LOWEST * mean)
        share = (mean - low) ** 2 / ((mean - low) ** 2 + variance)  # of the larger node
        order, weights = np.argsort(eigenvalues, kind="stable"), left * eigenvalues
        is_high = np.diff(np.rint(share * np.arange(len(left) + 1))) > 0
        if (held := weights[order[is_high]].sum()) > 0:
            scales[:] = low
            scales[order[is_high]] += (mean - low) * weights.sum() / held
    return scales
