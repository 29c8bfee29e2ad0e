"""Kernels that call each other, fresh and from the cache."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numba.core.errors import TypingError

from gwas_brrr.jit import kernel
from gwas_brrr.lanes import lane_sum, load, root, spread, store

_KERNELS = """
import sys
import numpy as np
from gwas_brrr.jit import kernel, summing_kernel

@summing_kernel
def inner(values):
    total = 0.0
    for value in values:
        total += value
    return np.full(1, total)

@kernel
def outer(values):
    return inner(values)

values = np.random.default_rng(1).normal(size=1001)
for name in sys.argv[1:]:
    print(name, globals()[name](values)[0].hex(), len(globals()[name].stats.cache_hits))
"""


@pytest.mark.slow
def test_a_kernel_gives_the_same_bits_whatever_was_compiled_or_loaded_before(tmp_path):
    script = tmp_path / "kernels.py"
    script.write_text(_KERNELS)

    def run(*names):
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        printed = subprocess.check_output([sys.executable, script, *names], env=env, text=True)
        return sorted(line.split() for line in printed.splitlines())

    fresh = run("outer", "inner")
    total = np.random.default_rng(1).normal(size=1001).sum()
    assert [(float.fromhex(bits), hits) for _, bits, hits in fresh] == [
        (pytest.approx(total), "0")
    ] * 2
    cached = [[name, bits, "1"] for name, bits, _ in fresh]
    assert run("outer", "inner") == run("inner", "outer") == cached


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
