"""Predict a sample's errors in some traits from its errors in the traits that it has."""

from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats, Ints


class FurtherErrors(NamedTuple):
    """Errors that only some samples have, as of missing calls. They change no prediction."""

    variances: Floats  # (samples, K)
    covariance: Floats  # (K, K): their sum over the samples, which tells how they correlate

    def through(self, rows: Ints, weights: Floats) -> Floats:
        """Return these samples' variances of the traits' sums with ``weights``, (K, K)."""
        apart = self.covariance.diagonal() @ weights**2
        together = np.sum(weights * (self.covariance @ weights), axis=0)
        return np.asarray(self.variances[rows] @ weights**2 * together / np.maximum(apart, 1e-300))


def given_the_others(
    errors: Floats, covariance: Floats, further: FurtherErrors | None = None
) -> tuple[Floats, Floats]:
    """Return each cell's conditional mean and variance, given the row's other known ``errors``.

    A known cell is left out of its own prediction. NaN marks the unknown ones.
    """
    deviations = np.sqrt(covariance.diagonal())
    units = np.where(deviations > 0, deviations, np.inf)  # A constant trait says nothing.
    correlation = covariance / np.outer(units, units)
    np.fill_diagonal(correlation, 1)
    precision, is_known = np.linalg.inv(correlation), ~np.isnan(errors)
    means, variances = np.zeros(errors.shape), np.ones(errors.shape)
    added = np.zeros(errors.shape)
    patterns = np.unique(np.packbits(is_known, axis=1), axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(patterns, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(patterns[order])) + 1):
        known, unknown = np.flatnonzero(is_known[rows[0]]), np.flatnonzero(~is_known[rows[0]])
        slopes, left, own = _regression(correlation, precision, known, unknown)
        given = errors[np.ix_(rows, known)] / units[known]
        means[np.ix_(rows, unknown)], variances[np.ix_(rows, unknown)] = given @ slopes, left
        means[np.ix_(rows, known)] = given @ (np.eye(len(known)) - own / own.diagonal())
        variances[np.ix_(rows, known)] = 1 / own.diagonal()
        if further and further.variances[rows].any():
            weights = np.eye(len(units))  # of the traits' errors, in what is left of each
            weights[np.ix_(known, unknown)] = -slopes
            weights[np.ix_(known, known)] = own / own.diagonal()
            added[rows] = further.through(rows, weights / units[:, None] * deviations)
    return means * deviations, variances * deviations**2 + added


def _regression(
    correlation: Floats, precision: Floats, known: Ints, unknown: Ints
) -> tuple[Floats, Floats, Floats]:
    """Return the unknown traits' slopes and variances, and the known traits' own precision.

    Whichever set is the smaller is inverted.
    """
    if len(known) <= len(unknown):
        own, between = np.linalg.inv(correlation[known][:, known]), correlation[known][:, unknown]
        slopes = own @ between
        return slopes, 1 - np.sum(between * slopes, axis=0), np.asarray(own, dtype=np.float64)
    left, between = np.linalg.inv(precision[unknown][:, unknown]), precision[known][:, unknown]
    slopes = -between @ left
    return (
        slopes,
        np.asarray(left.diagonal(), dtype=np.float64),
        precision[known][:, known] + slopes @ between.T,
    )
