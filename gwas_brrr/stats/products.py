"""Compute X'X and X'Y for a gene's dense or sparse genotypes."""

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, Ints, Shorts, Sparse
from gwas_brrr.kernels.instructions import prefetch
from gwas_brrr.kernels.jit import kernel, summing_kernel

_MAX_ROWS = 128  # From here on BLAS is as fast.
_STRETCH = 2048  # Samples summed in single precision at a time; all rows' stretches stay in cache.
_MANY_ENTRIES = 4  # for each carrier. This and the next are judgements, of time and of memory.
_MOST_GATHERED = 2**23
_AHEAD = 12  # Entries to prefetch. A judgement: about the latency of memory.


def gram_matrix(x: Floats32) -> Floats:
    """Compute ``x @ x.T``."""
    return (x @ x.T).astype(np.float64) if len(x) > _MAX_ROWS else _in_blocks(x)


@summing_kernel
def _in_blocks(x: Floats32) -> Floats:
    """Multiply four rows by four, to keep 16 sums in registers; the edge repeats the last row."""
    last, out = len(x) - 1, np.zeros((len(x), len(x)))
    for start in range(0, x.shape[1], _STRETCH):
        part = slice(start, start + _STRETCH)
        for i in range(0, len(x), 4):
            a, b = x[i, part], x[min(i + 1, last), part]
            c, d = x[min(i + 2, last), part], x[min(i + 3, last), part]
            for j in range(0, i + 1, 4):
                p, q = x[j, part], x[min(j + 1, last), part]
                r, t = x[min(j + 2, last), part], x[min(j + 3, last), part]
                ap = aq = ar = at = bp = bq = br = bt = np.float32(0)
                cp = cq = cr = ct = dp = dq = dr = dt = np.float32(0)
                for k in range(len(a)):
                    ap, bp = ap + a[k] * p[k], bp + b[k] * p[k]
                    cp, dp = cp + c[k] * p[k], dp + d[k] * p[k]
                    aq, bq = aq + a[k] * q[k], bq + b[k] * q[k]
                    cq, dq = cq + c[k] * q[k], dq + d[k] * q[k]
                    ar, br = ar + a[k] * r[k], br + b[k] * r[k]
                    cr, dr = cr + c[k] * r[k], dr + d[k] * r[k]
                    at, bt = at + a[k] * t[k], bt + b[k] * t[k]
                    ct, dt = ct + c[k] * t[k], dt + d[k] * t[k]
                sums = (ap, aq, ar, at, bp, bq, br, bt, cp, cq, cr, ct, dp, dq, dr, dt)
                for entry in range(16):
                    row, column = i + entry // 4, j + entry % 4
                    if column <= row <= last:
                        out[column, row] = out[row, column] = out[row, column] + sums[entry]
    return out


def weighted_row_squares(values: Floats, weights: Floats) -> Floats:
    """Compute ``values**2 @ weights``, in the precision of ``values`` and without a copy."""
    rows = np.ascontiguousarray(values).reshape(-1, len(weights))
    sums = np.empty(len(rows), values.dtype)
    _weighted_row_squares(rows, weights.astype(values.dtype), sums)
    return sums.reshape(values.shape[:-1])


@summing_kernel
def _weighted_row_squares(rows: Floats, weights: Floats, sums: Floats) -> None:
    """Sum four rows at a time; the edge repeats the last."""
    last = len(rows) - 1
    for i in range(0, len(rows), 4):
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a = b = c = d = rows.dtype.type(0)
        for s in range(len(weights)):
            a, b = a + weights[s] * rows[i, s] ** 2, b + weights[s] * rows[j, s] ** 2
            c, d = c + weights[s] * rows[k, s] ** 2, d + weights[s] * rows[m, s] ** 2
        sums[i], sums[j], sums[k], sums[m] = a, b, c, d


def sparse_times(x: Sparse, rows: Floats32) -> Floats32:
    """Compute X'rows, (P, R), for ``rows`` of (N, R)."""
    samples = x.indices.astype(np.int64)[None]
    return np.asarray(_cross(x.indptr.astype(np.int64), samples, x.data, rows)[0])


def sparse_cross(x: Sparse, rows: Floats32) -> Floats:
    """Compute those products, as double precision."""
    return sparse_times(x, rows).astype(float)


def drawn_cross(x: Sparse, rows: Floats32 | Shorts, partners: Ints) -> Floats32:
    """Compute X'rows[partners[b]] for each permutation b, (B, P, R)."""
    if x.nnz > _MANY_ENTRIES * x.shape[1] and partners.size * rows.shape[1] <= _MOST_GATHERED:
        # Each carrier's rows are then worth gathering, so that an entry takes all permutations.
        gathered = rows.take(partners.T, axis=0).reshape(x.shape[1], -1).astype(np.float32)
        products = sparse_times(x, gathered).reshape(x.shape[0], len(partners), -1)
        return np.ascontiguousarray(products.swapaxes(0, 1))
    return _cross(x.indptr.astype(np.int64), partners.take(x.indices, axis=1), x.data, rows)


def sparse_gram(x: Sparse) -> Floats:
    """Compute X'X, (P, P)."""
    return _gram(x.indptr.astype(np.int64), x.indices.astype(np.int64), x.data, x.shape[1])


@kernel
def _cross(starts: Ints, samples: Ints, values: Floats32, rows: Floats32 | Shorts) -> Floats32:
    line = 64 // rows.itemsize
    products = np.zeros((len(samples), len(starts) - 1, rows.shape[1]), dtype=np.float32)
    for b in range(len(samples)):
        for column in range(len(starts) - 1):
            for entry in range(starts[column], starts[column + 1]):
                later = samples[b, min(entry + _AHEAD, len(values) - 1)]
                for s in range(0, rows.shape[1] + line - 1, line):  # Memory is what it waits for.
                    prefetch(rows, later, s)
                sample, value = np.uint32(samples[b, entry]), values[entry]
                for s in range(rows.shape[1]):
                    products[b, column, s] += value * np.float32(rows[sample, s])
    return products


@kernel
def _gram(starts: Ints, samples: Ints, values: Floats32, n_samples: int) -> Floats:
    """Multiply each entry by its sample's earlier ones, which are linked from the latest back."""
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
