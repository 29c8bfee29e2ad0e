"""Folds whose every adjustment is learnt from their training rows alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from sklearn.model_selection import GroupKFold, KFold

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.errors import InputError
from gwas_brrr.model.compress import Compressed
from gwas_brrr.predict.training import Dataset, Training

Split: TypeAlias = tuple[Ints, Ints]
Splitter: TypeAlias = Callable[[Dataset], list[Split]]


def random_folds(n_folds: int, seed: int) -> Splitter:
    """Make shuffled folds, which keep the data set's groups together if it has any."""

    def split(dataset: Dataset) -> list[Split]:
        groups, kind = dataset.groups, "sample(s)" if dataset.groups is None else "families"
        n_units = len(dataset.y) if groups is None else len(np.unique(groups))
        if n_units < n_folds:
            raise InputError(
                f"{n_folds} folds cannot be made of {n_units} {kind}. Use fewer folds."
            )
        splitter = KFold if groups is None else GroupKFold
        folds = splitter(n_folds, shuffle=True, random_state=seed % 2**32)
        return list(folds.split(dataset.y, groups=groups))

    return split


class Rows(NamedTuple):
    train_x: Floats
    train_y: Floats
    test_x: Floats


@dataclass(frozen=True)
class Fold:
    data: Compressed
    test_directions: Floats  # (held-out samples, r): times a fit, they give predictions
    test_y: Floats  # adjusted and scaled like the training traits; NaN where missing
    rows: Rows | None  # Large, so kept only for methods that cannot use ``data``.

    @classmethod
    def build(cls, dataset: Dataset, split: Split, keep_rows: bool) -> "Fold":
        training = Training(dataset.subset(split[0]))
        test_x, test_y = training.adjust(dataset.subset(split[1]))
        rows = Rows(training.x, training.y, test_x) if keep_rows else None
        return cls(training.compressed(), test_x @ training.spectrum.weights, test_y, rows)

    def errors(self, predictions: Floats | float) -> Floats:
        """Return each trait's sum of squared errors. Predicting 0 is predicting the mean."""
        return np.asarray(np.nansum((self.test_y - predictions) ** 2, axis=0))
