"""Eigenvalues of a symmetric matrix, with a few vectors carried into its eigenbasis.

LAPACK would form every eigenvector first. Both the sampler and the scan need only V'Z for a narrow
Z, which takes a third of the time.
"""

import math

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.kernels.instructions import keep_compact
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.kernels.lanes import WIDTH, lane_sum, load, spread, store

_MAX_SWEEPS = 60  # A judgement: an eigenvalue takes two or three, unless the input is not finite.


@kernel
def to_eigenbasis(matrix: Floats, vectors: Floats) -> Floats:
    """Return the eigenvalues, unsorted, and replace ``vectors`` (n, m) by V' vectors.

    ``matrix`` is overwritten. The eigenvalues are NaN if they do not converge.
    """
    keep_compact()
    size = len(matrix)
    values, couplings = np.empty(size), np.zeros(size)
    _tridiagonalise(matrix, vectors, couplings)
    scale = 0.0
    for i in range(size):
        values[i] = matrix[i, i]
        scale = max(scale, abs(values[i]) + abs(couplings[i]))
    # Implicit QR steps with Wilkinson's shift, which split eigenvalues off the bottom.
    for last in range(size - 1, 0, -1):
        for n_sweeps in range(_MAX_SWEEPS + 1):
            first = last
            while first > 0 and abs(couplings[first - 1]) > 1e-16 * scale:
                first -= 1
            if first == last:
                break
            if n_sweeps == _MAX_SWEEPS:
                values[last] = np.nan
                return values
            gap, square = (values[last - 1] - values[last]) / 2, couplings[last - 1] ** 2
            shift = values[last] - square / (gap + math.copysign(math.sqrt(gap**2 + square), gap))
            lead, bulge = values[first] - shift, couplings[first]
            for i in range(first, last):
                length = math.sqrt(lead**2 + bulge**2)
                cos, sin = (lead / length, bulge / length) if length > 0 else (1.0, 0.0)
                if i > first:
                    couplings[i - 1] = length
                mixed = sin * (values[i + 1] - values[i]) + 2 * cos * couplings[i]
                values[i] += sin * mixed
                values[i + 1] -= sin * mixed
                lead = couplings[i] = cos * mixed - couplings[i]
                if i + 1 < last:
                    bulge = sin * couplings[i + 1]
                    couplings[i + 1] *= cos
                for j in range(0, vectors.shape[1], WIDTH):
                    upper, lower = load(vectors, i, j), load(vectors, i + 1, j)
                    store(vectors, i, j, cos * upper + sin * lower)
                    store(vectors, i + 1, j, cos * lower - sin * upper)
    return values


@kernel
def _tridiagonalise(matrix: Floats, vectors: Floats, couplings: Floats) -> None:
    """Apply Householder reflections, from the last row up; ``couplings[i]`` joins i and i + 1."""
    keep_compact()
    mirror, image = np.empty((1, len(matrix))), np.empty((1, len(matrix)))
    for row in range(len(matrix) - 1, 0, -1):
        square = 0.0
        for i in range(len(matrix)):  # Zeros from ``row`` on let the lanes run past it.
            mirror[0, i], image[0, i] = matrix[row, i] if i < row else 0.0, 0.0
            square += mirror[0, i] ** 2
        end = mirror[0, row - 1]
        if row == 1 or square < 1e-200:
            couplings[row - 1] = end
            continue
        couplings[row - 1] = -math.copysign(math.sqrt(square), end)
        weight = 1 / (square - couplings[row - 1] * end)
        mirror[0, row - 1] -= couplings[row - 1]
        overlap = 0.0
        for i in range(row):
            total = spread(0.0)
            for j in range(0, row, WIDTH):
                total += load(matrix, i, j) * load(mirror, 0, j)
            image[0, i] = weight * lane_sum(total)
            overlap += image[0, i] * mirror[0, i]
        for j in range(0, row, WIDTH):
            store(image, 0, j, load(image, 0, j) - weight * overlap / 2 * load(mirror, 0, j))
        for j in range(0, row, WIDTH):
            mirrors, images = load(mirror, 0, j), load(image, 0, j)
            for i in range(row):
                change = mirror[0, i] * images + image[0, i] * mirrors
                store(matrix, i, j, load(matrix, i, j) - change)
        for j in range(0, vectors.shape[1], WIDTH):
            along = spread(0.0)
            for i in range(row):
                along += mirror[0, i] * load(vectors, i, j)
            for i in range(row):
                store(vectors, i, j, load(vectors, i, j) - weight * mirror[0, i] * along)
