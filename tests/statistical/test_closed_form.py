"""The closed-form PTVE against long chains of the sampler."""

import numpy as np
import pytest

from gwas_brrr.model.settings import ModelSettings
from tests.support.data import factor_traits, linked_counts
from tests.support.regions import data_sets, prepared

pytestmark = pytest.mark.statistical


@pytest.mark.slow
@pytest.mark.parametrize("effect", [0.0, 0.12])
def test_fast_ptve_follows_long_chains_over_permutations(full, effect):
    rng = np.random.default_rng(4)
    n_samples, n_snps, n_traits, rank = (4702, 50, 96, 10) if full else (2500, 20, 24, 4)
    counts = linked_counts(rng, n_samples, n_snps)
    traits = factor_traits(rng, n_samples, n_traits, rank, effect * counts[:, 3])
    _, suite, rows, _ = prepared(counts, traits, rank=rank)
    null = suite.null

    sets = data_sets(0, 40 if full else 16, n_snps)
    fast = np.concatenate(list(rows.excess_ptve(null, sets))) + rows.ptve_floor(null)
    long = ModelSettings(
        rank=rank, n_chains=1, n_iter=20_000 if full else 8000, burn_in=1000, thin=10**6
    )
    sampled = np.array([posterior.ptve for posterior in rows.posteriors(long, sets)])
    correlation, gap = np.corrcoef(fast[1:], sampled[1:])[0, 1], np.abs(fast / sampled - 1).max()
    print(f"\ncorrelation over permutations {correlation:.4f}, largest gap {gap:.2%}")
    assert correlation > 0.99
    assert gap < 0.03
