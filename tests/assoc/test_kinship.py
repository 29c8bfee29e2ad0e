"""--kinship and --pcs, against GEMMA, plink2 and dense algebra."""

import re
import subprocess

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr import InputError, limits
from gwas_brrr.relatedness.markers import RelatednessMarkers
from gwas_brrr.variants.dosages import DosageReader
from tests.support.data import read_tsv, write_plink, write_samples

N = 240
OPTIONS = {"tile_kb": 1, "permutations": 0, "chains": 1, "iterations": 200}


@pytest.fixture(scope="module")
def families(tmp_path_factory):
    """Sibships of twelve in three populations, with a pair of twins; four chromosomes."""
    rng, folder = np.random.default_rng(1), tmp_path_factory.mktemp("families")
    frequencies = rng.beta(4, 4, (3, 400))[np.arange(N // 12) % 3]
    parents = np.repeat(rng.binomial(2, frequencies, (2, N // 12, 400)), 12, axis=1)
    counts = rng.binomial(1, parents / 2).sum(axis=0).astype(float)
    counts[1] = counts[0]
    z = (counts - counts.mean(axis=0)) / counts.std(axis=0)
    traits = z @ rng.normal(0, 0.05, (400, 3)) + rng.standard_normal((N, 3))
    traits += 2 * rng.standard_normal(
        (N, 1)
    )  # Without a shared factor, loadings are not identified.
    traits[1] = traits[0]
    prefix = write_plink(folder / "g", counts, np.repeat(list("1234"), 100))
    return prefix, write_samples(folder / "p.tsv", traits), z


def write_rel(prefix, matrix, order):
    np.savetxt(f"{prefix}.rel", matrix[np.ix_(order, order)])
    pd.DataFrame({"#IID": [f"s{i}" for i in order]}).to_csv(f"{prefix}.rel.id", index=False)
    return f"{prefix}.rel"


def assert_same_tests(ours, theirs, tolerance=0.02):
    for test in ("p_brrr", "p_lm", "p_cca"):
        left, right = (table.sort_values("start")[test].to_numpy() for table in (ours, theirs))
        np.testing.assert_allclose(left, right, rtol=tolerance)


def test_auto_leaves_out_the_tested_chromosome_whatever_else_runs(families, tmp_path):
    prefix, pheno, z = families
    whole = gwas_brrr.scan(prefix, pheno, kinship="auto", **OPTIONS)
    part = gwas_brrr.scan(prefix, pheno, kinship="auto", chr=1, threads=1, **OPTIONS)
    assert_same_tests(part, whole[whole["chrom"] == "1"], tolerance=0)
    others = write_rel(
        tmp_path / "k", z[:, 100:] @ z[:, 100:].T, np.random.default_rng(1).permutation(N)
    )
    by_file = gwas_brrr.scan(prefix, pheno, kinship=others, chr=1, **OPTIONS)
    np.testing.assert_allclose(
        by_file.sort_values("start")["p_lm"], part.sort_values("start")["p_lm"], rtol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "suffix"),
    [
        ("--make-grm-bin", ".grm.bin"),
        ("--make-grm-bin", ""),
        ("--make-rel", ".rel"),
        ("--make-rel square", ".rel"),
        ("--make-rel square0", ".rel"),
        ("--make-rel bin", ".rel.bin"),
        ("--make-rel bin4 triangle", ".rel.bin"),
    ],
)
def test_plink2s_matrices_read_like_a_square_text_matrix(families, plink2, tmp_path, flags, suffix):
    prefix, pheno, _ = families
    subprocess.run(
        [plink2, "--bfile", prefix, *flags.split(), "--out", tmp_path / "k"],
        check=True,
        capture_output=True,
    )
    counts = np.asarray(gwas_brrr.read_plink(prefix), dtype=float)
    p = counts.mean(axis=0) / 2
    z = (counts - 2 * p) / np.sqrt(2 * p * (1 - p))
    np.savetxt(tmp_path / "k.cXX.txt", z @ z.T / 400, delimiter="\t")
    options = OPTIONS | {"chr": 1, "remove": ["s5", "s77"]}
    kinships = f"{tmp_path}/k{suffix}", tmp_path / "k.cXX.txt"
    assert_same_tests(*(gwas_brrr.scan(prefix, pheno, kinship=k, **options) for k in kinships))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda k: k + np.triu(np.ones_like(k)), "not symmetric"),
        (lambda k: k[1:, 1:], "wrong size"),
        (lambda k: k[1:], "wrong size"),
        (lambda k: k.max() - k, "far from positive semi-definite"),
        (lambda k: k - 0.8 * np.eye(len(k)), "far from positive semi-definite"),
        (lambda k: k * np.nan, "missing or infinite"),
    ],
)
def test_a_bad_matrix_is_refused(families, tmp_path, spoil, message):
    prefix, pheno, z = families
    np.savetxt(tmp_path / "k.txt", spoil(z @ z.T / 400))
    with pytest.raises(InputError, match=f"k.txt.*{message}"):
        gwas_brrr.scan(prefix, pheno, kinship=tmp_path / "k.txt", **OPTIONS)


def test_a_matrix_that_lacks_samples_is_refused(families, tmp_path):
    prefix, pheno, z = families
    with pytest.raises(InputError, match=r"lacks 3 of the study's samples.*--keep"):
        gwas_brrr.scan(
            prefix, pheno, kinship=write_rel(tmp_path / "k", z @ z.T, range(3, N)), **OPTIONS
        )


def test_too_many_samples_are_refused_with_a_pointer_to_pcs(families, monkeypatch):
    monkeypatch.setattr(limits, "KINSHIP_SAMPLES", N - 1)
    with pytest.raises(InputError, match=r"at most 239 samples.*--pcs"):
        gwas_brrr.scan(*families[:2], kinship="auto", **OPTIONS)


def test_one_chromosome_says_what_was_done(families, tmp_path, caplog):
    prefix = write_plink(tmp_path / "g", np.asarray(gwas_brrr.read_plink(families[0])))
    assert (gwas_brrr.scan(prefix, families[1], kinship="auto", **OPTIONS)["status"] == "ok").all()
    assert "one chromosome, so it cannot be left out" in caplog.text


@pytest.mark.parametrize("engine", ["fast", "mcmc"])
def test_power_and_permutations_use_the_kinship(families, engine):
    prefix, pheno, _ = families
    options = {
        "kinship": "auto",
        "tile_kb": 1,
        "chr": 2,
        "chains": 2,
        "iterations": 400,
        "engine": engine,
    }
    scan = gwas_brrr.scan(prefix, pheno, **options).set_index("region").sort_index()
    power = gwas_brrr.power(prefix, pheno, methods="latent,lm", permutations=2, **options)
    scores = power.pivot_table("score", "region", "method")
    np.testing.assert_allclose(scores["lm"], scan["lm_min_p"], rtol=1e-3)
    np.testing.assert_allclose(
        scores["latent"], scan["ptve"], rtol=0.15 if engine == "mcmc" else 1e-4
    )


def test_pcs_equal_the_dense_svd_and_act_as_covariates(families):
    prefix, pheno, z = families
    dosages = DosageReader(gwas_brrr.read_plink(prefix), np.arange(N), 0.01, 0.1)
    exact = np.linalg.svd(z, full_matrices=False)[0][:, :2]
    ours = RelatednessMarkers.of(dosages).principal_components(2, threads=2)
    np.testing.assert_allclose(np.abs(ours.T @ exact), np.eye(2), atol=2e-3)
    assert_same_tests(
        *(gwas_brrr.scan(prefix, pheno, **one, **OPTIONS) for one in ({"pcs": 2}, {"covar": exact}))
    )


@pytest.mark.slow
def test_one_trait_and_one_snp_agree_with_gemma(shared, gemma, tmp_path, caplog):
    mice = gwas_brrr.read_plink(shared / "data/mice/geno")
    hdl = mice.samples.merge(
        read_tsv(shared / "data/mice/pheno.tsv"), left_on="iid", right_on="IID"
    )["HDL"]
    rows, variants = np.flatnonzero(hdl.notna())[::2], mice.variants[::3]
    prefix = write_plink(
        tmp_path / "g", np.asarray(mice)[rows, ::3], "1", range(1, len(variants) + 1)
    )
    np.savetxt(tmp_path / "y.txt", hdl[rows])
    kinship = tmp_path / "o.cXX.txt"
    for step in (["-gk", "1"], ["-k", kinship, "-lmm", "1"]):
        command = [
            gemma,
            "-bfile",
            prefix,
            "-p",
            tmp_path / "y.txt",
            *step,
            "-outdir",
            tmp_path,
            "-o",
            "o",
        ]
        subprocess.run(command, check=True, capture_output=True)

    caplog.set_level("INFO")
    options = {"tile_kb": 0.001, "transform": "none", "permutations": 0}
    ours = gwas_brrr.scan(prefix, hdl[rows].to_numpy(), kinship=kinship, **options)
    both = ours.merge(read_tsv(tmp_path / "o.assoc.txt"), left_on="top_snp", right_on="rs")
    assert len(both) > 2500
    for test in ("p_lm", "p_brrr"):
        correlation = np.corrcoef(np.log10(both[test]), np.log10(both["p_wald"]))[0, 1]
        print(f"{test}: correlation {correlation:.4f}")
        assert correlation > 0.99
    theirs = re.search(
        r"pve estimate in the null model = ([\d.]+)", (tmp_path / "o.log.txt").read_text()
    )
    assert float(re.search(r"Heritability: \w+ (\d\.\d+)", caplog.text)[1]) == pytest.approx(
        float(theirs[1]), abs=0.011
    )
