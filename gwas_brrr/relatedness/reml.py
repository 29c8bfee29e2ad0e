"""Estimate heritabilities by REML, on the eigenvectors of a GRM."""

from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats, blocks
from gwas_brrr.model.compress import decompose_columns

# Stopping short of 1 keeps twins and duplicates, whose eigenvalue is 0, from dividing by zero.
HIGHEST = 0.99
_STEP = 0.005  # of the grid of heritabilities. A judgement: time against precision.
_HIGHEST_SHARED = 4.0  # A judgement: the cap where a shared environment takes it above 1.


def variances(relatedness: Floats, heritabilities: Floats) -> Floats:
    """Return 1 - h + h x eigenvalue for each row and heritability h: (rows, heritabilities)."""
    return 1 + np.outer(relatedness - 1, heritabilities)


class TraitDirections(NamedTuple):
    """The traits as ``rows @ to_traits``: components without genetic or residual covariance.

    One heritability for all traits would leave the more heritable ones inflated.
    """

    rows: Floats  # (m, R), not whitened
    heritabilities: Floats  # (R,)
    to_traits: Floats  # (R, K)
    of_traits: Floats  # (K,): the traits' own heritabilities

    @property
    def common(self) -> float:
        """The heritability at which genotypes are whitened."""
        return float(self.of_traits.mean())


class MixedModel:
    """A linear mixed model on m rotated rows, with GRM eigenvalues ``relatedness`` of mean near 1.

    ``covariates`` is (m, C), and is empty if they were taken out before the rotation. The time
    grows with the number of runs of equal eigenvalues.
    """

    def __init__(self, relatedness: Floats, covariates: Floats) -> None:
        self._relatedness, self._covariates = relatedness, covariates
        self._starts = np.flatnonzero(np.diff(relatedness, prepend=-1))
        self._counts = np.diff(self._starts, append=len(relatedness))

    def directions(self, traits: Floats) -> TraitDirections:
        """Split ``traits``, (m, K), into uncorrelated components. They are overwritten."""
        of_traits = self.heritabilities(traits, HIGHEST)
        common = variances(self._relatedness, of_traits.mean(keepdims=True))
        self.whiten(traits, np.full(len(of_traits), of_traits.mean()))
        spectrum = decompose_columns(traits, len(traits), 1e-10)
        rows, genetic = traits @ spectrum.weights, self._relatedness[:, None] / common
        parts = (rows[part].T @ (rows[part] * genetic[part]) for part in blocks(*rows.shape))
        rotation = np.linalg.eigh(sum(parts, np.zeros((rows.shape[1],) * 2)))[1]
        for part in blocks(*rows.shape):
            rows[part] = rows[part] @ rotation * np.sqrt(common[part])
        to_traits = rotation.T @ (spectrum.basis * np.sqrt(spectrum.eigenvalues)).T
        # A shared home can make relatives more alike than genes could. That is a heritability above
        # 1, which is allowed as far as every variance stays positive.
        highest = HIGHEST / max(1 - self._relatedness.min(), HIGHEST / _HIGHEST_SHARED)
        return TraitDirections(rows, self.heritabilities(rows, highest), to_traits, of_traits)

    def heritabilities(self, columns: Floats, highest: float) -> Floats:
        """Estimate each column's heritability by REML, on a grid up to ``highest``."""
        grid = np.arange(int(highest / _STEP + 1e-6) + 1, dtype=np.float64) * _STEP
        variance = variances(self._relatedness[self._starts], grid)
        squares = [np.einsum("ik,ik->k", run, run) for run in np.split(columns, self._starts[1:])]
        residual, log_determinants = (1 / variance).T @ squares, self._counts @ np.log(variance)
        if self._covariates.size:
            gram, cross = self._normal_equations(columns, grid)
            residual -= np.einsum("hck,hck->hk", cross, np.linalg.solve(gram, cross))
            log_determinants += np.linalg.slogdet(gram)[1]
        dof = len(columns) - self._covariates.shape[1]
        return np.asarray(grid[(dof * np.log(residual) + log_determinants[:, None]).argmin(axis=0)])

    def whiten(self, columns: Floats, heritabilities: Floats) -> None:
        """Turn each column into its whitened residuals, at its own heritability."""
        effects: Floats = np.zeros((self._covariates.shape[1], len(heritabilities)))
        if self._covariates.size:
            distinct, numbers = np.unique(heritabilities, return_inverse=True)
            every = np.linalg.solve(*self._normal_equations(columns, distinct))
            effects = np.asarray(every[numbers, :, np.arange(len(numbers))].T, dtype=float)
        for part in blocks(*columns.shape):
            columns[part] -= self._covariates[part] @ effects
            columns[part] /= np.sqrt(variances(self._relatedness[part], heritabilities))

    def _normal_equations(self, columns: Floats, heritabilities: Floats) -> tuple[Floats, Floats]:
        """Build the GLS normal equations at each heritability: (H, C, C) and (H, C, K)."""
        weights = 1 / variances(self._relatedness[self._starts], heritabilities).T
        runs = (np.split(rows, self._starts[1:]) for rows in (self._covariates, columns))
        products = [(x.T @ x, x.T @ y) for x, y in zip(*runs, strict=True)]
        gram, cross = (np.tensordot(weights, part, 1) for part in zip(*products, strict=True))
        return gram, cross
