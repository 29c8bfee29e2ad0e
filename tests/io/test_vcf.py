"""VCF and BCF files, with and without an index, against the specification and against plink2."""

import gzip
import logging
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from gwas_brrr import InputError, read_plink
from gwas_brrr.io.genotypes.cache import FOLDER_VARIABLE
from gwas_brrr.io.genotypes.files import as_genotypes, read_vcf
from gwas_brrr.options.data import DataOptions
from gwas_brrr.variants.carriers import CarrierReader
from gwas_brrr.variants.copies import without_copies
from gwas_brrr.variants.dosages import DosageReader
from gwas_brrr.variants.index import select_variants
from gwas_brrr.variants.regions import Region
from tests.support.programs import call

pytest.importorskip("cyvcf2")

NAN = np.nan
COLUMNS = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a b c\n"
DECLARED = (
    "##contig=<ID=1>\n##contig=<ID=2>\n##contig=<ID=X>\n"
    '##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n'
    '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">\n'
)


@pytest.fixture(autouse=True)
def _default_folder(monkeypatch, caplog):
    monkeypatch.delenv(FOLDER_VARIABLE, raising=False)
    caplog.set_level(logging.INFO)


@pytest.fixture(scope="module")
def bcftools():
    return shutil.which("bcftools") or pytest.skip("bcftools is not on PATH")


def write(folder, records, declared=DECLARED):
    text = "##fileformat=VCFv4.2\n" + declared + (COLUMNS + records).replace(" ", "\t")
    (folder / "v.vcf").write_text(text)
    return folder / "v.vcf"


def packed(bcftools, path, suffix, index):
    out = path.with_suffix(suffix)
    call(bcftools, "view", "-Ob" if suffix == ".bcf" else "-Oz", "-o", out, path)
    if index:
        call(bcftools, "index", "-f", f"--{index}", out)
    return out


@pytest.mark.parametrize(
    ("cells", "expected", "note"),
    [
        ("GT 0/0 1|1 ./.", [0, 2, NAN], "calls (GT)"),
        ("GT 0 1 0/1", [0, 2, 1], "haploid"),
        ("GT 0/0/0/1 1/1/1/1 .", [0.5, 2, NAN], "polyploid"),
        ("GT ./1 0/. 1/0", [NAN, NAN, 1], "half calls"),
        ("GT:DS 0/0:0.25 0/1:. ./.:1.5", [0.25, 1, 1.5], "(DS)"),
        ("GT:DS 0/0 0/1 1/1", [0, 1, 2], "(GT)"),
        ("GT:DS 1:0.75 0/1:0.75 .:0.25", [1.5, 0.75, 0.5], "haploid"),
        ("GT:DS .:0.75 0/1:0.75 1/1:2.001", [0.75, 0.75, 2], "(DS)"),
        ("GT:DS .:0.25 ./.:0.75 0/1:1", [0.5, 0.75, 1], "haploid"),
        ("DS 0.5 . 2", [0.5, NAN, 2], "(DS)"),
        ("DS:HDS 0.75:0.75 0.75:0.25,0.5 0.5:.", [1.5, 0.75, 0.5], "haploid"),
        ("DS:GP 0.75:0.25,0.75 1:0,1,0 0.5:.", [1.5, 1, 0.5], "haploid"),
        ("GT:XX:DS 0/0::0.25 0/1::1 1/1", [0.25, 1, 2], "(DS)"),
        ("GT 0/0 0/1 1/1 \n\n", [0, 1, 2], "calls (GT)"),
        ("HDS 0.25,0.5 0.25 .", [0.75, 0.5, NAN], "(HDS)"),
        ("GT:GP 0/0:0.5,0.25,0.25 1:0.25,0.75 1/1:.", [0.75, 1.5, 2], "(GP)"),
        ("GT:GP 0/0:0,30,60 0/1:1,0,0 1/1:40,9,0", [0, 1, 2], "(GT)"),
        ("DP 3 4 5", [NAN, NAN, NAN], "neither calls nor dosages"),
    ],
)
def test_what_a_record_means(tmp_path, caplog, cells, expected, note):
    genotypes = read_vcf(write(tmp_path, f"1 9 y A G . . . {cells}\n", declared=""))
    np.testing.assert_array_equal(np.asarray(genotypes)[:, 0], expected)
    assert genotypes.variants.iloc[0].tolist() == ["1", "y", 9, "G", "A"]
    assert note in caplog.text


