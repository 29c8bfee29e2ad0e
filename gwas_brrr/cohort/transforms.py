"""Rank-normalise traits, and report those that are far from normal."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from gwas_brrr.arrays import Floats, Ints, blocks, column_squares
from gwas_brrr.checks import listing
from gwas_brrr.kernels.sorting import sort_order

log = logging.getLogger(__name__)

_MAX_KNOTS = 500  # A judgement: a model file's size against the accuracy of its quantile map.
_MOSTLY = 0.75  # A judgement: the share of ties that earns a line in the log.
_HEAVY_KURTOSIS = 5.0  # A judgement: the excess kurtosis that earns a line in the log.


def _quantiles(counts: Ints) -> Floats:
    """Return the normal quantile of the mid-rank of each group of ties."""
    return np.asarray(ndtri((np.cumsum(counts) - counts / 2) / counts.sum()))


def rank_normalise(traits: Floats) -> Floats:
    """Apply the rank inverse normal transform to each column; ties share a rank, and NaN stays."""
    scores = np.full(traits.shape, np.nan, order="F")
    for column, out in zip(traits.T, scores.T, strict=True):
        rows = np.flatnonzero(~np.isnan(column))
        order = rows[sort_order(column[rows])]
        ordered = column[order]
        bounds = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
        counts = np.diff(bounds)
        if len(order):
            out[order] = np.repeat(_quantiles(counts), counts)
    return scores


@dataclass(frozen=True)
class QuantileMap:
    """A training set's rank normalisation, to apply to new values and to invert."""

    values: Floats
    scores: Floats

    @classmethod
    def fit(cls, trait: Floats) -> "QuantileMap":
        values, counts = np.unique(trait[~np.isnan(trait)], return_counts=True)
        if not len(values):
            return cls(np.zeros(1), np.zeros(1))
        scores = _quantiles(counts)
        knots = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], _MAX_KNOTS)))
        return cls(values[knots], scores[knots])

    def forward(self, values: Floats) -> Floats:
        return np.where(np.isnan(values), np.nan, np.interp(values, self.values, self.scores))

    def backward(self, scores: Floats) -> Floats:
        return np.where(np.isnan(scores), np.nan, np.interp(scores, self.scores, self.values))


def log_trait_shapes(
    names: tuple[str, ...], raw: Sequence[Floats], tested: Floats, transform: str
) -> None:
    """Log the traits that are mostly one value or heavy-tailed; p-values hold for both.

    ``raw`` lists K columns, and ``tested`` is (N, K).
    """
    is_lumped = np.array([_is_mostly_one_value(column) for column in raw])
    if is_lumped.any():
        log.info(
            "%d trait(s) are mostly one value: %s. P-values allow for that, at some cost in power "
            "for rare alleles. If the value means 'not measured', declare it with --missing-code.",
            is_lumped.sum(),
            listing(np.array(names)[is_lumped], 20),
        )
    if transform == "rint":
        return
    fourths = sum(column_squares(np.square(tested[rows])) for rows in blocks(*tested.shape))
    kurtosis = fourths / len(tested) - 3
    if (is_heavy := (kurtosis > _HEAVY_KURTOSIS) & ~is_lumped).any():
        log.info(
            "%d trait(s) have heavy tails: %s. P-values allow for that, but --transform rint would "
            "find more.",
            is_heavy.sum(),
            listing(np.array(names)[is_heavy], 20),
        )


def _is_mostly_one_value(column: Floats) -> bool:
    """Whether one value dominates. It would be the median of any large subsample."""
    known = column[~np.isnan(column)]
    part = np.sort(known[:: 1 + len(known) // 1000])
    return bool(np.count_nonzero(known == part[len(part) // 2]) > _MOSTLY * len(known))
