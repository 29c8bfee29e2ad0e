"""Compute how unlikely a correlation between two sets of values is under permutation.

Pairing n values x with n values v at random, the cumulant generating function of sum x v is about
n K(a), with K(a) = max over joint distributions of [a E(x v) - their mutual information], given
both margins. This is the double saddlepoint approximation; Sinkhorn's iteration finds the maximum.
For normal margins the mutual information is -log(1 - r^2) / 2, which is the t test's exponent.
"""

import math
from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.stats.guard.margins import Margin
from gwas_brrr.stats.guard.sums import bin_sums

# Bins are this wide near zero, in standard deviations, and wider in proportion further out.
_GENOTYPE_BIN = 0.25  # These four are judgements: time against a conservative error.
_TRAIT_BIN = 0.1
_MAX_HALVINGS = 30
_MAX_SWEEPS = 60
_HIGHEST = 1 - 1e-6  # correlation
_N_STEPS = 2**44  # of the correlation, in its bisection


def normal_equivalent(x: Margin, v: Margin, dof: int, z: float, expected: float) -> float:
    """Return the z-score that is as much evidence for normal values as ``z`` is for these.

    Evidence is max_a [a r - K(a) - penalty a^2 / 2], with r = z / sqrt(n). The penalty is a normal
    prior's, under which the z-score's part ``expected`` is believed. ``x`` and ``v`` have one row,
    with a mean of 0 and a variance of 1. The result errs on the low side.
    """
    r, penalty = min(z / math.sqrt(dof), _HIGHEST), max(z / expected - 1, 0.0)

    # For normal values, both follow from the correlation rho that the best tilt a fits.
    def observed(rho: float) -> float:
        return rho + penalty * rho / (1 - rho**2)

    def evidence(rho: float) -> float:
        return (penalty * (rho / (1 - rho**2)) ** 2 - math.log1p(-(rho**2))) / 2

    fitted = _correlation_at(observed, r)
    actual = _evidence(x, v, r, penalty, fitted / (1 - fitted**2))
    if actual >= evidence(_HIGHEST):
        return z
    return math.sqrt(dof) * observed(_correlation_at(evidence, actual))


def _correlation_at(rising: Callable[[float], float], value: float) -> float:
    """Find where ``rising`` reaches ``value``. Importing SciPy's solvers would delay every scan."""
    step = _HIGHEST / _N_STEPS
    return step * bisect_left(range(_N_STEPS), value, key=lambda count: rising(step * count))


def _evidence(x: Margin, v: Margin, r: float, penalty: float, tilt: float) -> float:
    """Maximise a r - K(a) - penalty a^2 / 2 over a up to ``tilt``, by bisection."""
    (xs, x_shares), (vs, v_shares) = _binned(x, _GENOTYPE_BIN), _binned(v, _TRAIT_BIN)
    # The variance within the bins counts as normal noise.
    penalty += max(1 - float(x_shares @ xs**2) * float(v_shares @ vs**2), 0.0)
    products, best, low, high = np.outer(vs, xs), 0.0, 0.0, tilt
    for _ in range(_MAX_HALVINGS):
        cumulant, slope = _cumulant(products, v_shares, x_shares, tilt)
        best = max(best, tilt * r - cumulant - penalty * tilt**2 / 2)
        low, high = (tilt, high) if r - slope > penalty * tilt else (low, tilt)
        if low > 0.99 * high:
            break
        tilt = (low + high) / 2
    return best


def _binned(margin: Margin, width: float) -> tuple[Floats, Floats]:
    """Return the mean and the share of each bin that holds a value."""
    values = margin.rows.ravel()
    bins = np.arcsinh(values)
    bins /= width
    np.rint(bins, out=bins)
    bins -= bins.min()
    shares, sums = bin_sums(bins, values, margin.shares, int(bins.max()) + 1)
    held = shares > 0
    means, shares = sums[held] / shares[held], shares[held] / shares.sum()
    return means - shares @ means, shares


@kernel
def _cumulant(products: Floats, rows: Floats, columns: Floats, tilt: float) -> tuple[float, float]:
    """Compute K(tilt) and its slope for a table of x v with these margins; sweeps err upward."""
    n_rows, n_columns = products.shape
    odds, scales, totals = np.empty((n_rows, n_columns)), np.ones(n_columns), np.empty(n_columns)
    offset = 0.0
    for i in range(n_rows):
        top = tilt * max(products[i, 0], products[i, n_columns - 1])  # x ascends.
        offset += rows[i] * top
        for j in range(n_columns):
            odds[i, j] = columns[j] * math.exp(max(tilt * products[i, j] - top, -300.0))
    sweep, miss = 0, 1.0
    while True:
        is_last = miss < 1e-4 or sweep == _MAX_SWEEPS
        cumulant, slope = offset, 0.0
        for j in range(n_columns):
            totals[j] = 0.0
        for i in range(n_rows):
            total = 0.0
            for j in range(n_columns):
                total += odds[i, j] * scales[j]
            cumulant += rows[i] * math.log(total) if is_last else 0.0
            for j in range(n_columns):
                mass = rows[i] / total * odds[i, j] * scales[j]
                totals[j] += mass
                slope += mass * products[i, j]
        if is_last:
            for j in range(n_columns):
                cumulant -= columns[j] * math.log(scales[j])
            return cumulant, slope
        sweep, miss = sweep + 1, 0.0
        for j in range(n_columns):
            step = min(columns[j] / max(totals[j], 1e-300), 30.0)
            scales[j] *= step
            miss = max(miss, abs(step - 1))