@pytest.mark.parametrize(
    ("record", "allele", "expected"),
    [
        ("G,* . . . GT 0/1 1/2 2/2", "G", [1, 1, 0]),
        ("*,G . . . GT 0/1 1/2 2/2", "G", [0, 1, 2]),
        ("G,<NON_REF> . . . GT 0/1 1/1 0/0", "G", [1, 2, 0]),
        ("<*>,G . . . GT:DS 0/0:0,0.25 0/2:0.5,1 2/2:.", "G", [0.25, 1, 2]),
        ("<NON_REF> . . . GT 0/0 0/1 ./.", "<NON_REF>", [0, NAN, NAN]),
    ],
)
def test_marks_beside_one_allele_are_no_alleles(tmp_path, record, allele, expected):
    genotypes = read_vcf(write(tmp_path, f"1 9 y A {record}\n"))
    np.testing.assert_array_equal(np.asarray(genotypes)[:, 0], expected)
    assert genotypes.variants["effect_allele"][0] == allele


def test_plink2_holds_such_records_too(plink2, tmp_path):
    pytest.importorskip("pgenlib")
    records = ["G,* . . . GT 0/1 1/2 2/2", "*,G . . . GT 0/1 1/2 2/2", "* . . . GT 0/1 0/0 0/0"]
    path = write(tmp_path, "".join(f"1 {9 + n} . A {one}\n" for n, one in enumerate(records)))
    call(plink2, "--vcf", path, "--make-pgen", "--out", tmp_path / "p")
    for genotypes in (read_vcf(path), read_plink(tmp_path / "p")):
        rows = select_variants(genotypes, DataOptions()).rows
        assert genotypes.read(rows, np.arange(3)).tolist() == [[1, 1, 0], [0, 1, 2]]
        block = CarrierReader(DosageReader(genotypes, np.arange(3), 0, 1)).read(rows)
        assert block.copies.tolist() == [2, 3]


@pytest.mark.parametrize("index", ["", "tbi"])
def test_what_takes_more_than_one_record_to_read(bcftools, tmp_path, index):
    """A lone dot has its sample's ploidy on that chromosome; --rare counts half calls."""
    records = [
        "1 1 . A G . . . GT ./1 ./0 0/0",
        "1 2 . A G . . . GT ./1 ./0 1/1",
        "1 3 . A G . . . GT:DS .:0.25 0/0:0 .:0.5",
        "X 1 . A G . . . GT:DS .:0.25 0/0:0 .:0.5",
        "X 2 . A G . . . GT:DS 1:1 0/0:0 0/1:1",
    ]
    genotypes = read_vcf(packed(bcftools, write(tmp_path, "\n".join(records)), ".vcf.gz", index))
    expected = [[NAN, NAN, 0], [NAN, NAN, 2], [0.25, 0, 0.5], [0.5, 0, 0.5], [2, 0, 1]]
    np.testing.assert_array_equal(np.asarray(genotypes).T, expected)
    block = CarrierReader(DosageReader(genotypes, np.arange(3), 0, 0)).read(np.arange(2))
    assert block.counts.toarray().tolist() == [[1, 0, 0], [0, 1, 0]]


