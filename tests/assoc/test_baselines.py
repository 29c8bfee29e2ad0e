"""lm against plink2, CCA against statsmodels, and single precision against double."""

import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.multivariate.manova import MANOVA
from statsmodels.stats.multitest import multipletests

import gwas_brrr
from tests.support.data import (
    InMemory,
    factor_traits,
    linked_counts,
    read_tsv,
    write_plink,
    write_samples,
)


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(1)
    counts, covariates = linked_counts(rng, 301, 12), rng.standard_normal((301, 2))
    covariates[:, 0] += counts[:, 2]
    traits = factor_traits(rng, 301, 4, signal=0.8 * counts[:, 5]) + covariates[:, :1]
    return counts, traits, covariates


def test_every_pair_equals_plink2_glm(study, plink2, tmp_path):
    counts, traits, covariates = study
    prefix = write_plink(tmp_path / "g", counts)
    pheno, covar = (
        write_samples(tmp_path / "p.tsv", traits),
        write_samples(tmp_path / "c.tsv", covariates, ["a", "b"]),
    )
    command = ["--bfile", prefix, "--pheno", pheno, "--covar", covar, "--glm", "hide-covar"]
    subprocess.run([plink2, *command, "--out", prefix], check=True, capture_output=True)
    expected = np.column_stack([read_tsv(f"{prefix}.t{k}.glm.linear")["P"] for k in range(4)])

    options = {"covar": covar, "transform": "none"}
    for k in range(4):
        pairs = gwas_brrr.scan(prefix, pheno, tile_kb=0.1, pheno_name=f"t{k}", **options)
        np.testing.assert_allclose(pairs.sort_values("start")["p_lm"], expected[:, k], rtol=1e-4)
    whole = gwas_brrr.scan(prefix, pheno, tile_kb=10, **options).iloc[0]
    snp, trait = np.unravel_index(expected.argmin(), expected.shape)
    assert (whole["top_snp"], whole["top_trait"]) == (f"rs{snp}", f"t{trait}")
    simes = multipletests(expected.ravel(), method="fdr_bh")[1].min()
    np.testing.assert_allclose(
        whole[["lm_min_p", "p_lm"]].astype(float), [expected.min(), simes], rtol=1e-4
    )


@pytest.mark.parametrize("with_sum", [False, True], ids=["plain", "a trait that sums others"])
def test_cca_equals_statsmodels_manova(study, with_sum):
    counts, traits, covariates = study
    expected = []
    for snp in counts.T:
        design = np.column_stack([snp, covariates, np.ones(len(snp))])
        result = MANOVA(traits, design).mv_test([("snp", np.eye(4)[:1])])
        expected.append(result["snp"]["stat"].loc["Wilks' lambda", "Pr > F"])
    tested = np.column_stack([traits, traits[:, 0] + traits[:, 1]]) if with_sum else traits
    table = gwas_brrr.scan(
        InMemory(counts), tested, covar=covariates, tile_kb=0.001, transform="none"
    )
    np.testing.assert_allclose(
        table.sort_values("start")["p_cca"], np.array(expected, float), rtol=1e-4
    )


def test_with_one_snp_and_one_trait_every_test_is_the_t_test(study):
    counts, traits, _ = study
    table = gwas_brrr.scan(InMemory(counts), traits[:, :1], tile_kb=0.001, transform="none")
    expected = [stats.pearsonr(snp, traits[:, 0]).pvalue for snp in counts.T]
    for test, tolerance in (("lm", 1e-4), ("cca", 1e-4), ("brrr", 0.05), ("factor", 0.05)):
        np.testing.assert_allclose(
            table.sort_values("start")[f"p_{test}"], expected, rtol=tolerance
        )


def test_too_few_samples_make_cca_na_and_the_rest_go_on(study, caplog):
    traits = factor_traits(np.random.default_rng(2), 20, 30)
    row = gwas_brrr.scan(InMemory(study[0][:20]), traits, tile_kb=1).iloc[0]
    assert pd.isna(row["p_cca"])
    assert "CCA is NA" in caplog.text
    others = row[["p_brrr", "p_factor", "p_lm"]].astype(float)
    assert row["p_combined"] == pytest.approx(
        multipletests(others, method="fdr_bh")[1].min(), rel=1e-5, abs=0
    )


@pytest.mark.slow
def test_single_precision_does_not_move_p_values_in_500_000_samples():
    """Rare variants, from either allele, against the same formulas in double precision."""
    rng, n_samples = np.random.default_rng(3), 500_000
    counts = rng.binomial(2, [2e-5, 1e-4, 1 - 1e-4, 1e-3, 0.3, 0.3], (n_samples, 6)).astype(float)
    covariate = rng.standard_normal((n_samples, 1)) + counts[:, 4:5]
    traits = (
        factor_traits(rng, n_samples, 3, signal=counts @ [0, 1.5, 0.3, 0.3, 0.03, 0]) + covariate
    )
    options = {"transform": "none", "maf": 0, "permutations": 0, "tile_kb": 0.001}
    table = gwas_brrr.scan(InMemory(counts), traits, covar=covariate, **options).sort_values(
        "start"
    )

    basis = np.linalg.qr(np.column_stack([np.ones(n_samples), covariate]))[0]
    x, y = (part - basis @ (basis.T @ part) for part in (counts, traits))
    x /= np.linalg.norm(x, axis=0)
    pairs = (x.T @ y / np.linalg.norm(y, axis=0)) ** 2
    joint = np.sum((x.T @ np.linalg.qr(y)[0]) ** 2, axis=1)
    np.testing.assert_allclose(
        table["lm_min_p"], stats.beta.sf(pairs.max(axis=1), 0.5, (n_samples - 3) / 2), rtol=2e-3
    )
    np.testing.assert_allclose(
        table["p_cca"], stats.beta.sf(joint, 1.5, (n_samples - 5) / 2), rtol=2e-3
    )
