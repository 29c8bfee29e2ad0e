"""Judge a model by its predictions of held-out samples."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.predict.folds import Fold


@dataclass(frozen=True)
class HeldOut:
    """Standardised traits, less what the covariates predict, beside their predictions."""

    observed: Floats  # (samples, K), NaN where missing
    predicted: Floats
    folds: Ints  # each sample's
    units: Ints  # Samples of one family share a number.

    @classmethod
    def of(
        cls, folds: Sequence[Fold], guesses: Sequence[Floats], groups: Ints | None, scale: Floats
    ) -> Self:
        """Join the folds in units of ``scale``, as each has standardised in its own way."""
        rows = np.concatenate([fold.split[1] for fold in folds])
        numbers = np.repeat(np.arange(len(folds)), [len(fold.test_y) for fold in folds])
        factors = np.array([fold.scale for fold in folds]) / np.where(scale > 0, scale, np.inf)
        return cls(
            np.vstack([fold.test_y for fold in folds]) * factors[numbers],
            np.vstack(guesses) * factors[numbers],
            numbers,
            np.unique(rows if groups is None else groups[rows], return_inverse=True)[1],
        )

    def by_trait(self) -> dict[str, Floats]:
        """Return each trait's ``r2`` and ``r2_se``, and the mean squared errors that give them.

        The standard error is the jackknife's over independent units, which allows for one large
        family, as the delta method does not.
        """
        errors, baseline = self._sums(self.units)
        counts, n_units = np.isfinite(self.observed).sum(axis=0), np.count_nonzero(baseline, axis=0)
        with np.errstate(invalid="ignore", divide="ignore"):
            ratio = errors.sum(axis=0) / baseline.sum(axis=0)
            moves = (errors - ratio * baseline) / (baseline.sum(axis=0) - baseline)
            squares = np.sum(moves**2, axis=0) * (n_units - 1) / n_units
            return {
                "r2": 1 - ratio,
                "mse": errors.sum(axis=0) / counts,
                "mse_mean": baseline.sum(axis=0) / counts,
                "r2_se": np.where(n_units > 1, np.sqrt(squares), np.nan),
            }

    def clear_traits(self) -> Bools:
        """Flag the traits whose R2 is above 0, one-sided at 0.05 with Bonferroni's correction."""
        table = self.by_trait()
        dof = np.count_nonzero(self._sums(self.units)[1], axis=0) - 1
        return np.asarray(table["r2"] > stdtrit(dof, 1 - 0.05 / len(dof)) * table["r2_se"])

    def overall(self) -> tuple[float, float, bool]:
        """Return R2 over all traits, its standard error, and whether it is better than the mean.

        That is a one-sided paired t test over the folds, at 0.05.
        """
        errors, baseline = (sums.sum(axis=1) for sums in self._sums(self.folds))
        gains = (baseline - errors) / (baseline.mean() or 1.0)
        r2, root = float(gains.mean()), np.sqrt(len(gains))
        is_better = r2 > stdtrit(len(gains) - 1, 0.95) * gains.std(ddof=1) / root
        # R2 is a ratio, so a fold whose traits merely vary more adds nothing to its error.
        moves = gains - r2 * baseline / (baseline.mean() or 1.0)
        return r2, float(moves.std(ddof=1) / root), bool(is_better)

    def squared_correlations(self) -> Floats:
        """Return each trait's squared correlation between measured and predicted values."""
        observed, predicted = pd.DataFrame(self.observed), pd.DataFrame(self.predicted)
        with np.errstate(invalid="ignore", divide="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # of too few values, which give NaN
            return np.asarray(observed.corrwith(predicted) ** 2)

    def _sums(self, labels: Ints) -> tuple[Floats, Floats]:
        """Sum the squared errors of the model and of the mean by label, (labels, K) each."""
        sums = np.zeros((2, labels.max() + 1, self.observed.shape[1]))
        for out, misses in zip(sums, (self.observed - self.predicted, self.observed), strict=True):
            np.add.at(out, labels, np.nan_to_num(misses) ** 2)
        return sums[0], sums[1]
