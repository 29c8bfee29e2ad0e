"""Genotype files, against an encoder written from the manual and against plink2."""

import pickle
import re
import shlex
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gwas_brrr import InputError, read_plink
from gwas_brrr.cohort.matched import match_cohort
from gwas_brrr.io.genotypes.bed import pack_calls
from gwas_brrr.io.text import EXTRAS, missing_extra
from gwas_brrr.options.data import DataOptions
from gwas_brrr.variants.index import select_variants
from tests.support.cli import run
from tests.support.data import read_tsv, write_plink
from tests.support.logs import warnings_in
from tests.support.paths import EXAMPLE, ROOT
from tests.support.programs import call

COUNTS = np.random.default_rng(1).choice([0, 1, 2, np.nan], (11, 6))


@pytest.fixture
def prefix(tmp_path):
    return write_plink(tmp_path / "g", COUNTS)


@pytest.mark.parametrize("remainder", range(4))
@given(n_bytes=st.integers(1, 40), n_variants=st.integers(1, 9), seed=st.integers(0, 99))
def test_bed_round_trip(tmp_path_factory, remainder, n_bytes, n_variants, seed):
    rng = np.random.default_rng(seed)
    counts = rng.choice([0, 1, 2, np.nan], (4 * n_bytes - remainder, n_variants))
    prefix = write_plink(tmp_path_factory.mktemp("bed") / "g", counts)
    variants, samples = rng.integers(n_variants, size=5), rng.permutation(len(counts))[: 1 + seed]
    np.testing.assert_array_equal(
        read_plink(prefix).read(variants, samples), counts[samples][:, variants].T
    )
    assert pack_calls(counts.T) == Path(f"{prefix}.bed").read_bytes()[3:]


def test_decoding_equals_plink2s_export(plink2, tmp_path):
    call(plink2, "--bfile", EXAMPLE / "example", "--export", "Av", "--out", tmp_path / "x")
    exported, genotypes = read_tsv(tmp_path / "x.traw"), read_plink(EXAMPLE / "example")
    assert exported["COUNTED"].tolist() == genotypes.variants["other_allele"].tolist()
    np.testing.assert_array_equal(np.asarray(genotypes), 2 - exported.iloc[:, 6:].to_numpy().T)


def test_spellings_of_the_prefix_and_the_text_files(prefix):
    for suffix in (".bim", ".fam"):
        path = Path(f"{prefix}{suffix}")
        content = (
            path.read_text()
            .replace("\t", "  ")
            .replace(" 0 -9", " NA -9")
            .replace("  100 ", " 1e+02 ")
        )
        path.write_bytes(content.replace("\n", "\r\n").encode() + b"\r\n")
    genotypes = pickle.loads(pickle.dumps(read_plink(f"{prefix}.bed")))
    np.testing.assert_array_equal(np.asarray(genotypes), COUNTS)
    assert genotypes.variants.iloc[0].tolist() == ["1", "rs0", 100, "A", "G"]


@pytest.mark.parametrize("order", [1, -1])
def test_file_sets_are_joined_on_the_samples_in_common(tmp_path, caplog, order):
    kept = [9, 2, 3, 7]
    whole = write_plink(tmp_path / "chr1", COUNTS)
    fewer = write_plink(tmp_path / "chrX", COUNTS[kept], "X", iids=[f"s{i}" for i in kept])
    genotypes = read_plink([whole, fewer][::order])
    rows = [int(name[1:]) for name in genotypes.samples["iid"]]
    assert sorted(rows) == sorted(kept)
    expected = np.tile(COUNTS[rows], 2)
    np.testing.assert_array_equal(np.asarray(genotypes), expected)
    listed = genotypes.read_carriers(np.arange(genotypes.shape[1]), np.arange(4, dtype=np.int32))
    counts = listed.matrix(4).toarray()
    counts[listed.lists_other] = 2 - counts[listed.lists_other]
    is_called = np.isfinite(expected)
    np.testing.assert_array_equal(counts.T[is_called], expected[is_called])
    assert f"give {fewer}.bed a run of its own" in warnings_in(caplog)


