"""The estimator that chooses its SNR and rank by cross-validation."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.model_selection import check_cv
from sklearn.utils import check_consistent_length

from gwas_brrr import defaults
from gwas_brrr.errors import InputError
from gwas_brrr.parallel import single_threaded_blas
from gwas_brrr.predict.estimator import PosteriorRegressor
from gwas_brrr.predict.folds import Split, random_folds
from gwas_brrr.predict.methods import ReducedRank
from gwas_brrr.predict.training import Dataset
from gwas_brrr.predict.tuning import Tuner


class BRRRCV(PosteriorRegressor):
    """``BRRR`` at the SNR and rank with the least held-out error, refitted on all samples.

    Args:
        snrs: the SNRs to try. A warning says when the best is at the edge.
        ranks: the ranks to try, capped by the number of traits.
        cv: a number of shuffled folds, or a scikit-learn splitter or list of splits.
        **others: as for ``BRRR``. The grid is searched with one chain of half the length.

    Attributes:
        snr_: the chosen SNR.
        rank_: the chosen rank.
        cv_results_: a DataFrame of ``rank``, ``snr`` and ``mse``, the held-out error of the
            standardised traits relative to predicting their means.
        **others: as for ``BRRR``.
    """

    def __init__(
        self,
        *,
        noise: str = "latent",
        snrs: Sequence[float] = defaults.SNR_GRID,
        ranks: Sequence[int | str] = defaults.RANK_GRID,
        cv: Any = defaults.FOLDS,
        n_chains: int = defaults.CHAINS,
        n_iter: int = defaults.ITERATIONS,
        burn_in: int | None = None,
        thin: int = defaults.THIN,
        random_state: Any = None,
        hidden_rank: int | str = "sample",
        hidden_variance: float = defaults.HIDDEN_VARIANCE,
        shrinkage: Sequence[float] = defaults.SHRINKAGE,
        hidden_shrinkage: Sequence[float] = defaults.SHRINKAGE,
        n_jobs: int | None = -1,
    ) -> None:
        self._store(locals())

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Tune and fit. Samples with the same label in ``groups``, as a family, share a fold."""
        if not len(self.snrs) or not len(self.ranks):
            raise InputError("snrs and ranks each need at least one value.")
        settings = self._settings(rank=self.ranks[0], snr=self.snrs[0])
        method, dataset = ReducedRank(settings, self.snrs, self.ranks), self._dataset(X, y)
        if groups is not None:
            check_consistent_length(dataset.y, groups)
            dataset = replace(dataset, groups=np.unique(groups, return_inverse=True)[1])
        seed = self._seed()
        splitter = (
            random_folds(int(self.cv), seed) if isinstance(self.cv, Integral) else self._split
        )
        with single_threaded_blas():
            search = Tuner(dataset, splitter, seed, self._threads()).tune(method).search
            self.cv_results_ = pd.DataFrame(search.points).assign(mse=search.relative_errors)
            if message := search.edge_warning(dataset.y.shape[1]):
                warnings.warn(message, UserWarning, stacklevel=2)
            self._sample(dataset, replace(settings, **search.best), seed)
        return self

    def _split(self, dataset: Dataset) -> list[Split]:
        return list(check_cv(self.cv).split(dataset.x, dataset.y, dataset.groups))
