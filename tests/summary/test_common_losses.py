"""Samples that all traits lack at a SNP, in simulated files that state one N."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit, logit

import gwas_brrr
from gwas_brrr.sumstats.log_odds import _logistic_drop
from tests.support.cohorts import cohort_tables
from tests.support.stand_ins import spaced

N = 6000


@pytest.mark.parametrize("case", ["imputed", "rounded", "a reference's"])
def test_no_samples_are_taken_for_lost_where_none_are(case, caplog):
    """The last two cases name the files' frequencies."""
    rng = np.random.default_rng(7)
    frequencies = np.append(0.3, rng.uniform(0.012, 0.5, 299) ** 1.5 + 0.01)
    counts = rng.binomial(2, frequencies, (N, 300)).astype(float)
    dosages = counts.copy()
    if case == "imputed":
        dosages[:, 0] = 0.6 + 0.75 * (counts[:, 0] - 0.6)
    trait, genotypes = dosages[:, :1] * 0.3 + rng.normal(size=(N, 1)), spaced(dosages, 20_000)
    table = cohort_tables(dosages, stats.zscore(trait), genotypes.variants)["t0"]
    if case == "rounded":
        table = table.round({"effect_allele_frequency": 2})
    elif case == "a reference's":
        table["effect_allele_frequency"] = counts[:400].mean(axis=0) / 2
    with caplog.at_level("INFO", "gwas_brrr"):
        found = gwas_brrr.scan_signals(genotypes, sumstats={"t0": table}, tile_kb=10)
    assert "show fewer samples" not in caplog.text
    assert found.lead_effects["n"].tolist() == [N]


def test_chance_departures_from_equilibrium_in_a_small_cross_are_no_losses(caplog):
    rng = np.random.default_rng(14)
    counts, panel = rng.binomial(2, 0.5, (2, 200, 2000)).astype(float)
    genotypes = spaced(panel, 20_000)
    tables = cohort_tables(counts, rng.normal(size=(200, 1)), genotypes.variants)
    with caplog.at_level("INFO", "gwas_brrr"):
        gwas_brrr.scan(genotypes, sumstats=tables, tile_kb=1000)
    assert "Using 1 trait" in caplog.text
    assert "show fewer samples" not in caplog.text


@pytest.mark.parametrize(("frequency", "share"), [(0.1, 0.7), (0.03, 0.55)])
def test_exact_frequencies_show_a_rarer_snps_loss(frequency, share):
    """The files state one N. Given the causal SNP, its proxy is null."""
    rng, n = np.random.default_rng(8), 30_000
    draws = rng.random((2, 2, n)) < frequency
    draws[1] = np.where(rng.random((2, n)) < 0.9, draws[0], draws[1])
    counts = np.hstack([draws.sum(axis=1).T, rng.binomial(2, 0.3, (n, 30))]).astype(float)
    trait, m = 0.2 * stats.zscore(counts[:, :1]) + rng.normal(size=(n, 1)), int(share * n)
    genotypes = spaced(counts, 20_000)
    fewer = cohort_tables(counts[:m], trait[:m], genotypes.variants)["t0"][:1]
    table = pd.concat([fewer, cohort_tables(counts, trait, genotypes.variants)["t0"][1:]])
    given = {"sumstats": {"t0": table.assign(n=n)}, "tile_kb": 10, "condition": "rs0"}
    assert gwas_brrr.scan(genotypes, **given)["p_omnibus"].min() > 1e-4


@pytest.mark.parametrize("case", ["a follow-up chip", "a small panel", "the PAR"])
def test_the_lost_share_is_the_true_one(case):
    """The first SNP lacks 30% of the samples, but in the PAR none. Males have 0 or 2 on X."""
    rng, frequencies = np.random.default_rng(9), np.append(0.1, np.linspace(0.1, 0.5, 499))
    panel = rng.binomial(
        2, np.append(0.07 if "panel" in case else 0.1, frequencies[1:]), (500, 500)
    )
    genotypes, samples = spaced(panel, 200_000), np.append(0.7, np.ones(499))
    if case == "a follow-up chip":
        samples[20::30] = 1.5
    elif case == "the PAR":
        genotypes.variants["chrom"] = "X"
        samples = np.where(genotypes.variants["pos"] < 2_781_480, 1, 1.5)
    se = (2 * frequencies * (1 - frequencies) * N * samples) ** -0.5
    table = cohort_tables(panel, rng.normal(size=(500, 1)), genotypes.variants)["t0"]
    table = table.assign(effect_allele_frequency=frequencies, n=N, standard_error=se)
    table["beta"] = se * np.append(8, rng.normal(size=499))
    found = gwas_brrr.scan_signals(genotypes, sumstats={"t0": table}, tile_kb=10).lead_effects
    assert found["n"][0] == pytest.approx(N * samples[0], rel=0.07)


def unlinked(rng, frequencies, beta, se, n):
    """Return a panel of unlinked SNPs, and one trait's table of these results."""
    panel = rng.binomial(2, frequencies, (500, len(frequencies)))
    genotypes = spaced(panel, 20_000)
    table = cohort_tables(panel, rng.normal(size=(500, 1)), genotypes.variants)["t0"]
    columns = {"beta": beta, "standard_error": se, "effect_allele_frequency": frequencies, "n": n}
    return genotypes, table.assign(**columns)


def first_snps_n(genotypes, sumstats):
    found = gwas_brrr.scan_signals(genotypes, sumstats=sumstats, tile_kb=400, threads=1)
    return found.lead_effects.query("snp == 'rs0'")["n"].item()


