"""Every command gives the .bed file's results from plink2's BGEN and VCF exports of it."""

from pathlib import Path

import pytest

from gwas_brrr.io.genotypes.cache import FOLDER_VARIABLE
from tests.support.cli import run
from tests.support.paths import ROOT
from tests.support.programs import call

pytest.importorskip("bgen")
pytest.importorskip("cyvcf2")

TINY = ROOT / "tests/data/tiny"
STUDY = ["--pheno", f"{TINY}.pheno.tsv", "--regions", f"{TINY}.genes.txt", "--iterations", 20]
RESULTS = {
    "assoc": ".assoc.tsv",
    "power --methods lm": ".power.tsv",
    "fit --rank 2 --snr 0.1": ".weights.tsv",
    "predict --rank 2 --snr 0.1": ".pred.tsv",
    "compare --methods ridge,none --folds 2": ".differences.tsv",
}


@pytest.fixture(params=["bgen", "vcf"])
def genotypes(request, plink2, tmp_path, monkeypatch):
    monkeypatch.delenv(FOLDER_VARIABLE, raising=False)
    form = ["bgen-1.2", "ref-first"] if request.param == "bgen" else ["vcf", "id-paste=iid"]
    call(plink2, "--bfile", TINY, "--export", *form, "--out", tmp_path / "g")
    if request.param == "vcf":
        return ["--vcf", tmp_path / "g.vcf"]
    sample = (tmp_path / "g.sample").rename(tmp_path / "other.sample")
    return ["--bgen", tmp_path / "g.bgen", "--sample", sample]


def result(out, suffix):
    """A VCF has no FIDs."""
    lines = Path(f"{out}{suffix}").read_text().splitlines()
    return [line.partition("\t")[2] for line in lines] if suffix == ".pred.tsv" else lines


def test_every_command(genotypes, tmp_path):
    for command, suffix in RESULTS.items():
        for name, files, threads in (("bed", ["--bfile", TINY], 1), ("new", genotypes, 2)):
            running = ["--no-report", "--threads", threads, "--out", tmp_path / name]
            run(*command.split(), *files, *STUDY, *running)
        assert result(tmp_path / "new", suffix) == result(tmp_path / "bed", suffix), command
    model = ["predict", "--model", tmp_path / "bed.model.npz"]
    run(*model, *genotypes, "--out", tmp_path / "new")
    run(*model, "--bfile", TINY, "--out", tmp_path / "bed")
    assert result(tmp_path / "new", ".pred.tsv") == result(tmp_path / "bed", ".pred.tsv")


def test_shards_merge_whether_or_not_they_made_the_index(genotypes, tmp_path):
    for shard in (1, 2):
        own = ["--shard", f"{shard}/2", "--no-report", "--out", tmp_path / f"s{shard}"]
        run("assoc", *genotypes, *STUDY, *own)
    run("merge", *sorted(tmp_path.glob("s?.assoc.tsv")), "--no-report", "--out", tmp_path / "m")
    run("assoc", *genotypes, *STUDY, "--no-report", "--out", tmp_path / "whole")
    assert result(tmp_path / "m", ".snp_effects.tsv") == result(
        tmp_path / "whole", ".snp_effects.tsv"
    )


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (["--bfile", TINY, "--vcf", "v.vcf"], "Both --bfile and --vcf are given"),
        (["--bfile", TINY, "--sample", f"{TINY}.fam"], "To choose samples, use --keep"),
        (["--bgen", f"{TINY}.bed"], "seems to be a PLINK genotype .bed file"),
        (["--bgen", "absent.bgen"], "absent.bgen does not exist"),
    ],
)
def test_options_that_do_not_fit(tmp_path, files, message):
    assert message in run("assoc", *files, *STUDY, "--out", tmp_path / "o", status=2)
