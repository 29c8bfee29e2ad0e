"""Lists of carriers hold what the counts hold, and give the results of the dense route."""

import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gwas_brrr
from gwas_brrr.relatedness import markers
from gwas_brrr.stats.guard.margins import thinned
from gwas_brrr.stats.guard.shrinkage import Guard
from gwas_brrr.stats.registry import COMMON_P_VALUES
from gwas_brrr.variants.carriers import CarrierReader
from gwas_brrr.variants.dosages import DosageReader
from tests.support import ugly
from tests.support.data import InMemory, factor_traits, write_plink
from tests.support.exomes import fitted, rare_counts

QUICK = {"tile_kb": 1000, "permutations": 0, "chains": 1, "iterations": 100}
P_VALUES = [f"p_{test}" for test in COMMON_P_VALUES if test != "omnibus"]


def awkward_counts(rng, n_samples, n_variants):
    """With homozygotes, missing calls, common alleles, and files that count the major allele."""
    counts = rare_counts(rng, n_samples, n_variants, 0.03).astype(float)
    counts[:, :4] = rng.binomial(2, [0.2, 0.45, 0.49, 0.5], (n_samples, 4))
    counts[(counts == 1) & (rng.random(counts.shape) < 0.1)] = 2
    counts[:, ::3] = 2 - counts[:, ::3]
    counts[rng.random(counts.shape) < 0.02] = np.nan
    return counts


@pytest.mark.parametrize("n_samples", [129, 1030])
@pytest.mark.parametrize("form", ["memory", "bed", "pgen", "two files"])
def test_every_format_lists_the_minor_allele_of_the_chosen_samples(
    form, n_samples, tmp_path, request
):
    rng = np.random.default_rng(1)
    counts = awkward_counts(rng, n_samples, 60)
    genotypes, prefix = InMemory(counts), write_plink(tmp_path / "g", counts)
    if form == "pgen":
        plink2 = request.getfixturevalue("plink2")
        subprocess.run(
            [plink2, "--bfile", prefix, "--make-pgen", "--silent", "--out", tmp_path / "p"],
            check=True,
        )
    if form == "two files":
        names = [f"s{n}" for n in range(n_samples)]
        prefix = [write_plink(tmp_path / "a", counts[:, :25])]
        prefix += [write_plink(tmp_path / "b", counts[::-1, 25:], chrom="2", iids=names[::-1])]
    if form != "memory":
        genotypes = gwas_brrr.read_plink(tmp_path / "p" if form == "pgen" else prefix)
    samples, variants = np.flatnonzero(rng.random(n_samples) < 0.8), np.r_[40:60, 0:30:2, 31]
    block = CarrierReader(DosageReader(genotypes, samples, 0, 1)).read(variants)

    expected = counts[np.ix_(samples, variants)]
    variants, expected = (
        part[..., np.nanstd(expected, axis=0) > 0] for part in (variants, expected)
    )
    is_major = np.nanmean(expected, axis=0) > 1
    expected[:, is_major] = 2 - expected[:, is_major]
    np.testing.assert_array_equal(block.variants, variants)
    np.testing.assert_array_equal(block.counts.toarray().T, expected)
    np.testing.assert_array_equal(block.is_minor_other, is_major)
    np.testing.assert_allclose(block.frequencies, np.nanmean(expected, axis=0) / 2)
    assert block.n_carriers(np.arange(3, 20)) == (expected[:, 3:20] > 0).any(axis=1).sum()


def test_missing_calls_that_cannot_matter_are_counted_but_not_listed(tmp_path):
    rng = np.random.default_rng(2)
    counts = (rng.random((40_000, 2)) < [2e-4, 1e-2]).astype(float)
    counts[rng.random(counts.shape) < 1e-3] = np.nan
    for genotypes in (InMemory(counts), gwas_brrr.read_plink(write_plink(tmp_path / "g", counts))):
        block = CarrierReader(DosageReader(genotypes, np.arange(40_000), 0, 1)).read(np.arange(2))
        listed = np.isnan(block.counts.toarray()).sum(axis=1)
        assert listed.tolist() == [0, np.isnan(counts[:, 1]).sum()]
        np.testing.assert_allclose(block.frequencies, np.nanmean(counts, axis=0) / 2)
        strict = DosageReader(genotypes, np.arange(40_000), 0, 1e-4)
        assert CarrierReader(strict).read(np.arange(2)).dropped == {
            "too many missing calls (--geno)": 2
        }


