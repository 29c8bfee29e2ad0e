"""Which variants a mask holds, for files as exome pipelines write them."""

import logging

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr import InputError
from gwas_brrr.io.regions.annotations import read_masks
from gwas_brrr.io.regions.files import read_regions
from gwas_brrr.options.data import DataOptions, RegionOptions
from gwas_brrr.options.rare import RareOptions
from gwas_brrr.variants.annotations import annotate
from gwas_brrr.variants.carriers import CarrierReader
from gwas_brrr.variants.dosages import DosageReader
from gwas_brrr.variants.index import select_variants
from gwas_brrr.variants.regions import resolve_regions
from tests.support.data import InMemory, write_plink
from tests.support.logs import warnings_in

N = 2000
# ID, position, REF and ALT. Variant j has 2^j carriers of its own, so copies tell a mask's members.
SITES = "rs1 100 C T; rs2 200 AT A; rs2 200 A AT; rs4 300 CAG TAG; rs5;rs55 400 G A"
VEP = "## ENSEMBL VARIANT EFFECT PREDICTOR\n" * 150 + (
    "#Uploaded_variation Location Allele Gene Consequence Extra\n"
)


@pytest.fixture
def masks(tmp_path, caplog):
    caplog.set_level(logging.INFO)

    def masks(sites=SITES, is_ref_last=False, change=None, **texts):
        """The variants in each mask of the first gene, by number; or their weights, if given."""
        ids, pos, ref, alt = zip(*map(str.split, sites.split("; ")), strict=True)
        counts = np.zeros((N, len(ids)))
        for j in range(len(ids)):
            counts[2**j : 2 ** (j + 1), j] = 1
        if change:
            change(counts)
        alleles = list(zip(*((ref, alt) if is_ref_last else (alt, ref)), strict=True))
        write_plink(tmp_path / "g", 2 - counts if is_ref_last else counts, "1", pos, ids, alleles)
        files = {name: tmp_path / f"{name}.txt" for name in ("regions", *texts)}
        for name, path in files.items():
            text = texts.get(name, "1 1 9999 G")
            path.write_text(text.replace(" ", "\t") if text.startswith("## ENS") else text)
        genotypes, places = gwas_brrr.read_plink(tmp_path / "g"), files.pop("regions")
        index, given = select_variants(genotypes, DataOptions()), RegionOptions(regions=places)
        options = RareOptions(rare=True, max_maf=0.05, **files)
        (region, *_), rules = annotate(resolve_regions(index, given), index, given, options)
        if rules.has_own_weights:
            return np.nan_to_num(region.weights).tolist()
        reader = CarrierReader(DosageReader(genotypes, np.arange(N), 0, 1))
        found = rules.variant_sets(region, reader.read(rules.wanted(region)[0]))[1]
        return {one.mask: [j for j in range(9) if int(one.mac) >> j & 1] for one, _ in found}

    return masks


@pytest.mark.parametrize("is_ref_last", [False, True])
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("1:200:AT:A", [1]), ("chr1_200_A_AT_b38", [2]), ("1-200-ATT-AT", [1]), ("1_201_T/-", [1]),
        ("1_201_-/T", [2]), ("1:300:C:T", [3]), ("1:299:GC:GT", [3]), ("rs55", [4]),
        ("RS4", [3]),
        ("1:400_G/C,A", [4]), ("1:400:C:T", []),
    ],
)  # fmt: skip
def test_a_name_finds_its_own_variant(masks, caplog, name, expected, is_ref_last):
    sites = SITES + "".join(f"; . {500 + j} A G" for j in range(4)) + "; . 600 A G"
    others = "".join(f"1:{place}:A:G G other\n" for place in (500, 501, 502, 503, 600))
    found = masks(sites, is_ref_last, annotations=f"{others}{name} G LoF")
    assert found.get("LoF", []) == expected
    assert not warnings_in(caplog)


def test_an_indel_never_takes_its_opposites_entry(masks):
    sites = "1:100:C:T 100 C T; 1:200:AT:A 200 AT A"
    entries = "1:100:C:T G LoF\n1:200:A:AT G LoF\n1:200:AT:A G benign"
    assert masks(sites, annotations=entries) == {"LoF": [0], "benign": [1], "all": [0, 1]}
    assert masks(sites, weights="1:100:C:T 2\n1:200:AT:A 1\n1:200:A:AT 0\n1:100:T:C 5") == [2, 1]
    with pytest.raises(InputError, match="a second weight"):
        masks(weights="1:300:C:T 1\n1:300:CA:TA 2")


