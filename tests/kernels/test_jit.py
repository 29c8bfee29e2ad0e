"""Kernels that call each other, their argument types, and lanes."""

import numpy as np
import pytest
from numba.core.errors import TypingError

from gwas_brrr.kernels.jit import kernel
from gwas_brrr.kernels.lanes import lane_sum, load, root, spread, store


@kernel
def _scaled(value, factor=2):
    if value < 0:
        raise ValueError("negative")
    return value * factor


@kernel
def _thrice_scaled(value):
    return _scaled(1), _scaled(value), _scaled(factor=0.5, value=value)


def test_a_callee_takes_several_types_keywords_and_defaults_and_can_raise():
    assert _thrice_scaled(1.5) == (2, 3.0, 0.75)
    with pytest.raises(ValueError, match="negative"):
        _thrice_scaled(-1.0)


@kernel
def _through_lanes(matrix, column):
    lanes = load(matrix, 1, column)
    store(matrix, 1, column, (1.0 - root(lanes)) * lanes / 2.0 + spread(3.0))
    return lane_sum(lanes)


@pytest.mark.parametrize("column", [0, 3, 4, 10])
def test_lanes_stop_at_the_end_of_their_row(column):
    matrix = np.random.default_rng(1).random((3, 11))
    expected = matrix.copy()
    part = expected[1, column : column + 8]
    assert _through_lanes(matrix, column) == pytest.approx(part.sum())
    part[:] = (1 - np.sqrt(part)) * part / 2 + 3
    np.testing.assert_allclose(matrix, expected, rtol=1e-14)


@pytest.mark.parametrize("matrix", [np.ones((3, 11), order="F"), np.ones((3, 11), np.float32)])
def test_lanes_refuse_a_matrix_that_they_would_misread(matrix):
    with pytest.raises(TypingError):
        _through_lanes(matrix, 0)


@kernel
def _first(values):
    return values[0] + values[1]


def test_each_type_of_argument_gets_its_own_machine_code():
    """Code for one type would read the others wrongly, or cut 0.5 to 0."""
    grid = np.arange(12.0).reshape(3, 4)
    assert [_scaled(3, 2), _scaled(0.5, 3)] == [6, 1.5]
    assert [_first(grid[1]), _first(grid[:, 1]), _first(grid[1].astype("f4"))] == [9, 6, 9]
    assert [_first((1, 2)), _first((0.5, 2.0))] == [3, 2.5]
