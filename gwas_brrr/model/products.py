"""Dense algebra for matrices a few rows tall, where these loops are faster than BLAS."""

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.kernels.instructions import keep_compact, prefetch
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.kernels.lanes import WIDTH, lane_sum, load, spread, store

_STRETCH = 160  # Rows of ``right`` at a time: a strip of them stays in the first cache.


@kernel
def _next_four(row: int, last: int) -> tuple[int, int, int, int]:
    """Return the next four rows, as five fill the registers; the edge repeats the last row."""
    return min(row + 1, last), min(row + 2, last), min(row + 3, last), min(row + 4, last)


@kernel
def add_product(left: Floats, right: Floats, out: Floats) -> None:
    """Add ``left @ right`` to ``out``, over the columns that ``right`` and ``out`` both have.

    Columns of ``left`` beyond the rows of ``right`` are ignored.
    """
    last, width = len(left) - 1, min(right.shape[1], out.shape[1])
    # The processor does not foresee a walk down the columns of a large matrix.
    down, across = (_STRETCH, 0) if len(right) > max(width, _STRETCH) else (0, 3 * WIDTH)
    for start in range(0, len(right), _STRETCH):
        stop = min(start + _STRETCH, len(right))
        for j in range(0, width, WIDTH):
            for i in range(0, len(left), 5):
                i1, i2, i3, i4 = _next_four(i, last)
                a, b, c = load(out, i, j), load(out, i1, j), load(out, i2, j)
                d, e = load(out, i3, j), load(out, i4, j)
                for k in range(np.uint64(start), np.uint64(stop)):  # Unsigned cannot wrap around.
                    lanes = load(right, k, j)
                    prefetch(right, np.int64(k) + down, j + across)
                    a += left[i, k] * lanes
                    b += left[i1, k] * lanes
                    c += left[i2, k] * lanes
                    d += left[i3, k] * lanes
                    e += left[i4, k] * lanes
                store(out, i, j, a)
                store(out, i1, j, b)
                store(out, i2, j, c)
                store(out, i3, j, d)
                store(out, i4, j, e)


@kernel
def add_matrix(matrix: Floats, out: Floats) -> None:
    """Add ``matrix`` to the top left corner of ``out``."""
    keep_compact()
    for i in range(len(matrix)):
        for j in range(0, matrix.shape[1], WIDTH):
            store(out, i, j, load(out, i, j) + load(matrix, i, j))


@kernel
def copy_matrix(matrix: Floats, out: Floats) -> None:
    """Fill ``out`` from the top of ``matrix``."""
    keep_compact()
    for i in range(len(out)):
        for j in range(0, out.shape[1], WIDTH):
            store(out, i, j, load(matrix, i, j))


@kernel
def row_products(left: Floats, right: Floats) -> Floats:
    """Return ``left @ right.T``."""
    keep_compact()
    out, last = np.empty((len(left), len(right))), len(left) - 1
    for i in range(0, len(left), 5):
        i1, i2, i3, i4 = _next_four(i, last)
        for j in range(len(right)):
            a = b = c = d = e = spread(0.0)
            for k in range(0, left.shape[1], WIDTH):
                lanes = load(right, j, k)
                a += load(left, i, k) * lanes
                b += load(left, i1, k) * lanes
                c += load(left, i2, k) * lanes
                d += load(left, i3, k) * lanes
                e += load(left, i4, k) * lanes
            out[i, j], out[i1, j], out[i2, j] = lane_sum(a), lane_sum(b), lane_sum(c)
            out[i3, j], out[i4, j] = lane_sum(d), lane_sum(e)
    return out


@kernel
def transposed(matrix: Floats, factor: float) -> Floats:
    """Return ``factor * matrix.T``, in C order."""
    keep_compact()
    out = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[j, i] = factor * matrix[i, j]
    return out


@kernel
def inverse_cholesky(matrix: Floats) -> Floats:
    """Invert the lower Cholesky factor: ``out.T @ out`` is the inverse of ``matrix``."""
    keep_compact()
    size = len(matrix)
    lower, out = np.zeros((size, size)), np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            if j < i:
                lower[i, j] = total * out[j, j]
            else:
                out[i, i] = 1.0 / np.sqrt(total)
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total -= lower[i, k] * out[k, j]
            out[i, j] = total * out[i, i]
    return out
