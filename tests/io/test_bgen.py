"""BGEN files, against the bgen library's probabilities and against plink2's conversions."""

import logging
import pickle
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from gwas_brrr import InputError, read_plink
from gwas_brrr.io.genotypes.cache import FOLDER_VARIABLE
from gwas_brrr.io.genotypes.files import as_genotypes, read_bgen
from gwas_brrr.options.data import DataOptions
from gwas_brrr.variants.index import select_variants
from tests.support.data import write_plink
from tests.support.logs import warnings_in
from tests.support.programs import call

bgen = pytest.importorskip("bgen")

N = 37
IIDS = [f"s{number}" for number in range(N)]
COUNTS = np.random.default_rng(1).choice([0, 1, 2, np.nan], (N, 6))


@pytest.fixture(autouse=True)
def _default_folder(monkeypatch, caplog):
    monkeypatch.delenv(FOLDER_VARIABLE, raising=False)
    caplog.set_level(logging.INFO)


def write(path, iids=IIDS, ploidy=2, phased=False, bits=8, seed=1, chrom="1", **form):
    """Four variants with random probabilities, and a missing sample; with a .bgi file."""
    rng, ploidies = np.random.default_rng(seed), np.resize(ploidy, N).astype(np.uint8)
    with bgen.BgenWriter(path, N, samples=iids, **form) as writer:
        for number in range(4):
            chances = np.full((N, 2 * ploidies.max() if phased else ploidies.max() + 1), np.nan)
            for row, z in zip(chances[1:], ploidies[1:].tolist(), strict=True):
                own = rng.dirichlet([1, 1], z).ravel() if phased else rng.dirichlet([1] * (z + 1))
                row[: len(own)] = own
            given = ploidy if np.isscalar(ploidy) else ploidies
            names = f"v{number}", f"rs{seed}{number}", chrom, 10 + number, ["A", "GT"]
            writer.add_variant(*names, chances, given, phased, bits)
    return path


def from_the_library(path):
    """The expected share of the second allele, times two."""
    columns = []
    with bgen.BgenReader(str(path), delay_parsing=True) as reader:
        for variant in reader:
            chances = variant.probabilities.astype(float)
            if variant.is_phased:
                copies = np.nansum(chances[:, 1::2], axis=1)
            else:
                copies = np.nansum(chances * np.arange(chances.shape[1]), axis=1)
                copies /= np.maximum(np.nansum(chances, axis=1), 1e-9)
            is_missing = np.isnan(chances[:, 0]) | (len(variant.alleles) != 2)
            columns.append(np.where(is_missing, np.nan, 2 * copies / variant.ploidy))
    return np.column_stack(columns)


@pytest.mark.parametrize("ploidy", [2, 1, [2, 1], [4, 2, 3]], ids=str)
@pytest.mark.parametrize("phased", [False, True])
def test_every_bit_depth_ploidy_and_phase(tmp_path, ploidy, phased):
    for bits in (1, 3, 8, 11, 16, 24, 31, 32):
        path = write(tmp_path / f"{bits}.bgen", ploidy=ploidy, phased=phased, bits=bits)
        np.testing.assert_allclose(np.asarray(read_bgen(path)), from_the_library(path), atol=1e-6)


@pytest.mark.parametrize(
    ("layout", "compression"), [(1, None), (1, "zlib"), (2, None), (2, "zlib"), (2, "zstd")]
)
def test_layouts_and_compressions_in_any_order_of_rows(tmp_path, layout, compression):
    path = write(tmp_path / "g.bgen", layout=layout, compression=compression)
    genotypes = pickle.loads(pickle.dumps(read_bgen(path)))
    variants, samples = np.array([3, 0, 1, 1]), np.array([5, 0, 36, 2])
    expected = from_the_library(path).T[variants][:, samples]
    np.testing.assert_allclose(genotypes.read(variants, samples), expected, atol=1e-6)
    assert genotypes.read(variants[:0], samples).shape == (0, 4)
    assert genotypes.variants.iloc[1].tolist() == ["1", "rs11", 11, "GT", "A"]


@pytest.mark.parametrize("form", ["bgen-1.1", "bgen-1.2 bits=8", "bgen-1.3"])
@pytest.mark.parametrize("order", ["", "ref-first"])
def test_the_effect_allele_is_right_in_either_order(plink2, tmp_path, form, order):
    prefix = write_plink(tmp_path / "g", COUNTS, fids=["f"] * N)
    call(plink2, "--bfile", prefix, "--export", *f"{form} {order}".split(), "--out", prefix)
    genotypes = as_genotypes(f"{prefix}.bgen")
    assert set(genotypes.variants["effect_allele"]) == {"A" if order else "G"}
    np.testing.assert_array_equal(np.asarray(genotypes), COUNTS if order else 2 - COUNTS)
    assert genotypes.samples.equals(read_plink(prefix).samples)


