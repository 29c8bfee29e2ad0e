"""Signals over many regions, with missing calls, in unequal groups, and of overlapping genes.

The truths are simulated.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gwas_brrr
from tests.support.cli import run
from tests.support.cohorts import cohort_tables
from tests.support.data import InMemory, linked_counts, write_plink, write_samples
from tests.support.replications import SCAN, claimed, replicated, trait_table
from tests.support.stand_ins import spaced
from tests.support.summaries import as_format, gwas, named


def spans(*ends):
    rows = [(f"G{number}", 1, *pair) for number, pair in enumerate(ends)]
    return pd.DataFrame(rows, columns=["region", "chrom", "start", "end"])


def test_a_credible_set_reaches_as_far_as_its_ld():
    rng = np.random.default_rng(1)
    counts = linked_counts(rng, 500, 40, 0)
    counts[:, 5:35] = counts[:, [5]]
    traits = counts[:, [5]] + rng.normal(size=(500, 2))
    found = gwas_brrr.scan_signals(spaced(counts, 100_000), traits, tile_kb=10, **SCAN)
    assert set(found.credible["snp"]) == {f"rs{snp}" for snp in range(5, 35)}
    np.testing.assert_allclose(found.credible["probability"], 1 / 30, rtol=1e-3)


@pytest.mark.parametrize("has_second_signal", [False, True])
def test_missing_calls_do_not_cost_the_causal_snp_its_place(has_second_signal):
    """Its proxies have an r of 0.99, so 5% of its evidence is more than its lead over them."""
    for seed in range(3):
        rng = np.random.default_rng(seed)
        draws = rng.random((5, 2, 5000)) < 0.3
        draws[1:4] = np.where(rng.random((3, 2, 5000)) < 0.99, draws[0], draws[1:4])
        counts = draws.sum(axis=1).T.astype(float)
        traits = counts[:, [0, 4]] * [0.8, 0.3 * has_second_signal] + rng.normal(size=(5000, 2))
        counts[rng.random(5000) < 0.05, 0] = np.nan
        found = gwas_brrr.scan_signals(InMemory(counts), traits, spans((1, 5)), **SCAN)
        assert found.credible.set_index("snp")["probability"]["rs0"] > 0.05


@pytest.fixture(scope="module")
def ancestries():
    """rs0 has one effect in both. rs1 has none, and lies on its haplotype in the noisier one."""
    rng, group = np.random.default_rng(2), np.arange(4000) % 2
    frequencies = np.where(group[:, None], rng.uniform(0.2, 0.5, 300), rng.uniform(0.01, 0.1, 300))
    draws = rng.random((2, 4000, 300)) < np.where(np.arange(300), frequencies, 0.3)
    draws[:, :, 1] = draws[:, :, 0] & (group == 1) & (rng.random((2, 4000)) < 0.9)
    counts = draws.sum(axis=0).astype(float)
    traits = rng.normal(size=(4000, 4)) * (1 + group[:, None]) + counts[:, :1] * [1, 0, 0, 0]
    return spaced(counts, 100_000), traits, group[:, None].astype(float)


def test_the_correction_for_unequal_variance_makes_no_second_signal(ancestries, caplog):
    genotypes, traits, covar = ancestries
    with caplog.at_level("INFO", "gwas_brrr"):
        found = gwas_brrr.scan_signals(genotypes, traits, covar=covar, tile_kb=10, **SCAN)
    assert "Unequal variance" in caplog.text
    assert found.signals["lead_snp"].tolist() == ["rs0"]


def test_nor_does_it_replicate_one(ancestries):
    genotypes, traits, covar = ancestries
    discovery = claimed(genotypes.variants[:2], [[30, 0, 0, 0], [-6, 0, 0, 0]], 0.03)
    found = replicated(genotypes, traits, discovery, covar=covar).replication
    assert found["p_replication"][0] < 1e-20
    assert found["p_replication"][1] > 0.001


def test_an_overlapping_genes_own_effects_are_those_of_its_whole_mask():
    """SciPy's regression on the sum of its 20 variants is the reference."""
    rng = np.random.default_rng(3)
    counts = rng.binomial(2, 0.003, (4000, 30)).astype(float)
    sums = np.column_stack([counts[:, :20].sum(axis=1), counts[:, 20:].sum(axis=1)])
    traits, whole = sums * [1, 0.8] + rng.normal(size=(4000, 2)), counts[:, 10:].sum(axis=1)
    options = {"rare": True, "weights": "flat", "transform": "none", **SCAN}
    found = gwas_brrr.scan_signals(InMemory(counts), traits, spans((1, 20), (11, 30)), **options)
    effects = found.burden_effects.query("region == 'G1'")
    right = [stats.linregress(whole, y).slope for y in stats.zscore(traits, ddof=1).T]
    np.testing.assert_allclose(effects["beta"], right, rtol=1e-3)
    assert set(effects["n_carriers"]) == {np.count_nonzero(whole)}
    assert effects["p_joint"].iloc[0] > 0.001


