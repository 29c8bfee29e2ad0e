"""Work on a large matrix a part at a time, so that no step needs a copy of it all."""

from collections.abc import Iterator

import numpy as np

from gwas_brrr.arrays import Floats

_CELLS = 2**20
_MIN_COLUMNS = 16  # With fewer, reading the covariates again for each block costs the most.


def blocks(count: int, cells_each: int) -> Iterator[slice]:
    """Slices of ``count`` things, such as rows, that hold about a million cells."""
    return _slices(count, max(1, _CELLS // max(cells_each, 1)))


def column_blocks(shape: tuple[int, ...]) -> Iterator[slice]:
    return _slices(shape[1], max(_MIN_COLUMNS, _CELLS // max(shape[0], 1)))


def column_squares(matrix: Floats) -> Floats:
    """Each column's sum of squares."""
    return np.asarray(np.einsum("ij,ij->j", matrix, matrix))


def _slices(count: int, step: int) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, count, step))