def test_one_file_set_per_chromosome_with_samples_in_any_order(tmp_path):
    write_plink(tmp_path / "chr1", COUNTS[:, :2])
    write_plink(tmp_path / "chr2", COUNTS[::-1, 2:], "2", iids=[f"s{i}" for i in range(10, -1, -1)])
    for given_as in (
        tmp_path / "chr{1..2}",
        tmp_path / "chr{1,2}",
        [tmp_path / "chr1", tmp_path / "chr2"],
    ):
        np.testing.assert_array_equal(np.asarray(read_plink(given_as)), COUNTS)
    write_plink(tmp_path / "chr3", COUNTS[:5], "3", iids=list("abcde"))
    with pytest.raises(InputError, match=r"chr3.fam and .*chr1.fam list different samples"):
        read_plink(tmp_path / "chr{1..3}")


@pytest.mark.parametrize(
    ("suffix", "spoil", "message"),
    [
        (".bed", lambda data: data[:-1], "g.bed has 20 bytes, but .* need 21"),
        (".bed", lambda data: b"chr1\t0\t10\n", "g.bed .* UCSC BED"),
        (".bed", lambda data: b"\x6c\x1b\x00" + data[3:], "g.bed .* sample-major"),
        (".bed", lambda data: b"", "g.bed .* empty"),
        (".bim", lambda data: data.replace(b"rs2\t", b""), "g.bim, line 3, has 5 columns"),
        (
            ".bim",
            lambda data: data.replace(b"300", b"3x0"),
            "g.bim, variant 3: '3x0' is not a position",
        ),
        (
            ".fam",
            lambda data: data.replace(b"s3 s3", b"s2 s2"),
            "g.fam lists the sample s2 s2 more than once",
        ),
    ],
)
def test_broken_files(prefix, suffix, spoil, message):
    path = Path(f"{prefix}{suffix}")
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        read_plink(prefix)


def test_vague_ids_become_position_and_alleles(tmp_path):
    genotypes = read_plink(write_plink(tmp_path / "g", COUNTS[:, :4], ids=[".", "a", "a", "b"]))
    assert genotypes.labels.tolist() == ["1:100:G:A", "1:200:G:A", "1:300:G:A", "b"]


@pytest.mark.parametrize(("name", "flag"), [("x.vcf.gz", "--vcf"), ("x.bgen", "--bgen")])
def test_other_formats_are_sent_to_their_own_option(name, flag):
    with pytest.raises(InputError, match=f"{name} is not a PLINK file set. Give it to {flag}"):
        read_plink(name)


def test_pgen_gives_the_beds_table(example, example_scan, plink2, tmp_path):
    pytest.importorskip("pgenlib")
    call(plink2, "--bfile", example[1], "--make-pgen", "vzs", "--out", tmp_path / "p")
    assert (tmp_path / "p.pvar.zst").exists()
    run("assoc", "--pfile", tmp_path / "p", *example[2:], "--no-report", "--out", tmp_path / "s")
    for suffix in (".assoc.tsv", ".snp_effects.tsv"):
        assert (tmp_path / f"s{suffix}").read_bytes() == Path(
            f"{example_scan}{suffix}"
        ).read_bytes()
    assert "Use --pfile" in run(
        "assoc", "--bfile", tmp_path / "p", *example[2:], "--out", tmp_path / "s", status=2
    )


def from_vcf(plink2, folder, records, *modifiers):
    pytest.importorskip("pgenlib")
    (folder / "v.vcf").write_text(
        '##fileformat=VCFv4.2\n##FORMAT=<ID=DS,Number=1,Type=Float,Description="">\n'
        "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\ta\tb\tc\n"
        + records.replace(" ", "\t")
    )
    call(plink2, "--vcf", folder / "v.vcf", *modifiers, "--make-pgen", "--out", folder / "v")
    return pickle.loads(pickle.dumps(read_plink(folder / "v")))


def test_a_multiallelic_site_is_dropped_and_its_neighbour_read(plink2, tmp_path):
    records = "1 5 x A C,T . . . GT 0/1 1/2 0/0\n1 9 y A G . . . GT 0/0 1/1 0/1\n"
    genotypes = from_vcf(plink2, tmp_path, records)
    rows = select_variants(genotypes, DataOptions()).rows
    assert genotypes.read(rows, np.arange(3)).tolist() == [[0, 2, 1]]


