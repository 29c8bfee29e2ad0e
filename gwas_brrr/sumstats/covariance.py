"""Estimate the covariance of the traits' z-scores at SNPs without an effect.

It is the traits' correlation times the overlap of their samples. Cutting each trait's large
z-scores would bias it toward zero, so whole stretches of the genome are kept or left out.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.stats.traits import TraitSpectrum

_ASSOCIATED = 1e-6  # A SNP with this p-value, for one trait or for all, excludes its stretch.
_ROUNDS = 3  # of exclusion; a judgement, as is the limit of EM's steps: time against precision
_MAX_STEPS = 30
_CONVERGED = 0.01  # the relative change of any direction's variance at which EM stops
_RIDGE = 1e-3  # the least eigenvalue in whitening, so that collinear traits can be inverted
_CAP = 10.0  # on a SNP's mean z^2, so that one hit does not rank its neighbourhood
_BATCH_CELLS = 2**21  # 16 MB of doubles
_FOLDS = 10  # the customary number in cross-validation
_LD_WINDOW = 200  # SNPs; a judgement: it must span a block of LD
_SPARE = 20  # degrees of freedom, for the heavier tails of an estimate from few SNPs


class NullCovariance(NamedTuple):
    matrix: Floats  # (K, K)
    n_snps: int
    n_independent: float  # their effective number, given their LD


def null_covariance(z: Floats, is_known: Bools, stretches: Ints) -> NullCovariance:
    """Average z z' over the stretches without an association, by EM where cells are missing.

    ``z`` and ``is_known`` are (M, K), in the order of the genome, and ``stretches`` numbers each
    SNP's stretch. Weak polygenic effects stay in the result. They add a positive semi-definite
    part, which makes every test conservative. Scaling the result to a correlation would not: it
    would shrink the directions that have no such effects.
    """
    n_traits, strongest = z.shape[1], np.max(z**2, axis=1, initial=0)
    is_associated = strongest > chdtri(1, _ASSOCIATED / n_traits)
    matrix, is_null = np.eye(n_traits), _away_from_hits(is_associated, stretches)
    for number in range(_ROUNDS):
        if is_null.sum() <= n_traits:
            return NullCovariance(matrix, int(is_null.sum()), 0.0)
        matrix, filled = _second_moments(z[is_null], is_known[is_null], matrix)
        white = filled @ _whitening(matrix)
        is_associated[is_null] = np.einsum("jk,jk->j", white, white) > chdtri(n_traits, _ASSOCIATED)
        if number == _ROUNDS - 1 or not is_associated[is_null].any():
            break
        is_null &= _away_from_hits(is_associated, stretches)
    return NullCovariance(_cross_validated(matrix, filled), len(white), _independent_snps(white))


def _cross_validated(matrix: Floats, z: Floats) -> Floats:
    """Replace each eigenvalue by the variance that held-out SNPs show along its vector.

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
    """Choose the half of the SNPs with the fewest effects around them.

    Neither their own z-scores nor those of the adjacent stretches count, so it biases nothing.
    """
    around = np.array([1, 1, 1, 1, 0, 0, 0, 1, 1, 1, 1])
    sums, counts = (
        np.convolve(np.bincount(stretches, weights), around)[stretches + len(around) // 2]
        for weights in (np.minimum(np.einsum("jk,jk->j", z, z) / z.shape[1], _CAP), None)
    )
    levels = sums / np.maximum(counts, 1)
    return np.asarray(levels <= np.median(levels))


def _away_from_hits(is_associated: Bools, stretches: Ints) -> Bools:
    """Mark the stretches without a hit or, if those are few, all SNPs but the hits."""
    is_null = ~np.isin(stretches, stretches[is_associated])
    return is_null if is_null.sum() > len(is_null) / 4 else ~is_associated


def _whitening(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors / np.sqrt(np.maximum(values, _RIDGE)))


def _second_moments(z: Floats, is_known: Bools, start: Floats) -> tuple[Floats, Floats]:
    """Estimate the mean of z z' by EM, and fill the missing cells of ``z``.

    From the identity, EM approaches the small eigenvalues from above, so an early stop is safe.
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
        if not gaps or np.linalg.norm(root.T @ (matrix - earlier) @ root, 2) < _CONVERGED:
            break
    return matrix, filled


def _by_number_missing(is_known: Bools) -> Iterator[tuple[Ints, Ints]]:
    """Yield batches of rows, each with its missing columns."""
    counts = np.count_nonzero(~is_known, axis=1)
    for count in np.unique(counts[counts > 0]).tolist():
        rows = np.flatnonzero(counts == count)
        for batch in np.array_split(rows, 1 + len(rows) * count**2 // _BATCH_CELLS):
            yield batch, np.nonzero(~is_known[batch])[1].reshape(-1, count)


def _independent_snps(white: Floats) -> float:
    """Estimate the effective number of SNPs, M^2 / sum_jk r_jk^2, from whitened z-scores.

    With u and v those of two nearby SNPs, (u'v)^2 - sum u_s^2 v_s^2 has the mean K (K - 1) r^2.
    """
    n_snps, n_traits = white.shape
    if n_traits == 1:
        return float(n_snps)
    across = within = 0.0
    for start in range(0, n_snps, _LD_WINDOW):
        piece = white[start : start + _LD_WINDOW]
        products, squares = piece.T @ piece, piece**2
        across += np.sum(products**2) - np.sum(products.diagonal() ** 2)
        within += np.sum(squares.sum(axis=1) ** 2) - np.sum(squares**2)
    return float(n_snps * min(within / across, 1.0)) if across > 0 and within > 0 else 0.0


def with_margin(estimate: NullCovariance) -> Floats:
    """Scale the estimate up for its sampling error and to a mean variance of at least 1.

    The error in its directions widens a score's distribution by about K / 2M. At a small p-value,
    up to half of the score lies above its mean.
    """
    n_traits, worth = len(estimate.matrix), estimate.n_independent
    scale = max(1 / estimate.matrix.diagonal().mean(), 1 + (n_traits / 3 + _SPARE) / worth)
    return np.asarray(estimate.matrix * scale)


def reconciled(given: Floats, seen: NullCovariance) -> tuple[Floats, float]:
    """Return ``given``, which is positive definite, and 1, unless the z-scores contradict it.

    Then it is raised to what is seen in every direction where that is more, and comes with the
    largest such ratio. Inflation that the single traits show too is no contradiction.
    """
    root = np.linalg.cholesky(given)
    inverse = np.linalg.inv(root)
    ratios, vectors = np.linalg.eigh(inverse @ seen.matrix @ inverse.T)
    n_traits, inflation = len(given), np.maximum(seen.matrix.diagonal(), 1)
    # By chance the ratios have Marchenko and Pastur's distribution. The margins are a judgement.
    largest = 1.2 * (1 + np.sqrt((n_traits + _SPARE) / seen.n_independent)) ** 2
    mean = 1.02 * (1 + 4 * np.sqrt(2 / n_traits / seen.n_independent))
    if ratios[-1] < largest * inflation.max() and ratios.mean() < mean * inflation.mean():
        return given, 1.0
    directions = root @ vectors
    return given + directions * np.maximum(ratios - 1, 0) @ directions.T, float(ratios[-1])


def with_floor(covariance: Floats, floor: float) -> Floats:
    """Raise the eigenvalues to at least ``floor``."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.maximum(values, floor) @ vectors.T)


@dataclass(frozen=True)
class FlooredSpectrum(TraitSpectrum):
    """A spectrum whose directions below a floor get no prior; they stay so that lm sees each z."""

    @classmethod
    def above(cls, covariance: Floats, floor: float, dof: int) -> "FlooredSpectrum":
        """Decompose the z-scores' covariance, (K, K), whose small eigenvalues cannot be trusted."""
        values = np.linalg.eigvalsh(covariance)
        raised = TraitSpectrum.of(dof * with_floor(covariance, floor), dof)
        rank = min(int(np.count_nonzero(values > floor)), len(raised.to_traits))
        return cls(dof, raised.squares, raised.to_traits, raised.to_directions, rank)

    @property
    def variances(self) -> Floats:
        return np.where(np.arange(len(self.to_traits)) < self.cca_rank, super().variances, 0.0)
