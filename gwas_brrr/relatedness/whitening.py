"""Whiten genotypes and traits under a mixed model, so that related samples become exchangeable."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import eigh

from gwas_brrr.arrays import Floats, Floats32, Sparse, blocks
from gwas_brrr.cohort.adjusted import AdjustedCohort, unit_variance
from gwas_brrr.cohort.projection import CovariateSpace
from gwas_brrr.errors import InputError
from gwas_brrr.relatedness.relationship import Relationship
from gwas_brrr.relatedness.reml import MixedModel, TraitDirections, variances
from gwas_brrr.stats.carriers.gram import CarrierGram

_MAX_NEGATIVE = 0.05  # A judgement: a GRM's negative eigenvalues sum to less of its trace.


class Rotation(ABC):
    """A linear map from the N samples to n rows that are uncorrelated and free of covariates."""

    space: CovariateSpace  # what the rows are free of
    mixes_samples: ClassVar[bool] = False  # whether each row blends all samples

    @abstractmethod
    def rows(self, x: Floats32) -> Floats32:
        """Whiten ``x``, from (m, N) to (m, n)."""

    @abstractmethod
    def to_samples(self, rows: Floats32) -> Floats32:
        """Apply the transpose of the map, from (m, n) to (m, N)."""

    @abstractmethod
    def gram(self, x: Sparse) -> CarrierGram:
        """Return X'X after whitening, for sparse genotypes, (P, N)."""

    def unmixed(self, rows: Floats32) -> Floats32:
        """Rotate whitened rows so that each is close to one sample."""
        return rows

    def residuals(self, columns: Floats) -> Floats:
        """Rotate whitened columns, (n, K), onto the samples, (N, K). They stay white."""
        return np.ascontiguousarray(self.space.expand(columns.T).T)

    def from_residuals(self, columns: Floats) -> Floats:
        """Invert ``residuals``."""
        return np.ascontiguousarray(self.space.reduce(columns.T).T)


@dataclass(frozen=True)
class Whitened:
    rotation: Rotation  # makes genotypes match ``traits``
    traits: Floats  # (n, K), of unit variance
    heritabilities: Floats  # (K,)
    n_negative: int  # eigenvalues of the matrix that were raised to zero
    relationship: Relationship  # for each trait's own model


@dataclass(frozen=True)
class EigenRotation(Rotation):
    """Whitening on a dense GRM's eigenvectors, after removing the covariates."""

    space: CovariateSpace
    vectors: Floats32  # (n, n)
    scales: Floats32  # (n,)
    mixes_samples: ClassVar[bool] = True

    def rows(self, x: Floats32) -> Floats32:
        return self._whitened(self.space.reduce(x) @ self.vectors)

    def to_samples(self, rows: Floats32) -> Floats32:
        return self.space.expand(rows * self.scales @ self.vectors.T)

    def gram(self, x: Sparse) -> CarrierGram:
        size, (mirror, shifted) = self.space.size, self._reflection
        rows = self._whitened(x[:, size:] @ self.vectors - (x @ mirror) @ shifted)
        return CarrierGram(rows, np.empty((len(rows), 0)))

    def unmixed(self, rows: Floats32) -> Floats32:
        """Rotate back from the eigenvectors, each of which blends all samples."""
        return rows @ self.vectors.T

    def residuals(self, columns: Floats) -> Floats:
        return super().residuals(_times(self.vectors, columns))

    def from_residuals(self, columns: Floats) -> Floats:
        return _times(self.vectors.T, super().from_residuals(columns))

    def _whitened(self, rows: Floats32) -> Floats32:
        rows *= self.scales
        return rows

    @cached_property
    def _reflection(self) -> tuple[Floats32, Floats32]:
        mirror, shift = (part.astype(np.float32) for part in self.space.reflection)
        return mirror, shift.T @ self.vectors


def _times(matrix: Floats32, columns: Floats) -> Floats:
    """Multiply in double precision, so that a trait which is a sum of others stays one."""
    return np.vstack([matrix[rows] @ columns for rows in blocks(*matrix.shape)])


class KinshipSpectrum(NamedTuple):
    """A GRM's eigendecomposition after removing the covariates, and the traits in that basis."""

    vectors: Floats32  # (n, n)
    size: float  # the mean eigenvalue
    relatedness: Floats  # (n,): the eigenvalues over that
    n_negative: int
    directions: TraitDirections

    @classmethod
    def of(cls, cohort: AdjustedCohort, relationship: Floats32, source: str) -> "KinshipSpectrum":
        reduced = cohort.space.reduce(cohort.space.reduce(relationship).T)
        values, vectors = eigh(reduced.T, driver="evd", overwrite_a=True, check_finite=False)
        size = float(values.mean())
        if not size > 1e-6 * np.abs(np.diag(relationship)).mean() or values[0] < -0.5 * size:
            raise not_a_kinship(source)
        relatedness, n_negative = scaled_eigenvalues(values.astype(float), size, source)
        traits = cohort.space.reduce(cohort.traits.T).astype(np.float32) @ vectors
        model = MixedModel(relatedness, np.empty((len(values), 0)))
        directions = model.directions(np.ascontiguousarray(traits.T, dtype=float))
        return cls(np.ascontiguousarray(vectors), size, relatedness, n_negative, directions)

    @property
    def log_likelihood(self) -> float:
        """The REML log likelihood, up to a constant, at each component's own heritability."""
        rows, heritabilities, to_traits, _ = self.directions
        variance = variances(self.relatedness, heritabilities)
        white = rows / np.sqrt(variance)
        volume = sum(np.linalg.slogdet(part.T @ part)[1] for part in (white, to_traits.T))
        return -float(np.log(variance).sum() + len(rows) * volume) / 2


def whiten(cohort: AdjustedCohort, relationship: Floats32, source: str) -> Whitened:
    """Whiten under a dense GRM, each component of the traits at its own heritability."""
    spectrum = KinshipSpectrum.of(cohort, relationship, source)
    vectors, _, relatedness, n_negative, directions = spectrum
    white = directions.rows / np.sqrt(variances(relatedness, directions.heritabilities))
    scales = variances(relatedness, np.array([directions.common]))[:, 0] ** -0.5
    return Whitened(
        EigenRotation(cohort.space, vectors, scales.astype(np.float32)),
        unit_variance(white @ directions.to_traits, len(white)),
        directions.of_traits,
        n_negative,
        Relationship(vectors, relatedness, directions.of_traits, cohort.space),
    )


def scaled_eigenvalues(values: Floats, size: float, source: str) -> tuple[Floats, int]:
    """Divide by ``size`` and clip at 0; also count those negative by more than rounding."""
    if not size > 0 or -values[values < 0].sum() > _MAX_NEGATIVE * size * len(values):
        raise not_a_kinship(source)
    return np.maximum(values / size, 0), int(np.count_nonzero(values < -1e-3 * size))


def not_a_kinship(source: str) -> InputError:
    return InputError(
        f"{source} is far from positive semi-definite, or says nothing beyond the covariates, so "
        "it cannot be a relationship matrix. Give a GRM, not distances or a matrix of KING "
        "coefficients, or use --kinship auto."
    )
