"""Compute the logarithms of Student's p-values quickly, however small they are."""

import numpy as np
from scipy.special import betaln, log_ndtr, stdtr

from gwas_brrr.arrays import Floats, Ints

# With these, the series is within 1e-8 of the logarithm; measured against mpmath.
_SERIES_DOFS = 50
_SERIES_RATIO = 0.1  # t^2 over the degrees of freedom
_UNDERFLOW = 1e-300
_TERMS = 200  # of a series that falls faster than powers of 1 / (1 + _SERIES_RATIO)


def student_log_p(t: Floats, dofs: Ints | Floats) -> Floats:
    """Return the natural logarithm of each two-sided p-value; NaN stays.

    Most come from Hill's (1970) series for the normal deviate with the same tail.
    """
    dofs = np.broadcast_to(np.maximum(dofs, 1.0), t.shape)
    ratios, a = t * t / dofs, dofs - 0.5
    y, b = a * np.log1p(ratios), 48 * a * a
    higher = (((0.4 * y + 3.3) * y + 24) * y + 85.5) / (0.8 * y * y + 100 + b)
    logs: Floats = log_ndtr(-np.sqrt(y) * (1 + (y + 3 - higher) / b)) + np.log(2)
    if (is_beyond := (ratios > _SERIES_RATIO) | (dofs < _SERIES_DOFS)).any():
        logs[is_beyond] = _exact_log_p(t[is_beyond], dofs[is_beyond])
    return np.minimum(logs, 0)


def _exact_log_p(t: Floats, dofs: Ints | Floats) -> Floats:
    """Use SciPy's tail, and where that underflows, the incomplete beta function's own series."""
    p_values = 2 * stdtr(dofs, -np.abs(t))
    logs: Floats = np.log(np.maximum(p_values, _UNDERFLOW))
    if (is_tiny := p_values < _UNDERFLOW).any():
        a, x = dofs[is_tiny] / 2, 1 / (1 + t[is_tiny] ** 2 / dofs[is_tiny])
        total = np.ones(len(a))
        for term in range(_TERMS, -1, -1):
            total = 1 + total * x * (a + 0.5 + term) / (a + 1 + term)
        logs[is_tiny] = a * np.log(x) + np.log1p(-x) / 2 - betaln(a, 0.5) + np.log(total / a)
    return logs
