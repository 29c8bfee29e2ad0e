"""Dense algebra for matrices a few rows tall, where these loops are twice as fast as BLAS."""

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.jit import kernel, summing_kernel


@kernel
def add_product(left: Floats, right: Floats, out: Floats) -> None:
    """``out += left @ right``, over the columns that ``right`` and ``out`` both have."""
    n_rows, n_inner = left.shape
    width = min(right.shape[1], out.shape[1])
    half, last = n_rows // 2, n_inner - 1
    for k in range(0, n_inner, 4):
        # A block that overhangs the edge repeats the last row of ``right``, with no weight.
        k1, k2, k3 = min(k + 1, last), min(k + 2, last), min(k + 3, last)
        w1, w2, w3 = 1.0 * (k1 > k), 1.0 * (k2 > k1), 1.0 * (k3 > k2)
        for i in range(half):
            n = i + half  # With neighbouring rows, LLVM fears overlap and does not vectorise.
            a0, a1, a2, a3 = left[i, k], w1 * left[i, k1], w2 * left[i, k2], w3 * left[i, k3]
            b0, b1, b2, b3 = left[n, k], w1 * left[n, k1], w2 * left[n, k2], w3 * left[n, k3]
            for j in range(width):
                r0, r1, r2, r3 = right[k, j], right[k1, j], right[k2, j], right[k3, j]
                out[i, j] += a0 * r0 + a1 * r1 + a2 * r2 + a3 * r3
                out[n, j] += b0 * r0 + b1 * r1 + b2 * r2 + b3 * r3
    for i in range(2 * half, n_rows):
        for k in range(n_inner):
            weight = left[i, k]
            for j in range(width):
                out[i, j] += weight * right[k, j]


@summing_kernel
def dot(left: Floats, right: Floats, length: int) -> float:
    """Of the first ``length`` entries."""
    total = 0.0
    for i in range(length):
        total += left[i] * right[i]
    return total


@summing_kernel
def row_products(left: Floats, right: Floats) -> Floats:
    """``left @ right.T``."""
    out = np.empty((len(left), len(right)))
    last_left, last_right = len(left) - 1, len(right) - 1
    # A block that overhangs the edge repeats the last row.
    for j in range(0, len(right), 4):
        j1, j2, j3 = min(j + 1, last_right), min(j + 2, last_right), min(j + 3, last_right)
        r0, r1, r2, r3 = right[j], right[j1], right[j2], right[j3]
        for i in range(0, len(left), 2):
            n = min(i + 1, last_left)
            upper, lower = left[i], left[n]
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
            for k in range(left.shape[1]):
                a0, b0 = a0 + upper[k] * r0[k], b0 + lower[k] * r0[k]
                a1, b1 = a1 + upper[k] * r1[k], b1 + lower[k] * r1[k]
                a2, b2 = a2 + upper[k] * r2[k], b2 + lower[k] * r2[k]
                a3, b3 = a3 + upper[k] * r3[k], b3 + lower[k] * r3[k]
            out[i, j], out[i, j1], out[i, j2], out[i, j3] = a0, a1, a2, a3
            out[n, j], out[n, j1], out[n, j2], out[n, j3] = b0, b1, b2, b3
    return out


@kernel
def transposed(matrix: Floats, factor: float) -> Floats:
    """``factor * matrix.T``, in C order."""
    out = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[j, i] = factor * matrix[i, j]
    return out


@kernel
def inverse_cholesky(matrix: Floats) -> Floats:
    """The inverse of the lower Cholesky factor: ``out.T @ out`` is the inverse of ``matrix``."""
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
