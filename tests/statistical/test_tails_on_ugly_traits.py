"""No test rejects too often where the traits are far from normal and the alleles are rare.

Genotypes are independent of the traits throughout, so the expected values are the nominal levels.
"""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr.stats.registry import COMMON_P_VALUES
from tests.support import stand_ins, ugly
from tests.support.carriers import GENE_TESTS, CarrierDraws
from tests.support.data import InMemory
from tests.support.nulls import assert_draws, assert_levels, most_rejections, window_dispersion

pytestmark = pytest.mark.statistical

# The rejections that are expected at each level.
QUICK, FULL = {0.01: 60, 1e-3: 10}, {0.01: 1000, 1e-3: 300, 1e-4: 50, 1e-5: 25}
GENES = {  # The copies of each allele.
    "40 of 1": [1] * 40,
    "8 of 8": [8] * 8,
    "80 of 1": [1] * 80,
    "16 of 2": [2] * 16,
    "40 of 4": [4] * 40,
    "8 of 1 to 20": np.geomspace(1, 20, 8).round(),
}
SCAN = {"permutations": 0, "chains": 1, "iterations": 300, "threads": 1}


@pytest.mark.slow
@pytest.mark.parametrize("name", ugly.PANELS)
def test_one_allele_from_3_copies_up(panel, full, name):
    rng = np.random.default_rng(1)
    traits = panel(name, rng)
    draws, more = CarrierDraws(traits), (20, 100) if len(traits) > 1000 else (8, 25)
    for n_carriers in (3, *more) if full else (3, more[0]):
        rejections = partial(draws.rejections, rng, n_carriers)
        assert_draws(
            rejections, FULL if full else QUICK, COMMON_P_VALUES, f"{name}; {n_carriers} copies"
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in ugly.PANELS if not name.startswith("one")])
def test_several_rare_alleles_by_drawing_their_carriers(panel, full, name):
    """Even the short form expects so many rejections that chance cannot excuse a rate of 1.2."""
    rng = np.random.default_rng(5)
    draws = CarrierDraws(panel(name, rng))
    levels = {0.01: 1000, 1e-3: 200, 1e-4: 50} if full else {0.01: 400}
    for gene, copies in list(GENES.items())[: None if full else 1]:
        rejections = partial(draws.gene_rejections, rng, copies)
        assert_draws(rejections, levels, GENE_TESTS, f"{name}; {gene} copies")


def test_the_draws_show_the_fault_without_the_guard(panel, monkeypatch):
    monkeypatch.setattr("gwas_brrr.stats.base.RegionTest.guarded_below", 0)
    rng = np.random.default_rng(1)
    draws = CarrierDraws(panel("63 NMR traits in 120", rng))
    counts = draws.rejections(rng, 3, 1e-3, 10_000)
    assert counts["cca"] > most_rejections(10, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["63 NMR traits in 120", "25 NMR traits in 120", "arabidopsis"])
def test_scans_with_real_ld_covariates_and_missing_cells(shared, panel, full, name):
    genotypes = gwas_brrr.read_plink(shared / "data/human_ld/geno")
    rng, scans = np.random.default_rng(2), []
    for _ in range(150 if full else 2):
        traits = panel(name, rng)
        covariates = rng.standard_normal((len(traits), 3))
        traits *= np.exp(0.1 * covariates[:, :1])
        traits[rng.random(traits.shape) < 0.03] = np.nan
        iids = rng.choice(genotypes.samples["iid"], len(traits), replace=False)
        pheno, covar = (pd.DataFrame(part, index=iids) for part in (traits, covariates))
        scans.append(gwas_brrr.scan(genotypes, pheno, covar=covar, tile_kb=200, **SCAN))
    dispersion = window_dispersion(genotypes, 200, np.s_[: len(traits)])
    assert_levels(scans, f"{name}; real LD", n_finite=1690, dispersion=dispersion)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["250 NMR traits in 1,887", "3 of 20 traits 97% zeros"])
def test_genes_of_rare_alleles(panel, full, name):
    """Eight alleles of 3 to 40 copies in each gene."""
    rng, scans = np.random.default_rng(3), []
    traits = panel(name, rng)
    for _ in range(25 if full else 1):
        copies = np.geomspace(3, 40, 16_000 if full else 6000)
        counts = rng.random((len(traits), len(copies)), "f4") < rng.permutation(copies) / len(
            traits
        )
        scans.append(gwas_brrr.scan(InMemory(counts), traits, maf=0, tile_kb=0.008, **SCAN))
    assert_levels(scans, f"{name}; genes of rare alleles", n_finite=len(copies) // 8)


@pytest.mark.slow
def test_the_mice_with_their_traits_shuffled(shared, full):
    files = [shared / "data/mice" / name for name in ("geno", "pheno.tsv", "covar.tsv")]
    options = {"covar": files[2], "tile_kb": 2000, "shuffle": True, **SCAN}
    seeds = range(230 if full else 6)  # Windows go together in these families, so it takes many.
    scans = [gwas_brrr.scan(*files[:2], seed=seed, **options) for seed in seeds]
    dispersion = window_dispersion(stand_ins.mice(shared), 2000)
    assert_levels(scans, "mice; shuffled", n_finite=1132, dispersion=dispersion)


@pytest.mark.slow
def test_rare_alleles_in_relatives(shared_if_full, full, tmp_path):
    """Heritable traits with sums, ratios and zeros, in mice; alleles of 3 to 60 copies."""
    rng, scans = np.random.default_rng(4), []
    common = np.asarray(stand_ins.mice(shared_if_full))[:, ::4]
    common = common[:, np.nanstd(common, axis=0) > 0]
    z = np.nan_to_num(common - np.nanmean(common, axis=0)) / np.nanstd(common, axis=0)
    np.savetxt(tmp_path / "k.txt", z @ z.T / z.shape[1], fmt="%.5f")
    for _ in range(25 if full else 1):
        normal = ugly.correlated(rng, len(z), 12) + z @ rng.normal(0, 0.025, (z.shape[1], 12))
        traits = np.hstack(
            [ugly.with_sums_and_ratios(normal[:, 2:]), ugly.mostly_zeros(normal[:, :2])]
        )
        traits[rng.random(traits.shape) < 0.03] = np.nan
        copies = np.geomspace(3, 60, 10_000 if full else 2500)
        counts = rng.random((len(z), len(copies)), "f4") < copies / len(z)
        options = {"kinship": tmp_path / "k.txt", "covar": rng.standard_normal((len(z), 2))}
        scans.append(
            gwas_brrr.scan(InMemory(counts), traits, maf=0, tile_kb=0.001, **options, **SCAN)
        )
    n_finite = 0.98 * len(copies)  # Some of the rarest alleles get no carrier.
    assert_levels(scans, "kinship; rare alleles", n_finite=n_finite)
