"""Scans of summary statistics against scans of the individuals, and on real data."""

import json
import subprocess

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr.assoc.worker import ScanWorker
from gwas_brrr.stats.registry import COMMON_P_VALUES
from tests.support.cli import run
from tests.support.data import read_tsv, write_samples
from tests.support.summaries import t_statistics, z_frame

COLUMNS = [f"p_{test}" for test in COMMON_P_VALUES]


def logs(table, columns=COLUMNS):
    return np.log(table.set_index("region").sort_index()[columns])


@pytest.fixture(scope="module")
def from_plink(cohort, plink2, tmp_path_factory):
    """The files of ``plink2 --glm``, with two covariates; the residuals' correlation; our scan."""
    folder, rng = tmp_path_factory.mktemp("glm"), np.random.default_rng(1)
    covariates = rng.standard_normal((600, 2))
    weak = (
        cohort.counts[:, 800:820:3].sum(axis=1, keepdims=True) * cohort.correlation["t0"].to_numpy()
    )
    traits = cohort.traits + 0.12 * weak + covariates @ rng.standard_normal((2, 16))
    pheno = write_samples(folder / "pheno.tsv", traits)
    covar = write_samples(folder / "covar.tsv", covariates, ["a", "b"])
    inputs = ["--bfile", cohort.panel, "--pheno", pheno, "--covar", covar]
    subprocess.run(
        [plink2, *inputs, "--glm", "--out", folder / "g"], check=True, capture_output=True
    )
    design = np.column_stack([np.ones(600), covariates])
    residuals = traits - design @ np.linalg.lstsq(design, traits, rcond=None)[0]
    pd.DataFrame(residuals).add_prefix("t").corr().to_csv(folder / "r.tsv", sep="\t")
    options = {"covar": covar, "transform": "none", "permutations": 0}
    own = gwas_brrr.scan_signals(cohort.panel, pheno, cohort.regions, **options)
    return [folder / f"g.t{k}.glm.linear" for k in range(16)], folder / "r.tsv", own


def test_in_sample_ld_and_the_true_correlation_give_the_individuals_scan(cohort, from_plink):
    files, correlation, own = from_plink
    found = cohort.scan(files, ld_in_sample=True, trait_correlation=correlation)
    # Near p = 1 a logarithm has no relative precision.
    np.testing.assert_allclose(logs(found.table), logs(own.table), rtol=0.02, atol=0.02)
    assert found.signals["lead_snp"].tolist() == own.signals["lead_snp"].tolist()
    assert found.signals["credible_snps"].tolist() == own.signals["credible_snps"].tolist()
    pd.testing.assert_frame_equal(found.lead_effects, own.lead_effects, rtol=0.02, atol=0)


def test_defaults_follow_the_individuals_scan(cohort, from_plink):
    files, _, own = from_plink
    table = cohort.scan(files).table
    assert logs(table)["p_omnibus"].corr(logs(own.table)["p_omnibus"]) > 0.95
    assert table[["ptve", "p_brrr", "p_factor", "p_perm", "p_perm_omnibus"]].isna().all(axis=None)
    assert table["p_omnibus"].is_monotonic_increasing


def test_conditioning_equals_a_covariate(cohort):
    frame = z_frame(t_statistics(cohort.counts, cohort.traits), cohort.variants)
    given = {"condition": f"rs{cohort.causal}", "sample_size": 600}
    own = gwas_brrr.scan(
        cohort.panel, cohort.traits, cohort.regions, transform="none", condition=given["condition"]
    )
    found = cohort.scan(frame, ld_in_sample=True, trait_correlation=cohort.correlation, **given)
    np.testing.assert_allclose(logs(found.table, "p_cca"), logs(own, "p_cca"), rtol=0.02, atol=0.02)
    assert cohort.scan(frame, **given).signals.empty


def test_a_covariance_matrix_stands_for_the_genotypes(cohort):
    ids, snps = cohort.variants["id"][400:440], slice(400, 440)
    z = t_statistics(cohort.counts, cohort.traits)[snps]
    given = {"sample_size": 600, "trait_correlation": cohort.correlation, "ld_in_sample": True}
    expected = cohort.scan(z_frame(z, cohort.variants[snps]), regions=None, tile_kb=5000, **given)
    ld = pd.DataFrame(np.cov(cohort.counts[:, snps].T), ids, ids).iloc[::-1, ::-1]
    found = gwas_brrr.scan_signals(ld, sumstats=pd.DataFrame(z, ids).add_prefix("t"), **given)
    np.testing.assert_allclose(logs(found.table), logs(expected.table)[:1], rtol=1e-3)
    np.testing.assert_allclose(found.lead_effects["beta"], expected.lead_effects["beta"], rtol=1e-4)


