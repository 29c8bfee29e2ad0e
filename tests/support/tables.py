"""Compare results, with p-values on the log scale, where 1e-13 cannot pass for 4e-36."""

import re

import numpy as np
import pandas as pd


def assert_same_p(ours, expected, rtol=1e-3):
    """-log p agrees to ``rtol`` of itself, or to ``rtol`` where it is below 1. NaN matches NaN."""
    ours, expected = (np.log(np.asarray(p, dtype=float)) for p in (ours, expected))
    scale = np.fmax(-expected, 1)
    np.testing.assert_allclose(ours / scale, expected / scale, rtol=0, atol=rtol)


def assert_same_results(ours, expected, rtol=1e-3):
    """Other numbers agree to ``rtol`` of themselves, or to 1% of that of their column's largest."""
    pd.testing.assert_index_equal(ours.columns, expected.columns)
    pd.testing.assert_index_equal(ours.index, expected.index)
    for name, column in expected.items():
        if re.search(r"^[pq](_|$)|_p$", name):
            assert_same_p(ours[name], column, rtol)
        elif column.dtype.kind == "f":
            floor = 0.01 * rtol * np.nan_to_num(column.abs().max())
            np.testing.assert_allclose(ours[name], column, rtol, floor, err_msg=name)
        else:
            pd.testing.assert_series_equal(ours[name], column)
