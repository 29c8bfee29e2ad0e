"""Two SNPs 9 Mb apart have an r of 0.35 in the panel. The first has a z-score of about 25."""

import numpy as np
import pytest

import gwas_brrr
from tests.support.data import write_plink
from tests.support.summaries import gwas, write_gwas


def people(rng, n_samples, r):
    counts = rng.binomial(2, 0.4, (n_samples, 2)).astype(float)
    counts[:, 1] = np.where(rng.random(n_samples) < r, *counts.T)
    return counts


def scan(folder, study_r, second_effect=0.0, **options):
    rng = np.random.default_rng(1)
    panel = write_plink(folder / "panel", people(rng, 1000, 0.35), ["1", "1"], [1000, 9_000_000])
    counts = people(rng, 6000, study_r)
    trait = counts @ [0.5, second_effect] + rng.normal(size=6000)
    results = gwas(counts, trait, gwas_brrr.read_plink(panel).variants)
    file = write_gwas(folder / "t.tsv", results, "fastgwa")
    return gwas_brrr.scan_signals(panel, sumstats=[file], tile_kb=1000, threads=1, **options)


@pytest.mark.parametrize(("second_effect", "leads"), [(0, ["rs0"]), (0.2, ["rs0", "rs1"])])
def test_a_locus_is_one_signal_however_far_its_ld_reaches(tmp_path, second_effect, leads):
    found = scan(tmp_path, 0.35, second_effect)
    assert found.table["p_omnibus"].max() < 1e-8
    assert found.signals["lead_snp"].tolist() == leads


@pytest.mark.parametrize("study_r", [0, 0.35])
def test_conditioning_leaves_nothing_whether_or_not_the_study_has_that_ld(tmp_path, study_r):
    table = scan(tmp_path, study_r, condition="rs0").table
    assert table["p_omnibus"].min() > 0.01
