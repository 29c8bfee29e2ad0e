"""The closed-form PTVE against long chains of the sampler."""

import numpy as np
import pytest

from gwas_brrr.assoc.options import scan_request
from gwas_brrr.assoc.setting import Setting
from gwas_brrr.cohort.kinship import WHOLE_GENOME
from gwas_brrr.cohort.matched import match_cohort
from gwas_brrr.cohort.regions import Region
from gwas_brrr.model.settings import ModelSettings
from tests.support.data import InMemory, factor_traits, linked_counts

pytestmark = pytest.mark.statistical


@pytest.mark.parametrize("effect", [0.0, 0.12])
def test_fast_ptve_follows_long_chains_over_permutations(full, effect):
    rng = np.random.default_rng(4)
    n_samples, n_snps, n_traits, rank = (4702, 50, 96, 10) if full else (2500, 20, 24, 4)
    counts = linked_counts(rng, n_samples, n_snps)
    traits = factor_traits(rng, n_samples, n_traits, rank, effect * counts[:, 3])
    request = scan_request({"rank": rank})
    study = match_cohort(InMemory(counts), traits, request.data)
    setting = Setting.prepare(study, request.options, request.model, 1)
    frame, null, _ = setting.fit(WHOLE_GENOME, 1)
    region = Region("gene", "1", 1, n_snps, np.arange(n_snps), "1")
    data, _ = setting.region_data(region, study.dosages.read(region.variants), frame)

    n_sets = 40 if full else 16
    fast = np.concatenate(list(data.excess_ptve(null, 0, n_sets)))
    fast += null.floor(data.gains(null), data.directions.dofs)
    long = ModelSettings(
        rank=rank, n_chains=1, n_iter=20_000 if full else 8000, burn_in=1000, thin=10**6
    )
    sampled = np.array([posterior.ptve for posterior in data.posteriors(long, 0, n_sets)])
    correlation, gap = np.corrcoef(fast[1:], sampled[1:])[0, 1], np.abs(fast / sampled - 1).max()
    print(f"\ncorrelation over permutations {correlation:.4f}, largest gap {gap:.2%}")
    assert correlation > 0.99
    assert gap < 0.03
