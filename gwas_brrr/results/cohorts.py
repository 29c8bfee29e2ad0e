"""Each cohort's effects at the lead SNPs of a meta-analysis, and their heterogeneity."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from gwas_brrr.stats.effects import LeadEffects, SnpEffects
from gwas_brrr.stats.tails import SMALLEST_P


class CohortEffects(NamedTuple):
    """One SNP's effects by cohort and trait, as plain values for JSON; NaN where there is none."""

    betas: list[list[float]]
    errors: list[list[float]]
    sds: list[float]  # of the traits, in the units of those

    @classmethod
    def of(cls, effects: LeadEffects) -> "CohortEffects | None":
        if not effects.by_cohort or effects.sds is None:
            return None
        stacked = SnpEffects.stacked(list(effects.by_cohort.values()))
        return cls(stacked.betas.tolist(), stacked.errors.tolist(), effects.sds.tolist())

    @classmethod
    def from_json(cls, stored: list[Any]) -> "CohortEffects":
        return cls._make(np.array(part, dtype=float).tolist() for part in stored)


def with_cohorts(
    table: pd.DataFrame, leads: Sequence[CohortEffects | None], cohorts: list[str]
) -> pd.DataFrame:
    """Add each cohort's estimate, Cochran's Q and the units to the rows of the leads' effects."""
    known = [one for one in leads if one]
    betas, errors = np.dstack([np.empty((2, len(cohorts), 0)), *(one[:2] for one in known)])
    counts = np.isfinite(betas).sum(axis=0)
    # Not the table's beta, which may be given --condition.
    mean = np.nansum(betas / errors**2, axis=0) / np.maximum(np.nansum(errors**-2, axis=0), 1e-300)
    squares = np.nansum(((betas - mean) / errors) ** 2, axis=0)
    squares[counts < 2] = np.nan
    columns = {"n_cohorts": counts}
    for name, own_betas, own_errors in zip(cohorts, betas, errors, strict=True):
        columns |= {f"beta_{name}": own_betas, f"se_{name}": own_errors}
    p_values = np.maximum(chdtrc(counts - 1, squares), SMALLEST_P)
    columns |= {"cochran_q": squares, "p_heterogeneity": p_values}
    columns["trait_sd"] = np.array([one.sds for one in known], dtype=float).ravel()
    return pd.concat([table, pd.DataFrame(columns)], axis=1)