@pytest.mark.slow
def test_shards_and_a_resumed_run_give_the_files_of_one_run(cohort, tmp_path, monkeypatch):
    cohort.write(tmp_path)
    command = ["assoc", "--sumstats", tmp_path / "t?.tsv", "--bfile", cohort.panel, "--threads", 1]
    command += ["--regions", f"{cohort.panel}.genes.txt"]
    printed = run(*command, "--out", tmp_path / "whole")
    assert "p_brrr and p_factor are NA" in printed
    assert "Warning" not in printed
    page = (tmp_path / "whole.html").read_text(encoding="utf-8")
    assert "from summary statistics" in page
    assert "BRRR against" not in page

    command.append("--no-report")
    for part in (1, 2):
        run(*command, "--shard", f"{part}/2", "--out", tmp_path / f"part{part}")
    run("merge", *tmp_path.glob("part?.assoc.tsv"), "--no-report", "--out", tmp_path / "merged")
    run(*command, "--from-scan", tmp_path / "merged.assoc.tsv", "--out", tmp_path / "joined")

    with monkeypatch.context() as patch:
        patch.setattr(ScanWorker, "_signals", lambda *_: (_ for _ in ()).throw(MemoryError()))
        run(*command, "--out", tmp_path / "resumed", status=1)
    changed = run(*command, "--ld-in-sample", "--resume", "--out", tmp_path / "resumed", status=2)
    assert "different --ld-in-sample" in changed
    assert "holds 2 finished tasks" in run(*command, "--resume", "--out", tmp_path / "resumed")
    for suffix in (".assoc.tsv", ".loci.tsv", ".lead_effects.tsv"):
        texts = {(tmp_path / (out + suffix)).read_text() for out in ("whole", "joined", "resumed")}
        assert len(texts) == 1
    assert json.loads((tmp_path / "whole.assoc.json").read_text())["traits"] == ["t0", "t1", "t2"]

    cohort.write(tmp_path, change=lambda table: table[1:])
    other = run(
        *command, "--from-scan", tmp_path / "merged.assoc.tsv", "--out", tmp_path / "o", status=2
    )
    assert "different traits" in other


@pytest.mark.slow
@pytest.mark.parametrize("ld_in_sample", [False, True])
def test_smim1_is_one_signal_at_the_known_snp(ld_in_sample, shared):
    """rs1175550 (Astle et al. 2016), from an LD matrix that is not positive semi-definite."""
    z, ld, covariance = (
        read_tsv(shared / f"data/smim1/{name}.tsv.gz", index_col=0)
        for name in ("z", "ld", "trait_covariance")
    )
    given = {"trait_correlation": covariance, "sample_size": 43_000, "iterations": 100}
    signals = gwas_brrr.scan_signals(ld, sumstats=z, ld_in_sample=ld_in_sample, **given).signals
    assert signals["lead_snp"].tolist() == signals["credible_snps"].tolist() == ["1_3691528_A_G"]


@pytest.mark.slow
def test_height_runs_as_it_is(shared):
    """A lead's p-value and sign are those of the file."""
    folder = shared / "data/eur_chr22"
    found = gwas_brrr.scan_signals(
        folder / "geno", sumstats=folder / "height.fastGWA.gz", tile_kb=1000
    )
    file = read_tsv(folder / "height.fastGWA.gz")
    leads = found.lead_effects.merge(file, left_on="snp", right_on="SNP")
    assert file.loc[file["P"].idxmin(), "SNP"] in set(leads["snp"])
    np.testing.assert_allclose(np.log(leads["p"]), np.log(leads["P"]), rtol=1e-3)
    signs = np.where(leads["effect_allele"] == leads["A1"], 1, -1)
    assert (np.sign(leads["beta"]) == signs * np.sign(leads["BETA"])).all()
    assert (found.signals["ld_mismatch"] == "no").all()
