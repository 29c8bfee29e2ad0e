"""Published loci in real data; the positions are those of the data's README."""

import pytest

import gwas_brrr
from tests.support.cli import run
from tests.support.data import read_tsv


def window(table, chrom, position):
    on_it = table[table["chrom"].astype(str) == str(chrom)]
    return on_it[(on_it["start"] <= position) & (position <= on_it["end"])].iloc[0]


@pytest.fixture
def mice(shared):
    folder = shared / "data/mice"
    files = [
        "--bfile",
        folder / "geno",
        "--pheno",
        folder / "pheno.tsv",
        "--covar",
        folder / "covar.tsv",
    ]
    return [*files, "--tile-kb", 2000, "--permutations", 0]


@pytest.mark.slow
def test_arabidopsis_loci(shared, caplog):
    files = shared / "data/arabidopsis/geno", shared / "data/arabidopsis/pheno.tsv"
    table, signals, *_ = gwas_brrr.scan_signals(*files, tile_kb=10_000)
    assert set(signals["lead_snp"][:3]) == {"GA1", "GH.117C", "GD.160C"}
    assert "inflated" not in caplog.text
    for locus in ((4, 9_027_001), (5, 35_356_001), (1, 88_617_001)):
        assert window(table, *locus)["p_brrr"] < 1e-5
    gene = window(table, 5, 35_356_001)["region"]
    power = gwas_brrr.power(*files, tile_kb=10_000, gene=gene, methods="latent,lm,cca", chains=2)
    assert power[["power", "n_perm"]].to_numpy().tolist() == [[1.0, 100]] * 3


@pytest.mark.slow
def test_mice_without_kinship_warn_of_inflation(mice, tmp_path):
    printed = run("assoc", *mice, "--chr", "18,19", "--no-report", "--out", tmp_path / "m")
    for words in ("Warning: The result is inflated", "--kinship auto", "--pcs", "long-range LD"):
        assert words in printed


@pytest.mark.slow
def test_mice_loci_survive_kinship(mice, tmp_path):
    printed = run("assoc", *mice, "--kinship", "auto", "--chr", "1,4", "--out", tmp_path / "m")
    table = read_tsv(tmp_path / "m.assoc.tsv")
    for marker, *locus in (("rs13476237", 1, 171_701_395), ("rs13478010", 4, 138_126_234)):
        assert window(table, *locus)["p_combined"] < 1e-10
        assert window(table, *locus)["lead_snp"] == marker
    assert "The result is inflated" not in printed
    assert "Ruled out or allowed for: relatives, by --kinship" in printed
    # Of all pairs of SNPs within 6 Mb of Apoa2, these two have the best multivariate likelihood.
    leads = read_tsv(tmp_path / "m.loci.tsv")["lead_snp"][:3].tolist()
    assert leads == ["rs13478010", "rs8245216", "rs13476239"]
    assert "The mixed model has a term for the 143 groups" in printed
    assert "Scores were shrunk to allow for 1.03" in printed
    assert "Heritability: Albumin 0." in printed
    assert 'id="heritability"' in (tmp_path / "m.html").read_text()


@pytest.mark.slow
def test_the_omnibus_finds_more_windows_in_the_mice_than_any_earlier_test(mice, tmp_path):
    """On the scores as release 0.1.0 had them, with no correction for the cages."""
    flags = ["--kinship", "auto", "--ignore-shared-environment", "--no-report"]
    run("assoc", *mice, *flags, "--out", tmp_path / "m")
    table = read_tsv(tmp_path / "m.assoc.tsv")
    found = (table.filter(regex="^p_") < 0.05 / len(table)).sum()
    assert found[["p_brrr", "p_lm", "p_cca", "p_combined"]].tolist() == [6, 23, 35, 41]  # As 0.1.0.
    assert found["p_omnibus"] >= 50
