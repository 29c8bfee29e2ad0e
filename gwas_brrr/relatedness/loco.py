"""Whiten with one chromosome left out (LOCO), from one decomposition of the whole genome's GRM.

On that matrix's eigenvectors, the covariance without a chromosome is D - c Z Z', where D is
diagonal and Z holds the chromosome's markers. With G = (c / D)^1/2 Z, it is whitened by
(I - G G')^-1/2 D^-1/2, which takes products with Z alone. Heritabilities are the whole genome's.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gwas_brrr.arrays import Floats, Floats32
from gwas_brrr.cohort.adjusted import unit_variance
from gwas_brrr.cohort.projection import CovariateSpace
from gwas_brrr.model.compress import decompose
from gwas_brrr.relatedness.relationship import Relationship
from gwas_brrr.relatedness.reml import HIGHEST, variances
from gwas_brrr.relatedness.whitening import EigenRotation, KinshipSpectrum, Whitened

_MAX_STEPS = 200  # of Lanczos' iteration. A judgement: beyond this it counts as failed.
_TOLERANCE = 1e-4  # A judgement: the relative error to stop at, as products are in float32.
_MIN_EIGENVALUE = 1e-4  # A judgement: a floor for I - G G', against rounding.


@dataclass(frozen=True)
class LocoRotation(EigenRotation):
    """An ``EigenRotation`` followed by (I - G G')^-1/2, which is I + ``factors``' ``factors``."""

    factors: Floats32  # (markers, n)

    def to_samples(self, rows: Floats32) -> Floats32:
        return super().to_samples(self._stretched(rows))

    def _whitened(self, rows: Floats32) -> Floats32:
        return self._stretched(super()._whitened(rows))

    def _stretched(self, rows: Floats32) -> Floats32:
        return rows + (rows @ self.factors.T) @ self.factors


def whiten_loco(markers: Floats32, whole: KinshipSpectrum, space: CovariateSpace) -> Whitened:
    """Whiten under the whole genome's GRM less ``markers``, (m, N), which are standardised."""
    z, directions = space.reduce(markers) @ whole.vectors, whole.directions
    size = whole.size - float(np.einsum("ij,ij->", z, z, dtype=float)) / z.shape[1]
    heritabilities = np.minimum(np.append(directions.heritabilities, directions.common), HIGHEST)
    relatedness = whole.relatedness * (whole.size / size)
    variance = variances(relatedness, heritabilities)
    scales = np.sqrt(heritabilities / size / variance).astype(np.float32)

    def covariance(columns: Floats) -> Floats:
        by_trait = scales[:, :-1]
        return np.asarray(
            columns - by_trait * (z.T @ (z @ (by_trait * columns.astype(np.float32))))
        )

    white = inverse_root_times(covariance, directions.rows / np.sqrt(variance[:, :-1]))
    left_out = z / np.float32(np.sqrt(size))
    z *= scales[:, -1]
    spectrum = decompose((z @ z.T).astype(float), len(z), 1e-6)
    values = np.minimum(spectrum.eigenvalues, 1 - _MIN_EIGENVALUE)
    mixing = spectrum.weights * np.sqrt((1 - values) ** -0.5 - 1)
    common = (variance[:, -1] ** -0.5).astype(np.float32)
    return Whitened(
        LocoRotation(space, whole.vectors, common, mixing.T.astype(np.float32) @ z),
        unit_variance(white @ directions.to_traits, len(white)),
        directions.of_traits,
        whole.n_negative,
        Relationship(whole.vectors, relatedness, directions.of_traits, space, left_out),
    )


def inverse_root_times(times: Callable[[Floats], Floats], columns: Floats) -> Floats:
    """Return A_k^-1/2 b_k for each column b_k, by Lanczos; ``times`` gives each A_k b_k."""
    lengths = np.linalg.norm(columns, axis=0)
    basis, bands = [columns / lengths], np.zeros((len(lengths), _MAX_STEPS + 1, 2))
    for step in range(_MAX_STEPS):
        new = times(basis[-1]) - (bands[:, step, 1] * basis[-2] if step else 0)
        bands[:, step, 0] = np.einsum("ik,ik->k", new, basis[-1])
        new -= bands[:, step, 0] * basis[-1]
        bands[:, step + 1, 1] = norms = np.linalg.norm(new, axis=0)
        tridiagonal, steps = np.zeros((len(lengths), step + 1, step + 1)), np.arange(step + 1)
        tridiagonal[:, steps, steps] = bands[:, : step + 1, 0]
        tridiagonal[:, steps[1:], steps[:-1]] = bands[:, 1 : step + 1, 1]
        values, vectors = np.linalg.eigh(tridiagonal)
        roots = np.maximum(values, _MIN_EIGENVALUE) ** 0.5
        weights = np.einsum("kij,kj->ik", vectors, vectors[:, 0] / roots)
        if (np.abs(weights[-1]) * norms).max() < _TOLERANCE:
            return np.asarray(lengths * sum(w * q for w, q in zip(weights, basis, strict=True)))
        basis.append(new / np.maximum(norms, 1e-30))
    raise FloatingPointError("Whitening without a chromosome did not converge")
