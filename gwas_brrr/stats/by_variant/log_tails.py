"""Tail probabilities as natural logarithms, which hold far below the smallest float."""

import math
from collections.abc import Sequence

import numpy as np

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.kernels.instructions import keep_compact
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.stats.tails import (
    LARGEST_P,
    SMALLEST_P,
    beta_part,
    beta_simes,
    cauchy_excess,
    saddlepoint,
)

_HIGHEST = 1 - 1e-7  # share of a variance: products in single precision cannot tell more
_SMALL_ANGLE = -30.0  # Below this log p, cot(pi p) is 1 / (pi p) to double precision.


def log_beta_simes(ascending: Floats, a: float, b: float) -> tuple[Floats, Ints]:
    """Return Simes' log p-value for each row of sorted Beta(a, b) scores, and its rank."""
    log_p, ranks = np.empty(len(ascending)), np.empty(len(ascending), dtype=np.int64)
    _log_beta_simes(np.ascontiguousarray(np.minimum(ascending, _HIGHEST)), a, b, log_p, ranks)
    return log_p, ranks


@kernel
def _log_beta_simes(ascending: Floats, a: float, b: float, log_p: Floats, ranks: Ints) -> None:
    keep_compact()
    count = ascending.shape[1]
    for row in range(len(ascending)):
        _, p, ranks[row] = beta_simes(ascending[row], a, b)
        log_p[row] = math.log(p) if p > SMALLEST_P else 0.0
        for rank in range(1, count + 1 if p <= SMALLEST_P else 0):
            own, is_upper = beta_part(ascending[row, count - rank], a, b)
            if not is_upper or own > log_p[row]:
                break
            if own + math.log(count / rank) < log_p[row]:
                log_p[row], ranks[row] = own + math.log(count / rank), rank


def far_log_ratio_tail(weights: Floats, dof: int, score: float) -> float:
    """Return the log of ``ratio_tail`` for one vector, where that is far below 1e-20.

    It is the same saddlepoint formula, with the normal tail by its asymptotic series.
    """
    share = min(score / dof, _HIGHEST * weights.max())
    signed = np.append(weights - share, -share) / weights.sum()
    w, correction = saddlepoint(signed, np.append(np.ones(len(weights)), dof - len(weights)), 0.0)
    return math.log((1 / w - 1 / w**3 + 3 / w**5 + correction) / math.sqrt(2 * math.pi)) - w * w / 2


def log_cauchy(weights: Sequence[float], log_p: Floats) -> Floats:
    """Do as ``tails.cauchy`` for each column of ``log_p``, (tests, P)."""
    shares, smallest = np.array(weights) / sum(weights), log_p.min(axis=0)
    # A column of tiny p-values is raised, joined and lowered again: the rule is linear there.
    lift = np.maximum(_SMALL_ANGLE - smallest, 0)
    raised = np.exp(np.minimum(log_p + lift, math.log(LARGEST_P)))
    joined = np.log(np.arctan2(1, shares @ (1 / np.tan(np.pi * raised))) / np.pi) - lift
    return np.asarray(np.maximum(joined + np.log1p(cauchy_excess(np.exp(joined))), smallest))