def by_hand(counts, highest):
    """The columns of --rare, from SciPy's Beta density, scaled to pass for dosages."""
    counts = np.where(np.nanmean(counts, axis=0) > 1, 2 - counts, counts)
    frequencies, copies = np.nanmean(counts, axis=0) / 2, np.nansum(counts, axis=0)
    x = np.where(np.isnan(counts), 2 * frequencies, counts) * stats.beta.pdf(frequencies, 1, 25)
    own, pooled = (frequencies <= highest) & (copies > 10), copies <= 10
    return np.column_stack([x[:, own], x[:, pooled].sum(axis=1)]) / 100


@pytest.mark.parametrize("setting", ["plain", "covariates", "kinship", "condition"])
def test_the_dense_route_gives_the_same_on_columns_made_by_hand(setting, tmp_path):
    rng = np.random.default_rng(3)
    counts = awkward_counts(rng, 900, 80)
    columns = by_hand(counts, 0.03)
    traits = ugly.with_sums_and_ratios(factor_traits(rng, 900, 8, signal=2 * columns.sum(axis=1)))
    traits[rng.random(traits.shape) < 0.03] = np.nan
    options = QUICK | ({} if setting == "plain" else {"covar": rng.normal(size=(900, 2))})
    if setting == "kinship":
        np.savetxt(tmp_path / "k.txt", np.kron(np.eye(300), (np.eye(3) + 1) / 2), fmt="%g")
        options["kinship"] = tmp_path / "k.txt"
    ours = options | {"condition": "rs1"} if setting == "condition" else dict(options)
    if setting == "condition":
        filled = np.nan_to_num(counts[:, 1], nan=np.nanmean(counts[:, 1]))
        options["covar"] = np.column_stack([options["covar"], filled])

    rare = gwas_brrr.scan(InMemory(counts), traits, rare=True, max_maf=0.03, **ours).iloc[0]
    dense = gwas_brrr.scan(InMemory(columns), traits, maf=0, **options).iloc[0]
    assert rare["p_multi_snp"] < 0.01  # The guard is at work.
    for name in (*P_VALUES, "ptve"):
        assert np.log(rare[name]) == pytest.approx(np.log(dense[name]), rel=2e-3, abs=2e-3), name
    total = gwas_brrr.scan(InMemory(columns.sum(axis=1)[:, None] / 3), traits, maf=0, **options)
    parts = total[["p_one_snp", "p_cca", "p_lm"]].to_numpy()[0]
    cauchy = stats.cauchy.sf(stats.cauchy.isf(parts) @ [0.5, 0.25, 0.25])
    assert 0.99 < rare["p_burden"] / cauchy < 1.17


@pytest.mark.slow
def test_skat_is_the_sum_of_squared_scores_of_the_best_trait():
    """The reference is 200,000 permutations of that trait."""
    rng = np.random.default_rng(9)
    counts, traits = rare_counts(rng, 300, 40, 0.1), rng.normal(size=(300, 3))
    traits[:, 1] += counts @ rng.normal(0, 0.3, 40)
    options = {"rare": True, "max_maf": 0.2, "pool_mac": 0, "weights": "flat", "transform": "none"}
    ours = gwas_brrr.scan(InMemory(counts), traits, **options, **QUICK)["p_skat"][0]
    x, y = counts - counts.mean(axis=0), traits[:, 1].astype("f4")
    permuted = rng.permuted(np.tile(y, (200_000, 1)), axis=1)
    share = np.mean(np.sum((permuted @ x) ** 2, axis=1) >= np.sum((y @ x) ** 2))
    assert 2e-4 < share < 0.1
    assert ours == pytest.approx(3 * share, rel=0.25)


def test_which_allele_the_file_counts_changes_nothing():
    rng = np.random.default_rng(4)
    counts = rare_counts(rng, 1500, 60)
    traits = factor_traits(rng, 1500, 6, signal=counts.sum(axis=1))
    mixed = np.where(rng.random(60) < 0.5, 2 - counts, counts)
    first, second = (
        gwas_brrr.scan(InMemory(c), traits, rare=True, **QUICK) for c in (counts, mixed)
    )
    assert first["p_burden"][0] < 1e-6
    pd.testing.assert_frame_equal(first, second, atol=0)


def test_thinned_samples_stand_for_all_and_keep_the_furthest():
    leverages = np.random.default_rng(5).lognormal(size=50_000)
    samples, counts = thinned(leverages, 2000)
    assert (len(set(samples)), counts.sum()) == (2000, 50_000)
    assert set(np.argsort(-leverages)[:500]) == set(samples[counts == 1][:500])
    assert counts @ leverages[samples] ** 2 == pytest.approx(leverages @ leverages, rel=1e-3)


