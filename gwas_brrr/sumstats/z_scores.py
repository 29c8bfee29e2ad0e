"""Turn a file's effects into z-scores, and check them against its p-values and sample sizes."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from scipy.special import ndtri_exp

from gwas_brrr.arrays import Bools, Floats, Floats32
from gwas_brrr.sumstats.rounding import Rounding

USUAL = 100  # A SNP's sample size is kept in two bytes, as a percentage of the trait's usual one.
LOW_SHARE = 0.5  # a judgement: with less of the usual N, a result is dropped
# Judgements of how far a p-value's z-score may lie from the effect's: a constant plus a share of z.
_ROUNDING = 0.02
_ROUNDING_SHARE = 0.02
_CONTRADICTION = 0.5
_CONTRADICTION_SHARE = 0.1
_CORRECTION_SHARE = 0.3  # in its place, where p-values are corrected, as by Firth or a saddle point
_CLAMPED = 8.0  # Some programs give no p-value below 1e-16, which is a z-score of 8.3.
_ROUNDED_TO_ZERO = 2.8  # the z-score of p = 0.005, which two decimals write as 0
_NOTABLE = 3.0  # a judgement: a smaller z-score sways no finding
_NEAR_ZERO = 0.1  # Its square is the least variance that the tests rely on.
_COARSE = 0.05  # a judgement: the rounding of se from which it says little of N
_LARGEST = 1e4  # above any z-score that a real study can reach
_BLOCK_ROWS = 2**15  # few enough for the processor's cache
_FEWEST = 20  # variants, for a median
_NEARLY_ALL = 0.9  # a judgement, which leaves room for rounding
_COMMON = 0.01  # the customary least MAF of a common variant


class Scores(NamedTuple):
    """The z-score and the checks of each row of a file."""

    z: Floats32  # the correlation with the trait, times the root of N - 1; NaN where there is none
    shares: NDArray[np.uint16]  # of the usual sample size, in whole percent
    is_contradicted: Bools
    is_low: Bools
    is_corrected: Bools  # whether its size follows a corrected p-value
    is_rounded: Bools  # whether it follows the p-value because beta or se has too few digits
    is_withheld: Bools  # whether a program that corrects p-values gave none, as when that failed
    information: Floats32  # log(1 / se^2), as it would be without an effect; NaN if unknown
    rounding: Floats32  # the most by which that can be off
    t: Floats32  # the statistic that z comes from
    errors: Floats32  # the file's beta over that; NaN if unknown


class _Printing(NamedTuple):
    """How a file's numbers were printed."""

    beta: Rounding
    odds_ratio: Rounding
    se: Rounding
    z: Rounding
    p: Rounding
    has_signed_zeros: bool  # as in -0.0000

    @classmethod
    def of(cls, rows: pa.Table) -> "_Printing":
        beta, se, z, log10p = (numbers(rows, name) for name in ("beta", "se", "z", "log10p"))
        with np.errstate(over="ignore"):
            odds_ratio, p = Rounding.of(np.exp(beta)), Rounding.of(10**-log10p)
        has_signed_zeros = bool(np.signbit(beta[beta == 0]).any())
        return cls(
            Rounding.of(beta), odds_ratio, Rounding.of(se), Rounding.of(z), p, has_signed_zeros
        )

    def beta_error(self, beta: Floats) -> Floats:
        odds = np.exp(beta)
        return np.fmax(self.beta.error(beta), self.odds_ratio.error(odds) / odds)


def numbers(rows: pa.Table, name: str) -> Floats:
    return np.asarray(rows[name].to_numpy())


def usual_size(rows: pa.Table) -> float | None:
    """Return the median sample size, if the file gives any."""
    sizes = numbers(rows, "n")
    return float(np.median(known)) if len(known := sizes[sizes > 0]) else None


def has_errors_of_odds(rows: pa.Table) -> bool:
    """Whether the p-values show that se belongs to the odds ratio, and not to its logarithm."""
    beta, se, log10p = (numbers(rows, name) for name in ("beta", "se", "log10p"))
    with np.errstate(all="ignore"):
        by_p, as_log = _z_of_p(log10p), np.abs(beta / se)
        as_ratio = as_log * np.exp(beta)
        tells = (np.abs(as_ratio - as_log) > 2 * _ROUNDING) & np.isfinite(by_p + as_ratio)
        fits = (np.abs(as_ratio - by_p) < np.abs(as_log - by_p) / 3)[tells]
    return bool(len(fits) >= _FEWEST / 4 and fits.mean() > _NEARLY_ALL)


def scores_of(rows: pa.Table, usual: float, corrects_p: bool) -> Scores:
    """Compute z-scores from the standard columns.

    A t statistic becomes the score test's z, which is linear in the trait and so keeps the
    relations between traits and between SNPs.
    """
    starts, printing = range(0, len(rows), _BLOCK_ROWS), _Printing.of(rows)
    blocks = [_scores(rows.slice(at, _BLOCK_ROWS), usual, corrects_p, printing) for at in starts]
    scores = Scores._make(map(np.concatenate, zip(*blocks, strict=True)))
    if corrects_p and not (lacks_p := np.isnan(numbers(rows, "log10p"))).all():
        scores = scores._replace(is_withheld=lacks_p)
    if np.isnan(numbers(rows, "n")).all():
        se = numbers(rows, "se")
        is_low = _has_little_information(se, printing.se.error(se), numbers(rows, "frequency"))
        return scores._replace(is_low=is_low)
    return scores


