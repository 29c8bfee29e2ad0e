"""Take a binary trait's effects out of its information, which would else pass for lost samples.

The error of a log odds ratio follows the allele's variance among the cases and among the controls.
Files seldom say that a trait is binary, or its share c of cases. But an effect b moves the level by
about (1 - 2 c) (1 - 2 f) b, so c shows in the SNPs without one. A continuous trait with a standard
deviation near 2 passes for a balanced one, whose correction is small.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from gwas_brrr.arrays import Floats
from gwas_brrr.sumstats.losses import FEWEST, SURE, Levels

# A trait's variance as the errors imply it. For a binary one that is 1 / (c (1 - c)), so at least
# 4, or 2 if N is the harmonic mean of cases and controls. A standardised trait has at most 1.
_LEAST_VARIANCE = 1.5
_COVARIATES = 3.0  # the most by which they raise it: a judgement
_SADDLEPOINT = 1 / 3  # of the slope, where errors are made to fit such a p-value
_FITTED = 2.6  # the z at p = 0.01, from which programs that start with a score test fit the model
_DOUBT = 2.0  # standard errors of a slope, of which a SNP gets the benefit
_FEWEST_CASES = 1e-3  # a share, below which it no longer matters
_LARGEST_EFFECT = 5.0  # of a log odds ratio, so that nothing overflows
_STEPS = 12  # towards the intercept that gives the share of cases


@dataclass(frozen=True)
class CaseControl:
    """What each trait's errors say of it, if it is binary. Arrays end in K."""

    sizes: Floats
    variances: Floats  # 0 where that rules out a binary trait
    slopes: Floats  # (3, K), of the level on z times the skew: two bounds, and the nominal SNPs'

    @classmethod
    def of(cls, sizes: Floats, variances: Floats, blocks: Iterable[Levels]) -> "CaseControl":
        """Fit the slopes to centred levels: of all SNPs but hits, and of the nominal ones alone."""
        variances = np.where(variances > _LEAST_VARIANCE, variances, 0)
        sums = np.zeros((2, 6, len(sizes)))
        for cells in blocks if variances.any() else ():
            x, y = cells.z * cells.skew, cells.levels
            is_weak = (np.abs(cells.z) < SURE) & np.isfinite(x * y)
            terms, is_nominal = (is_weak, x, y, x * x, x * y, y * y), np.abs(cells.z) > _FITTED
            sums[0] += [np.sum(term, axis=0, where=is_weak) for term in terms]
            sums[1] += [np.sum(term, axis=0, where=is_weak & is_nominal) for term in terms]
        (slope, error), (nominal, its_error) = map(_regression, sums)
        nominal = np.where(np.abs(nominal - slope) > SURE * its_error, nominal, slope)
        most = np.sqrt(variances / sizes)  # with no controls, or no cases
        slopes = np.clip([slope - _DOUBT * error, slope + _DOUBT * error, nominal], -most, most)
        implied = 4 + sizes * (np.abs(slopes).max(axis=0) / _SADDLEPOINT) ** 2
        return cls(sizes, np.where(variances < _COVARIATES * implied, variances, 0), slopes)

    def drops(self, cells: Levels) -> Floats:
        """Return the most that the effects take from these centred levels, (P, K), or add."""
        # Small effects need only the fitted slope.
        slope = np.where(self.variances > 0, self.slopes[:2].mean(axis=0), 0)
        drops = -slope * cells.z * cells.skew
        rows, traits = np.nonzero((np.abs(cells.z) > _FITTED) & (self.variances > 0))
        spread, sizes, slopes = cells.spread[rows, 0], self.sizes[traits], self.slopes[:, traits]
        # The error of a log odds ratio, in units of the spread. The file's own units cap it.
        unit = np.sqrt(np.minimum(4 / sizes + slopes**2, self.variances[traits] / sizes))
        effects = cells.z[rows, traits] * spread * np.exp(-cells.levels[rows, traits] / 2) * unit
        effects = np.clip(effects, -_LARGEST_EFFECT, _LARGEST_EFFECT)
        gap = np.copysign(np.sqrt(np.fmax(1 - 2 / spread**2, 0)), cells.skew[rows, 0])
        cases = np.clip((1 - slopes / unit) / 2, _FEWEST_CASES, 1 - _FEWEST_CASES)
        drops[rows, traits] = _logistic_drop(effects, cases, (1 - gap) / 2).max(axis=0)
        return drops


def _regression(sums: Floats) -> tuple[Floats, Floats]:
    """Return each trait's slope and its standard error, which is infinite for too few SNPs."""
    n, x, y, xx, xy, yy = sums
    with np.errstate(invalid="ignore", divide="ignore"):
        squares, cross = xx - x * x / n, xy - x * y / n
        slope = cross / squares
        error = np.sqrt(np.fmax(yy - y * y / n - slope * cross, 0) / (n - 2) / squares)
    is_known = (n >= FEWEST) & (squares > 0)
    return np.where(is_known, slope, 0), np.where(is_known, error, np.inf)


def _logistic_drop(effects: Floats, cases: Floats, f: Floats) -> Floats:
    """Return the log of a log odds ratio's variance, over that without an effect."""
    shares = np.array([(1 - f) ** 2, 2 * f * (1 - f), f**2])[:, None]
    counts = np.arange(3)[:, None, None] - 2 * f
    odds = logit(cases) + counts * effects
    for _ in range(_STEPS):
        odds += logit(cases) - logit(np.sum(shares * expit(odds), axis=0))
    weights = shares * expit(odds) * expit(-odds)
    counts = counts - np.sum(weights * counts, axis=0) / weights.sum(axis=0)
    under_null = 2 * f * (1 - f) * cases * (1 - cases)
    return np.asarray(np.log(under_null / np.sum(weights * counts**2, axis=0)))
