"""Join the tests of a region into the one p-value to report."""

import math
from collections.abc import Iterable, Mapping

from gwas_brrr.stats.tails import SMALLEST_P

WEIGHTS = {"multi_snp": 5, "one_snp": 2, "brrr": 1, "lm": 1, "cca": 1, "burden": 6, "skat": 4}

# Cauchy's rule lets a p-value of 1 cancel any other, and Simes' rule and the guard give many such.
# With this limit the median is near one half by chance, and small p-values are the same.
_LARGEST_P = 0.8
# The rule is exact for independent or identical tests, and in the limit of small p-values. For
# correlated tests it rejects up to this much too often, at p = 0.01; the excess fades from there.
_EXCESS, _EXCESS_AT, _FADING = 0.16, 0.01, 0.2


def omnibus(p_values: Mapping[str, float]) -> float:
    """Cauchy's combination of those tests in ``WEIGHTS`` that have a p-value."""
    return cauchy((weight, p_values.get(test, math.nan)) for test, weight in WEIGHTS.items())


def cauchy(weighted: Iterable[tuple[float, float]]) -> float:
    """Cauchy's combination of the (weight, p) that are not NaN, corrected for its excess.

    The rule is P(Cauchy > sum_t w_t cot(pi p_t)), with weights that sum to 1 (Liu and Xie, 2020).
    The result is never below the smallest of the p-values.
    """
    known = [(weight, p) for weight, p in weighted if not math.isnan(p)]
    if len(known) < 2:
        return known[0][1] if known else math.nan
    smallest = min(p for _, p in known)
    if smallest <= SMALLEST_P:
        return SMALLEST_P
    total = sum(weight / math.tan(math.pi * min(p, _LARGEST_P)) for weight, p in known)
    p = math.atan2(1, total / sum(weight for weight, _ in known)) / math.pi
    excess = _EXCESS * min((p / _EXCESS_AT) ** _FADING, max(1 - 2 * p, 0.0))
    return max(p * (1 + excess), smallest)
