"""Every column of ``--variants`` holds its level, with 100 ugly traits and with rare alleles.

The variants are independent of each other and of the traits, so the expected rates are nominal.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gwas_brrr
from gwas_brrr.results.variants import P_COLUMNS
from tests.support import ugly
from tests.support.data import InMemory
from tests.support.nulls import assert_level
from tests.support.sibships import write_sibships
from tests.support.summaries import t_statistics

pytestmark = [pytest.mark.statistical, pytest.mark.slow]

SCAN = {"tile_kb": 100, "maf": 0, "permutations": 0, "chains": 1, "iterations": 20, "threads": 1}


@pytest.fixture(autouse=True)
def only_variants(monkeypatch):
    """Make every window too large to test, as the regions' tests would take most of the time."""
    monkeypatch.setattr("gwas_brrr.limits.REGION_SNPS", 1)


def ugly_traits(rng, n_samples, is_related):
    """Skewed traits with their sums and ratios, zeros, heavy tails, outliers and missing cells."""
    normal = ugly.correlated(rng, n_samples, 46)
    if is_related:  # Siblings share genes and a home.
        normal += ugly.correlated(rng, n_samples // 4, 46).repeat(4, axis=0)
    parts = ugly.with_sums_and_ratios(normal[:, :41]), ugly.mostly_zeros(normal[:, 41:])
    traits = np.hstack([*parts, rng.standard_t(2, (n_samples, 6))])
    traits[rng.choice(n_samples, 5, replace=False)] *= rng.lognormal(0, 1, (5, 100))
    return np.where(rng.random(traits.shape) < 0.05, np.nan, traits)


def null_counts(rng, n_samples, n_snps, frequencies, is_related):
    frequency = np.geomspace(*frequencies, n_snps)[:, None]
    if not is_related:
        return sum((rng.random((n_snps, n_samples), "f4") < frequency).view("u1") for _ in "ab").T
    counts = np.zeros((n_snps, n_samples), "u1")
    for _ in ("mother", "father"):
        first, second = (rng.random((2, n_snps, n_samples // 4), "f4") < frequency).repeat(4, 2)
        counts += np.where(rng.integers(2, size=counts.shape, dtype=bool), first, second)
    return counts.T


def assert_columns(tables, label, n_snps):
    for column in P_COLUMNS:
        replicates = [table[column] for table in tables]
        assert_level(replicates, (0.01, 1e-3), f"{label}; {column}", n_finite=0.8 * n_snps)


@pytest.mark.parametrize("design", ["siblings", "unrelated", "NMR"])
def test_variants_from_individuals(panel, full, tmp_path, design):
    rng, is_related, n_snps = (
        np.random.default_rng(1),
        design == "siblings",
        20_000 if full else 6000,
    )
    n_samples = 1200 if full else 400
    options = (
        {"kinship": write_sibships(tmp_path / "kin.txt", n_samples // 4)} if is_related else {}
    )
    for frequencies in [(0.002, 0.02), (0.02, 0.5)] if full else [(0.005, 0.5)]:
        tables = []
        for _ in range(10 if full else 1):
            if design == "NMR":
                traits = panel(f"100 NMR traits in {n_samples}", rng)
            else:
                traits = ugly_traits(rng, n_samples, is_related)
            genotypes = InMemory(null_counts(rng, n_samples, n_snps, frequencies, is_related))
            found = gwas_brrr.scan_signals(genotypes, traits, variants=True, **SCAN | options)
            tables.append(found.variants)
        assert_columns(tables, f"{design}; frequencies {frequencies}", n_snps)


def test_variants_from_summary_files(full):
    rng, tables = np.random.default_rng(2), []
    n_samples, n_snps = (1200, 20_000) if full else (400, 6000)
    for _ in range(10 if full else 1):
        ranks = pd.DataFrame(ugly_traits(rng, n_samples, False)).rank(pct=True)
        traits = stats.norm.ppf(ranks * (1 - 1 / n_samples))
        counts = null_counts(rng, n_samples, n_snps, (0.01, 0.5), False)
        counts = counts[:, rng.permutation(np.flatnonzero(counts.any(axis=0)))]
        genotypes = InMemory(counts)
        z = pd.DataFrame(
            t_statistics(counts, np.nan_to_num(traits)), genotypes.variants["id"]
        ).add_prefix("t")
        z = z.assign(effect_allele="A", other_allele="G", n=n_samples)
        tables.append(gwas_brrr.scan_signals(genotypes, sumstats=z, variants=True, **SCAN).variants)
    assert_columns(tables, "summary files", n_snps)
