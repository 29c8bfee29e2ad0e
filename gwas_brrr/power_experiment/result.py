"""A finished power experiment."""

from dataclasses import dataclass
from math import nan

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats

COLUMNS = ("region", "n_samples", "method", "score", "power", "p_perm", "n_perm", "rhat")


@dataclass(frozen=True, kw_only=True)
class PowerRow:
    """Fields are named after the table's columns, and keep their defaults without a test."""

    region: str
    n_samples: int
    method: str
    repeat: int
    score: float = nan
    power: float = nan
    p_perm: float = nan
    n_perm: int = 0
    rhat: float = nan
    ess: float = nan  # for the log only


@dataclass(frozen=True)
class Trial:
    """What stands behind one row of the table."""

    scores: Floats  # observed, then permuted: PTVE, or a p-value
    trace: Floats | None  # (chains, iterations) of PTVE on the observed data


@dataclass(frozen=True)
class PowerResult:
    table: pd.DataFrame
    trials: dict[int, Trial]  # by row of the table
    heritabilities: dict[str, float]
    burn_in: int
    sample_ids: pd.DataFrame  # who was analysed, or subsampled from

    def by_method(self) -> pd.DataFrame:
        """Power in the paper's shape: methods by (region, samples), averaged over repeats."""
        wide = {
            (region, size): rows.groupby("method", sort=False)["power"].mean()
            for region, own in self.table.groupby("region", sort=False)
            for size, rows in own.groupby("n_samples", sort=False)
        }
        return pd.DataFrame(wide).rename_axis(columns=["region", "n_samples"])

    def null_scores(self) -> pd.DataFrame:
        keys = self.table[
            [c for c in ("region", "n_samples", "method", "repeat") if c in self.table]
        ]
        parts = [
            keys.loc[[row] * len(trial.scores[1:])].assign(
                permutation=np.arange(1, len(trial.scores)), score=trial.scores[1:]
            )
            for row, trial in self.trials.items()
        ]
        return pd.concat(parts) if parts else keys.iloc[:0].assign(permutation=[], score=[])
