"""A simulated exome at the shell: its genes are found, however the work is divided."""

from pathlib import Path

import numpy as np
import pytest

import gwas_brrr
from gwas_brrr.assoc.worker import ScanWorker
from tests.support.cli import run
from tests.support.data import read_tsv

TABLES = ("assoc", "masks", "loci", "lead_effects", "burden_effects", "snp_effects")


@pytest.fixture(scope="module")
def exome(tmp_path_factory):
    """The prefix of the data and of their whole scan, and the scan's flags."""
    prefix = tmp_path_factory.mktemp("exome") / "e"
    design = ["--samples", 3001, "--genes", 44, "--traits", 12]
    run("simulate", "--design", "exome", *design, "--out", prefix)
    flags = ["--rare", "--max-maf", "0.01,0.002", "--bfile", prefix, "--permutations", 100]
    for flag in ("pheno.tsv", "covar.tsv", "annotations", "masks"):
        flags += [f"--{flag.removesuffix('.tsv')}", f"{prefix}.{flag}"]
    flags += ["--regions", f"{prefix}.setlist", "--chains", 1, "--no-report"]
    run("assoc", *flags[:-1], "--threads", 1, "--out", prefix)
    return prefix, flags


def assert_same(first, second):
    for name in TABLES:
        assert Path(f"{first}.{name}.tsv").read_text() == Path(f"{second}.{name}.tsv").read_text()


def test_the_planted_genes_are_found_in_the_masks_that_hold_them(exome):
    prefix, _ = exome
    truth = read_tsv(f"{prefix}.truth.tsv").set_index("kind")
    loci = read_tsv(f"{prefix}.loci.tsv").set_index("lead_region")
    assert set(loci.index) == set(truth["region"])
    region, causal = truth.loc["one_variant", ["region", "causal_snps"]]
    assert loci.loc[region, "lead_snp"] == causal
    masks = read_tsv(f"{prefix}.masks.tsv")
    assert len(masks) == 44 * 3 * 2
    assert masks.loc[masks["mask"] == "synonymous", "p_omnibus"].min() > 1e-4
    copies = np.nansum(np.asarray(gwas_brrr.read_plink(prefix)), axis=0)
    assert np.mean(copies <= 2) > 0.5
    page = Path(f"{prefix}.html").read_text()
    assert f"The result rests on one variant.</strong> Given {causal}," in page
    assert "No one variant carries the result" in page
    assert "sim0" not in page + Path(f"{prefix}.assoc.json").read_text()


@pytest.mark.slow
def test_shards_merge_to_the_whole_and_give_its_signals(exome, tmp_path):
    prefix, flags = exome
    for shard in (1, 2):
        run("assoc", *flags, "--shard", f"{shard}/2", "--out", tmp_path / f"s{shard}")
    merging = ["merge", *tmp_path.glob("s?.assoc.tsv"), "--no-report", "--out", tmp_path / "m"]
    run(*merging)
    run("assoc", *flags, "--from-scan", tmp_path / "m.assoc.tsv", "--out", tmp_path / "f")
    assert_same(prefix, tmp_path / "f")

    masks = tmp_path / "s2.masks.tsv"
    masks.write_text("".join(masks.read_text().splitlines(keepends=True)[:-1]))
    assert "s2.masks.tsv is not the table of" in run(*merging, status=2)
    masks.unlink()
    assert "s2.masks.tsv is missing" in run(*merging, status=2)
    run("assoc", *flags, "--weights", "flat", "--shard", "2/2", "--out", tmp_path / "s2")
    assert "different --weights" in run(*merging, status=2)


@pytest.mark.slow
def test_a_run_that_is_cut_off_resumes_to_the_same_bytes(exome, tmp_path, monkeypatch):
    prefix, flags = exome
    arguments, work = ["assoc", *flags, "--out", tmp_path / "o"], ScanWorker.__call__

    def fail_later(worker, task):
        if task[0][0] > 0:
            raise OSError("The disk is gone")
        return work(worker, task)

    with monkeypatch.context() as patch:
        patch.setattr(ScanWorker, "__call__", fail_later)
        run(*arguments, "--threads", 1, status=1)
    assert "different --pool-mac" in run(*arguments, "--resume", "--pool-mac", 5, status=2)
    assert "Resuming from" in run(*arguments, "--resume")
    assert_same(prefix, tmp_path / "o")


@pytest.mark.slow
def test_dask_gives_the_same_bytes(exome, tmp_path):
    distributed = pytest.importorskip("distributed")
    prefix, flags = exome
    with distributed.LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster:
        run("assoc", *flags, "--scheduler", cluster.scheduler_address, "--out", tmp_path / "o")
    assert_same(prefix, tmp_path / "o")


@pytest.mark.slow
def test_chromosomes_merge_though_their_categories_differ(exome, tmp_path):
    prefix, _ = exome
    lines = Path(f"{prefix}.annotations").read_text().replace("GENE01\tLoF", "GENE01\tsplice")
    (tmp_path / "a.txt").write_text(lines)
    files = ["--bfile", prefix, "--pheno", f"{prefix}.pheno.tsv", "--regions", f"{prefix}.setlist"]
    for chrom in (1, 2):
        more = ["--annotations", tmp_path / "a.txt", "--chr", chrom, "--shuffle", "--chains", 1]
        assert "could not be written" not in run(
            "assoc", *files, *more, "--out", tmp_path / str(chrom)
        )
    run("merge", *tmp_path.glob("?.assoc.tsv"), "--no-report", "--out", tmp_path / "m")
    masks = read_tsv(tmp_path / "m.masks.tsv")
    assert masks.groupby("chrom")["mask"].nunique().tolist() == [5, 4]


def test_chains_give_the_closed_forms_ptve(exome, tmp_path):
    prefix, flags = exome
    gene = read_tsv(f"{prefix}.truth.tsv")["region"][0]
    run("assoc", *flags, "--gene", gene, "--engine", "mcmc", "--shuffle", "--out", tmp_path / "s")
    assert set(read_tsv(tmp_path / "s.masks.tsv")["control"]) == {"shuffled"}
    run("assoc", *flags, "--gene", gene, "--engine", "mcmc", "--out", tmp_path / "o")
    closed = read_tsv(f"{prefix}.assoc.tsv", index_col=0).loc[gene, "ptve"]
    assert read_tsv(tmp_path / "o.assoc.tsv")["ptve"][0] == pytest.approx(closed, rel=0.1)