def test_a_half_call_keeps_its_record_from_passing_for_a_copy_in_joined_files(tmp_path):
    texts = ["1 1 . A G . . . GT ./1 0/0 0/0\n1 1 . A G . . . GT 0/0 0/1 0/0"]
    texts.append("2 1 . A G . . . GT 0/0 0/1 0/0")
    paths = [write(tmp_path, text).rename(tmp_path / f"{n}.vcf") for n, text in enumerate(texts)]
    gene = Region("G", "1", 1, 1, np.arange(2), "1")
    for given in (paths[0], paths):
        assert without_copies([gene], read_vcf(given))[0][0].variants.tolist() == [0, 1]


@pytest.mark.parametrize("has_index", [False, True])
def test_the_phase_may_precede_the_first_allele(tmp_path, has_index):
    """As in version 4.4 of the specification."""
    path = write(tmp_path, "1 5 x A G . . . GT 0/0 0/1 1/1\n1 9 y A G . . . GT |0|1 /./. |1\n")
    path.write_text(path.read_text().replace("VCFv4.2", "VCFv4.4"))
    if has_index:
        Path(f"{path}.csi").touch()
    np.testing.assert_array_equal(np.asarray(read_vcf(path)).T, [[0, 1, 2], [1, NAN, 2]])


def random_records():
    """With deletions that reach over their neighbours, shared positions, and males on X."""
    rng, lines = np.random.default_rng(1), []
    for chrom in ("1", "2", "X"):
        for position in np.sort(rng.integers(1, 150, 100)):
            calls = rng.integers(0, 2, (3, 2)).tolist()
            calls[0] = calls[0][: 1 if chrom == "X" else 2]
            cells = [
                f"{'/'.join(map(str, one))}:{0.75 * sum(one) + rng.integers(0, 5) / 16}"
                for one in calls
            ]
            alleles = f"{'A' * rng.choice([1, 30])} {rng.choice(['G', 'T'])}"
            lines.append(
                f"{chrom} {position} v{len(lines)} {alleles} . . . GT:DS {' '.join(cells)}"
            )
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    ("suffix", "index"),
    [
        (".vcf", ""),
        *((".vcf.gz", one) for one in ("", "tbi", "csi")),
        (".bcf", ""),
        (".bcf", "csi"),
    ],
)
def test_every_form_gives_plink2s_dosages(plink2, bcftools, tmp_path, caplog, suffix, index):
    pytest.importorskip("pgenlib")
    path = write(tmp_path, random_records())
    call(plink2, "--vcf", path, "dosage=DS", "--make-pgen", "--out", tmp_path / "p")
    theirs = read_plink(tmp_path / "p")
    path = path if suffix == ".vcf" else packed(bcftools, path, suffix, index)
    ours = pickle.loads(pickle.dumps(as_genotypes(path)))
    assert ("list of variants" if index else "converted copy") in caplog.text
    assert ours.variants.equals(theirs.variants)
    assert ours.samples.equals(theirs.samples)
    rng, samples = np.random.default_rng(2), np.array([2, 0])
    for rows in (np.arange(300), *(rng.integers(0, 300, size) for size in (0, 1, 4, 4, 60))):
        np.testing.assert_array_equal(ours.read(rows, samples), theirs.read(rows, samples))