@pytest.mark.parametrize("line", ["{} G {}", "{}\tG\t{}", '{},G,"{}"', "{} G kringle {}"])
@pytest.mark.parametrize("mark", "&,;")
def test_a_variant_is_in_each_mask_that_lists_one_of_its_terms(masks, line, mark):
    entries = {"rs4": f"stop{mark}splice", "rs55": f"splice{mark}missense", "rs1": "none"}
    text = "\n".join(line.format(*entry) for entry in reversed(entries.items()))
    found = masks(annotations=text, masks="A stop # not missense\nB splice\nC missense&splice")
    assert found == {"A": [3], "B": [3, 4], "C": [4]}


def test_categories_may_hold_spaces(masks):
    """As ANNOVAR's do."""
    entries = "rs1\tG\tframeshift deletion\nrs4\tG\tnonframeshift deletion\nrs55\tG\tstopgain"
    assert masks(annotations=entries, masks="M frameshift deletion,stopgain") == {"M": [0, 4]}


@pytest.mark.parametrize(
    "insertion",
    ["rs2 1:200-201 T", "1_201_-/T 1:200-201 T", "1_201_A/AT 1:200-201 T", "1_201_T/-/TT 1:201 TT"],
    ids=["shared ID", "no ID", "release 115", "two alleles"],
)
def test_veps_table(masks, caplog, insertion):
    rows = [
        "rs1 1:100 T ENSG1 intron SYMBOL=G",
        "rs1 1:100 T ENSG1 stop,splice IMPACT=HIGH;SYMBOL=G",
        "rs1 1:100 T ENSG2 missense SYMBOL=H",
        "rs1 1:100 G ENSG1 missense SYMBOL=G",
        "rs2 1:201 - ENSG1 missense SYMBOL=G",
        f"{insertion} ENSG1 stop SYMBOL=G",
        "1_300_C/T/A 1:300 T G missense -",
        "1_300_C/T/A 1:300 A G stop -",
    ]
    found = masks(annotations=VEP + "\n".join(rows), masks="LoF stop\nMis missense")
    assert found == {"LoF": [0, 2], "Mis": [1, 3]}
    assert not warnings_in(caplog)


@pytest.mark.parametrize(
    "text",
    [
        'G\t1\t100\t"rs1,rs4,rs55"',
        '"G" "1" "100" "rs1, rs4, rs55"',
        'G,1,100,"rs1,rs4,rs55"',
        "G,1,100,rs1,rs4,rs55",
        "G\t1:100_C/T\t1:300_C/T\t1:400_G/A",
        "G rs1 rs4 rs55",
        '"G","var","rs1","rs4","rs55"',
    ],
)
def test_lists_of_variants(masks, text):
    assert masks(regions=text) == {"all": [0, 3, 4]}


def test_where_weights_may_stand(masks):
    assert masks(regions="G 1:100_C/T;0.5 rs4;2") == [0.5, 2]
    assert masks(weights="CHR MarkerName weight\n1 rs4 2") == [0, 0, 0, 2, 0]
    assert masks(weights="#CHROM POS REF ALT weight\n1 300 C T 2") == [0, 0, 0, 2, 0]
    with pytest.raises(InputError, match="no column of variant IDs"):
        masks(weights="CHR label weight\n1 rs4 2")
    with pytest.raises(InputError, match="line 1, has '#DIV/0!' as a weight"):
        masks(weights="rs1 #DIV/0!\nrs4 2")


@pytest.mark.parametrize("is_ref_last", [False, True])
@pytest.mark.parametrize("name", ["rs{}", "1:{}:A:G"])
def test_carriers_of_the_reference_lack_the_annotated_allele(masks, name, is_ref_last):
    """regenie leaves such a variant out too, as it goes by the frequency of ALT."""

    def make_major(counts):
        counts[:, 1] = 2 - counts[:, 1]

    sites = "; ".join(f"rs{j} {j} A G" for j in range(1, 6))
    entries = "\n".join(f"{name.format(j)} G LoF" for j in range(1, 6))
    found = masks(sites, is_ref_last, make_major, annotations=entries)
    assert found == {"LoF": [0, 2, 3, 4], "all": [0, 1, 2, 3, 4]}
    if ":" in name:
        assert masks(sites, is_ref_last, make_major, annotations="1:2:A:G G LoF")["LoF"] == []


def test_a_repeated_record_counts_once(masks, caplog):
    sites = "a 100 C T; b 100 CA TA; c 200 A G; d 200 A G"

    def copy(counts):
        counts[:, 1] = counts[:, 0]

    for name in "ab":
        found = masks(sites, change=copy, annotations=f"{name} G LoF")
        assert found == {"LoF": [0], "all": [0, 2, 3]}
    assert not warnings_in(caplog)
    masks(sites, change=lambda counts: counts[0].fill(1))
    assert "share some carriers" in warnings_in(caplog)