def case_control(cases, frequency, odds_ratio, share=1.0, is_hybrid=False):
    """Woolf's errors of the log odds ratio, from the alleles of 100,000 people.

    The first SNP has the effect, and this share of the people. A hybrid has the errors of a score
    test down to p = 0.01, as regenie gives them.
    """
    rng, n = np.random.default_rng(10), 100_000
    frequencies = np.append(frequency, np.linspace(0.05, 0.5, 3999))
    alleles = np.outer([cases, 1 - cases], 2 * n * np.append(share, np.ones(3999))).round()
    in_cases = np.append(expit(logit(frequency) + np.log(odds_ratio)), frequencies[1:])
    copies = rng.binomial(alleles.astype(int), [in_cases, frequencies])
    beta = [1, -1] @ logit(copies / alleles)
    se = np.sqrt(np.sum(1 / copies + 1 / (alleles - copies), axis=0))
    pooled = copies.sum(axis=0) / alleles.sum(axis=0)
    if is_hybrid:
        under_null = np.sqrt(np.sum(1 / alleles, axis=0) / pooled / (1 - pooled))
        se = np.where(abs(beta / se) < 2.58, under_null, se)
    genotypes, table = unlinked(rng, pooled, beta, se, n)
    return genotypes, {"t0": table}


@pytest.mark.parametrize(
    ("cases", "frequency", "odds_ratio", "is_hybrid"),
    [
        (0.05, 0.08, 0.45, False),
        (0.05, 0.08, 0.45, True),
        (0.05, 0.13, 3.3, False),
        (0.5, 0.03, 6, False),
        (0.1, 0.3, 0.15, False),
    ],
)
def test_a_large_odds_ratios_error_is_no_loss_of_samples(cases, frequency, odds_ratio, is_hybrid):
    assert first_snps_n(*case_control(cases, frequency, odds_ratio, 1, is_hybrid)) == 100_000


@pytest.mark.parametrize(
    ("cases", "frequency", "odds_ratio"), [(0.5, 0.15, 2), (0.1, 0.13, 2.5), (0.05, 0.3, 0.6)]
)
def test_a_binary_traits_loss_is_still_seen(cases, frequency, odds_ratio):
    n = first_snps_n(*case_control(cases, frequency, odds_ratio, share=0.7))
    assert n == pytest.approx(70_000, rel=0.1)


def least_squares(rng, samples, sd):
    """The first of these SNPs has a z of 30."""
    frequencies = np.append(0.2, np.linspace(0.05, 0.5, len(samples) - 1))
    se = sd / np.sqrt(2 * frequencies * (1 - frequencies) * samples)
    z = np.append(30, rng.normal(size=len(samples) - 1))
    return unlinked(rng, frequencies, z * se, se, 100_000)


@pytest.mark.parametrize(("sd", "error"), [(0.1, 0.03), (2, 0.1), (7, 0.03), (35, 0.03)])
def test_a_continuous_traits_loss_is_seen_in_any_units(sd, error):
    """At an SD of 2 it could be a balanced binary trait, whose effect explains some of the loss."""
    samples = np.append(60_000, np.full(3999, 100_000))
    genotypes, table = least_squares(np.random.default_rng(11), samples, sd)
    assert first_snps_n(genotypes, {"t0": table}) == pytest.approx(60_000, rel=error)


def test_a_meta_analysis_counts_the_samples_that_are_left():
    rng, whole = np.random.default_rng(12), np.full(1000, 100_000)
    genotypes, fewer = least_squares(rng, np.append(60_000, whole[1:]), 1)
    cohorts = {"a": {"t0": fewer}, "b": {"t0": least_squares(rng, whole, 1)[1]}}
    assert first_snps_n(genotypes, cohorts) == pytest.approx(160_000, rel=0.03)


@pytest.mark.parametrize(("first", "gain"), [(300_000, 1.5), (155_000_000, 0.75)])
def test_the_end_of_x_is_not_taken_for_its_pseudo_autosomal_part(first, gain):
    """In GRCh38 it is not yet at 155 Mb. Males have 0 or 2 on X, or else 0 or 1."""
    parts = (
        np.linspace(4e5, 2.6e6, 150),
        np.linspace(3e6, 154e6, 800),
        np.linspace(155.1e6, 155.6e6, 50),
    )
    positions = np.hstack([first, *parts]).astype(int)
    rng, samples = np.random.default_rng(13), np.where(positions < 2.7e6, 1, gain) * 100_000
    frequencies = rng.uniform(0.1, 0.5, 1001)
    se = (2 * frequencies * (1 - frequencies) * samples) ** -0.5
    z = np.append(10, rng.normal(size=1000))
    genotypes, table = unlinked(rng, frequencies, z * se, se, 100_000)
    genotypes.variants["chrom"], genotypes.variants["pos"] = "X", positions
    table = table.assign(chromosome="X", base_pair_location=positions)
    assert first_snps_n(genotypes, {"t0": table}) == 100_000


@pytest.mark.filterwarnings("ignore:Perfect separation")
def test_the_information_of_a_logistic_model():
    """Against statsmodels, on the expected counts of a million people. The odds ratio is 5."""
    counts, people = np.arange(3.0), 1e6 * stats.binom.pmf(range(3), 2, 0.3)
    risks = expit(-2.5 + np.log(5) * counts)
    cases = people @ risks / 1e6
    fit = sm.GLM(risks, sm.add_constant(counts), sm.families.Binomial(), var_weights=people).fit()
    expected = np.log(fit.bse[1] ** 2 * 1e6 * cases * (1 - cases) * 2 * 0.3 * 0.7)
    found = _logistic_drop(np.log([[5.0]]), np.array([[cases]]), np.array([0.3]))
    assert found.item() == pytest.approx(expected, abs=1e-4)
