"""Project the covariates out of genotypes and traits."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Floats, blocks
from gwas_brrr.cohort.covariates import independent_columns

Array = TypeVar("Array", bound=NDArray[Any])


class CovariateSpace:
    """The span of the intercept and covariates, which leaves ``dof`` residual dimensions."""

    def __init__(self, covariates: Floats) -> None:
        design = covariates[:, independent_columns(covariates)]
        design = (design - design.mean(axis=0)) / design.std(axis=0)
        self._span(np.column_stack([np.ones(len(design)), design]))

    @classmethod
    def spanned_by(cls, columns: Floats) -> "CovariateSpace":
        """Build the span of these independent columns, adding no intercept."""
        space = object.__new__(cls)
        space._span(columns)
        return space

    @property
    def reflection(self) -> tuple[Floats, Floats]:
        """The matrices M and S for which ``reduce`` gives x[:, size:] - x M S'."""
        return self._mirror, self._shift

    @property
    def sample_dofs(self) -> Floats:
        """Each sample's share of ``dof``, which is 1 less its leverage."""
        return np.asarray(np.maximum(1 - np.einsum("ic,ic->i", self.basis, self.basis), 0))

    def _span(self, design: Floats) -> None:
        self.basis: Floats = np.linalg.qr(design)[0]
        self.size = self.basis.shape[1]
        self.dof = len(design) - self.size
        # A block reflection that swaps the span with the first axes, and moves the others least.
        left, cosines, right = np.linalg.svd(self.basis[: self.size])
        self._mirror = self.basis.copy()
        self._mirror[: self.size] += left @ right
        self._shift = (self.basis[self.size :] @ right.T / (1 + cosines)) @ right

    def residuals(self, columns: Floats) -> Floats:
        """Return the least-squares residuals of ``columns``, (N, m)."""
        return columns - self.basis @ (self.basis.T @ columns)

    def remove(self, columns: Floats) -> None:
        """Replace ``columns``, (N, m), by their residuals, in place."""
        effects = self.basis.T @ columns
        for rows in blocks(*columns.shape):
            columns[rows] -= self.basis[rows] @ effects

    def reduce(self, rows: Array) -> Array:
        """Map (m, N) to (m, dof) coordinates that have the residuals' cross-products.

        Each coordinate stays close to one sample's residual. Unlike residuals, the coordinates are
        uncorrelated and have equal variances, so they can be permuted.
        """
        mirror, shift = self._mirror.astype(rows.dtype), self._shift.astype(rows.dtype)
        reduced: Array = (rows @ mirror) @ shift.T
        np.subtract(rows[:, self.size :], reduced, out=reduced)
        return reduced

    def expand(self, rows: Array) -> Array:
        """Invert ``reduce``: map (m, dof) coordinates to (m, N) residuals."""
        mirror, shift = self._mirror.astype(rows.dtype), self._shift.astype(rows.dtype)
        residuals: Array = -(rows @ shift) @ mirror.T
        residuals[:, self.size :] += rows
        return residuals
