"""Eigenvalues of a symmetric matrix, with a few vectors carried into its eigenbasis.

LAPACK would form every eigenvector first. Both the sampler and the scan need only V'Z for a narrow
Z, which takes a third of the time.
"""

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.jit import kernel
from gwas_brrr.model.products import dot

_MAX_SWEEPS = 60


@kernel
def to_eigenbasis(matrix: Floats, vectors: Floats) -> Floats:
    """Return the eigenvalues, unsorted, and replace ``vectors`` (n, m) by V' vectors.

    ``matrix`` is overwritten. The eigenvalues are NaN if they do not converge.
    """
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
            shift = values[last] - square / (gap + np.copysign(np.sqrt(gap**2 + square), gap))
            lead, bulge = values[first] - shift, couplings[first]
            for i in range(first, last):
                length = np.sqrt(lead**2 + bulge**2)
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
                for j in range(vectors.shape[1]):
                    upper, lower = vectors[i, j], vectors[i + 1, j]
                    vectors[i, j] = cos * upper + sin * lower
                    vectors[i + 1, j] = cos * lower - sin * upper
    return values


@kernel
def _tridiagonalise(matrix: Floats, vectors: Floats, couplings: Floats) -> None:
    """Householder reflections, from the last row up; ``couplings[i]`` joins i and i + 1."""
    mirror, image = np.empty(len(matrix)), np.empty(len(matrix))
    along = np.empty(vectors.shape[1])
    for row in range(len(matrix) - 1, 0, -1):
        square = 0.0
        for i in range(row):
            mirror[i] = matrix[row, i]
            square += mirror[i] ** 2
        if row == 1 or square < 1e-200:
            couplings[row - 1] = mirror[row - 1]
            continue
        couplings[row - 1] = -np.copysign(np.sqrt(square), mirror[row - 1])
        weight = 1 / (square - couplings[row - 1] * mirror[row - 1])
        mirror[row - 1] -= couplings[row - 1]
        overlap = 0.0
        for i in range(row):
            image[i] = weight * dot(matrix[i], mirror, row)
            overlap += image[i] * mirror[i]
        for i in range(row):
            image[i] -= weight * overlap / 2 * mirror[i]
        along[:] = 0.0
        for i in range(row):
            own_mirror, own_image = mirror[i], image[i]
            for j in range(row):
                matrix[i, j] -= own_mirror * image[j] + own_image * mirror[j]
            for j in range(len(along)):
                along[j] += own_mirror * vectors[i, j]
        for i in range(row):
            own_mirror = weight * mirror[i]
            for j in range(len(along)):
                vectors[i, j] -= own_mirror * along[j]
