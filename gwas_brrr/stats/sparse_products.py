"""Products of columns that are lists of carriers: a CSR matrix X', (P, N), in single precision."""

import numpy as np

from gwas_brrr.arrays import Floats, Ints, Singles, Sparse
from gwas_brrr.instructions import prefetch
from gwas_brrr.jit import kernel

_AHEAD = 12  # entries


def sparse_cross(x: Sparse, rows: Singles) -> Floats:
    """X'rows, (P, R), for ``rows`` of (N, R)."""
    samples = x.indices.astype(np.int64)[None]
    return np.asarray(_cross(x.indptr.astype(np.int64), samples, x.data, rows)[0], dtype=float)


def drawn_cross(x: Sparse, rows: Singles, partners: Ints) -> Singles:
    """X'rows[partners[b]] for each data set b, (B, P, R)."""
    return _cross(x.indptr.astype(np.int64), partners.take(x.indices, axis=1), x.data, rows)


def sparse_gram(x: Sparse) -> Floats:
    """X'X, (P, P)."""
    return _gram(x.indptr.astype(np.int64), x.indices.astype(np.int64), x.data, x.shape[1])


@kernel
def _cross(starts: Ints, samples: Ints, values: Singles, rows: Singles) -> Singles:
    products = np.zeros((len(samples), len(starts) - 1, rows.shape[1]), dtype=np.float32)
    for b in range(len(samples)):
        for column in range(len(starts) - 1):
            for entry in range(starts[column], starts[column + 1]):
                later = samples[b, min(entry + _AHEAD, len(values) - 1)]
                for s in range(0, rows.shape[1] + 15, 16):  # Memory is what it waits for.
                    prefetch(rows, later, s)
                sample, value = np.uint32(samples[b, entry]), values[entry]
                for s in range(rows.shape[1]):
                    products[b, column, s] += value * rows[sample, s]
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