def test_a_file_is_converted_once_and_need_not_be_sorted(tmp_path, caplog):
    records = "2 9 x A G . q9 . GT 0/0 0/1 1/1\n1 5 y A C,T . . . GT 0/1 1/2 0/0\n"
    text = write(tmp_path, records + "1 3 . A . . . . GT 0/0 0/0 0/0\n").read_bytes()
    (path := tmp_path / "plain.vcf.gz").write_bytes(gzip.compress(text))
    path.chmod(0o600)
    for message in ("through once, to keep its converted copy", "using its converted copy"):
        caplog.clear()
        genotypes = read_vcf(path)
        assert f"{message} in {path}.gwas-brrr" in caplog.text
        assert "1 failed their FILTER" in caplog.text
    assert select_variants(genotypes, DataOptions()).rows.tolist() == [2, 0]
    assert "Dropped 1 variants that have more than two alleles" in caplog.text
    np.testing.assert_array_equal(np.asarray(genotypes).T, [[0, 1, 2], [NAN] * 3, [0, 0, 0]])
    copy = Path(f"{path}.gwas-brrr")
    assert copy.stat().st_mode & 0o777 == 0o600
    copy.write_bytes(copy.read_bytes()[:12] + b"?" + copy.read_bytes()[13:])
    with pytest.raises(InputError, match=r"is damaged\. Delete it"):
        np.asarray(read_vcf(path))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("GT 0/0 0/1", "line 9, has 11 column.*header has 12"),
        ("GT 0/0 0/0 0/1 1/1", "line 9, has 13 column"),
        ("", "line 9, has 8 column"),
        ("GT:DS 0/0:0 0/1: 1/1:2", "line 9, has an empty DS"),
        ("GT:DS 0/0:0 0/1:1 1/1:", "line 9, has an empty DS"),
        ("GT 0/0 0/1 1/1\n\n1 10 z A G . . . GT 0/0 0/1 1/1", "line 10, is blank"),
        (f"GT 0/0 0/1 1/1\n{COLUMNS}", "line 10, is a header"),
        ("GT 0/0 0/1 1/1\n7 10 z A G . . . GT 0/0 0/x 1/1", "damaged .* after 1:9"),
        ("GT 0/0 0/x 0/1", "damaged or cut short at the record after 1:5"),
        ("GT 0/0 0/2 0/1", "at 1:9: GT names an allele that ALT lacks"),
        ("DS 0 -1 2", "at 1:9: DS is below 0"),
        ("GT:DS 1:2 0/1:1 0/0:0", "at 1:9: DS is .* above the sample's number of alleles"),
        ("DS 0,1 1,0 0,0", "at 1:9: DS has several values"),
    ],
)
def test_a_faulty_record_is_named_and_leaves_no_file(tmp_path, cells, message):
    path = write(tmp_path, f"1 5 x A G . . . GT 0/0 0/1 1/1\n1 9 y A G . . . {cells}\n")
    with pytest.raises(InputError, match=message):
        read_vcf(path)
    assert list(tmp_path.iterdir()) == [path]


def test_faulty_files(bcftools, tmp_path):
    whole = write(tmp_path, random_records())
    text, bgzip = whole.read_bytes(), packed(bcftools, whole, ".vcf.gz", "").read_bytes()
    for content, message in [
        (bgzip[:-28], "lacks bgzip's closing block"),
        (gzip.compress(text)[:-100], "cut short|does not start"),
        (text.replace(b"\tb\t", b"\ta\t"), "names each sample once"),
        (text.partition(b"1\t")[0], "has no variants"),
        (text.partition(b"\tFORMAT")[0] + b"\n", "has no samples"),
        (b"IID\tt\na\t1\n", "does not start as a VCF"),
        (b"", "does not start as a VCF"),
        (b"\x6c\x1b\x01\x00", "seems to be a PLINK genotype"),
    ]:
        (tmp_path / "bad.vcf.gz").write_bytes(content)
        with pytest.raises(InputError, match=f"bad.vcf.gz.*({message})"):
            read_vcf(tmp_path / "bad.vcf.gz")


@pytest.mark.filterwarnings("ignore:no intervals found")
@pytest.mark.parametrize("suffix", [".vcf.gz", ".bcf"])
def test_an_index_of_another_file_is_noticed(bcftools, tmp_path, suffix):
    packed(bcftools, write(tmp_path, "2 5 x A G . . . GT 0/0 0/1 1/1\n"), suffix, "csi")
    path = packed(bcftools, write(tmp_path, random_records()), suffix, "")
    with pytest.raises(InputError, match="index"):
        np.asarray(read_vcf(path))


def test_without_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "gwas_brrr.io.genotypes.vcf", None)
    with pytest.raises(InputError, match=r"'vcf' extra.*pip install \"cyvcf2"):
        read_vcf(write(tmp_path, ""))
