"""No test rejects too often, and little power is lost, where groups differ in variance.

Without planted effects the genotypes are independent of the traits given the group, so the expected
values are the nominal levels. Power is compared with a scan of the traits over their true
standard deviations.
"""

import numpy as np
import pytest

from gwas_brrr.stats.registry import COMMON_P_VALUES, P_VALUES
from tests.support.data import nmr_correlation
from tests.support.nulls import assert_levels
from tests.support.unequal import design, unequal_traits

pytestmark = [pytest.mark.statistical, pytest.mark.slow]

# The genotypes, the group's share of the samples, how the traits differ, their number, and flags.
SHORT = [
    ("components", 0.1, "all", 30, {}),
    ("ancestry", 0.2, "each", 30, {"kinship": "auto"}),
    ("X, sex in the file", 0.5, "each", 30, {}),
    ("X", 0.5, "binary", 30, {}),
    ("batch", 0.1, "noise", 150, {}),
]
LONG = [
    ("ancestry", 0.1, "each", "nmr", {}),
    ("components", 0.1, "noise", 100, {}),
    ("admixed", 0.2, "all", 30, {}),
    ("X", 0.1, "all", "nmr", {}),
    ("X, no sex", 0.5, "all", 100, {"kinship": "auto"}),
    ("batch", 0.5, "all", 30, {}),
    ("batch", 0.1, "each", "nmr", {}),
]
POWERED = [("X", 0.5, 30), ("batch", 0.1, 100), ("ancestry", 0.2, 30), ("components", 0.1, 100)]


def null_scans(request, name, share, kind, n_traits, flags, n_scans, n_genes):
    rng, correlation = np.random.default_rng(1), None
    if n_traits == "nmr":
        shared = request.getfixturevalue("shared")
        correlation = nmr_correlation(shared / "data/nmr/correlation.tsv")
    cohort = design(name, rng, n_genes, share, 2000 if n_scans > 1 else 1000)
    for _ in range(n_scans):
        traits = unequal_traits(kind, rng, cohort.group, n_traits, correlation)
        traits[rng.random(traits.shape) < 0.02] = np.nan
        yield cohort.scan(traits, **flags)


def check(scans, label):
    tests = P_VALUES if scans[0]["p_burden"].notna().any() else COMMON_P_VALUES
    assert_levels(scans, label, (0.05, 0.01, 1e-3), tests, n_finite=0.97 * len(scans[0]))


def label_of(row):
    return ", ".join(map(str, [*row[:4], *row[4]]))


@pytest.fixture
def draw(request):
    return lambda row, *sizes: list(null_scans(request, *row, *sizes))


def pytest_generate_tests(metafunc):
    full = metafunc.config.getoption("--full")
    if "row" in metafunc.fixturenames:
        metafunc.parametrize("row", SHORT + LONG if full else SHORT, ids=label_of)
    if "powered" in metafunc.fixturenames:
        metafunc.parametrize("powered", POWERED if full else POWERED[:2], ids=str)


def test_no_test_rejects_too_often(draw, full, row):
    is_rare = row[0] in ("ancestry", "components", "admixed")
    check(draw(row, *((8, 1500 if is_rare else 3000) if full else (1, 800))), label_of(row))


def test_the_check_fails_without_the_correction(draw):
    scans = draw(("batch", 0.1, "noise", 150, {"ignore_unequal_variance": True}), 1, 800)
    with pytest.raises(AssertionError, match="below"):
        check(scans, "uncorrected")


def test_power_is_near_that_with_the_true_variances(full, powered):
    """Of each scan's ten genes, five move a factor and five one trait. The level is 1e-4."""
    (name, share, n_traits), rng, found = powered, np.random.default_rng(2), []
    cohort = design(name, rng, 200, share)
    counts = np.asarray(cohort.genotypes)
    for _ in range(60 if full else 3):
        genes = cohort.regions.sample(10, random_state=rng)
        x = np.column_stack(
            [counts[:, g.start - 1 : g.end].sum(axis=1) for g in genes.itertuples()]
        )
        loadings = rng.normal(0, 0.6, (3, n_traits))
        on_one = np.diag(np.sqrt(1 + np.sum(loadings**2, axis=0)))[rng.choice(n_traits, 5)]
        effects = np.vstack([5.7 * loadings[rng.choice(3, 5)], 5.2 * on_one])
        noise = rng.normal(size=(len(x), 3)) @ loadings + rng.normal(size=(len(x), n_traits))
        deviations, x = 1.3 ** cohort.group[:, None], x - x.mean(axis=0)
        traits = noise * deviations + x / np.linalg.norm(x / deviations, axis=0) @ effects
        chosen = cohort._replace(regions=genes)
        ours = chosen.scan(traits, transform="none")
        known = chosen.scan(traits / deviations, transform="none", ignore_unequal_variance=True)
        found.append(
            [np.log(one.set_index("region")["p_omnibus"]).sort_index() for one in (ours, known)]
        )
    ours, known = np.hstack(found)
    power = [100 * np.mean(one < np.log(1e-4)) for one in (ours, known)]
    print(f"\n{name}, {share}, {n_traits} traits: {power[0]:.1f}%, and {power[1]:.1f}% if known")
    assert ours.mean() / known.mean() > 0.9  # A tenth of log p is about eight points of power.
    assert not full or power[0] > power[1] - 3