def test_signals_are_not_sought_among_other_snps_or_placed_in_silence(tmp_path):
    rng = np.random.default_rng(4)
    counts = linked_counts(rng, 500, 6)
    traits = write_samples(tmp_path / "p", counts[:, :1] + rng.normal(size=(500, 2)))
    (sets := tmp_path / "sets.txt").write_text("A 1 100 rs0,rs2\nB 1 200 rs1,rs5\n")
    data = "--bfile", write_plink(tmp_path / "g", counts, list("111122")), "--pheno", traits
    quick = *data, "--permutations", 0, "--iterations", 100, "--no-report", "--out"
    assert "set(s) B span several" in run("assoc", *quick, tmp_path / "a", "--regions", sets)
    again = "--from-scan", tmp_path / "a.assoc.tsv"
    assert "A has 2 tested SNPs" in run("assoc", *quick, tmp_path / "b", *again, status=2)


@pytest.mark.parametrize("n_lacking", [1, 2], ids=["the lead", "its proxy too"])
@pytest.mark.parametrize("is_summary", [False, True])
def test_a_leads_missing_calls_leave_no_second_signal(is_summary, n_lacking, caplog):
    """They hold 8% of a chi-square of over 1,000, which its proxy may still see."""
    rng = np.random.default_rng(5)
    draws = rng.random((2, 2, 8000)) < 0.3
    draws[1] = np.where(rng.random((2, 8000)) < 0.95, draws[0], draws[1])
    counts = np.hstack([draws.sum(axis=1).T, linked_counts(rng, 8000, 2, 0)])
    trait = 0.7 * counts[:, 0] + rng.normal(size=8000)
    counts[rng.random(8000) < 0.08, :n_lacking] = np.nan
    genotypes, given = spaced(counts, 100_000), {"tile_kb": 10, "transform": "none", **SCAN}
    if is_summary:
        filled = np.where(np.isnan(counts), np.nanmean(counts, axis=0), counts)
        files = {"t": as_format(gwas(filled, trait, genotypes.variants), "fastgwa")}
        given = {"tile_kb": 10, "sumstats": files, "ld_in_sample": True}
        assert gwas_brrr.scan(genotypes, condition="rs0", **given)["p_omnibus"].min() > 0.001
        assert gwas_brrr.scan_signals(genotypes, **given).signals["ld_mismatch"].tolist() == ["no"]
    else:
        found = gwas_brrr.scan_signals(genotypes, trait[:, None], **given)
        assert found.signals["lead_snp"].tolist() == ["rs0"]
        gwas_brrr.scan(genotypes, trait[:, None], condition="rs0", **given)
        assert "of the calls of rs0 are missing" in caplog.text


@pytest.mark.parametrize("is_in_sample", [False, True])
def test_nor_do_fewer_samples_in_summary_files(is_in_sample):
    """The causal SNP lacks a tenth. An exact 95% set misses it in four of 20 with p = 0.016."""
    n_held = n_members = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        draws = rng.random((5, 2, 5000)) < 0.3
        copied = rng.random((4, 2, 5000)) < np.array([0.99, 0.99, 0.99, 0.8])[:, None, None]
        counts = np.where(np.vstack([[draws[0] > 1], copied]), draws[0], draws).sum(axis=1).T * 1.0
        trait, variants = 0.8 * counts[:, 0] + rng.normal(size=5000), InMemory(counts).variants
        fewer = gwas(counts[500:, :1], trait[500:], variants[:1])
        table = pd.concat([fewer, gwas(counts, trait, variants)[1:]])
        counts[: 500 * is_in_sample, 0] = np.nan
        given = {"sumstats": {"t": as_format(table, "fastgwa")}, "ld_in_sample": is_in_sample}
        found = gwas_brrr.scan_signals(InMemory(counts), regions=spans((1, 5)), **given).credible
        n_held += "rs0" in set(found["snp"])
        n_members += "rs4" in set(found["snp"])
    assert n_held >= 17
    assert n_members == 0


