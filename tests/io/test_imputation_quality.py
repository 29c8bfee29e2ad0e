"""--min-info, against plink2's MaCH r2 and against the scores that a file states."""

import numpy as np
import pytest

import gwas_brrr
from gwas_brrr.options.data import DataOptions
from gwas_brrr.variants.carriers import CarrierReader
from gwas_brrr.variants.dosages import DosageReader
from tests.support.cli import run
from tests.support.data import read_tsv, write_plink, write_samples
from tests.support.programs import call

pytest.importorskip("cyvcf2")

N = 400
QUALITIES = np.array([0.2, 0.95, 0.5, 0.9, 0.35, 1, 0.6, 0.98])


def imputed(rng, ploidy=2):
    """Dosages shrunk to their mean, so that their variance is this share of the genotypes'."""
    counts = rng.binomial(ploidy, 0.3, (len(QUALITIES), N))
    return 0.3 * ploidy + np.sqrt(QUALITIES)[:, None] * (counts - 0.3 * ploidy)


def write_vcf(path, dosages, info=None, chrom="1", calls=("./.",) * N, start=5_000_000):
    lines = [
        "##fileformat=VCFv4.2",
        f"##contig=<ID={chrom}>",
        '##INFO=<ID=DR2,Number=A,Type=Float,Description="">',
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="">',
        '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">',
        "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"
        + "\t".join(f"s{i}" for i in range(N)),
    ]
    for j, row in enumerate(dosages):
        cells = (f"{gt}:{value:.3f}" for gt, value in zip(calls, row, strict=True))
        site = f"{chrom} {start + j} v{j} A G . . {info[j] if info else '.'} GT:DS"
        lines.append("\t".join([*site.split(), *cells]))
    path.write_text("\n".join(lines) + "\n")
    return path


def passing(genotypes, least):
    reader = DosageReader.of(genotypes, np.arange(N), DataOptions(min_info=least))
    dense, sparse = (one.read(np.arange(8)).variants for one in (reader, CarrierReader(reader)))
    assert dense.tolist() == sparse.tolist()
    return dense.tolist()


def test_every_format_gives_plink2s_filter(plink2, tmp_path):
    pytest.importorskip("pgenlib")
    pytest.importorskip("bgen")
    vcf, out = write_vcf(tmp_path / "g.vcf", imputed(np.random.default_rng(1))), tmp_path / "p"
    call(plink2, "--vcf", vcf, "dosage=DS", "--make-pgen", "--out", out)
    call(plink2, "--pfile", out, "--export", "bgen-1.2", "--freq", "cols=+machr2", "--out", out)
    scores = read_tsv(tmp_path / "p.afreq")["MACH_R2"].to_numpy()
    files = gwas_brrr.read_vcf(vcf), gwas_brrr.read_plink(out), gwas_brrr.read_bgen(out)
    for least in (scores[6] - 0.002, scores[6] + 0.002):
        for genotypes in files:
            assert passing(genotypes, least) == np.flatnonzero(scores >= least).tolist()


def test_a_stated_score_outranks_the_dosages(plink2, tmp_path):
    pytest.importorskip("pgenlib")
    info = ["DR2=0.8", "ER2=1;DR2=0.79", "AF=0.3;R2=0.9", "INFO=0.1", ".", "ER2=0.1", "DR2=.", "."]
    vcf = write_vcf(tmp_path / "g.vcf", imputed(np.random.default_rng(1)), info)
    call(plink2, "--vcf", vcf, "dosage=DS", "--make-pgen", "--out", tmp_path / "p")
    for genotypes in (gwas_brrr.read_vcf(vcf), gwas_brrr.read_plink(tmp_path / "p")):
        assert passing(genotypes, 0.8) == [0, 2, 5, 7]


@pytest.mark.parametrize("start", [5_000_000, 160_000_000], ids=["human", "beyond a human X"])
def test_haploid_males_do_not_raise_the_score(start, tmp_path):
    dosages = imputed(np.random.default_rng(1), ploidy=1)
    vcf = write_vcf(tmp_path / "x.vcf", dosages, chrom="X", calls=["0"] * N, start=start)
    assert passing(gwas_brrr.read_vcf(vcf), 0.75) == np.flatnonzero(QUALITIES > 0.75).tolist()


def test_the_commands_filter_as_extract_would(tmp_path):
    rng = np.random.default_rng(1)
    dosages = imputed(rng)
    vcf = write_vcf(tmp_path / "g.vcf", dosages)
    pheno = write_samples(tmp_path / "p", dosages.sum(axis=0)[:, None] + rng.normal(size=(N, 2)))
    (good := tmp_path / "good").write_text("v1 v3 v5 v7")
    common = "--vcf", vcf, "--threads", 1, "--no-report", "--out", tmp_path / "o"
    fit = "fit", "--pheno", pheno, "--method", "ridge"
    scan = "assoc", "--pheno", pheno, "--tile-kb", 9999, "--permutations", 0, "--iterations", 100
    run(*fit, *common[:-1], tmp_path / "m")
    predict = "predict", "--model", tmp_path / "m.model.npz", "--min-match", 0.4
    for command, suffix in ((scan, "assoc"), (fit, "weights"), (predict, "pred")):
        tables = []
        for chosen in (("--extract", good), ("--min-info", 0.75)):
            said = run(*command, *common, *chosen)
            tables.append((tmp_path / f"o.{suffix}.tsv").read_text())
        assert tables[0] == tables[1]
        assert "poorly imputed (--min-info)" in said
    calls = write_plink(tmp_path / "calls", np.rint(dosages).T)
    said = run(*fit, "--bfile", calls, *common[2:], "--min-info", 0.99)
    assert "Warning: --min-info drops nothing" in said
    assert "Training on 8 SNPs" in said
