"""Every test of one region."""

from typing import NamedTuple

import numpy as np

from gwas_brrr.stats.baselines import cca_test, lm_test
from gwas_brrr.stats.null_model import NullModel
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.tails import simes
from gwas_brrr.stats.traits import TraitSpectrum


class RegionTests(NamedTuple):
    """Named after the table's columns. SNPs and traits are given by their number."""

    ptve: float
    ptve_null: float
    p_brrr: float
    p_factor: float
    p_lm: float
    p_cca: float
    p_combined: float
    lm_min_p: float
    cca_min_p: float
    top_snp: int
    top_trait: int


def run_tests(region: RegionStatistics, traits: TraitSpectrum, null: NullModel) -> RegionTests:
    """The brrr, factor, lm and cca tests, and Simes' combination of the four."""
    latent, lm, cca = null.test(region), lm_test(region, traits), cca_test(region, traits)
    if not np.isfinite([*latent, lm.p]).all():
        raise FloatingPointError("A test gave no number")
    combined = simes([latent.p_brrr, latent.p_factor, lm.p, cca.p])
    top_snp, top_trait = divmod(lm.best, len(traits.gram))
    return RegionTests(*latent, lm.p, cca.p, combined, lm.min_p, cca.min_p, top_snp, top_trait)
