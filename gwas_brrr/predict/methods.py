"""The methods that work on compressed data: the mean, ridge, and the BRRR family."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeAlias

import numpy as np

from gwas_brrr import defaults
from gwas_brrr.arrays import Floats
from gwas_brrr.model.chains import Posterior, run_chains
from gwas_brrr.model.compress import Compressed
from gwas_brrr.model.settings import ModelSettings
from gwas_brrr.predict.folds import Fold

Point: TypeAlias = dict[str, Any]
Seed: TypeAlias = np.random.SeedSequence


class Method(ABC):
    needs_rows: ClassVar[bool] = False

    def grid(self, n_traits: int) -> list[Point]:
        """List the settings that cross-validation chooses from."""
        return [{}]

    @abstractmethod
    def predict(self, fold: Fold, point: Point, seed: Seed, is_tuning: bool) -> Floats:
        """Predict the fold's held-out traits."""


class LinearMethod(Method):
    @abstractmethod
    def fit(self, data: Compressed, point: Point, seed: Seed, is_tuning: bool) -> Floats:
        """Return the fitted traits along X's directions, (r, K)."""

    def predict(self, fold: Fold, point: Point, seed: Seed, is_tuning: bool) -> Floats:
        return fold.test_directions @ self.fit(fold.data, point, seed, is_tuning)


class Mean(LinearMethod):
    def fit(self, data: Compressed, point: Point, seed: Seed, is_tuning: bool) -> Floats:
        return np.zeros((len(data.eigenvalues), data.rows.shape[1]))


class Ridge(LinearMethod):
    """Ridge regression (GBLUP), with the penalty trace(X'X) / (dof x snr)."""

    def grid(self, n_traits: int) -> list[Point]:
        return [{"snr": snr} for snr in np.logspace(-4, 3, 29).tolist()]

    def fit(self, data: Compressed, point: Point, seed: Seed, is_tuning: bool) -> Floats:
        signal = point["snr"] * data.eigenvalues[:, None]
        fit: Floats = data.rows[: len(signal)] * signal / (1 + signal)
        return fit


@dataclass(frozen=True)
class ReducedRank(LinearMethod):
    settings: ModelSettings
    snrs: Sequence[float | str] = defaults.SNR_GRID
    ranks: Sequence[int | str] = defaults.RANK_GRID

    def __post_init__(self) -> None:
        for snr in self.snrs:
            for rank in self.ranks:
                replace(self.settings, snr=snr, rank=rank)  # Refuses a bad value before any work.

    def grid(self, n_traits: int) -> list[Point]:
        capped = [rank if isinstance(rank, str) else min(rank, n_traits) for rank in self.ranks]
        return [{"rank": rank, "snr": snr} for rank in dict.fromkeys(capped) for snr in self.snrs]

    def sample(self, data: Compressed, point: Point, seed: Seed, threads: int = 1) -> Posterior:
        return run_chains(data, replace(self.settings, **point), seed, threads)

    def fit(self, data: Compressed, point: Point, seed: Seed, is_tuning: bool) -> Floats:
        if is_tuning:  # One chain of half the length ranks a grid well enough.
            point = point | {
                "n_chains": 1,
                "n_iter": (self.settings.n_iter + 1) // 2,
                "burn_in": self.settings.n_burn_in // 2,
                "thin": (self.settings.thin + 1) // 2,
            }
        return self.sample(data, point, seed).mean_fit()
