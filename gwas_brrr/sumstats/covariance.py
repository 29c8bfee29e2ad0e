"""The covariance of the traits' z-scores at SNPs without an effect.

It is the traits' correlation times the overlap of their samples. Cutting each trait's large
z-scores would bias it toward zero, so whole stretches of the genome are kept or left out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from gwas_brrr.arrays import Bools, Floats, Ints

_LOUD = 1e-6  # A SNP with this p-value, for any one trait or for all, silences its stretch.
_ROUNDS, _MAX_STEPS, _SETTLED = 3, 30, 0.01
_RIDGE, _CAP = 1e-3, 10.0
_BATCH_CELLS = 2**21
_FOLDS = 10
_PIECE = 200  # SNPs
_SPARE = 20  # degrees of freedom, for the heavier tails of an estimate from few SNPs


class NullCovariance(NamedTuple):
    matrix: Floats  # (K, K)
    n_snps: int
    n_independent: float  # what those are worth, given their LD


def null_covariance(z: Floats, is_known: Bools, stretches: Ints) -> NullCovariance:
    """The mean of z z' over the stretches that hold no association, by EM where cells are missing.

    ``z`` and ``is_known`` are (M, K), in the order of the genome, and ``stretches`` numbers each
    SNP's stretch. Weak polygenic effects stay in the result. They add a positive semi-definite
    part, which makes every test conservative. Scaling the result to a correlation would not: it
    would shrink the directions that have no such effects.
    """
    n_traits, strongest = z.shape[1], np.max(z**2, axis=1, initial=0)
    is_loud = strongest > chdtri(1, _LOUD / n_traits)
    matrix, quiet = np.eye(n_traits), _quiet(is_loud, stretches)
    for number in range(_ROUNDS):
        if quiet.sum() <= n_traits:
            return NullCovariance(matrix, int(quiet.sum()), 0.0)
        matrix, filled = _second_moments(z[quiet], is_known[quiet], matrix)
        white = filled @ _whitening(matrix)
        is_loud[quiet] = np.einsum("jk,jk->j", white, white) > chdtri(n_traits, _LOUD)
        if number == _ROUNDS - 1 or not is_loud[quiet].any():
            break
        quiet &= _quiet(is_loud, stretches)
    return NullCovariance(_cross_validated(matrix, filled), len(white), _independent_snps(white))


def _cross_validated(matrix: Floats, z: Floats) -> Floats:
    """The estimate, with each eigenvalue replaced by the variance that other SNPs show along it.

    An estimate's small eigenvalues are too small and its large ones too large, by a share that
    grows with K / M. The rows ``z`` are behind it, and are held out a part of the genome at a time.
    """
    variances, filled_in = np.zeros(len(matrix)), matrix - z.T @ z / len(z)
    for part in np.array_split(z, _FOLDS):
        held_out = part.T @ part / len(z) + filled_in / _FOLDS
        vectors = np.linalg.eigh(matrix - held_out)[1]
        variances += np.einsum("ks,ks->s", vectors, held_out @ vectors)
    vectors = np.linalg.eigh(matrix)[1]
    return np.asarray(vectors * variances @ vectors.T)


def calmer_half(z: Floats, stretches: Ints) -> Bools:
    """The SNPs with the fewest effects around them. Their own z-scores play no part in the choice,
    nor do those of the adjacent stretches, so it biases nothing.
    """
    around = np.array([1, 1, 1, 1, 0, 0, 0, 1, 1, 1, 1])
    sums, counts = (
        np.convolve(np.bincount(stretches, weights), around)[stretches + len(around) // 2]
        for weights in (np.minimum(np.einsum("jk,jk->j", z, z) / z.shape[1], _CAP), None)
    )
    levels = sums / np.maximum(counts, 1)
    return np.asarray(levels <= np.median(levels))


def _quiet(is_loud: Bools, stretches: Ints) -> Bools:
    """Outside the loud stretches; or all but the loud SNPs, if those stretches are most."""
    quiet = ~np.isin(stretches, stretches[is_loud])
    return quiet if quiet.sum() > len(quiet) / 4 else ~is_loud


def _whitening(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors / np.sqrt(np.maximum(values, _RIDGE)))


def _second_moments(z: Floats, is_known: Bools, start: Floats) -> tuple[Floats, Floats]:
    """The estimate, and ``z`` with its missing cells filled. From the identity, EM approaches the
    small eigenvalues from above, so an early stop errs on the safe side.
    """
    matrix, filled, n_traits = start, z.copy(), z.shape[1]
    gaps = list(_by_number_missing(is_known))
    for _ in range(_MAX_STEPS):
        root, spread = _whitening(matrix), np.zeros(n_traits**2)
        precision = root @ root.T
        for rows, missing in gaps:
            cells = missing[:, :, None] * n_traits + missing[:, None, :]
            unknown = np.linalg.inv(precision.ravel()[cells])
            pull = np.take_along_axis(z[rows] @ precision, missing, axis=1)
            filled[rows[:, None], missing] = -np.einsum("jab,jb->ja", unknown, pull)
            spread += np.bincount(cells.ravel(), unknown.ravel(), len(spread))
        earlier, matrix = matrix, (filled.T @ filled + spread.reshape(matrix.shape)) / len(z)
        if not gaps or np.linalg.norm(root.T @ (matrix - earlier) @ root, 2) < _SETTLED:
            break
    return matrix, filled


def _by_number_missing(is_known: Bools) -> Iterator[tuple[Ints, Ints]]:
    """Batches of rows, each with its missing columns."""
    counts = np.count_nonzero(~is_known, axis=1)
    for count in np.unique(counts[counts > 0]).tolist():
        rows = np.flatnonzero(counts == count)
        for batch in np.array_split(rows, 1 + len(rows) * count**2 // _BATCH_CELLS):
            yield batch, np.nonzero(~is_known[batch])[1].reshape(-1, count)


def _independent_snps(white: Floats) -> float:
    """M^2 / sum_jk r_jk^2, over pairs of nearby SNPs. Their whitened z-scores give r_jk.

    With u and v those of two SNPs, (u'v)^2 - sum u_s^2 v_s^2 has the mean K (K - 1) r^2.
    """
    n_snps, n_traits = white.shape
    if n_traits == 1:
        return float(n_snps)
    across = own = 0.0
    for start in range(0, n_snps, _PIECE):
        piece = white[start : start + _PIECE]
        products, squares = piece.T @ piece, piece**2
        across += np.sum(products**2) - np.sum(products.diagonal() ** 2)
        own += np.sum(squares.sum(axis=1) ** 2) - np.sum(squares**2)
    return float(n_snps * min(own / across, 1.0)) if across > 0 and own > 0 else 0.0


def with_margin(estimate: NullCovariance) -> Floats:
    """The estimate, scaled up for its sampling error and to a mean variance of at least 1.

    The error in its directions widens a score's distribution by about K / 2M. At a small p-value,
    up to half of the score lies above its mean.
    """
    n_traits, worth = len(estimate.matrix), estimate.n_independent
    scale = max(1 / estimate.matrix.diagonal().mean(), 1 + (n_traits / 3 + _SPARE) / worth)
    return np.asarray(estimate.matrix * scale)


def reconciled(given: Floats, seen: NullCovariance) -> tuple[Floats, float]:
    """``given``, which is positive definite, and 1; unless the z-scores contradict it.

    Then it is raised to what is seen in every direction where that is more, and comes with the
    largest such ratio. Inflation that the single traits show too is no contradiction.
    """
    root = np.linalg.cholesky(given)
    inverse = np.linalg.inv(root)
    ratios, vectors = np.linalg.eigh(inverse @ seen.matrix @ inverse.T)
    n_traits, inflation = len(given), np.maximum(seen.matrix.diagonal(), 1)
    # By chance the ratios have Marchenko and Pastur's distribution.
    largest = (1 + np.sqrt((n_traits + _SPARE) / seen.n_independent)) ** 2
    mean = 1 + 4 * np.sqrt(2 / n_traits / seen.n_independent)
    if (
        ratios[-1] < 1.2 * largest * inflation.max()
        and ratios.mean() < 1.02 * mean * inflation.mean()
    ):
        return given, 1.0
    directions = root @ vectors
    return given + directions * np.maximum(ratios - 1, 0) @ directions.T, float(ratios[-1])
