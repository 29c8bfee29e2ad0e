"""No test of --rare rejects too often, on ugly traits and with mostly singletons and doubletons.

Genotypes are independent of the traits throughout, so the expected values are the nominal levels.
"""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr.stats.registry import P_VALUES
from tests.support import ugly
from tests.support.data import InMemory
from tests.support.exomes import fitted, rare_counts, rejections
from tests.support.nulls import assert_draws, assert_levels, inflation

pytestmark = pytest.mark.statistical

PANELS = ("250 NMR traits in 1,887", "sums and ratios", "3 of 20 traits 97% zeros")
SCAN = {"rare": True, "permutations": 0, "chains": 1, "iterations": 300, "threads": 1}


def genes(sizes):
    ends = np.cumsum(sizes)
    names = [f"g{number}" for number in range(len(sizes))]
    return pd.DataFrame({"region": names, "chrom": "1", "start": ends - sizes + 1, "end": ends})


def assert_scans(scans, label):
    n_finite = 0.97 * len(scans[0])  # A gene of three variants may have no carrier left.
    assert_levels(scans, label, (0.05, 0.01, 1e-3), P_VALUES, n_finite=n_finite)
    every = pd.concat(scans)["p_omnibus"].dropna()
    print(f"{label}; inflation {inflation(every):.2f}")
    assert inflation(every) < 1.15 + 7 / np.sqrt(len(every))


@pytest.mark.slow
@pytest.mark.parametrize("name", PANELS)
def test_scans_with_covariates_and_missing_calls_and_cells(panel, full, name):
    """Genes of 3 to 100 variants, at two cut-offs."""
    rng, scans = np.random.default_rng(1), []
    for _ in range(12 if full else 1):
        traits = panel(name, rng)
        covariates = rng.standard_normal((len(traits), 3))
        traits *= np.exp(0.1 * covariates[:, :1])
        traits[rng.random(traits.shape) < 0.02] = np.nan
        sizes = np.geomspace(3, 100, 2000 if full else 800).astype(int)
        counts = rare_counts(rng, len(traits), sizes.sum())
        counts.T.flat[rng.integers(counts.size, size=counts.size // 200)] = np.nan
        options = {"covar": covariates, "max_maf": (0.01, 0.002), **SCAN}
        scans.append(gwas_brrr.scan(InMemory(counts), traits, genes(sizes), **options))
    assert_scans(scans, name)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*PANELS, "sums, ratios and zeros in 50,000"])
def test_far_tails_by_drawing_the_carriers(panel, full, name):
    """In 50,000 samples the guard reads a sixth of them."""
    rng = np.random.default_rng(2)
    if name in PANELS:
        traits = panel(name, rng)
    else:
        normal = ugly.correlated(rng, 50_000, 17)
        traits = np.hstack(
            [ugly.with_sums_and_ratios(normal[:, 2:]), ugly.mostly_zeros(normal[:, :2])]
        )
    sizes = np.array([4, 8, 15, 30, 60])
    counts = rare_counts(rng, len(traits), sizes.sum(), min(0.01, 50 / len(traits)))
    regions, source, suite = fitted(InMemory(counts), traits, regions=genes(sizes), rare=True)

    def in_all_genes(alpha, n_draws):
        each = round(n_draws / len(regions))
        return sum((rejections(source, suite, one, alpha, each) for one in regions), Counter())

    expected = {1e-3: 200, 1e-4: 50, 1e-5: 15} if full else {1e-3: 40}
    assert_draws(in_all_genes, expected, P_VALUES, f"{name}; drawn")


@pytest.mark.slow
def test_alleles_that_run_in_families(full, tmp_path):
    """Sibships of four, with alleles from one parent. The traits have sums and ratios, and some of
    their combinations are more alike in siblings than genes could make them.
    """
    rng, scans, n_families = np.random.default_rng(3), [], 300
    np.savetxt(tmp_path / "k.txt", np.kron(np.eye(n_families), (np.eye(4) + 1) / 2), fmt="%g")
    for _ in range(10 if full else 1):
        shared = np.repeat(ugly.correlated(rng, n_families, 12), 4, axis=0)
        traits = ugly.with_sums_and_ratios(
            0.6 * shared + 0.8 * ugly.correlated(rng, len(shared), 12)
        )
        sizes = np.geomspace(3, 40, 2000 if full else 800).astype(int)
        parents = np.repeat(rare_counts(rng, n_families, sizes.sum()), 4, axis=0)
        counts = parents * (rng.random(parents.shape, "f4") < 0.5)
        options = {"kinship": tmp_path / "k.txt", **SCAN}
        scans.append(gwas_brrr.scan(InMemory(counts), traits, genes(sizes), **options))
    assert_scans(scans, "sibships")
