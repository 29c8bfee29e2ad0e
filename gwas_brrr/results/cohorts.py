"""Each cohort's effects at the lead SNPs of a meta-analysis, and their heterogeneity."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from gwas_brrr.stats.effects import SnpEffects
from gwas_brrr.stats.tails import SMALLEST_P


class CohortEffects(NamedTuple):
    """One SNP's effects by cohort and trait, as plain values for JSON; NaN where there is none."""

    betas: list[list[float]]
    errors: list[list[float]]

    @classmethod
    def of(cls, by_cohort: Mapping[str, SnpEffects]) -> "CohortEffects":
        stacked = SnpEffects.stacked(list(by_cohort.values()))
        return cls(stacked.betas.tolist(), stacked.errors.tolist())

    @classmethod
    def from_json(cls, stored: list[Any]) -> "CohortEffects":
        return cls._make(np.array(stored, dtype=float).tolist())


def with_cohorts(
    table: pd.DataFrame, leads: Sequence[CohortEffects | None], cohorts: list[str]
) -> pd.DataFrame:
    """Add each cohort's estimate and Cochran's Q to the rows of the leads' effects."""
    betas, errors = np.dstack([np.empty((2, len(cohorts), 0)), *map(np.array, leads)])
    counts = np.isfinite(betas).sum(axis=0)
    squares = np.nansum(((betas - table["beta"].to_numpy(float)) / errors) ** 2, axis=0)
    squares[counts < 2] = np.nan
    columns = {"n_cohorts": counts}
    for name, own_betas, own_errors in zip(cohorts, betas, errors, strict=True):
        columns |= {f"beta_{name}": own_betas, f"se_{name}": own_errors}
    p_values = np.maximum(chdtrc(counts - 1, squares), SMALLEST_P)
    columns |= {"cochran_q": squares, "p_heterogeneity": p_values}
    return pd.concat([table, pd.DataFrame(columns)], axis=1)