def test_in_a_large_study_the_guard_is_close_to_one_that_reads_every_sample(monkeypatch):
    rng = np.random.default_rng(6)
    counts = rare_counts(rng, 40_000, 30, 0.001)
    normal = factor_traits(rng, 40_000, 10, signal=0.5 * counts.sum(axis=1))
    normal[:, 0] += counts.sum(axis=1)
    traits = np.hstack([ugly.with_sums_and_ratios(normal[:, 2:]), ugly.mostly_zeros(normal[:, :2])])
    options = {"rare": True, "tile_kb": 1, "covar": rng.normal(size=(40_000, 2))}
    (region,), source, suite = fitted(InMemory(counts), traits, **options)
    mask = source.read(region).parts[0]
    ours, plain = suite.run(mask.statistics, mask.guard), suite.run(mask.statistics)
    monkeypatch.setattr("gwas_brrr.stats.guard.shrinkage._TRAIT_SAMPLES", 40_000)
    everyone = fitted(InMemory(counts), traits, **options)[1].dense.sample_traits
    exact = suite.run(mask.statistics, Guard(mask.x.toarray(), everyone))
    assert exact.p["cca"] > 10 * plain.p["cca"]
    for name, p in ours.p.items():
        assert np.log(p) == pytest.approx(np.log(exact.p[name]), rel=0.05)


@pytest.mark.parametrize(
    ("options", "chosen"),
    [
        ({"max_maf": 0.02}, lambda f, copies: f <= 0.02),
        ({"mac": 5}, lambda f, copies: copies >= 5),
        ({"mac": 5, "maf": 0.01, "max_maf": 0.3}, lambda f, copies: (f >= 0.01) & (f <= 0.3)),
    ],
)
def test_the_filters_work_alone(options, chosen):
    rng = np.random.default_rng(7)
    counts, traits = awkward_counts(rng, 600, 60), factor_traits(rng, 600, 4)
    copies = np.minimum(np.nansum(counts, axis=0), np.nansum(2 - counts, axis=0))
    frequencies = copies / (2 * np.isfinite(counts).sum(axis=0))
    kept = counts[:, chosen(frequencies, copies) & (copies > 0)]
    ours = gwas_brrr.scan(InMemory(counts), traits, **options, **QUICK)
    theirs = gwas_brrr.scan(InMemory(kept), traits, maf=0, **QUICK)
    columns = ["n_snps", "p_omnibus", "p_burden", *P_VALUES]
    pd.testing.assert_frame_equal(ours[columns], theirs[columns], rtol=1e-4, atol=0)


@pytest.mark.parametrize("form", ["shapes", "text", "file", "series"])
def test_weights_alone_scale_the_columns(form, tmp_path):
    rng = np.random.default_rng(8)
    counts = rng.binomial(2, rng.uniform(0.05, 0.95, 12), (400, 12)).astype(float)
    traits = factor_traits(rng, 400, 4, signal=0.2 * counts[:, 0])
    weights = stats.beta.pdf(np.minimum(counts.mean(axis=0), 2 - counts.mean(axis=0)) / 2, 0.5, 4)
    series = pd.Series(weights, [f"rs{j}" for j in range(12)])
    series.to_csv(tmp_path / "w.txt", sep=" ", header=False)
    given = {"shapes": (0.5, 4), "text": "0.5,4", "file": tmp_path / "w.txt", "series": series}
    ours = gwas_brrr.scan(InMemory(counts), traits, weights=given[form], **QUICK)
    theirs = gwas_brrr.scan(InMemory(counts * weights / weights.max()), traits, maf=0, **QUICK)
    pd.testing.assert_frame_equal(ours[P_VALUES], theirs[P_VALUES], rtol=1e-3, atol=0)
    flat = gwas_brrr.scan(InMemory(counts), traits, weights="flat", **QUICK)
    assert abs(np.log(ours["p_multi_snp"][0] / flat["p_multi_snp"][0])) > 0.05


def test_relatedness_in_an_exome_is_measured_on_its_few_common_variants(monkeypatch):
    monkeypatch.setattr(markers, "MAX_VARIANTS", 100)
    rng = np.random.default_rng(10)
    counts = rare_counts(rng, 500, 1800, 0.005)
    common = np.sort(rng.choice(1800, 90, replace=False))
    counts[:, common] = rng.binomial(2, 0.3, (500, 90))
    chosen = markers.RelatednessMarkers.of(DosageReader(InMemory(counts), np.arange(500), 0, 0.1))
    assert len(chosen.chromosomes["1"]) >= 40
    assert set(chosen.chromosomes["1"]) <= set(common)
