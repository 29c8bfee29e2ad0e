"""A GRM as an operator on rows of samples, with a quick approximate inverse of its covariance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, Sparse
from gwas_brrr.cohort.projection import CovariateSpace


@dataclass(frozen=True)
class Relationship:
    """G = U (diag(values) - Z'Z) U', with a mean eigenvalue of 1, for rows free of the covariates.

    Z holds any markers that are left out. A trait's covariance is V = h G + (1 - h) I.
    """

    vectors: Floats32 | Sparse  # U, in columns
    values: Floats
    heritabilities: Floats  # (K,): each h, from traits whose missing cells are filled
    space: CovariateSpace | None = None  # if U is in the coordinates that this reduces to
    left_out: Floats32 | None = None  # Z, (markers, n)

    @cached_property
    def diagonal(self) -> Floats32:
        """The diagonal of U'GU, which is all of it unless markers are left out."""
        lost = 0 if self.left_out is None else np.einsum("ji,ji->i", self.left_out, self.left_out)
        return np.maximum(self.values - lost, 0).astype(np.float32)

    def times(self, rows: Floats32) -> Floats32:
        """Multiply (m, N) by G."""
        rotated = self.rotated(rows)
        product = rotated * self.values.astype(np.float32)
        if self.left_out is not None:
            product -= (rotated @ self.left_out.T) @ self.left_out
        return self._at_samples(product)

    def over_variances(self, rows: Floats32, heritabilities: Floats32) -> Floats32:
        """Multiply each row by about the inverse of V, at its own heritability, (m, 1)."""
        rotated = self.rotated(rows)
        rotated /= 1 + heritabilities * (self.diagonal - 1)
        return self._at_samples(rotated)

    def rotated(self, rows: Floats32) -> Floats32:
        return np.asarray((self.space.reduce(rows) if self.space else rows) @ self.vectors)

    def _at_samples(self, rotated: Floats32) -> Floats32:
        rows = np.asarray(rotated @ self.vectors.T)
        return self.space.expand(rows) if self.space else rows
