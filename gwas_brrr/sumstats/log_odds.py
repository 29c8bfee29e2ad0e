"""Tell the wide errors of large log odds ratios from a loss of samples.

In a logistic model an allele's information follows its variance among the cases and among the
controls, and a large effect moves those far from the variance among all.
"""

from collections.abc import Iterable

import numpy as np
from scipy.special import logit

from gwas_brrr.arrays import Bools, Floats
from gwas_brrr.sumstats.losses import FEWEST, SURE, Levels

# A trait's variance as the errors imply it. With a share c of cases that is 1 / (c (1 - c)), so at
# least 4, or 2 if N is the harmonic mean of cases and controls. A standardised trait has at most 1.
_LEAST_VARIANCE = 1.5
# From p = 0.01 on, programs that start with a score test fit the model. The upper end leaves out
# the strong signals that are in question.
_TELLING = (2.6, 4.0)
_LEAST_SLOPE = 0.25  # of Wald's; errors that are made to fit a saddlepoint's p-value have a third


def may_be_log_odds(variances: Floats, probes: Iterable[tuple[Levels, Floats]]) -> Bools:
    """Mark the traits whose errors do not rule that out.

    ``probes`` has blocks of SNPs with their effects. Log odds ratios move the centred levels by
    (1 - 2 c) (1 - 2 f) times the effect, which those of a continuous trait do not.
    """
    if not (is_possible := variances > _LEAST_VARIANCE).any():
        return is_possible
    sums = np.zeros((4, len(variances)))
    for cells, betas in probes:
        sizes = np.abs(cells.z)
        is_telling = (sizes > _TELLING[0]) & (sizes < _TELLING[1]) & np.isfinite(cells.levels)
        moves = betas * cells.skew / cells.spread
        terms = is_telling, moves**2, (products := moves * cells.levels), products**2
        sums += [np.sum(term, axis=0, where=is_telling) for term in terms]
    counts, squares, cross, noise = sums
    expected = np.sqrt(np.fmax(1 - 4 / variances, 0)) * squares
    is_flat = np.abs(cross) + SURE * np.sqrt(noise) < _LEAST_SLOPE * expected
    return np.asarray(is_possible & ~(is_flat & (counts >= FEWEST)))


def largest_drops(betas: Floats, variances: Floats) -> Floats:
    """Bound what log odds ratios take from a level, given the SNPs' 2 f (1 - f).

    The log odds of the allele, in cases and in controls, lie within the effect of those in all.
    """
    minor = (1 - np.sqrt(np.fmax(1 - 2 * variances, 0))) / 2
    rarest = logit(minor) - np.abs(betas)
    return np.asarray(np.log(variances / 2) - rarest + 2 * np.log1p(np.exp(rarest)))
