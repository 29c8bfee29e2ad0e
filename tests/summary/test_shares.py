"""Shares of the samples that standard errors show, against those that made the results."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from gwas_brrr.io.sumstats.manifest import open_summaries
from gwas_brrr.options.data import DataOptions
from gwas_brrr.running.fingerprint import REVISED_SUMMARIES, differences
from gwas_brrr.sumstats.matching import match_summaries
from gwas_brrr.sumstats.panel import GenotypePanel
from gwas_brrr.sumstats.shares import with_inferred_shares
from tests.support.data import InMemory
from tests.support.summaries import as_format, gwas, meta_analysis

M, K = 3000, 6
CLOSE = 0.95 + 0.05 * np.eye(K)


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(0)
    return InMemory(rng.binomial(2, rng.uniform(0.05, 0.5, M), (1000, M)))


def inferred(people, tables):
    panel = GenotypePanel(people, DataOptions())
    matched = match_summaries(panel, open_summaries(tables), 40_000, DataOptions(), 1)
    return with_inferred_shares(matched, panel, None)


def two_cohorts(people, correlation=CLOSE, lacking=0.05):
    """A quarter of the samples lack some SNPs in the last three traits."""
    rng, has_snp = np.random.default_rng(1), np.ones((2, M, K), dtype=bool)
    has_snp[1, rng.random(M) < lacking, 3:] = False
    return meta_analysis(rng, people, correlation, np.array([0.75, 0.25]), has_snp)


def without_errors(table, shares):
    z = table["Effect"] / table["StdErr"]
    return table.drop(columns=["Effect", "StdErr"]).assign(Zscore=z, Weight=40_000 * shares)


FORMS = {
    "no N": lambda table, shares, k: table,
    "one N": lambda table, shares, k: table.assign(N=40_000),
    "no frequency": lambda table, shares, k: table.drop(columns="Freq1"),
    "no se": lambda table, shares, k: table.drop(columns="StdErr"),
    "N in some": lambda table, shares, k: table.assign(N=40_000 * shares) if k % 2 else table,
    "z in some": lambda table, shares, k: without_errors(table, shares) if k < 3 else table,
}


@pytest.mark.parametrize("form", FORMS)
def test_the_true_shares_are_found(form, people):
    tables, shares = two_cohorts(people)
    tables = {t: FORMS[form](rows, shares[:, k], k) for k, (t, rows) in enumerate(tables.items())}
    found = inferred(people, tables)
    np.testing.assert_array_equal(found.shares.T, 100 * shares)
    assert found.is_revised


@pytest.mark.parametrize("is_stated", [False, True])
def test_a_cohort_may_lack_most_snps(is_stated, people):
    """The median N is then not the one at which the traits share their samples."""
    tables, shares = two_cohorts(people, lacking=0.7)
    if is_stated:
        tables = {t: rows.assign(N=40_000 * shares[:, int(t[1])]) for t, rows in tables.items()}
    found = inferred(people, tables).shares.T
    np.testing.assert_allclose(found / found.max(axis=1, keepdims=True), shares, atol=0.011)


def test_unrelated_traits_keep_their_samples(people):
    assert not inferred(people, two_cohorts(people, np.eye(K))[0]).is_revised
    apart = np.kron(np.eye(2), CLOSE[:3, :3])
    assert not inferred(people, two_cohorts(people, apart)[0]).is_revised


def test_rounding_is_no_loss(people):
    tables = two_cohorts(people, lacking=0)[0]
    rounded = {t: rows.round({"Effect": 3, "StdErr": 3}) for t, rows in tables.items()}
    assert inferred(people, rounded).is_inferred is None


def test_a_loss_within_the_rounding_shows_across_traits(people):
    rng, has_snp = np.random.default_rng(4), np.ones((2, M, 16), dtype=bool)
    is_lacking = rng.random(M) < 0.1
    has_snp[1, is_lacking, 8:] = False
    weights, correlation = np.array([0.95, 0.05]), 0.95 + 0.05 * np.eye(16)
    tables, _ = meta_analysis(rng, people, correlation, weights, has_snp, 400_000)
    rounded = {t: rows.round({"Effect": 4, "StdErr": 4}) for t, rows in tables.items()}
    is_inferred = inferred(people, rounded).is_inferred
    assert is_inferred[is_lacking].mean() > 0.95
    assert is_inferred[~is_lacking].mean() < 0.1


def test_errors_that_the_z_scores_refute_are_no_loss(people):
    tables = two_cohorts(people, lacking=0)[0]
    factors = np.random.default_rng(2).uniform(1, 1.2, M)
    tables["t0"][["Effect", "StdErr"]] = tables["t0"][["Effect", "StdErr"]].mul(factors, axis=0)
    assert not inferred(people, tables).is_revised


@pytest.mark.parametrize("kind", ["missing cells", "binary"])
def test_one_cohorts_regressions_are_left_alone(kind, people):
    rng, counts, tables = np.random.default_rng(3), np.asarray(people).astype(float), {}
    traits = rng.standard_normal((1000, K)) @ np.linalg.cholesky(CLOSE).T + 0.5 * counts[:, [7]]
    for k, trait in enumerate(traits.T):
        rows = rng.random(1000) > (0.1 if kind == "missing cells" else 0)
        table = gwas(counts[rows], trait[rows], people.variants)
        if kind == "binary":
            table = table.assign(**wald_tests(counts, trait > 1.5), p=np.nan)
        tables[f"t{k}"] = as_format(table, "gcta")
    assert not inferred(people, tables).is_revised


def wald_tests(counts, is_case):
    """Logistic regression on each SNP, by Newton's method on the counts of each genotype."""
    x, fit = np.array([[1.0, 1, 1], [0, 1, 2]]), np.zeros((M, 1, 2))
    sizes, cases = (
        np.stack([weights @ (counts == g) for g in range(3)], axis=1)[:, None]
        for weights in (np.ones(len(counts)), 1.0 * is_case)
    )
    for _ in range(6):
        risk = expit(fit @ x)
        variances = np.linalg.inv(x * (sizes * risk * (1 - risk)) @ x.T)
        fit += (cases - sizes * risk) @ x.T @ variances
    return pd.DataFrame({"beta": fit[:, 0, 1], "se": np.sqrt(variances[:, 1, 1])})


def test_corrected_scans_do_not_join_those_of_the_earlier_release():
    revised, plain = {REVISED_SUMMARIES: "True"}, {REVISED_SUMMARIES: "False"}
    assert differences({}, revised) == [REVISED_SUMMARIES]
    assert differences({}, plain) == differences(plain, revised) == []


def test_files_of_z_scores_show_the_loss_of_the_one_file_with_errors(people):
    """That file states one N."""
    tables, shares = two_cohorts(people)
    *bare, last = tables
    files = {t: without_errors(tables[t], shares[:, k]) for k, t in enumerate(bare)}
    found = inferred(people, files | {last: tables[last].assign(N=40_000)})
    np.testing.assert_array_equal(found.shares.T, 100 * shares)
