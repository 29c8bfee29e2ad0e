"""Region formats and variant filters, against positions worked out by hand."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gwas_brrr import InputError, read_plink
from gwas_brrr.options.data import DataOptions, RegionOptions, pick
from gwas_brrr.variants.index import select_variants
from gwas_brrr.variants.regions import resolve_regions
from tests.support.data import InMemory, write_plink


@pytest.fixture
def genotypes(tmp_path):
    """Unsorted; the IDs give the positions, and n is excluded by its negative one."""
    positions, chroms = [400, 200, 1000, 201, -300, 401, 1001, 200], [*["1"] * 7, "23"]
    ids = ["v400", "v200", "v1000", "v201", "n", "v401", "v1001", "x200"]
    return read_plink(write_plink(tmp_path / "g", np.zeros((4, 8)), chroms, positions, ids))


def members(genotypes, **flags):
    regions = resolve_regions(
        select_variants(genotypes, pick(DataOptions, flags)), pick(RegionOptions, flags)
    )
    return [
        (r.name, r.chrom, r.start, r.end, " ".join(genotypes.labels[r.variants])) for r in regions
    ]


GTF = (
    '#!build 37\n1\tx\tgene\t200\t400\t.\t+\t.\tgene_id "E1"; gene_name "G";\n'
    '1\tx\texon\t1\t9\t.\t+\t.\tgene_id "E1";\n'
)
GFF = "##gff-version 3\n1\tx\tgene\t200\t400\t.\t+\t.\tID=gene:E1;Name=G\n##FASTA\n>1\nACGT\n"
INCLUSIVE = {
    "glist-hg19": "1 200 400 G\n",
    "from pandas": "1\t2e2\t400.0\tG\n",
    "named.csv": "gene,chr,start,end\nG,1,200,400\n",
    "stranded": "chr start end strand gene\n1 200 400 + G\n",
    "entrez": "G 1 200 400\n",
    "genes.csv": "chrom,start,end,name\n1,200,400,G\n",
    "r.bed": 'browser position chr1\ntrack name="a b"\n1\t199\t400\tG\t0\t+\n',
    "NCBI.gene.loc": "77\t1\t200\t400\t+\tG\n",
    "plain.gene.loc": "G 1 200 400\n",
    "locations": "77\t1\t200\t400\t+\tG\n",
    "a.gtf": GTF,
    "a.gtf.gz": GTF,
    "features": GTF,
    "a.gff3": GFF,
    "a.genes.annot": "# window_up = 0\nG\t1:200:400\tv400\tv200\tabsent\tv201\n",
    "annotation": "G\t1:200:400\tv400\tv200\tv201\n",
    "sets.txt": "G 1 200 v400,v200,v201\n",
    "a.setlist": "G\t1\t200\tv201,v400,v200\n",
}


@pytest.mark.parametrize("name", INCLUSIVE)
def test_formats(genotypes, tmp_path, name, caplog):
    content = INCLUSIVE[name].encode()
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    caplog.set_level("INFO")
    assert members(genotypes, regions=tmp_path / name) == [("G", "1", 200, 400, "v200 v201 v400")]
    assert "1 regions, read as" in caplog.text
    assert "Dropped 1 variants that have a negative position" in caplog.text


def test_a_set_list_of_single_variants_is_not_read_as_ranges(genotypes, tmp_path):
    (tmp_path / "sets").write_text("G 1 200 v400\nH 1 900 v1000\n")
    assert [row[4] for row in members(genotypes, regions=tmp_path / "sets")] == ["v400", "v1000"]


def test_the_extension_decides_between_bed_and_ranges_unless_a_flag_does(genotypes, tmp_path):
    for name, flag, first in (
        ("r.bed", None, "v201"),
        ("r.txt", None, "v200"),
        ("r.bed", "plink", "v200"),
        ("r.txt", "bed", "v201"),
    ):
        (tmp_path / name).write_text("1 200 400 G\n")
        assert (
            members(genotypes, regions=tmp_path / name, regions_format=flag)[0][4].split()[0]
            == first
        )


def test_names_repeat_regions_overlap_and_labels_print_as_written(genotypes, tmp_path):
    (tmp_path / "r").write_text(
        "chrX 1 300 G\nchr1 201 400 G\nchr1 201 400 G\n01 400 401 H\nchrY 1 300 G\n"
    )
    assert members(genotypes, regions=tmp_path / "r") == [
        ("G", "chrY", 1, 300, ""),
        ("G", "chr1", 201, 400, "v201 v400"),
        ("H", "01", 400, 401, "v400 v401"),
        ("G", "chrX", 1, 300, "x200"),
    ]
    assert members(genotypes, regions=tmp_path / "r", gene="H", flank_kb=0.599) == [
        ("H", "01", 1, 1000, "v200 v201 v400 v401 v1000")
    ]
    assert [row[1] for row in members(genotypes, regions=tmp_path / "r", chr="X")] == ["chrX"]


def test_tiles_and_variant_lists(genotypes, tmp_path):
    (tmp_path / "keep").write_text("v200\nv1000 v1001\nv400\n")
    assert members(
        genotypes, tile_kb=1, chr="1-2", extract=tmp_path / "keep", exclude=["v400"]
    ) == [
        ("1:1-1000", "1", 1, 1000, "v200 v1000"),
        ("1:1001-2000", "1", 1001, 2000, "v1001"),
    ]


@given(
    st.lists(st.integers(1, 60), min_size=1, max_size=30),
    st.lists(st.tuples(st.integers(1, 60), st.integers(0, 20)), max_size=6),
    st.integers(0, 5),
)
def test_overlap_equals_brute_force(positions, spans, flank):
    genotypes = InMemory(np.zeros((2, len(positions))))
    genotypes.variants["pos"] = positions
    rows = [
        (str(i), "1", start, start + length) for i, (start, length) in enumerate([(1, 60), *spans])
    ]
    frame = pd.DataFrame(rows, columns=["region", "chrom", "start", "end"])
    found = {
        row[0]: sorted(row[4].split())
        for row in members(genotypes, regions=frame, flank_kb=flank / 1000)
    }
    for name, _, start, end in rows:
        assert found[name] == sorted(
            f"rs{j}" for j, at in enumerate(positions) if start - flank <= at <= end + flank
        )


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("NC_01 50 900 G\n", {}, "chromosomes NC_01; the variants are on 1, 23"),
        ("1 1 900 LIPC\n", {"gene": "LIPS"}, "Did you mean 'LIPC'"),
        ("1 900 1 G\n", {}, "line 1.*past the end"),
        ("1 1 900 G\n1 5 x H\n", {}, "line 2.*'x' is not a position"),
        ("1\t1,000\t2.000\tG\n", {}, "'2.000' is not a position"),
        ("1 1 900 G\n1 5\n1 1 900 H\n", {}, "line 2.*too few columns"),
        ("1 1 900 G\n", {"chr": "7"}, "no chromosome 7"),
        ("1 1 900 G\n", {"extract": ["nobody"]}, "No variant .* is left"),
        ("1 1 900 G\n", {"tile_kb": 5}, "one of --regions"),
        ("", {}, "holds no regions"),
        ("\x6c\x1b\x01", {}, "is a PLINK genotype .bed file"),
    ],
)
def test_faults(genotypes, tmp_path, content, flags, message):
    (tmp_path / "r").write_text(content)
    with pytest.raises(InputError, match=message):
        members(genotypes, regions=tmp_path / "r", **flags)


def test_saige_groups_and_a_set_whose_variants_are_absent(genotypes, tmp_path):
    (tmp_path / "groups").write_text("G var v400 v200\nG anno lof lof\nG weight 1 2\n")
    assert members(genotypes, regions=tmp_path / "groups") == [("G", "1", 200, 400, "v200 v400")]
    (tmp_path / "a.setlist").write_text("G 1 200 v200\nH 1 900 gone\nI 7 900 gone\n")
    index = select_variants(genotypes, DataOptions())
    regions = resolve_regions(index, RegionOptions(regions=tmp_path / "a.setlist"))
    assert {one.name: one.chromosome for one in regions} == {"G": "1", "H": "1", "I": ""}
