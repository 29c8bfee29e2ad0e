"""Tail probabilities: weighted sums of chi-squares, the Beta, and Simes' and Cauchy's rules."""

import math
from collections.abc import Iterable

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.kernels.instructions import keep_compact
from gwas_brrr.kernels.jit import kernel, summing_kernel
from gwas_brrr.kernels.sorting import bucketed, ranked

# Smaller values are reported as this: other programs would read them as zero.
SMALLEST_P = 1e-300

# The saddlepoint formula is 0/0 at the mean; within this many standard deviations it is bridged.
_NEAR_MEAN = 0.02
_SMALL = 0.05  # Below it, five terms give log(1 - x) to double precision.
# Cauchy's rule lets a p-value of 1 cancel any other, and Simes' rule and the guard give many such.
# With this limit the median is near one half by chance, and small p-values are the same.
LARGEST_P = 0.8
# The rule is exact for independent or identical tests, and in the limit of small p-values. For
# correlated tests it rejects too often:
_EXCESS = 0.16  # by up to this share,
_EXCESS_AT = 0.01  # at this p-value,
_FADING = 0.2  # and less below it, as this power of p.


@kernel
def chi_square_sum_tail(weights: Floats, dofs: Floats, threshold: float) -> float:
    """Return P(sum of weights x chi-square(dofs) > threshold), for weights of either sign."""
    keep_compact()
    mean = variance = 0.0
    for i in range(len(weights)):
        mean += dofs[i] * weights[i]
        variance += 2 * dofs[i] * weights[i] ** 2
    gap = _NEAR_MEAN * math.sqrt(variance)
    if abs(threshold - mean) >= gap:
        return _saddlepoint_tail(weights, dofs, threshold)
    below = _saddlepoint_tail(weights, dofs, mean - gap)
    above = _saddlepoint_tail(weights, dofs, mean + gap)
    return below + (above - below) * (threshold - mean + gap) / (2 * gap)


@kernel
def _saddlepoint_tail(weights: Floats, dofs: Floats, threshold: float) -> float:
    """Approximate that tail away from the mean, by the saddlepoint."""
    w, correction = saddlepoint(weights, dofs, threshold)
    tail = math.erfc(w / math.sqrt(2)) / 2
    tail += math.exp(-(w**2) / 2) / math.sqrt(2 * math.pi) * correction
    return min(max(tail, SMALLEST_P), 1.0)


@summing_kernel
def saddlepoint(weights: Floats, dofs: Floats, threshold: float) -> tuple[float, float]:
    """Return w and c, with which that tail is P(normal > w) + c x the normal density at w.

    This is Lugannani and Rice's formula with its second-order term, which one large weight needs.
    """
    largest = smallest = total_dof = 0.0
    for i in range(len(weights)):
        if dofs[i] > 0:
            largest, smallest = max(largest, weights[i]), min(smallest, weights[i])
            total_dof += dofs[i]
    if smallest == 0 and threshold <= 0:
        return -math.inf, 0.0
    if largest == 0 and threshold >= 0:
        return math.inf, 0.0
    low = 0.5 / smallest if smallest else -total_dof / (2 * threshold)
    high = 0.5 / largest if largest else -total_dof / (2 * threshold)
    point = 0.0
    for _ in range(200):
        first = second = 0.0
        for i in range(len(weights)):
            tilted = weights[i] / (1 - 2 * point * weights[i])
            first += dofs[i] * tilted
            second += 2 * dofs[i] * tilted**2
        if abs(first - threshold) < 1e-11 * math.sqrt(second):
            break
        low, high = (point, high) if first < threshold else (low, point)
        point += (threshold - first) / second
        if not low < point < high:
            point = (low + high) / 2
    cumulant = second = third = fourth = 0.0
    for i in range(len(weights)):
        # Most of thousands of weights are small. A series for their logarithms vectorises.
        x = 2 * point * weights[i] if dofs[i] > 0 else 0.0
        tilted, s = weights[i] / (1 - x), x / (2 - x)
        series = s * (1 + s**2 * (1 / 3 + s**2 * (1 / 5 + s**2 * (1 / 7 + s**2 / 9))))
        cumulant += dofs[i] * series if abs(x) < _SMALL else 0.0
        second += 2 * dofs[i] * tilted**2
        third += 8 * dofs[i] * tilted**3
        fourth += 48 * dofs[i] * tilted**4
    for i in range(len(weights)):
        if abs(2 * point * weights[i]) >= _SMALL and dofs[i] > 0:
            cumulant -= dofs[i] * math.log1p(-2 * point * weights[i]) / 2
    w = math.copysign(math.sqrt(2 * (point * threshold - cumulant)), point)
    u = point * math.sqrt(second)
    skew, kurtosis = third / second**1.5, fourth / second**2
    correction = 1 / u - 1 / w + (kurtosis / 8 - 5 * skew**2 / 24) / u
    correction += 1 / w**3 - 1 / u**3 - skew / (2 * u**2)
    return w, correction