def test_males_on_x_count_as_in_plink(plink2, tmp_path):
    counts = np.where((np.arange(N)[:, None] < 20) & (COUNTS == 1), 2, COUNTS)
    prefix = write_plink(tmp_path / "g", counts, chrom="X")
    fam = "".join(f"0 {iid} 0 0 {1 + (row >= 20)} -9\n" for row, iid in enumerate(IIDS))
    (tmp_path / "g.fam").write_text(fam)
    call(plink2, "--bfile", prefix, "--export", "bgen-1.2", "ref-first", "--out", prefix)
    genotypes = read_bgen(prefix)
    np.testing.assert_array_equal(np.asarray(genotypes), counts)
    assert genotypes.sexes.tolist() == [1] * 20 + [2] * 17


def test_the_real_files(shared, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv(FOLDER_VARIABLE, str(tmp_path))
    folder = shared / "data" / "bgen"
    samples = {"formats_example": "formats_example.sample", "example_3chr": "example_3chr.sample"}
    paths = sorted(folder.glob("*.bgen"))
    assert len(paths) > 5
    for path in paths:
        sample = next((folder / v for k, v in samples.items() if path.name.startswith(k)), None)
        ours = np.asarray(read_bgen(path, sample))
        np.testing.assert_allclose(ours, from_the_library(path), atol=1e-6, err_msg=path.name)
    assert not warnings_in(caplog)
    ours, bed = read_bgen(folder / "example.bgen"), read_plink(folder / "example")
    is_same = (ours.variants["effect_allele"] == bed.variants["effect_allele"]).to_numpy()
    np.testing.assert_array_equal(np.where(is_same, ours, 2 - np.asarray(ours)), np.asarray(bed))


@pytest.mark.parametrize("has_bgi", [True, False])
def test_a_variant_with_three_alleles_is_dropped_and_counted(tmp_path, caplog, has_bgi):
    with bgen.BgenWriter(tmp_path / "g.bgen", 2, samples=["a", "b"]) as writer:
        writer.add_variant("x", "x", "1", 5, ["A", "C", "T"], np.eye(6)[:2])
        writer.add_variant("y", "y", "1", 9, ["A", "C"], np.eye(3)[1:])
    if not has_bgi:
        (tmp_path / "g.bgen.bgi").unlink()
    genotypes = read_bgen(tmp_path / "g.bgen")
    assert select_variants(genotypes, DataOptions()).rows.tolist() == [1]
    assert "Dropped 1 variants that have more than two alleles" in caplog.text
    np.testing.assert_array_equal(np.asarray(genotypes), [[np.nan, 1], [np.nan, 2]])


def test_a_file_is_indexed_once_and_again_when_it_changes(tmp_path, caplog):
    path, index = tmp_path / "g.bgen", tmp_path / "g.bgen.gwas-brrr"
    for seed in (1, 2):
        write(path, seed=seed)
        (tmp_path / "g.bgen.bgi").unlink()
        for message in ("through once, to keep its index", "using its index"):
            caplog.clear()
            assert read_bgen(path).variants["id"][0] == f"rs{seed}0"
            assert f"{message} in {index}" in caplog.text
    index.write_bytes(index.read_bytes()[:-20])
    assert read_bgen(path).shape == (N, 4)


def test_a_read_only_folder_is_left_alone(tmp_path, monkeypatch, caplog):
    (folder := tmp_path / "data").mkdir()
    path = write(folder / "g.bgen")
    (folder / "g.bgen.bgi").unlink()
    folder.chmod(0o555)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    read_bgen(path)
    assert list(folder.iterdir()) == [path]
    assert str(next((tmp_path / "cache" / "gwas-brrr").iterdir())) in caplog.text
    monkeypatch.setenv(FOLDER_VARIABLE, str(folder))
    with pytest.raises(InputError, match=f"cannot be written.*Set {FOLDER_VARIABLE}"):
        read_bgen(path)
    folder.chmod(0o755)


def test_an_index_of_another_file_never_gives_its_variants(tmp_path, caplog):
    path, index = write(tmp_path / "g.bgen"), tmp_path / "g.bgen.bgi"
    with closing(sqlite3.connect(index)) as database, database:
        database.execute("UPDATE Variant SET allele1 = 'GT', allele2 = 'A' WHERE position = 12")
    with pytest.raises(InputError, match="variant 3 is not the one that its index lists"):
        np.asarray(read_bgen(path))
    write(tmp_path / "other.bgen", seed=2, bits=16)
    for content in ((tmp_path / "other.bgen.bgi").read_bytes(), b"no database"):
        index.write_bytes(content)
        caplog.clear()
        assert read_bgen(path).variants["id"][0] == "rs10"
        assert "g.bgen.bgi is not used" in warnings_in(caplog)


def test_a_file_for_each_chromosome(tmp_path):
    paths = [write(tmp_path / "chr1.bgen"), write(tmp_path / "chr2.bgen", IIDS[::-1], chrom="2")]
    expected = np.hstack([from_the_library(paths[0]), from_the_library(paths[1])[::-1]])
    joined = as_genotypes(tmp_path / "chr{1..2}.bgen")
    np.testing.assert_allclose(np.asarray(joined), expected, atol=1e-6)
    write(paths[1], [f"x{name}" for name in IIDS])
    with pytest.raises(InputError, match="list different samples"):
        read_bgen(paths)


def sample_file(tmp_path, head, row, iids=IIDS):
    (tmp_path / "s.sample").write_text(head + "".join(row.format(iid) + "\n" for iid in iids))
    return tmp_path / "s.sample"


@pytest.mark.parametrize(
    ("head", "row", "fid"),
    [
        ("ID_1 ID_2 missing sex\n0 0 0 D\n", "f {} 0 NA", "f"),
        ("ID_1\tID_2\tmissing\n", "f\t{}\t0", "f"),
        ("ID_1\n0\n", "{}", "0"),
        ("ID missing sex\n0 0 D\n", "{} 0 1", "0"),
        ("fam person missing age\n0 0 0 C\n", "f {} 0 31.5", "f"),
    ],
)
def test_forms_of_the_sample_file(tmp_path, head, row, fid):
    genotypes = read_bgen(write(tmp_path / "g.bgen", []), sample_file(tmp_path, head, row))
    assert genotypes.samples.to_numpy().tolist() == [[fid, iid] for iid in IIDS]


def test_sample_files_that_do_not_belong(tmp_path, caplog):
    path, head = write(tmp_path / "g.bgen"), "ID_1 ID_2 missing\n0 0 0\n"
    for own_head, iids, message in [
        (head, sorted(IIDS), "another order.*sample 3 is s10, where the genotypes have s2"),
        (head, IIDS[1:], "lists 36 samples, but .* holds 37"),
        ("ID_1 ID_2 missing\n0 0 NA\n", IIDS[1:], "lists 36 samples"),
        ("FID IID missing\n0 0 0\n", IIDS[1:], "lists 36 samples"),
        ("", IIDS, "is not an Oxford .sample file"),
    ]:
        with pytest.raises(InputError, match=message):
            read_bgen(path, sample_file(tmp_path, own_head, "0 {} 0", iids))
    read_bgen(path, sample_file(tmp_path, head, "0 new{} 0"))
    assert "37 of its IDs differ" in warnings_in(caplog)
    with pytest.raises(InputError, match=r"holds no sample IDs.*--sample"):
        read_bgen(write(tmp_path / "bare.bgen", []))


@pytest.mark.parametrize("compression", [None, "zlib", "zstd"])
def test_a_damaged_file_is_an_input_error_and_never_a_dosage_out_of_range(tmp_path, compression):
    whole = write(tmp_path / "whole.bgen", compression=compression).read_bytes()
    rng, path = np.random.default_rng(1), tmp_path / "g.bgen"
    for length in (0, 10, 30, 300, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"g\.bgen"):
            read_bgen(path)
    n_refused = 0
    for place in rng.integers(0, len(whole), 60):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0xC1]) + whole[place + 1 :])
        try:
            assert not np.any(np.abs(np.asarray(read_bgen(path)) - 1) > 1)
        except InputError:
            n_refused += 1
    assert n_refused > 20


def test_the_library_leaves_the_root_logger_alone(tmp_path):
    script = (
        "import logging, sys; from gwas_brrr.io.genotypes.files import read_bgen; "
        "read_bgen(sys.argv[1]); assert not logging.getLogger().handlers"
    )
    subprocess.run([sys.executable, "-c", script, write(tmp_path / "g.bgen")], check=True)


def test_without_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "gwas_brrr.io.genotypes.bgen", None)
    with pytest.raises(InputError, match=r"'bgen' extra.*pip install \"bgen"):
        read_bgen(write(tmp_path / "g.bgen"))
