"""Rank normalisation."""

import numpy as np
from scipy.special import ndtri

from gwas_brrr.arrays import Floats


def normal_scores(observed: Floats) -> tuple[Floats, Floats]:
    """The distinct values in order, and the normal quantile of each one's mid-rank."""
    values, counts = np.unique(observed, return_counts=True)
    return values, ndtri((np.cumsum(counts) - counts / 2) / len(observed))


def rank_normalise(traits: Floats) -> Floats:
    """Each column over its observed values; ties share a rank, and NaN stays."""
    scores = np.full(traits.shape, np.nan)
    for column, out in zip(traits.T, scores.T, strict=True):
        known = ~np.isnan(column)
        values, quantiles = normal_scores(column[known])
        out[known] = quantiles[np.searchsorted(values, column[known])]
    return scores