def test_a_null_trait_that_lacks_the_proxies_does_not_widen_a_credible_set():
    """The causal SNP's chi-square is 900, and its proxies have an r of 0.95."""
    rng = np.random.default_rng(6)
    draws = rng.random((10, 2, 5000)) < 0.3
    counts = np.where(rng.random(draws.shape) < 0.95, draws[0], draws).sum(axis=1).T * 1.0
    traits, genotypes = counts[:, :1] * [0.7, 0, 0] + rng.normal(size=(5000, 3)), InMemory(counts)
    tables = cohort_tables(counts, traits, genotypes.variants)
    given = {"sumstats": tables | {"t2": tables["t2"][:1]}, "trait_correlation": named(np.eye(3))}
    found = gwas_brrr.scan_signals(
        genotypes, regions=spans((1, 10)), max_trait_missing=0.95, **given
    )
    assert found.credible["snp"].tolist() == ["rs0"]


RARE = {"rare": True, "weights": "flat", "transform": "none"}


def overlapping_genes(seed, first, second):
    """Variants 0 to 19 have the first effect on t0. The second gene holds 10 to 29."""
    rng = np.random.default_rng(seed)
    counts = rng.binomial(2, 0.003, (4000, 30)).astype(float)
    effects = np.outer(np.repeat([first, second], [20, 10]), [1, 0])
    return counts, counts @ effects + rng.normal(size=(4000, 2))


@pytest.fixture(scope="module")
def overlapping():
    counts, traits = overlapping_genes(3, 1.5, -1)
    return gwas_brrr.scan_signals(
        InMemory(counts), traits, spans((1, 20), (11, 30)), **RARE, **SCAN
    )


def replicated_genes(discovery, counts, traits):
    genotypes = InMemory(counts)
    table = trait_table(genotypes, traits, discovery.lead_effects["trait"][:2].tolist())
    return replicated(genotypes, table, discovery, **RARE)


def test_overlapping_genes_replicate_at_their_size(overlapping):
    """The same samples must give a ratio of 1."""
    found = replicated_genes(overlapping, *overlapping_genes(3, 1.5, -1)).replication
    np.testing.assert_allclose(found["effect_ratio"], [1, 1], atol=0.05)


def test_a_null_gene_does_not_replicate_through_the_gene_that_overlaps_it(overlapping):
    found = replicated_genes(overlapping, *overlapping_genes(4, 0, -1)).replication
    assert found["replicated"].tolist() == ["no", "yes"]


def test_one_carrier_of_a_genes_unshared_variants_is_not_shown(overlapping):
    counts, traits = overlapping_genes(5, 1.5, 0)
    counts[:, 20:] = 0
    counts[0, 25] = 1
    found = replicated_genes(overlapping, counts, traits)
    assert found.replication["status"].tolist() == ["ok", "untestable_filtered"]


@pytest.mark.parametrize("case", ["nested", "one variant"])
def test_shared_variants_go_to_the_gene_that_had_them_in_the_discovery(case):
    """The nested gene has the best p_omnibus but is the second signal. Ratios must be 1."""
    rng, genes = np.random.default_rng(1), spans((1, 140), (51, 90))
    effects, frequencies = np.repeat([-1.5, 2, -1.5], [50, 40, 50]), np.full(140, 0.0005)
    if case == "one variant":
        effects, frequencies = np.repeat([0.0, 1], [20, 10]), np.full(30, 0.003)
        effects[2], frequencies[2], genes = 4, 0.008, spans((1, 20), (11, 30))
    counts = rng.binomial(2, frequencies, (4000, len(effects))).astype(float)
    traits = counts @ np.outer(effects, [1, 0]) + rng.normal(size=(4000, 2))
    discovery = gwas_brrr.scan_signals(InMemory(counts), traits, genes, **RARE, **SCAN)
    found = replicated_genes(discovery, counts, traits).replication
    np.testing.assert_allclose(found["effect_ratio"], [1, 1], atol=0.05)
