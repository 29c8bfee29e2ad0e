"""Skewed traits that share a few factors, with effects of age, sex and batch."""

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats

_N_FACTORS = 6
TRUTH_COLUMNS = ["region", "kind", "acts_on", "variance_share", "causal_snps"]


class Panel:
    """One broad factor, and smaller ones that each move a class of metabolites."""

    def __init__(self, n_samples: int, n_traits: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self._names = [f"met{number + 1:0{len(str(n_traits))}}" for number in range(n_traits)]
        classes = 1 + np.arange(n_traits) * (_N_FACTORS - 1) // n_traits
        self._loadings = loadings = rng.normal(0, 0.1, (_N_FACTORS, n_traits))
        loadings[0] = rng.uniform(0.4, 0.9, n_traits) * rng.choice([1, 1, 1, -1], n_traits)
        loadings[classes, np.arange(n_traits)] += rng.uniform(0.4, 0.8, n_traits)
        self._noise_sd = rng.uniform(0.25, 0.6, n_traits)
        self._factors = rng.standard_normal((n_samples, _N_FACTORS))
        self._traits = rng.standard_normal((n_samples, n_traits)) * self._noise_sd

    def plant(self, score: Floats, share: float, on_one_trait: bool) -> str:
        """Let ``score`` explain this share of a trait or of the broad factor, and name that."""
        effect = (score - score.mean()) / (score.std() or 1) * np.sqrt(share / (1 - share))
        if not on_one_trait:
            self._factors[:, 0] += effect
            return "leading_factor"
        trait = int(self._noise_sd.argmin())
        spread = np.hypot(np.linalg.norm(self._loadings[:, trait]), self._noise_sd[trait])
        self._traits[:, trait] += effect * spread
        return self._names[trait]

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The traits and the covariates."""
        rng, (n_samples, n_traits) = self._rng, self._traits.shape
        age, sex = rng.integers(25, 76, n_samples), rng.integers(1, 3, n_samples)
        batch = rng.integers(3, size=n_samples)
        design = np.column_stack([(age - 50) / 15, 2 * sex - 3, batch == 1, batch == 2])
        shared = self._factors @ self._loadings + design @ rng.normal(0, 0.15, (4, n_traits))
        logs = rng.uniform(0.15, 0.5, n_traits) * (self._traits + shared)
        return (
            pd.DataFrame(np.exp(logs + rng.normal(0, 1, n_traits)), columns=self._names),
            pd.DataFrame({"age": age, "sex": sex, "batch": np.array(["A", "B", "C"])[batch]}),
        )
