"""One chromosome under many labels, and many species under one numbering."""

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr import InputError, read_plink
from gwas_brrr.cohort.matched import match_cohort
from gwas_brrr.options.data import DataOptions, RegionOptions, pick
from gwas_brrr.relatedness.markers import RelatednessMarkers
from gwas_brrr.variants.index import select_variants
from gwas_brrr.variants.regions import resolve_regions
from tests.support.data import write_plink
from tests.support.logs import warnings_in

N = 60
TRAITS = np.random.default_rng(2).normal(size=(N, 2))


@pytest.fixture
def make(tmp_path):
    def make(labels, pos=None, haploid="", has_sexes=False):
        """A variant for each label. The first half are male, with one copy of ``haploid`` ones."""
        labels = labels.split()
        counts = np.random.default_rng(1).binomial(2, 0.5, (N, len(labels)))
        counts[: N // 2, np.isin(labels, haploid.split())] //= 2
        counts[: N // 2, np.isin(labels, haploid.split())] *= 2
        prefix = write_plink(tmp_path / "g", counts, labels, pos)
        if has_sexes:
            fam = "".join(f"s{i} s{i} 0 0 {1 + 2 * i // N} -9\n" for i in range(N))
            (tmp_path / "g.fam").write_text(fam)
        return read_plink(prefix)

    return make


def members(genotypes, rows=None, **flags):
    if rows:
        flags["regions"] = pd.DataFrame(rows, columns=["region", "chrom", "start", "end"])
    index = select_variants(genotypes, pick(DataOptions, flags))
    regions = resolve_regions(index, pick(RegionOptions, flags))
    return [(region.name, region.variants.tolist()) for region in regions]


@pytest.mark.parametrize(
    ("asked", "genotyped", "expected"),
    [
        ("chr1 01 1.0 1e+00 Chr2", "1 chr02", "1 1 1 1 2"),
        ("M chrM scaffold_7", "MT Scaffold_7", "MT MT SCAFFOLD_7"),
        ("X Y", "1 23 24", "- -"),  # These samples are heterozygous on 24.
        ("X", "1 23", "23"),
        ("23", "1 chrX", "X"),
        ("23 X", "23 X", "23 X"),
        ("23 X", "22 23", "23 -"),
        ("X", " ".join(map(str, range(1, 30))), "-"),
        ("23 29", "23 29 X", "23 29"),
        ("23 25", "23", "23 -"),
        ("23 25", "23 25", "23 25"),
        ("25", "XY", "XY"),
        ("X XY", "X PAR1 PAR2", "X+PAR1+PAR2 PAR1+PAR2+X"),
        ("NC_000007.14 NC_000023.11 NC_000067.7", "1 7 X", "7 X 1"),
    ],
)
def test_labels(make, asked, genotyped, expected):
    matched = select_variants(make(genotyped), DataOptions()).matcher.match(asked.split())
    assert ["+".join(matched.get(label, "-")) for label in asked.split()] == expected.split()


@pytest.mark.parametrize("labels", ["PAR1 PAR1 X X PAR2", "XY XY X X XY", "25 25 23 23 25"])
def test_relabelling_x_changes_no_result(make, labels):
    pos = [1000, 2_699_500, 2_699_600, 5_000_000, 155_000_000]
    genes = pd.DataFrame(
        {"region": ["in", "across", "end"], "chrom": "X", "start": [1, 2_699_000, 154_999_999]}
    ).assign(end=lambda table: table["start"] + 1000)
    options = {"permute_below": 1, "permutations": 50, "iterations": 20, "chr": "X", "threads": 1}
    plain, other = (
        gwas_brrr.scan(make(one, pos), TRAITS, genes, **options) for one in ("X " * 5, labels)
    )
    pd.testing.assert_frame_equal(plain, other, atol=0)
    assert dict(zip(other["region"], other["n_snps"], strict=True)) == {
        "in": 1,
        "across": 2,
        "end": 1,
    }


def test_windows_and_genes_listed_under_x_and_xy_are_tested_once(make):
    genotypes = make("XY XY X", [100, 1100, 1200])
    assert sorted(members(genotypes, tile_kb=1)) == [("X:1001-2000", [1, 2]), ("XY:1-1000", [0])]
    assert members(genotypes, tile_kb=1, chr="XY") == [("XY:1-1000", [0]), ("XY:1001-2000", [1])]
    twice = [("G", "X", 1, 500), ("G", "XY", 1, 500)]
    for labels in ("XY X", "X X", "PAR1 X"):
        assert sorted(members(make(labels, [100, 900]), twice)) == [("G", []), ("G", [0])]


def markers(genotypes, **options):
    cohort = match_cohort(genotypes, TRAITS, DataOptions(**options))
    return " ".join(RelatednessMarkers.of(cohort.dosages).chromosomes)


def test_what_the_genotypes_show_decides_whether_23_is_x(make, caplog):
    gene = [("G", "X", 1, 900)]
    human = make("1 23 23 25", haploid="23", has_sexes=True)
    assert (markers(human), warnings_in(caplog)) == ("1", "")
    assert members(human, gene) == [("G", [1, 2, 3])]
    assert "23 is read as X" in warnings_in(caplog)

    for sheep in (make("1 23 23 25", has_sexes=True), make("1 23 24 25")):
        caplog.clear()
        assert markers(sheep).startswith("1 23")
        assert members(sheep, gene) == [("G", [])]
        assert "heterozygous on" in warnings_in(caplog)
        assert members(sheep, [("A", "23", 1, 900)])[0][1][-1] < 3


def test_an_inbred_crops_25_is_no_part_of_x(make):
    genotypes = make("23 " + "25 " * 20, np.arange(1, 22) * 2_000_000)
    assert members(genotypes, [("G", "23", 1, 10**8)]) == [("G", [0])]


def test_chr_map(make, tmp_path, caplog):
    unsure = make("1 23")
    assert markers(unsure) == "1"
    assert "--chr-map 23=23" in warnings_in(caplog)
    caplog.clear()
    assert (markers(unsure, chr_map="23=23"), markers(unsure, chr_map="23=X")) == ("1 23", "1")
    assert members(unsure, [("G", "X", 1, 900)], chr_map="23=X") == [("G", [1])]
    (tmp_path / "map").write_text("# old new\nLG1\tchr1\n30\tX\n")
    cattle = make("1 29 30")
    for given in (tmp_path / "map", ["LG1=1", "30=X"], {"LG1": 1, 30: "X"}):
        genes = [("A", "LG1", 1, 900), ("B", "X", 1, 900)]
        assert members(cattle, genes, chr_map=given) == [("A", [0]), ("B", [2])]
        assert markers(cattle, chr_map=given) == "1 29"
    assert (markers(cattle), warnings_in(caplog)) == ("1 29 30", "")
    for given, message in (("1=2,2=1", "cannot renumber"), ("1=2,1=3", "second"), ("1=", "two")):
        with pytest.raises(InputError, match=message):
            markers(cattle, chr_map=given)


def test_signs_of_another_build(make, caplog):
    genotypes = make("1 " * 10)
    genes = [(f"G{i}", "1", 100 * i, 100 * i + 10) for i in range(1, 11)]
    members(genotypes, genes, extract=["rs0"])
    assert not warnings_in(caplog)
    members(genotypes, [genes[0], *((name, "1", a + 40, b + 40) for name, _, a, b in genes[1:])])
    assert "9 of the 10 regions" in warnings_in(caplog)
    # Chromosome 22 ends at 50.8 Mb in GRCh38, and chromosome 17 at 81.2 Mb in GRCh37.
    genes = [("A", "17", 1, 900), ("B", "17", 83_000_000, 83_000_100)]
    members(make("17 22", [100, 51_200_000]), genes)
    assert "is on GRCh38 and the genotypes are on GRCh37" in warnings_in(caplog)
