"""The values that the tests take, from z-scores, their covariance by chance, and rows of LD."""

from dataclasses import dataclass

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, row_squares
from gwas_brrr.stats.region import RegionStatistics, find_directions
from gwas_brrr.stats.traits import TraitSpectrum


@dataclass(frozen=True)
class FlooredSpectrum(TraitSpectrum):
    """Directions below a floor stay, so that lm sees each trait's z-score, but get no prior."""

    @classmethod
    def above(cls, covariance: Floats, floor: float, dof: int) -> "FlooredSpectrum":
        """For z-scores with this covariance, (K, K), whose small eigenvalues cannot be trusted."""
        values = np.linalg.eigvalsh(covariance)
        raised = TraitSpectrum.of(dof * with_floor(covariance, floor), dof)
        rank = min(int(np.count_nonzero(values > floor)), len(raised.to_traits))
        return cls(dof, raised.squares, raised.to_traits, raised.to_directions, rank)

    @property
    def variances(self) -> Floats:
        return np.where(np.arange(len(self.to_traits)) < self.cca_rank, super().variances, 0.0)


def with_floor(covariance: Floats, floor: float) -> Floats:
    """The matrix with its eigenvalues raised to ``floor``."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.maximum(values, floor) @ vectors.T)


def cross_products(z: Floats, squares: Floats, traits: TraitSpectrum) -> Floats:
    """X'Q, (P, R), for SNPs with these z-scores, (P, K), and sums of squares: x'y = z |x|."""
    return np.asarray(z * np.sqrt(squares)[:, None] @ traits.to_directions)


def statistics_with_ld(x: Floats32, cross: Floats, is_exact: bool) -> RegionStatistics:
    """A region's statistics from X'Q and from rows ``x``, (P, m), that have the LD of X.

    ``projected`` leaves out what lies outside the rows' span. Unless ``is_exact``, it is only rough
    in a very large region.
    """
    directions = find_directions(x, is_exact)
    loadings, eigenvalues = directions.loadings, directions.eigenvalues
    projected = loadings.T @ cross / eigenvalues[: directions.n_exact, None]
    if directions.n_exact < len(eigenvalues):
        rest = (cross - loadings @ projected) / np.sqrt(eigenvalues[-1])
        projected = np.vstack([projected, rest])
    return RegionStatistics(
        cross, row_squares(x), eigenvalues, directions.dofs, loadings, projected
    )
