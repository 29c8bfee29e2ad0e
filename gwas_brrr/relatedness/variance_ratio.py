"""Estimate and correct the inflation of scores by a shared environment.

Whitening assumes that relatives resemble each other as their genes do. A shared home makes them
more alike than that, and a few percent of extra variance is enough to inflate a test of many
traits. Given the traits, the covariance of a null SNP's scores is U'GU, where U is the traits'
directions at the samples and G is the samples' relationship. Close relatives or a pedigree tell G,
as the rest of a matrix from markers is mostly those markers' own noise.
"""

import math
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, Sparse, column_blocks, row_squares
from gwas_brrr.relatedness.pedigree import Pedigree
from gwas_brrr.relatedness.whitening import Rotation

_PROBE_CELLS = 600_000  # Random probes x rows. A judgement, as are the bounds: time against noise.
_MIN_PROBES = 32
_MAX_PROBES = 1024
_BEYOND_CHANCE = 3.5  # standard errors. A judgement: needless corrections against missed ones.
_NEGLIGIBLE = 1e-3  # A judgement: an excess variance too small to matter.


class VarianceRatio(NamedTuple):
    """The ratio of the scores' actual to nominal variance, along D orthonormal directions."""

    ratios: Floats  # (D,)
    directions: Floats  # (R, D), in columns
    is_beyond_chance: bool

    def mean(self, as_corrected: bool) -> float:
        """Average the ratios; with ``as_corrected``, those under 1 count as 1."""
        return float(np.maximum(self.ratios, 1 if as_corrected else 0).mean())

    def power(self, exponent: float) -> Floats32:
        """Return a power of the ratio, (R, R). Power -1/2 shrinks inflated scores to nominal."""
        changes = self.directions * (np.maximum(self.ratios, 1) ** exponent - 1)
        return (np.eye(len(changes)) + changes @ self.directions.T).astype(np.float32)

    def at_least(self, covariance: Floats) -> "VarianceRatio":
        """Raise the ratio until it also covers scores with this covariance, (R, R)."""
        shrinkage = self.power(-0.5).astype(float)
        return self.times(VarianceRatio(*np.linalg.eigh(shrinkage @ covariance @ shrinkage), True))

    def times(self, other: "VarianceRatio") -> "VarianceRatio":
        """Join this ratio with one that holds after its correction."""
        root = self.power(0.5).astype(float)
        return VarianceRatio(*np.linalg.eigh(root @ other.power(1) @ root), True)


def variance_ratio(
    traits: Floats32, rotation: Rotation, dof: int, relatives: Sparse | Pedigree
) -> VarianceRatio | None:
    """Estimate the ratio for ``traits``, which is U, (N, R), from ``dof`` whitened rows.

    Returns None if ``relatives`` hold no information.
    """
    count = min(max(_PROBE_CELLS // dof, _MIN_PROBES), _MAX_PROBES)
    probes = np.random.default_rng(0).standard_normal((count, dof), np.float32)
    at_samples = rotation.to_samples(probes).T
    by_chance = np.einsum("ib,ib->b", at_samples, relatives @ at_samples, dtype=float)
    by_chance /= row_squares(probes)
    if (nominal := by_chance.mean()) <= 0:
        return None
    parts = [traits.T @ (relatives @ traits[:, part]) for part in column_blocks(traits.shape)]
    actual, error = np.hstack(parts).astype(float) / nominal, by_chance.std() / nominal
    ratios, directions = np.linalg.eigh(actual)
    # Either the first so many directions are high on average, or some one stands out of them all.
    sizes = np.arange(1, len(ratios) + 1)
    leading = np.cumsum(actual.diagonal() - 1) / np.sqrt(sizes * (1 + sizes / count))
    excess = max(leading.max(), ratios[-1] - 1 - error * math.sqrt(2 * len(ratios)))
    return VarianceRatio(ratios, directions, excess > max(_BEYOND_CHANCE * error, _NEGLIGIBLE))
