"""Sort many floats by radix, several times as fast as NumPy's builds without SIMD sorts."""

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.kernels.instructions import keep_compact
from gwas_brrr.kernels.jit import kernel

_FEW = 600  # Measured: below this, comparing is quicker.
_DIGIT = 11  # bits, so that three passes cover a float32
_BINS = 2**_DIGIT


def sorted_values(values: Floats) -> Floats:
    """Return the values in ascending order."""
    if len(values) < _FEW:
        return np.sort(values)
    return np.sort(values[_single_order(values)], kind="stable")  # nearly sorted, so one pass


def sort_order(values: Floats | Floats32) -> Ints:
    """Return the places of the values in ascending order; equal numbers keep their order."""
    if len(values) < _FEW:
        return np.argsort(values, kind="stable")
    order = _single_order(values)
    return order[np.argsort(values[order], kind="stable")]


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
