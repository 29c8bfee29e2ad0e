"""With the mice's relatedness, tests on chromosomes without any effect hold their level."""

import numpy as np
import pytest

import gwas_brrr
from gwas_brrr.defaults import TESTS
from tests.support.nulls import assert_level, inflation

pytestmark = pytest.mark.statistical


def polygenic_traits(rng, causal, n_traits=8):
    """Heritabilities from 0 to 0.7, with correlated genetic and environmental parts."""
    parts = []
    for source in (causal @ rng.standard_normal((causal.shape[1], n_traits)), None):
        part = rng.standard_normal((len(causal), n_traits)) if source is None else source
        part = part @ (np.eye(n_traits) + 0.3 * rng.standard_normal((n_traits, n_traits)))
        parts.append(part / part.std(axis=0))
    heritability = np.linspace(0, 0.7, n_traits)
    return parts[0] * np.sqrt(heritability) + parts[1] * np.sqrt(1 - heritability)


def test_kinship_removes_gross_inflation(shared, full):
    genotypes = gwas_brrr.read_plink(shared / "data/mice/geno")
    counts, chrom = np.asarray(genotypes), genotypes.variants["chrom"].astype(int).to_numpy()
    counts = np.nan_to_num(counts - np.nanmean(counts, axis=0))
    keep = None if full else list(genotypes.samples["iid"][::2])
    rng, adjusted, plain = np.random.default_rng(5), [], []
    for _ in range(30 if full else 6):
        tested = rng.choice(np.arange(1, 20), 4, replace=False)
        traits = polygenic_traits(rng, counts[:, ~np.isin(chrom, tested)])
        options = {
            "tile_kb": 2000,
            "chr": list(tested),
            "permutations": 0,
            "keep": keep,
            "chains": 1,
        }
        adjusted.append(gwas_brrr.scan(genotypes, traits, kinship="auto", **options))
        plain.append(gwas_brrr.scan(genotypes, traits, shard="1/2", **options))  # No signals.
    with_kinship, without = (
        inflation(np.concatenate([scan["p_brrr"] for scan in scans])) for scans in (adjusted, plain)
    )
    print(f"\ninflation {with_kinship:.2f} with kinship, {without:.1f} without")
    for test in TESTS:
        assert_level([scan[f"p_{test}"] for scan in adjusted], 0.01, test)
    assert 0.8 < with_kinship < 1.2
    assert without > 3