@kernel
def ratio_tail(weights: Floats, counts: Floats, dofs: Floats, dof: int, observed: float) -> float:
    """Return P(sum_ab weights_ab u_ab^2 > observed), for random vectors u_a of length^2 dof.

    ``weights`` is (A, B). Row a stands for ``counts[a]`` vectors, and column b for ``dofs[b]`` of
    their ``dof`` coordinates. Each u_a is a normal vector over its own length, so the score exceeds
    its observed value when numerator - observed x denominator > 0: a sum of signed chi-squares.
    That is exact for one vector; with more, each takes its share of the denominator.
    """
    keep_compact()
    n_rows, width = len(weights), weights.shape[1] + 1
    signed, degrees, means = np.empty(n_rows * width), np.empty(n_rows * width), np.zeros(n_rows)
    mean, unused = 0.0, float(dof)
    for b in range(width - 1):
        unused -= dofs[b]
    for a in range(n_rows):
        for b in range(width - 1):
            means[a] += dofs[b] * weights[a, b]
        mean += counts[a] * means[a]
    for a in range(n_rows):
        share = observed * means[a] / mean / dof
        for b in range(width - 1):
            signed[a * width + b] = (weights[a, b] - share) / mean
            degrees[a * width + b] = counts[a] * dofs[b]
        signed[a * width + width - 1] = -share / mean
        degrees[a * width + width - 1] = counts[a] * max(unused, 0.0)
    return chi_square_sum_tail(signed, degrees, 0.0)


@summing_kernel
def exponential_tilt(weights: Floats, dofs: Floats, observed: float) -> float:
    """Solve sum dofs w / (1 - h w) = observed for h >= 0, given positive weights w.

    Tilting sum w chi-square(dofs) by exp(h score / 2) moves its mean to the observed score.
    """
    low = high = 0.0
    for i in range(len(weights)):
        high = max(high, weights[i])
    high = 1 / high
    for _ in range(20):
        middle, mean = (low + high) / 2, 0.0
        for i in range(len(weights)):
            mean += dofs[i] * weights[i] / (1 - middle * weights[i])
        low, high = (middle, high) if mean < observed else (low, middle)
    return (low + high) / 2


@kernel
def beta_tail(x: float, a: float, b: float) -> float:
    """Return P(Beta(a, b) > x); a kernel cannot cache SciPy's."""
    if x <= 0 or x >= 1:
        return 1.0 if x <= 0 else SMALLEST_P
    log_part, is_upper = beta_part(x, a, b)
    return max(math.exp(log_part), SMALLEST_P) if is_upper else 1 - math.exp(log_part)


@kernel
def beta_part(x: float, a: float, b: float) -> tuple[float, bool]:
    """Return the log of one tail at x, by Lentz's continued fraction, and whether it is upper."""
    log_front = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    log_front += a * math.log(x) + b * math.log1p(-x)
    is_upper = x > (a + 1) / (a + b + 2)
    if is_upper:
        x, a, b = 1 - x, b, a
    forward, backward = 1.0, 1 / (1 - (a + b) * x / (a + 1))
    fraction = backward
    for step in range(2, 20_000):
        m = step // 2
        term = -(a + m) * (a + b + m) if step % 2 else m * (b - m)
        term *= x / ((a + step - 1) * (a + step))
        backward, forward = 1 / (1 + term * backward), 1 + term / forward
        fraction *= forward * backward
        if step % 2 and abs(forward * backward - 1) < 1e-13:
            break
    return log_front + math.log(fraction / a), is_upper


@kernel
def beta_simes(scores: Floats, a: float, b: float) -> tuple[float, float, int]:
    """Return the least p-value, Simes' min m p_(k) / k and its k, for Beta(a, b) scores.

    Few ranks can hold that minimum, so the scores are never sorted whole.
    """
    count, highest = len(scores), 0.0
    for score in scores:
        if math.isnan(score):
            return math.nan, math.nan, 1
        highest = max(highest, score)
    smallest = beta_tail(highest, a, b)
    if smallest <= SMALLEST_P:
        return SMALLEST_P, SMALLEST_P, 1
    best, best_rank, rank = min(smallest * count, 1.0), 1, 2
    buckets, ascending = bucketed(scores, highest), np.full(count, np.nan)
    while rank <= count:
        p = beta_tail(ranked(scores, buckets, count - rank, ascending), a, b)
        if p * count / rank < best:
            best, best_rank = p * count / rank, rank
        # Later p-values are no smaller, so only a rank beyond this one can do better.
        rank = max(rank + 1, int(min(p * count / best, count + 1.0)))
    return smallest, best, best_rank


def simes(p_values: list[float]) -> float:
    """Return Simes' p-value, the least m p_(k) / k over the m sorted p-values that are not NaN."""
    known = sorted(p for p in p_values if not math.isnan(p))
    if not known:
        return math.nan
    combined = min(p * len(known) / rank for rank, p in enumerate(known, 1))
    return combined if known[0] > SMALLEST_P else SMALLEST_P


def cauchy(weighted: Iterable[tuple[float, float]]) -> float:
    """Combine the (weight, p) that are not NaN by Cauchy's rule, corrected for its excess.

    The rule is P(Cauchy > sum_t w_t cot(pi p_t)), with weights that sum to 1 (Liu and Xie, 2020).
    The result is never below the smallest of the p-values.
    """
    known = [(weight, p) for weight, p in weighted if not math.isnan(p)]
    if len(known) < 2:
        return known[0][1] if known else math.nan
    smallest = min(p for _, p in known)
    if smallest <= SMALLEST_P:
        return SMALLEST_P
    total = sum(weight / math.tan(math.pi * min(p, LARGEST_P)) for weight, p in known)
    p = math.atan2(1, total / sum(weight for weight, _ in known)) / math.pi
    return max(p * (1 + float(cauchy_excess(p))), smallest)


def cauchy_excess(p: Floats | float) -> Floats:
    """Return the share by which Cauchy's rule can reject too often at these p-values."""
    return np.asarray(_EXCESS * np.minimum((p / _EXCESS_AT) ** _FADING, np.maximum(1 - 2 * p, 0)))
