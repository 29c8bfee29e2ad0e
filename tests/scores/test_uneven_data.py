"""Predictions and their errors where calls, levels or values are missing. Truths are simulated."""

import gzip

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr.predict.errors import error_spread
from gwas_brrr.scores.conditioning import given_the_others
from tests.support.cli import run
from tests.support.data import InMemory, read_tsv, write_plink, write_samples

N, ALL = 800, 2400
SHORT = {"iterations": 40, "threads": 1}


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def x(rng):
    return rng.binomial(2, 0.4, (ALL, 30)).astype(float)


def trained_on(y):
    return np.where(np.arange(ALL)[:, None] < N, y, np.nan)


def table(genotypes, **columns):
    return pd.DataFrame({"IID": genotypes.samples["iid"], **columns})


def new_errors(model, genotypes, y, **given):
    """Return the new samples' errors and standard errors."""
    predicted, deviations = model.predict(genotypes, return_std=True, **given)
    return (predicted.iloc[:, 2:].to_numpy() - y)[N:], deviations.iloc[N:, 2:].to_numpy()


@pytest.mark.parametrize("is_measured", [False, True])
def test_a_missing_call_costs_what_its_snp_carries(rng, x, is_measured, caplog):
    y = x[:, :1] * [1.5, 0] + rng.normal(size=(ALL, 1)) + 0.3 * rng.normal(size=(ALL, 2))
    y += x[:, 1:].sum(axis=1, keepdims=True)  # The scores are nearly the same, but for that SNP.
    model = gwas_brrr.fit(InMemory(x), trained_on(y), method="mixture", **SHORT)
    x[::2, 0] = np.nan
    caplog.set_level("INFO", "gwas_brrr")
    errors, deviations = new_errors(model, InMemory(x), y, measured=y if is_measured else None)
    for half in (np.s_[::2], np.s_[1::2]):
        np.testing.assert_allclose(deviations[half].mean(0), errors[half].std(0), rtol=0.12)
    assert "(PHENO1)" in caplog.text


def test_a_cell_below_a_limit_has_its_training_value_whoever_else_is_listed(rng, x):
    y, genotypes = np.exp(rng.normal(size=(ALL, 1)) + 0.4 * rng.normal(size=(ALL, 2))), InMemory(x)
    cells = table(genotypes, a=np.where(y[:, 0] < 0.3, "<LOD", y[:, 0].astype(str)), b=y[:, 1])
    model = gwas_brrr.fit(genotypes, cells[:N], method="ridge", below_limit="<LOD")
    low, high = (y[:, 0].argmin(), y[:, 0].argmax())
    substitute = y[:N, 0][y[:N, 0] >= 0.3].min() / 2
    right = model.predict(genotypes, measured=cells.loc[[low]].assign(a=substitute))["b"][low]
    for rows in ([low], [low, high]):
        found = model.predict(genotypes, measured=cells.loc[rows], below_limit="<LOD")
        assert found["b"][low] == pytest.approx(right)


@pytest.mark.parametrize("method", ["ridge", "mixture"])
def test_a_site_that_only_held_out_families_have_is_no_error(rng, x, method):
    """Within sites, the SNPs explain 0.48 of a variance of 1.48."""
    genotypes, sites = InMemory(x), np.arange(ALL) % 10
    genotypes.samples["fid"] = [f"f{site}" for site in sites]
    y = x[:, :2] + 3 * rng.normal(size=(10, 2))[sites] + rng.normal(size=(ALL, 2))
    covar, short = (
        table(genotypes, site=genotypes.samples["fid"]),
        SHORT if method != "ridge" else {},
    )
    given = {"covar": covar, "method": method, "folds_by_family": True, **short}
    model = gwas_brrr.fit(genotypes, trained_on(y), **given)
    np.testing.assert_allclose(model.accuracy["r2"], 0.48 / 1.48, atol=0.09)
    errors, deviations = new_errors(model, genotypes, y, covar=covar)
    np.testing.assert_allclose(deviations.mean(0), errors.std(0), rtol=0.08)


