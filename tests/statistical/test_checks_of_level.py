"""The checks of a level fail on wrong p-values, and pass uniform ones."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from gwas_brrr.stats.registry import COMMON_P_VALUES
from tests.support import nulls

LEVELS = (0.05, 0.01, 1e-3, 1e-4)


def uniform(shape, seed=0):
    return np.random.default_rng(seed).random(shape)


def check(p, **design):
    nulls.assert_level(p, LEVELS, "made up", n_finite=p.shape[1], **design)


@pytest.mark.parametrize("shape", [(1, 800), (20, 500), (200, 5000)])
def test_uniform_p_values_pass(shape):
    check(uniform(shape))


def test_one_replicate_in_twenty_at_1e_30_fails():
    p = uniform((20, 500))
    p[7] = 1e-30
    with pytest.raises(AssertionError, match=r"below 0\.05"):
        check(p)


def test_a_wild_replicate_fails_though_the_total_is_in_bounds():
    p = uniform((100, 500))
    p[7] /= 4
    with pytest.raises(AssertionError, match="replicate 7"):
        check(p)


def test_one_wild_p_value_fails():
    p = uniform((20, 500))
    p[7, 7] = 1e-12
    with pytest.raises(AssertionError, match=r"a p-value is 1\.0e-12"):
        check(p)


@pytest.mark.parametrize("cells", [np.s_[:], np.s_[3], np.s_[3, 3]], ids=str)
def test_nan_in_any_test_fails(cells):
    p = uniform((4, 500))
    broken = p.copy()
    broken[cells] = np.nan
    scans = [
        pd.DataFrame({f"p_{test}": one for test in COMMON_P_VALUES}).assign(p_lm=other)
        for one, other in zip(p, broken, strict=True)
    ]
    with pytest.raises(AssertionError, match=r"lm: a replicate has \d+ finite"):
        nulls.assert_levels(scans, "made up", n_finite=500)


@pytest.mark.parametrize("copies", [1, 5])
def test_a_twofold_excess_fails_at_the_smallest_size_that_is_accepted(copies):
    """So it does for every caller. A region that stands five times has a dispersion of five."""

    def fails(p):
        p = np.repeat(p, copies)
        try:
            nulls.assert_level([p], [0.05], "", n_finite=len(p), dispersion={0.05: copies})
        except AssertionError:
            return True
        return False

    for size in range(100, 2000, 20):
        try:
            fails(np.ones(size))
            break
        except nulls.TooFewTestsError:
            continue
    assert 600 < size < 1000
    assert np.mean([fails(p / 2) for p in uniform((40, size))]) > 0.75  # 0.9, less three errors
    assert not any(fails(p) for p in uniform((10, size)))


def test_draws_fail_on_a_twofold_excess_and_refuse_a_short_run():
    def rejections(alpha, n_draws):
        return Counter(exact=round(alpha * n_draws), twofold=round(2 * alpha * n_draws))

    nulls.assert_draws(rejections, {0.01: 40, 1e-3: 10}, ["exact"], "made up")
    with pytest.raises(AssertionError, match="twofold: 80"):
        nulls.assert_draws(rejections, {0.01: 40, 1e-3: 10}, ["exact", "twofold"], "made up")
    with pytest.raises(nulls.TooFewTestsError):
        nulls.assert_draws(rejections, {1e-3: 15}, ["exact"], "made up")


@pytest.mark.parametrize("copies", [1, 4])
def test_the_dispersion_of_repeated_regions_is_their_number_of_copies(copies):
    counts = np.tile(np.random.default_rng(1).binomial(2, 0.3, (400, 60)), copies)
    dispersion = nulls.ld_dispersion(counts, np.arange(60 * copies) // 3)
    assert dispersion[0.05] == pytest.approx(copies, rel=0.2)


def test_a_share_of_70_percent_does_not_pass_for_98():
    nulls.assert_share("made up", [True] * 29 + [False], 0.98)
    with pytest.raises(AssertionError):
        nulls.assert_share("made up", [True] * 21 + [False] * 9, 0.98)
    with pytest.raises(nulls.TooFewTestsError):
        nulls.assert_share("made up", [False] * 4, 0.6)