def _scores(rows: pa.Table, usual: float, corrects_p: bool, printing: _Printing) -> Scores:
    beta, se, given, log10p, sizes = (numbers(rows, k) for k in ("beta", "se", "z", "log10p", "n"))
    shares = np.clip(np.rint(np.where(np.isnan(sizes), 1, sizes / usual) * USUAL), 1, 2**16 - 1)
    dof = residual_dof(shares, usual)
    with np.errstate(all="ignore"):
        t = np.where(np.isnan(given), beta / np.where(se > 0, se, np.nan), given)
        size, by_p = np.abs(t), _z_of_p(log10p)
        by_p[log10p < 0] = -np.inf  # A p-value above 1 fits no effect.
        # A p-value may come from the normal or from Student's distribution.
        gap = np.maximum(by_p - size, _z_of_t(size, dof) - by_p)
        gap[(np.minimum(size, by_p) > _CLAMPED) & (by_p < size)] = 0
        gap[(by_p == np.inf) & (size > _ROUNDED_TO_ZERO)] = 0
        beta_error, se_error = printing.beta_error(beta), printing.se.error(se)
        least = np.maximum(np.abs(beta) - beta_error, 0) / (se + se_error)
        most = (np.abs(beta) + beta_error) / np.maximum(se - se_error, 0)
        is_apart = gap > _ROUNDING + _ROUNDING_SHARE * size
        is_rounded = is_apart & np.isnan(given) & (by_p < most + _ROUNDING)
        is_rounded &= by_p > _z_of_t(least, dof) - _ROUNDING
        gap[is_rounded] = 0
        share = _CORRECTION_SHARE if corrects_p else _CONTRADICTION_SHARE
        is_contradicted = (gap > _CONTRADICTION + share * size) | (given * beta < 0)
        # An effect that was rounded to nothing has no sign to give its p-value.
        is_unsigned = (beta == 0) & (not printing.has_signed_zeros)
        is_contradicted |= np.isnan(t) & is_unsigned & (by_p > _NOTABLE)
        is_corrected = is_apart & ~is_rounded & ~is_contradicted
        if not corrects_p:
            is_corrected &= (size > _NOTABLE) & (by_p < size)
        if (from_p := is_corrected | is_rounded | (np.isnan(se) & np.isnan(given))).any():
            is_vague = is_rounded & is_unsigned & (by_p > _NEAR_ZERO)
            signs = np.where(is_unsigned, 0, np.copysign(1, np.where(np.isnan(t), beta, t)))
            is_lost = ~np.isfinite(by_p) | (np.isnan(t) & np.isnan(beta)) | is_vague
            t = np.where(from_p, np.where(is_lost, np.nan, signs) * _t_of_z(by_p, dof), t)
        p = 10**-log10p  # By Mills' ratio, z moves by at most min(1.26, 1 / z) times log p.
        by_p_error = np.nan_to_num(printing.p.error(p) / p) * np.minimum(1.26, 1 / by_p)
        t_error = np.where(from_p, by_p_error, printing.z.error(given))
        implied, implied_error = np.abs(beta / t), beta_error / np.abs(beta) + t_error / np.abs(t)
        is_implied = np.isnan(se) | (is_rounded & (implied_error < se_error / se))
        # Least squares takes a SNP's effect out of its error, and a score test does not.
        explained = np.log1p(t**2 / dof)
        information = -2 * np.log(np.where(is_implied, implied, se)) - explained
        rounding = explained - 2 * np.log1p(-np.where(is_implied, implied_error, se_error / se))
        information[is_corrected] = np.nan
        errors = np.where(is_implied | is_corrected, implied, se)
        errors[~((errors > 0) & (errors < np.inf))] = np.nan
        z = t * np.sqrt((dof + 1) / (dof + t**2))
    z[~(np.abs(z) < _LARGEST)] = np.nan
    is_low, percent = shares < LOW_SHARE * USUAL, shares.astype(np.uint16)
    checks = is_contradicted, is_low, is_corrected, is_rounded, np.zeros(len(z), dtype=bool)
    precision = information.astype(np.float32), np.minimum(rounding, 9).astype(np.float32)
    with np.errstate(over="ignore"):
        estimate = t.astype(np.float32), errors.astype(np.float32)
    return Scores(z.astype(np.float32), percent, *checks, *precision, *estimate)


def _z_of_p(log10p: Floats) -> Floats:
    """Convert -log10 of a two-sided p-value to the size of its z-score."""
    return np.asarray(-ndtri_exp(-np.log(10) * log10p - np.log(2)))


def _z_of_t(t: Floats, dof: Floats) -> Floats:
    """Approximate the size of the z-score with the same tail as t, by Wallace's formula."""
    return np.asarray(np.sqrt((dof - 0.5) * np.log1p(t**2 / dof)))


def _t_of_z(z: Floats, dof: Floats) -> Floats:
    """Invert ``_z_of_t``, short of overflow."""
    return np.asarray(np.sqrt(dof * np.expm1(np.minimum(z**2 / (dof - 0.5), 50))))


def residual_dof(shares: Floats, usual: float | Floats) -> Floats:
    """Return N - 2, and at least 1, for these percentages of the usual N."""
    return np.asarray(np.maximum(shares * usual / USUAL - 2, 1.0))


def _has_little_information(se: Floats, errors: Floats, frequencies: Floats) -> Bools:
    """Whether N, which is in proportion to 1 / (se^2 f (1 - f)), is low."""
    with np.errstate(all="ignore"):
        information = 1 / (se**2 * frequencies * (1 - frequencies))
        most = information * np.where(errors > _COARSE * se, (se / (se - errors)) ** 2, 1)
    is_known = np.isfinite(information) & (np.abs(frequencies - 0.5) < 0.5 - _COMMON)
    if is_known.sum() < _FEWEST:
        return np.zeros(len(se), dtype=bool)
    return np.asarray(is_known & (most < LOW_SHARE * np.median(information[is_known])))
