"""Folds whose every adjustment is learnt from their training rows alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from sklearn.model_selection import GroupKFold, KFold

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.errors import InputError
from gwas_brrr.model.compress import Compressed
from gwas_brrr.predict.levels import NewLevels
from gwas_brrr.predict.training import Dataset, Training

Split: TypeAlias = tuple[Ints, Ints]
Splitter: TypeAlias = Callable[[Dataset], list[Split]]

# From here on, one held-out set scores a trait's R2 to about 0.02, which spares four more fits.
LARGE_COHORT = 5000
_FEWEST_HELD_OUT = 1000
_MOST_PARTS = 10  # So at least a tenth is held out.


def random_folds(n_folds: int, seed: int) -> Splitter:
    """Make shuffled folds, which keep the data set's groups together if it has any."""

    def split(dataset: Dataset) -> list[Split]:
        groups, kind = dataset.groups, "sample(s)" if dataset.groups is None else "families"
        if (n_units := _n_units(dataset)) < n_folds:
            raise InputError(
                f"{n_folds} folds cannot be made of {n_units} {kind}. Use fewer folds."
            )
        splitter = KFold if groups is None else GroupKFold
        folds = splitter(n_folds, shuffle=True, random_state=seed % 2**32)
        return list(folds.split(dataset.y, groups=groups))

    return split


def sparing_folds(n_folds: int, seed: int) -> Splitter:
    """Make ``random_folds``; in a large cohort, of one held-out set and with one training set."""

    def split(dataset: Dataset) -> list[Split]:
        n_samples = len(dataset.y)
        n_parts = min(n_samples // _FEWEST_HELD_OUT, _MOST_PARTS)
        if n_samples >= LARGE_COHORT and _n_units(dataset) >= n_parts:
            train, test = random_folds(n_parts, seed)(dataset)[0]
            held_out = dataset.subset(test)
            if _n_units(held_out) >= n_folds:
                return [(train, test[part]) for _, part in random_folds(n_folds, seed)(held_out)]
        return random_folds(n_folds, seed)(dataset)

    return split


def _n_units(dataset: Dataset) -> int:
    return len(dataset.y) if dataset.groups is None else len(np.unique(dataset.groups))


class Rows(NamedTuple):
    train_x: Floats
    train_y: Floats
    test_x: Floats


@dataclass(frozen=True)
class Fold:
    split: Split
    data: Compressed
    scale: Floats  # (K,), by which the traits were divided
    train_y: Floats  # standardised; NaN where missing
    test_directions: Floats  # (held-out samples, r): times a fit, they give predictions
    test_y: Floats  # adjusted and scaled like the training traits; NaN where missing
    rows: Rows | None  # Large, so kept only for methods that cannot use ``data``.
    new_levels: NewLevels

    @classmethod
    def build(cls, dataset: Dataset, split: Split, keep_rows: bool) -> "Fold":
        training = Training(dataset.subset(split[0]))
        test_x, test_y = training.adjust(dataset.subset(split[1]))
        new = NewLevels.of(dataset.covariates[split[0]], dataset.covariates[split[1]])
        test_x, test_y = new.removed(test_x), new.removed_from_traits(test_y)
        rows = Rows(training.x, training.y, test_x) if keep_rows else None
        traits, directions = training.measured_y(), test_x @ training.spectrum.weights
        data = training.compressed()
        return cls(split, data, training.y_scale, traits, directions, test_y, rows, new)

    def part(self, held_out: slice) -> "Fold":
        """Keep some of the held-out samples, to score them apart."""
        split, test_y = (self.split[0], self.split[1][held_out]), self.test_y[held_out]
        directions = self.test_directions[held_out]
        return replace(self, split=split, test_directions=directions, test_y=test_y, rows=None)

    def errors(self, predictions: Floats | float) -> Floats:
        """Return each trait's sum of squared errors. Predicting 0 is predicting the mean."""
        return np.asarray(np.nansum((self.test_y - predictions) ** 2, axis=0))
