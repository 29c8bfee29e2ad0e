import numpy as np
import pytest

from gwas_brrr.kernels.sorting import nth_least, sort_order


@pytest.mark.parametrize("size", [0, 50, 20_000])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_sorting_equals_numpys_also_beyond_single_precision(size, dtype):
    rng = np.random.default_rng(1)
    odd = [0.0, -0.0, np.inf, -np.inf, np.nan, 1e300, 2e300, -1e-300, 1 + 1e-12, 1.0]
    wide = rng.standard_normal(size) * 10.0 ** rng.integers(-20, 20, size)
    with np.errstate(over="ignore"):
        values = np.where(rng.random(size) < 0.2, rng.choice(odd, size), wide).astype(dtype)
    np.testing.assert_array_equal(sort_order(values), np.argsort(values, kind="stable"))


@pytest.mark.parametrize("outlier", [0, 1e6])
def test_every_rank_equals_numpys_also_among_ties_and_crowded_values(outlier):
    rng = np.random.default_rng(2)
    values = np.hstack([rng.chisquare(1, 300), 1 + 1e-15 * rng.integers(9, size=200), 0, outlier])
    for some in (values, values[:1], np.zeros(9)):
        assert [nth_least(some, place) for place in range(len(some))] == sorted(some)
