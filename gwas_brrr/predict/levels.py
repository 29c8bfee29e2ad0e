"""Allow for the levels of covariates whose effects some samples cannot tell."""

import logging
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.cohort.covariates import independent_columns
from gwas_brrr.model.compress import decompose_columns
from gwas_brrr.predict.training import Adjustment

log = logging.getLogger(__name__)

_ROUNDING = 1e-8  # of a sum of squares


class NewLevels(NamedTuple):
    """The held-out samples' covariates that their training set lacks, as when sites hold families.

    Such an effect is taken from the other held-out samples. Left in, it would pass for error.
    """

    rows: Ints  # of the held-out samples that have any
    design: Floats  # (rows, m)

    @classmethod
    def of(cls, trained: Floats, held_out: Floats) -> Self:
        lost = np.flatnonzero(~independent_columns(trained))
        if not len(lost):
            return cls(lost, np.empty((0, 0)))
        left = Adjustment.fit(trained[:, lost], trained).remove(held_out[:, lost], held_out)
        sizes = np.ptp(np.vstack([trained[:, lost], held_out[:, lost]]), axis=0)
        left /= np.where(sizes > 0, sizes, np.inf)
        left[left**2 < _ROUNDING] = 0
        rows = np.flatnonzero(left.any(axis=1))
        return cls(rows, left[rows][:, left.any(axis=0)])

    def removed(self, columns: Floats) -> Floats:
        """Remove their effects from genotypes or predictions, in place."""
        if len(self.rows):
            columns[self.rows] = np.nan_to_num(_left_out_residuals(columns[self.rows], self.design))
        return columns

    def removed_from_traits(self, traits: Floats) -> Floats:
        """The same in each trait's measured samples. One that is alone at its level becomes NaN."""
        for trait in traits.T if len(self.rows) else ():
            is_known = ~np.isnan(trait[self.rows])
            rows = self.rows[is_known]
            trait[rows] = _left_out_residuals(trait[rows, None], self.design[is_known])[:, 0]
        return traits


def _left_out_residuals(columns: Floats, design: Floats) -> Floats:
    """Return each row's residual from a fit to the other rows."""
    basis = design @ decompose_columns(design, len(design), _ROUNDING).weights
    spare = 1 - np.sum(basis**2, axis=1)
    residuals = columns - basis @ (basis.T @ columns)
    return residuals / np.where(spare > _ROUNDING, spare, np.nan)[:, None]


def log_new_levels(by_fold: Iterable[NewLevels]) -> None:
    if count := sum(len(one.rows) for one in by_fold):
        log.info(
            "%s held-out sample(s) have a covariate's level that their training set lacks. Its "
            "effect is taken from the others who have it, and one who is alone is not scored.",
            f"{count:,}",
        )


def unmeasured_levels(basis: Floats, missing: Ints) -> Floats:
    """Return the directions of the covariates' ``basis`` that only the ``missing`` samples have."""
    spectrum = decompose_columns(basis[missing], len(missing))
    return np.asarray(basis[missing] @ spectrum.basis[:, spectrum.eigenvalues > 1 - _ROUNDING])
