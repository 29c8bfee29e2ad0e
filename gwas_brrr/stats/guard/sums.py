"""Sums over the samples for the guard, each in one pass and with no temporary arrays."""

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.kernels.instructions import keep_compact
from gwas_brrr.kernels.jit import kernel, summing_kernel
from gwas_brrr.kernels.lanes import WIDTH32, load, store

_LEAST_VARIANCE = 1e-30  # so that a constant row stays finite


@kernel
def add_product(out: Floats32, mixing: Floats32, rows: Floats32) -> None:
    """Add ``mixing @ rows`` to ``out``. With so few rows, BLAS spends most of its time copying.

    Four rows of ``out`` are summed at a time; the edge repeats the last.
    """
    keep_compact()
    last = len(out) - 1
    for first in range(0, out.shape[1], WIDTH32):
        for a in range(0, len(out), 4):
            b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
            p, q = load(out, a, first), load(out, b, first)
            r, s = load(out, c, first), load(out, d, first)
            for row in range(len(rows)):
                values = load(rows, row, first)
                p, q = p + mixing[a, row] * values, q + mixing[b, row] * values
                r, s = r + mixing[c, row] * values, s + mixing[d, row] * values
            store(out, a, first, p)
            store(out, b, first, q)
            store(out, c, first, r)
            store(out, d, first, s)


@kernel
def weighted_squares(weights: Floats32, rows: Floats32) -> Floats32:
    """Compute ``weights @ rows**2``."""
    total = np.zeros(rows.shape[1], dtype=np.float32)
    for row in range(len(rows)):
        for sample in range(len(total)):
            total[sample] += weights[row] * rows[row, sample] * rows[row, sample]
    return total


@kernel
def standardise(rows: Floats32, shares: Floats32) -> Floats:
    """Scale rows to a mean of 0 and a variance of 1, and return their next two moments, (2, k)."""
    moments = np.empty((2, len(rows)))
    for number in range(len(rows)):
        row = rows[number]
        mean = _mean(row, shares)
        second, third, fourth = _central_moments(row, shares, mean)
        variance = max(second, _LEAST_VARIANCE)
        moments[0, number], moments[1, number] = third / variance**1.5, fourth / variance**2
        scale = np.float32(variance**-0.5)
        for sample in range(len(row)):
            row[sample] = (row[sample] - mean) * scale
    return moments


@summing_kernel
def _mean(row: Floats32, shares: Floats32) -> np.float32:
    total = np.float32(0)
    for sample in range(len(row)):
        total += shares[sample] * row[sample]
    return total


@summing_kernel
def _central_moments(
    row: Floats32, shares: Floats32, mean: np.float32
) -> tuple[float, float, float]:
    second = third = fourth = 0.0
    for sample in range(len(row)):
        value = np.float64(row[sample] - mean)
        term = shares[sample] * value * value
        second, third, fourth = second + term, third + term * value, fourth + term * value * value
    return second, third, fourth


@kernel
def bin_sums(places: Floats32, values: Floats32, shares: Floats32, n_bins: int) -> Floats:
    """Sum the shares, and the shares times the values, (2, n_bins), in bins numbered from 0."""
    sums = np.zeros((4, n_bins, 2))  # Neighbours take turns, so that none waits for the last sum.
    for sample in range(len(values)):
        turn, own = sample & 3, np.uint32(places[sample])
        sums[turn, own, 0] += shares[sample]
        sums[turn, own, 1] += shares[sample] * values[sample]
    totals = np.empty((2, n_bins))
    for place in range(n_bins):
        for part in range(2):
            first = sums[0, place, part] + sums[1, place, part]
            totals[part, place] = first + sums[2, place, part] + sums[3, place, part]
    return totals


@kernel
def scatter_rows(
    snps: Ints, starts: Ints, places: Ints, values: Floats32, n_samples: int
) -> Floats32:
    """Expand these rows of a sparse matrix, less the entries whose ``places`` are negative."""
    rows = np.zeros((len(snps), n_samples), dtype=np.float32)
    for number in range(len(snps)):
        for entry in range(starts[snps[number]], starts[snps[number] + 1]):
            if places[entry] >= 0:
                rows[number, places[entry]] += values[entry]
    return rows