def test_a_site_without_a_trait_gets_no_offset_from_the_chain(rng, x, caplog):
    genotypes, y = InMemory(x), 10 + rng.normal(size=(ALL, 2))
    is_there = np.arange(ALL) % 60 == 0
    covar, y[is_there, 0] = table(genotypes, site=np.where(is_there, "b", "a")), np.nan
    for seed in (1, 2, 3):
        model = gwas_brrr.fit(genotypes, y, covar=covar, method="mixture", seed=seed, folds=2)
        there = model.predict(genotypes, covar=covar)["PHENO1"][is_there]
        assert there.mean() == pytest.approx(10, abs=3 / np.sqrt(is_there.sum()))
    assert "such as a site or sex, has PHENO1." in caplog.text


def test_the_means_error_is_the_variance_despite_an_outlier(rng, x, tmp_path):
    y = np.column_stack([rng.normal(size=ALL), 3 * x[:, 0] + rng.normal(size=ALL)])
    y[5, 0] = 100
    files = write_plink(tmp_path / "g", x), "--pheno", write_samples(tmp_path / "p", y)
    run("fit", "--bfile", *files, "--method", "ridge", "--no-report", "--out", tmp_path / "o")
    table = read_tsv(tmp_path / "o.fit.tsv")
    np.testing.assert_allclose(table["mse_mean"], y.var(axis=0), rtol=0.01)
    run("compare", "--bfile", *files, "--methods", "ridge", "--no-report", "--out", tmp_path / "o")
    mse = read_tsv(tmp_path / "o.compare.tsv")["mse"].min()
    assert mse == pytest.approx((1 + 1 / y[:, 1].var()) / 2, abs=0.02)


def test_intervals_cover_for_a_few_errors_among_many_traits(rng):
    errors = rng.normal(size=(2000, 3)) @ rng.normal(0, 0.6, (3, 60)) + rng.normal(size=(2000, 60))
    known = errors.copy()
    known[:, :6][rng.random((2000, 6)) > 0.05] = np.nan
    deviations, correlation = error_spread(known[:1000], np.ones(60), 1)
    means, variances = given_the_others(known, correlation * np.outer(deviations, deviations))
    for z in (errors / deviations, (errors - means) / np.sqrt(variances)):
        assert np.mean(abs(z[1000:, :6]) < 1.96) > 0.93


def test_a_rank_normalised_trait_of_many_zeros_warns_of_its_intervals(rng, x, caplog):
    y, genotypes = np.maximum(rng.normal(size=(ALL, 2)), [0.7, -9]), InMemory(x)
    gwas_brrr.fit(genotypes, y, method="ridge", transform="rint").predict_interval(genotypes)
    assert "standard errors of PHENO1 are too small" in caplog.text


def test_levels_that_look_like_numbers_stay_apart_and_carry_over(rng, x, tmp_path):
    genotypes, wells = InMemory(x), rng.choice(["1A2", "1B2", "1C2", "1E2", "10E1"], ALL)
    table(genotypes, well=wells).to_csv(covar := tmp_path / "c.tsv", sep="\t", index=False)
    y = 5.0 * (wells == "1E2")[:, None] + rng.normal(0, 0.1, (ALL, 1))
    found = gwas_brrr.fit(genotypes, y, covar=covar, method="ridge").predict(genotypes, covar=covar)
    np.testing.assert_allclose(found["PHENO1"], 5.0 * (wells == "1E2"), atol=0.05)


def test_scoring_files_follow_the_map_and_stale_files_are_named(rng, x, tmp_path):
    y = np.column_stack([x[:, 0] + rng.normal(size=ALL), rng.random(ALL) < 0.5])
    bfile = write_plink(tmp_path / "g", x, "LG2", alleles=["ag"] * 30)
    given = "--bfile", bfile, "--chr-map", "LG2=2", "--no-report", "--out", tmp_path / "o"
    pheno = "--pheno", write_samples(tmp_path / "p", y, ["a", "case"])
    assert "upper case" in run("fit", *given, *pheno, "--method", "ridge", "--build", "GRCh38")
    assert b"\nrs0\t2\t100\tA" in gzip.decompress((tmp_path / "o.scores/a.txt.gz").read_bytes())
    assert "o.scores.tsv, which this one does" in run("fit", *given, *pheno, "--method", "ridge")
    model = "--model", tmp_path / "o.model.npz"
    run("predict", *model, *given, *pheno, "--group-by", "case")
    assert set(read_tsv(tmp_path / "o.accuracy.tsv")["group"]) == {"all", "0", "1"}
    assert "o.accuracy.tsv, which this one does" in run("predict", *model, *given)
