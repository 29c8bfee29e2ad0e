"""Products of columns that are lists of carriers: a CSR matrix X', (P, N), in single precision."""

import numpy as np

from gwas_brrr.arrays import Floats, Ints, Singles, Sparse
from gwas_brrr.instructions import prefetch
from gwas_brrr.jit import kernel

_AHEAD = 6  # entries


def sparse_cross(x: Sparse, rows: Singles, partners: Ints | None = None) -> Floats:
    """X'rows, (P, R), for ``rows`` of (N, R); or X'rows[partners], for another order of them."""
    samples = x.indices.astype(np.int64) if partners is None else partners[x.indices]
    return _cross(x.indptr.astype(np.int64), samples, x.data, rows).astype(np.float64)


def sparse_gram(x: Sparse) -> Floats:
    """X'X, (P, P)."""
    return _gram(x.indptr.astype(np.int64), x.indices.astype(np.int64), x.data, x.shape[1])


@kernel
def _cross(starts: Ints, samples: Ints, values: Singles, rows: Singles) -> Singles:
    products = np.zeros((len(starts) - 1, rows.shape[1]), dtype=np.float32)
    for column in range(len(products)):
        total = products[column]
        for entry in range(starts[column], starts[column + 1]):
            for s in range(0, len(total), 16):  # Waiting for memory takes most of the time.
                prefetch(rows, samples[min(entry + _AHEAD, len(samples) - 1)], s)
            row, value = rows[samples[entry]], values[entry]
            for s in range(len(total)):
                total[s] += value * row[s]
    return products


@kernel
def _gram(starts: Ints, samples: Ints, values: Singles, n_samples: int) -> Floats:
    """Each entry meets the earlier ones of its sample, which are linked from the latest back."""
    gram, latest = np.zeros((len(starts) - 1, len(starts) - 1)), np.zeros(n_samples, np.int32)
    earlier, columns = np.empty(len(samples), np.int32), np.empty(len(samples), np.int32)
    for column in range(len(gram)):
        for entry in range(starts[column], starts[column + 1]):
            value, other = np.float64(values[entry]), latest[samples[entry]] - 1
            earlier[entry], columns[entry], latest[samples[entry]] = other, column, entry + 1
            gram[column, column] += value * value
            while other >= 0:
                gram[column, columns[other]] += value * values[other]
                gram[columns[other], column] += value * values[other]
                other = earlier[other]
    return gram
