"""Sort or rank many floats in linear time, as some builds of NumPy have no SIMD sorts."""

import math

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.kernels.instructions import keep_compact
from gwas_brrr.kernels.jit import kernel

_FEW = 600  # Measured: below this, comparing is quicker.
_DIGIT = 11  # bits, so that three passes cover a float32
_BINS = 2**_DIGIT
_PER_BUCKET = 4  # A judgement: the time to count buckets against that to sort one.

# Each bucket's number of values up to and with it, and its latest; each value's previous one.
Buckets = tuple[NDArray[np.int32], NDArray[np.int32], NDArray[np.int32]]


def sort_order(values: Floats | Floats32) -> Ints:
    """Return the places of the values in ascending order; equal numbers keep their order."""
    if len(values) < _FEW:
        return np.argsort(values, kind="stable")
    order = _single_order(values)
    if values.dtype == np.float32:
        return order
    return order[np.argsort(values[order], kind="stable")]  # nearly sorted, so one pass


@kernel
def _single_order(values: Floats | Floats32) -> Ints:
    """Order the values as far as single precision tells them apart."""
    keep_compact()
    items, spare = np.empty(len(values), np.int64), np.empty(len(values), np.int64)
    starts = np.zeros((3, _BINS + 1), np.int32)
    for place in range(len(values)):
        bits = np.int64(np.float32(values[place] + 0.0).view(np.int32))  # -0 becomes 0.
        key = (bits ^ (bits >> 31 & 0x7FFFFFFF)) + 2**31  # Integers in the order of the values.
        items[place] = key << 31 | place
        for step in range(3):
            starts[step, np.uint32((key >> _DIGIT * step) % _BINS + 1)] += 1
    for step in range(3):
        for digit in range(_BINS):
            starts[step, digit + 1] += starts[step, digit]
        for item in items:
            own = np.uint32((item >> 31 + _DIGIT * step) % _BINS)
            spare[np.uint32(starts[step, own])] = item if step < 2 else item % 2**31
            starts[step, own] += 1
        items, spare = spare, items
    return items


@kernel
def nth_least(values: Floats, place: int) -> float:
    """Return the value at this place in ascending order; none may be negative."""
    highest = 0.0
    for value in values:
        highest = max(highest, value)
    return ranked(values, bucketed(values, highest), place, np.full(len(values), np.nan))


@kernel
def bucketed(values: Floats, highest: float) -> Buckets:
    """Put values from 0 to ``highest`` in buckets by their roots, for ``ranked``."""
    keep_compact()
    n_buckets = len(values) // _PER_BUCKET + 1
    ends, latest = np.zeros(n_buckets, np.int32), np.zeros(n_buckets, np.int32)
    previous = np.empty(len(values), np.int32)
    for place in range(len(values)):
        share = np.sqrt(np.float32(values[place] / highest)) if values[place] > 0 else 0.0
        own = np.uint32(min(share, 1.0) * (n_buckets - 1))
        previous[place], latest[own] = latest[own], place
        ends[own] += 1
    for bucket in range(1, n_buckets):
        ends[bucket] += ends[bucket - 1]
    return ends, latest, previous


@kernel
def ranked(values: Floats, buckets: Buckets, place: int, ascending: Floats) -> float:
    """Return the value at this place in ascending order, sorting only its bucket.

    ``ascending`` keeps what was sorted, and must begin as NaN.
    """
    keep_compact()
    if not math.isnan(ascending[place]):
        return float(ascending[place])
    ends, latest, previous = buckets
    bucket, last = 0, len(ends) - 1
    while bucket < last:
        middle = (bucket + last) // 2
        bucket, last = (bucket, middle) if place < ends[middle] else (middle + 1, last)
    start, stop, member = ends[bucket - 1] if bucket else 0, ends[bucket], latest[bucket]
    for slot in range(start, stop):
        ascending[slot], member = values[member], previous[member]
    gap = stop - start
    while gap > 1:  # Shell's sort, as SNPs in full LD can fill a bucket.
        gap = gap // 3 + (gap < 3)
        for slot in range(start + gap, stop):
            value, hole = ascending[slot], slot
            while hole - gap >= start and ascending[hole - gap] > value:
                ascending[hole], hole = ascending[hole - gap], hole - gap
            ascending[hole] = value
    return float(ascending[place])