@pytest.mark.parametrize("alt", ["T", "CA", "<DEL>"])
def test_repeated_records_may_share_an_id_that_spells_them(masks, alt):
    """As after plink2 --set-all-var-ids. The records have different carriers, so both count."""
    sites = f"1:100:C:{alt} 100 C {alt}; 1:100:C:{alt} 100 C {alt}; 1:200:A:G 200 A G"
    assert masks(sites, annotations=f"1:100:C:{alt} G LoF") == {"LoF": [0, 1], "all": [0, 1, 2]}


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ("rs1 G LoF\nrs4 G lof", "'lof', of 1 variant(s), is in no mask, and differs from 'LoF'"),
        ("rs1 G LoF\nrs4 g LoF", "the gene g is in no region, so the region G has no annotation"),
        ("rs1 G LoF\nrs55 2-Sep LoF", "the gene 2-Sep is in no region, so the region SEPT2 has"),
        ("rs2 G LoF", "such as rs2, name several alleles"),
    ],
)
def test_doubtful_entries_draw_a_warning(masks, caplog, entries, words):
    regions = "1 1 350 G\n1 351 999 SEPT2"
    masks(regions=regions, annotations=entries, masks="M LoF")
    assert words in warnings_in(caplog)


def test_large_losses_are_warnings(masks, caplog):
    sites = "; ".join(["a 1 A G", *(f". {j} AT A" for j in range(10, 20)), "b 30 A C,T"])
    names = ["1:1:A:G", *(f"1:{j}:D:1" for j in range(10, 20))]
    masks(sites, annotations="\n".join(f"{name} G LoF" for name in names))
    assert "only 0% of its indels" in warnings_in(caplog)
    assert "8% of the records" in warnings_in(caplog)
    rng = np.random.default_rng(1)
    counts = rng.binomial(2, 0.3, (60, 3)).astype(float)
    counts[:30, :2] = np.nan
    gwas_brrr.scan(InMemory(counts), rng.normal(size=(60, 2)), tile_kb=1, iterations=100, chains=1)
    assert "--geno drops 2 variants" in warnings_in(caplog)


@pytest.mark.parametrize(
    "entry",
    ['G\t["x","LoF"]', "G\t['x', 'LoF']", "G\tLoF+splice_region_variant", "H;G\tLoF", "G,H\tLoF"],
)
def test_lists_of_genes_and_categories(masks, caplog, entry):
    annotations = f"rs1\tG\tLoF\nrs4\t{entry}\nrs55\tG\tx"
    assert masks(annotations=annotations, masks="M 'LoF','x'\nL LoF")["L"] == [0, 3]
    assert not warnings_in(caplog)


@pytest.mark.parametrize(
    ("category", "mask", "words"),
    [("x/LoF", "LoF", "though a part of it is"), ("x", "LoF&x", "no variant has all of LoF&x")],
)
def test_doubtful_joins_draw_a_warning(masks, caplog, category, mask, words):
    masks(annotations=f"rs1 G LoF\nrs4 G {category}", masks=f"M {mask}")
    assert words in warnings_in(caplog)


def test_a_set_list_with_a_header_and_single_quotes(masks):
    assert masks(regions="gene chr pos ids\nG 1 100 'rs1,rs4'") == {"all": [0, 3]}


@pytest.mark.parametrize(("known", "expected"), [("1:100", [0, 1, 4]), ("1:7100", [0, 4])])
def test_vep_rows_go_by_location_unless_the_build_differs(masks, known, expected):
    rows = [f"rs1 {known} T", "rs9 1:201 -", ". 1:400 A", "rs8 1:100 G"]
    table = VEP + "\n".join(f"{row} G LoF -" for row in rows)
    assert masks(annotations=table, masks="M LoF") == {"M": expected}


def test_set_lists_and_masks_in_workbooks(tmp_path):
    for name, row in {"sets": ["G", 1, 100, "rs1,rs4"], "masks": ["M", "LoF,x"]}.items():
        pd.DataFrame([row]).to_excel(tmp_path / f"{name}.xlsx", header=False, index=False)
    assert read_regions(tmp_path / "sets.xlsx", None, ["1"])[0].variant_ids == ("rs1", "rs4")
    assert read_masks(tmp_path / "masks.xlsx") == {"M": ["LoF", "x"]}


def test_older_spanning_deletions_are_no_variants(masks):
    assert masks("rs1 100 CA C; rs2 101 A <*:DEL>") == {"all": [0]}
