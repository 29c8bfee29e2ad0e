"""Tests whose score is a quadratic form in all of a region's statistics."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gwas_brrr.arrays import Bools, Floats
from gwas_brrr.stats.products import weighted_row_squares
from gwas_brrr.stats.tails import ratio_tail


@dataclass(frozen=True)
class QuadraticForm:
    """The score <U, A U>, where U (D, R) is ``projected`` scaled to a variance of 1.

    By chance it is a sum of chi-squares: direction i of the region has the S eigenvalues
    ``weights[i]`` of A, each on ``dofs[i]`` degrees of freedom.
    """

    apply: Callable[[Floats], Floats] | None  # U to A U, (..., D, R); None if that is weights x U
    weights: Floats  # (D, S)
    dofs: Floats  # (D,)
    dof: int  # n
    # The traits' directions all have length 1, and so have the region's. The tail allows for one
    # of the two; the other leaves it conservative by about (its effective number) / n.
    fixes_traits: bool = True
    basis: Floats | None = None  # (R, S). With it, ``apply`` takes and gives U basis, (..., D, S).
    # (D,). Where a direction stands for many unequal ones, the tail takes its weights times these,
    # on fewer degrees of freedom in proportion.
    null_scales: Floats | None = None

    @property
    def null_mean(self) -> float:
        return float(self.dofs @ self.weights.sum(axis=1))

    def score(self, projected: Floats) -> Floats:
        """Score each data set in ``projected``, (..., D, R)."""
        if self.apply is None:
            rows = projected.reshape(*projected.shape[:-2], -1)
            return np.asarray(self.dof * weighted_row_squares(rows, self.weights.ravel()), float)
        u = projected
        if self.basis is not None:
            u = projected.reshape(-1, len(self.basis)) @ self.basis.astype(projected.dtype)
            u = u.reshape(*projected.shape[:-1], -1)
        if u.ndim == 2:
            return np.asarray(self.dof * np.vdot(u, self.apply(u)))
        return np.asarray(self.dof * np.einsum("...is,...is->...", u, self.apply(u)))

    def gradient(self, projected: Floats) -> Floats:
        """Return A U, (..., D, R)."""
        if self.apply is None:
            return self.weights * projected
        if self.basis is None:
            return self.apply(projected)
        return self.apply(projected @ self.basis) @ self.basis.T

    def tail(self, score: float) -> float:
        """Return the score's p-value for normal traits."""
        weights, dofs, ones = self.weights, self.dofs, np.ones(self.weights.shape[1])
        if self.null_scales is not None:
            weights, dofs = weights * self.null_scales[:, None], dofs / self.null_scales
        if self.fixes_traits:
            return ratio_tail(np.ascontiguousarray(weights.T), ones, dofs, self.dof, score)
        return ratio_tail(weights, dofs, ones, self.dof, score)

    def reaches(self, scores: Floats, level: float) -> Bools:
        """Find the scores whose p-value is ``level`` or less."""
        reaches = np.zeros(len(scores), dtype=bool)
        for number in np.argsort(-scores):
            if self.tail(scores[number]) > level:
                break
            reaches[number] = True
        return reaches
