"""Array types, and blockwise work that never copies a large matrix whole."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Floats32: TypeAlias = NDArray[np.float32]
Ints: TypeAlias = NDArray[np.int64]
Shorts: TypeAlias = NDArray[np.int16]
Bools: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # scipy.sparse.csr_array, which has no type stubs
_CELLS = 2**20  # in a block; a judgement: fewer calls against smaller copies
_MIN_COLUMNS = 16  # With fewer, reading the covariates again for each block costs the most.


def blocks(count: int, cells_each: int) -> Iterator[slice]:
    """Slice ``count`` things, such as rows, into blocks of about a million cells."""
    return _slices(count, max(1, _CELLS // max(cells_each, 1)))


def column_blocks(shape: tuple[int, ...]) -> Iterator[slice]:
    return _slices(shape[1], max(_MIN_COLUMNS, _CELLS // max(shape[0], 1)))


def column_squares(matrix: Floats) -> Floats:
    """Return each column's sum of squares."""
    return np.asarray(np.einsum("ij,ij->j", matrix, matrix))


def _slices(count: int, step: int) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, count, step))


def row_squares(rows: Floats32) -> Floats:
    """Return each row's sum of squares, in double precision."""
    return np.asarray(np.einsum("ij,ij->i", rows, rows, dtype=np.float64))
