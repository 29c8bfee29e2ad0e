"""Tail probabilities as natural logarithms, which hold far below the smallest float."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import betaincc

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.kernels.instructions import keep_compact
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.stats.tails import LARGEST_P, beta_part, cauchy_excess, saddlepoint

# Between these points the tail is straight to 1e-5 of itself.
_TABLED_CHI_SQUARE = 36.0
_TABLE_POINTS = 4000
_HIGHEST = 1 - 1e-7  # share of a variance: products in single precision cannot tell more
_SMALL_ANGLE = -30.0  # Below this log p, cot(pi p) is 1 / (pi p) to double precision.


class BetaSimes:
    """Simes' rule for rows of m scores that are each Beta(a, b) by chance.

    Finding the rank that it rests on takes many tails, so for ordinary rows a table finds it.
    """

    def __init__(self, a: float, b: float, m: int) -> None:
        self._a, self._b = a, b
        self._step = (
            math.sqrt(_TABLED_CHI_SQUARE / (2 * b + 2 * _TABLED_CHI_SQUARE)) / _TABLE_POINTS
        )
        roots = self._step * np.arange(_TABLE_POINTS + 1 if m > 1 else 0)
        self._tails = np.asarray(betaincc(a, b, roots**2))

    def __call__(self, scores: Floats) -> tuple[Floats, Ints]:
        """Return each row's log p-value, and the number of its top scores that this rests on."""
        ascending = np.sort(np.minimum(scores, _HIGHEST), axis=1)
        log_p, ranks = np.empty(len(scores)), np.empty(len(scores), dtype=np.int64)
        _simes(ascending, self._a, self._b, self._tails, self._step, log_p, ranks)
        return log_p, ranks


@kernel
def _simes(
    ascending: Floats, a: float, b: float, tails: Floats, step: float, log_p: Floats, ranks: Ints
) -> None:
    keep_compact()
    count = ascending.shape[1]
    for row in range(len(ascending)):
        first, last, best = 1, count, math.inf
        if math.sqrt(ascending[row, -1]) < step * (len(tails) - 1):
            for rank in range(1, count + 1):
                at = math.sqrt(ascending[row, count - rank]) / step
                below = min(int(at), len(tails) - 2)
                p = tails[below] + (at - below) * (tails[below + 1] - tails[below])
                if p < best * rank:
                    first, last, best = rank, rank, p / rank
        best = math.inf
        for rank in range(first, last + 1):
            own = _log_beta_tail(ascending[row, count - rank], a, b)
            if rank == first or own + math.log(count / rank) < best:
                best, ranks[row] = own + math.log(count / rank), rank
            if not own < best:  # Later p-values are no smaller.
                break
        log_p[row] = best


@kernel
def _log_beta_tail(x: float, a: float, b: float) -> float:
    if x <= 0:
        return 0.0
    log_part, is_upper = beta_part(x, a, b)
    return log_part if is_upper else math.log1p(-math.exp(log_part))


def far_log_ratio_tail(weights: Floats, dof: int, score: float) -> float:
    """Return the log of ``ratio_tail`` for one vector, where that is far below 1e-20.

    It is the same saddlepoint formula, with the normal tail by its asymptotic series.
    """
    share = min(score / dof, _HIGHEST * weights.max())
    signed = np.append(weights - share, -share) / weights.sum()
    w, correction = saddlepoint(signed, np.append(np.ones(len(weights)), dof - len(weights)), 0.0)
    return math.log((1 / w - 1 / w**3 + 3 / w**5 + correction) / math.sqrt(2 * math.pi)) - w * w / 2


def log_cauchy(weights: Sequence[float], log_p: Floats) -> Floats:
    """Join each column of ``log_p``, (tests, P), by the Cauchy combination of ``tails.cauchy``."""
    shares, smallest = np.array(weights) / sum(weights), log_p.min(axis=0)
    # A column of tiny p-values is raised, joined and lowered again: the rule is linear there.
    lift = np.maximum(_SMALL_ANGLE - smallest, 0)
    raised = np.exp(np.minimum(log_p + lift, math.log(LARGEST_P)))
    joined = np.log(np.arctan2(1, shares @ (1 / np.tan(np.pi * raised))) / np.pi) - lift
    return np.asarray(np.maximum(joined + np.log1p(cauchy_excess(np.exp(joined))), smallest))