def test_dosages_and_a_psam_without_fid(plink2, tmp_path, monkeypatch):
    genotypes = from_vcf(
        plink2, tmp_path, "1 9 y A G . . . GT:DS 0/0:0.25 1/1:1.75 ./.:.\n", "dosage=DS"
    )
    assert genotypes.samples.to_numpy().tolist() == [["0", "a"], ["0", "b"], ["0", "c"]]
    np.testing.assert_array_equal(
        genotypes.read(np.array([0]), np.array([2, 0, 1])), [[np.nan, 0.25, 1.75]]
    )
    (tmp_path / "v.psam").write_text("#IID\na\nb\n")
    with pytest.raises(InputError, match="does not hold the 2 samples"):
        read_plink(tmp_path / "v")
    monkeypatch.setitem(sys.modules, "pgenlib", None)
    with pytest.raises(InputError, match=r'pip install "\.\[pgen\]"'):
        read_plink(tmp_path / "v")


def edit(prefix, suffix, change):
    path = Path(f"{prefix}{suffix}")
    path.write_text(change(path.read_text()))


@pytest.mark.parametrize(
    ("suffix", "change"),
    [
        (".fam", lambda text: text.replace("-9", "-9 0.5 NA")),
        (".fam", lambda text: re.sub(r"(s\d+)", r'"\1"', text)),
        (".fam", lambda text: "FID IID PAT MAT SEX PHENO\n" + text),
        (".fam", lambda text: "# batch one\n" + text),
        (".bim", lambda text: re.sub(r"(\S+)", r'"\1"', text)),
    ],
    ids=["GEMMA's traits", "quoted fam", "header", "comment", "quoted bim"],
)
def test_forms_of_the_fam_and_bim_files(prefix, suffix, change):
    edit(prefix, suffix, change)
    genotypes = read_plink(prefix)
    assert genotypes.samples["iid"].tolist() == [f"s{i}" for i in range(11)]
    assert genotypes.variants.iloc[0].tolist() == ["1", "rs0", 100, "A", "G"]


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        (".fam", lambda text: text.replace(" -9", "", 1), "line 1, has 5 columns where 6"),
        (".bim", lambda text: text.replace("\t0", "", 1), "line 1, has 5 columns where 6"),
        (".fam", lambda text: text.replace(" ", "\t").replace("s", "s "), "has 8 columns where 6"),
    ],
)
def test_the_line_at_fault_is_blamed(prefix, suffix, change, message):
    edit(prefix, suffix, change)
    with pytest.raises(InputError, match=message):
        read_plink(prefix)


@pytest.mark.parametrize("change", [lambda text: text[15:], lambda text: "x x 0 0 0 -9\n" + text])
def test_a_line_that_the_size_cannot_show(tmp_path, caplog, change):
    prefix = write_plink(tmp_path / "g", np.random.default_rng(1).binomial(2, 0.3, (10, 60)))
    read_plink(prefix)
    assert not warnings_in(caplog)
    edit(prefix, ".fam", change)
    read_plink(prefix)
    assert "lost or gained a line" in warnings_in(caplog)


def test_bpgen_sets_and_psam_comments_and_sids(prefix, plink2, tmp_path):
    pytest.importorskip("pgenlib")
    call(plink2, "--bfile", prefix, "--make-bpgen", "--out", tmp_path / "b")
    np.testing.assert_array_equal(np.asarray(read_plink(tmp_path / "b")), COUNTS)
    ids = pd.DataFrame({"IID": np.arange(11) // 2, "SID": list("ab" * 6)[:11]})
    (tmp_path / "b.psam").write_text("# one\n##two\n#" + ids.to_csv(sep="\t", index=False))
    genotypes, traits = read_plink(tmp_path / "b"), ids.assign(t=np.arange(11) + 0.5)[::-1]
    traits.to_csv(tmp_path / "p", index=False)
    cohort = match_cohort(genotypes, tmp_path / "p", DataOptions())
    np.testing.assert_array_equal(cohort.traits[:, 0], cohort.dosages.samples + 0.5)
    with pytest.raises(InputError, match=r"differ by SID\. Add the SID column"):
        match_cohort(genotypes, traits.drop(columns="SID")[::2], DataOptions())


def test_a_missing_extra_names_the_packages_that_pyproject_gives_it():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    for extra in EXTRAS:
        command = re.search(r"Run: pip install (.*) \(or", str(missing_extra("It", extra)))
        assert shlex.split(command[1]) == extras[extra]
