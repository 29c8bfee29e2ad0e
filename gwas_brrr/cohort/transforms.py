"""Rank normalisation."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from gwas_brrr.arrays import Floats

_MAX_KNOTS = 500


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


@dataclass(frozen=True)
class QuantileMap:
    """A training set's rank normalisation, for new values and for the way back."""

    values: Floats
    scores: Floats

    @classmethod
    def fit(cls, trait: Floats) -> "QuantileMap":
        values, scores = normal_scores(trait[~np.isnan(trait)])
        if not len(values):
            return cls(np.zeros(1), np.zeros(1))
        knots = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], _MAX_KNOTS)))
        return cls(values[knots], scores[knots])

    def forward(self, values: Floats) -> Floats:
        return np.where(np.isnan(values), np.nan, np.interp(values, self.values, self.scores))

    def backward(self, scores: Floats) -> Floats:
        return np.where(np.isnan(scores), np.nan, np.interp(scores, self.scores, self.values))
