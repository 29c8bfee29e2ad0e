"""A training set, adjusted and compressed once for every method and grid point."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.cohort.covariates import independent_columns
from gwas_brrr.cohort.imputation import fill_missing
from gwas_brrr.cohort.projection import CovariateSpace
from gwas_brrr.cohort.transforms import QuantileMap
from gwas_brrr.errors import InputError
from gwas_brrr.mixture.store import GenotypeStore
from gwas_brrr.model.compress import Compressed, Spectrum, compress, decompose_columns

_NOTHING_LEFT = 1e-24  # Rounding's share of a column's sum of squares, once covariates are out.


@dataclass(frozen=True)
class Dataset:
    """Raw genotypes, traits and covariates; NaN marks what is missing in ``x`` and ``y``."""

    x: Floats | Floats32  # (N, P); no columns if only the ``store`` has the genotypes
    y: Floats  # (N, K)
    covariates: Floats  # (N, terms)
    groups: Ints | None = None  # Samples that folds keep together.
    transform: str = "none"
    store: GenotypeStore | None = None  # for the mixture
    _rows: Ints | None = None

    @property
    def store_rows(self) -> Ints:
        return np.arange(len(self.y)) if self._rows is None else self._rows

    @classmethod
    def plain(cls, x: Floats, y: Floats) -> "Dataset":
        return cls(x, y, np.empty((len(x), 0)))

    def subset(self, rows: Ints) -> "Dataset":
        groups = None if self.groups is None else self.groups[rows]
        parts = self.x[rows], self.y[rows], self.covariates[rows]
        return Dataset(*parts, groups, self.transform, self.store, self.store_rows[rows])


@dataclass(frozen=True)
class Adjustment:
    """The least-squares fit of some columns on the intercept and the covariates."""

    means: Floats  # (columns,)
    covariate_means: Floats  # (terms,)
    slopes: Floats  # (terms, columns)

    @classmethod
    def fit(cls, columns: Floats, covariates: Floats) -> "Adjustment":
        kept, centres = independent_columns(covariates), covariates.mean(axis=0)
        sizes, means = covariates[:, kept].std(axis=0), columns.mean(axis=0)
        inverse = np.linalg.pinv((covariates - centres)[:, kept] / sizes) / sizes[:, None]
        slopes = np.zeros((len(kept), len(means)))
        slopes[kept] = inverse @ (columns - means)
        return cls(means, centres, slopes)

    def fitted(self, covariates: Floats) -> Floats:
        return self.means + (covariates - self.covariate_means) @ self.slopes

    def remove(self, columns: Floats, covariates: Floats) -> Floats:
        residuals = columns - self.means
        if len(self.slopes):
            residuals -= (covariates - self.covariate_means) @ self.slopes
        return residuals


class Training:
    """A training set, imputed and adjusted for covariates; ``y`` has unit variances."""

    def __init__(self, dataset: Dataset) -> None:
        covariates, space = dataset.covariates, CovariateSpace(dataset.covariates)
        if space.dof < 1:
            raise InputError(
                f"A training set has {len(covariates)} sample(s) for {space.size} covariate "
                "column(s) with the intercept. Add samples, or use fewer covariates or more folds."
            )
        self.dof, self._is_missing = space.dof, np.isnan(dataset.y)
        self.maps = [QuantileMap.fit(y) for y in dataset.y.T] if dataset.transform == "rint" else []
        y = fill_missing(self._transformed(dataset.y), space)
        self.y_adjustment = Adjustment.fit(y, covariates)
        self.y = _without_rounding(self.y_adjustment.remove(y, covariates), y)
        self.y_scale: Floats = np.sqrt(np.sum(self.y**2, axis=0) / self.dof)
        self.y /= np.where(self.y_scale > 0, self.y_scale, 1)

        x = np.array(dataset.x, dtype=np.float64, order="C")
        missing = np.isnan(x)
        x[missing] = 0
        np.copyto(x, x.sum(axis=0) / np.maximum(len(x) - missing.sum(axis=0), 1), where=missing)
        self.x_adjustment = Adjustment.fit(x, covariates)
        self.x = _without_rounding(self.x_adjustment.remove(x, covariates), x)

    @cached_property
    def spectrum(self) -> Spectrum:
        return decompose_columns(self.x, self.dof)

    def compressed(self) -> Compressed:
        projected = self.spectrum.project(self.x.T @ self.y)
        return compress(self.spectrum.eigenvalues, projected, self.y.T @ self.y, self.dof)

    def adjust(self, new: Dataset) -> tuple[Floats, Floats]:
        """Put new samples on the scales of ``x`` and ``y``; their missing traits stay NaN."""
        x = np.where(np.isnan(new.x), self.x_adjustment.means, new.x)
        y = self.y_adjustment.remove(self._transformed(new.y), new.covariates)
        scale = np.where(self.y_scale > 0, self.y_scale, np.nan)
        return self.x_adjustment.remove(x, new.covariates), y / scale

    def measured_y(self) -> Floats:
        """Return ``y`` with NaN for its imputed cells; a constant trait stays 0."""
        return np.where(self._is_missing & (self.y_scale > 0), np.nan, self.y)

    def measured_deviations(self) -> Floats:
        """Return the deviations of ``y`` in its measured cells, as the imputed ones vary less."""
        squares = np.nansum(self.measured_y() ** 2, axis=0)
        return np.asarray(np.sqrt(squares / np.maximum((~self._is_missing).sum(axis=0) - 1, 1)))

    def coefficients(self, fit: Floats) -> Floats:
        """Turn a fit along X's directions (r, K) into effects in the traits' units (P, K)."""
        return self.spectrum.weights @ fit * self.y_scale

    def _transformed(self, y: Floats) -> Floats:
        if not self.maps:
            return y
        return np.column_stack([one.forward(y[:, k]) for k, one in enumerate(self.maps)])


def _without_rounding(residuals: Floats, raw: Floats) -> Floats:
    """Zero the columns of which only rounding error is left, before anything scales them up."""
    left, size = np.einsum("ij,ij->j", residuals, residuals), np.einsum("ij,ij->j", raw, raw)
    residuals[:, left <= _NOTHING_LEFT * size] = 0
    return residuals
