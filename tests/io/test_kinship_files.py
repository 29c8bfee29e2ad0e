"""Kinship files in the forms that R, pandas, GAPIT, TASSEL, SAIGE and KING write."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
from scipy.io import mmwrite
from scipy.sparse import coo_array

from gwas_brrr import InputError, limits
from gwas_brrr.cohort.matched import match_cohort
from gwas_brrr.io.kinship.dense import open_kinship
from gwas_brrr.io.kinship.sparse import read_king_table
from gwas_brrr.options.data import DataOptions
from gwas_brrr.relatedness.kinship import load_kinship
from tests.support.data import InMemory
from tests.support.logs import warnings_in

ROOT = np.random.default_rng(1).normal(size=(5, 9))
MATRIX = (ROOT @ ROOT.T).round(3)
GENOTYPED = pd.DataFrame({"fid": "0", "iid": list("12345")})
FORMS = {
    "GAPIT": lambda table: table.to_csv(header=False),
    "pandas": lambda table: table.to_csv(),
    "corner": lambda table: table.rename_axis("taxa").to_csv(sep="\t"),
    "R table": lambda table: table.to_csv(sep=" ", index_label=False, quoting=2),
    "R names": lambda table: table.add_prefix("X").to_csv(),
    "header alone": lambda table: table.to_csv(sep="\t", index=False),
    "columns in another order": lambda table: table.iloc[:, ::-1].to_csv(),
    "decimal commas": lambda table: table.to_csv(sep=";", decimal=","),
    "TASSEL": lambda table: (
        "##Matrix_Type=Centered_IBS\n5\n" + table.to_csv(sep="\t", header=False)
    ),
}


@pytest.mark.parametrize("names", [list("31524"), list("caebd")], ids=["numbered", "named"])
@pytest.mark.parametrize("form", FORMS)
def test_named_matrices(tmp_path, form, names):
    (tmp_path / "k").write_text(FORMS[form](pd.DataFrame(MATRIX, names, names)))
    file = open_kinship(tmp_path / "k", GENOTYPED, "g")
    assert file.ids.iids == names
    np.testing.assert_allclose(file.read(np.array([4, 0])), MATRIX[[4, 0]][:, [4, 0]], rtol=1e-6)


def test_whole_numbers_are_not_taken_for_names(tmp_path):
    np.savetxt(tmp_path / "k", np.eye(5), "%d", ",")
    assert (open_kinship(tmp_path / "k", GENOTYPED, "g").read(np.arange(5)) == np.eye(5)).all()
    np.savetxt(tmp_path / "k", np.eye(5)[1:], "%d")
    with pytest.raises(InputError, match="wrong size"):
        open_kinship(tmp_path / "k", GENOTYPED, "g").read(np.arange(5))


@pytest.mark.parametrize("first", ["control control", "sample sample", "0 ID"])
def test_the_first_sample_of_an_id_file_may_have_any_name(tmp_path, first):
    (tmp_path / "k.grm.id").write_text(f"{first}\n1 1\n2 2\n")
    (tmp_path / "k.grm.bin").touch()
    assert open_kinship(tmp_path / "k", GENOTYPED, "g").ids.iids == [first.split()[1], "1", "2"]


SIBS = np.kron(np.eye(3), [[1, 0.5], [0.5, 1]]) + np.diag([0.02, 0, 0, 0, -0.01, 0])
IIDS = [f"s{i:07}" for i in range(6)]
KING = "FID1\tID1\tFID2\tID2\tN_SNP\tKinship\n"


def dosages_of(counts):
    traits = np.random.default_rng(1).normal(size=(len(counts), 1))
    return match_cohort(InMemory(counts), traits, DataOptions()).dosages


def loaded(path, fids=None):
    dosages = dosages_of(np.ones((6, 1)))
    dosages.genotypes.samples["fid"] = fids or IIDS
    return load_kinship(path, dosages, 1).relatives.matrix.toarray()


def write(path, text):
    path.write_bytes(gzip.compress(text.encode()) if path.suffix == ".gz" else text.encode())
    return path


def write_market(folder, matrix=SIBS, end="", spoil=str, **options):
    """Write with SciPy, and with the samples in reverse."""
    buffer = io.BytesIO()
    mmwrite(buffer, coo_array(matrix[::-1, ::-1]), comment="a remark", **options)
    write(folder / "k.mtx.sampleIDs.txt", "\n".join(IIDS[::-1]))
    return write(folder / f"k.mtx{end}", spoil(buffer.getvalue().decode()))


@pytest.mark.parametrize("end", ["", ".gz"])
@pytest.mark.parametrize("symmetry", ["symmetric", "general"])
def test_saiges_sparse_matrix(tmp_path, symmetry, end):
    np.testing.assert_allclose(loaded(write_market(tmp_path, end=end, symmetry=symmetry)), SIBS)


def test_a_pattern_has_entries_of_one(tmp_path):
    assert (loaded(write_market(tmp_path, np.eye(6), field="pattern")) == np.eye(6)).all()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text.replace("6 6 9", "6 6 10"), "cut short .9 entries"),
        (lambda text: text.replace("6 6 9", "7 7 9"), "7 x 7, but .* lists 6 samples"),
        (lambda text: text.replace("\n1 1 ", "\n0 0 "), "numbered from 1 to 6"),
        (lambda text: text.replace("coordinate", "array"), "of the kind 'array real"),
        (lambda text: text.replace("symmetric", "skew-symmetric"), "of the kind"),
        (lambda text: text.partition("\n")[0], "size as nothing"),
    ],
)
def test_a_bad_market_file_is_refused(tmp_path, spoil, message):
    with pytest.raises(InputError, match=message):
        loaded(write_market(tmp_path, spoil=spoil, symmetry="symmetric"))


@pytest.mark.parametrize(
    ("between", "within", "given"),
    [
        ("k.kin0.gz", "k.kin.gz", "k.kin0.gz"),
        ("k.kin0.gz", "k.kin", "k.kin0.gz"),
        ("k.kin0", "k.kin.gz", "k.kin0"),
        ("k.kin0.gz", "k.kin.gz", "k.kin.gz"),
        ("k.kin0.gz", "k.kin.gz", "k"),
    ],
)
def test_kings_two_tables_in_any_compression(tmp_path, caplog, between, within, given):
    write(tmp_path / between, f"{KING}a\t{IIDS[0]}\tb\t{IIDS[1]}\t9\t0.25\n")
    write(tmp_path / within, f"FID ID1 ID2 Kinship\nc {IIDS[2]} {IIDS[3]} 0.125\n")
    matrix = loaded(tmp_path / given, list("abccde"))
    assert (matrix[0, 1], matrix[2, 3], matrix.sum()) == (0.5, 0.25, 7.5)
    assert not warnings_in(caplog)


@pytest.mark.parametrize(("fids", "warns"), [("abccde", True), ("abcdef", False)])
def test_kings_table_without_its_twin(tmp_path, caplog, fids, warns):
    loaded(write(tmp_path / "k.kin0", f"{KING}a\t{IIDS[0]}\tb\t{IIDS[1]}\t9\t0.25\n"), list(fids))
    assert ("no pairs within a family" in warnings_in(caplog)) == warns


@pytest.mark.parametrize(
    ("names", "values", "expected"),
    [("PropIBD", "0.98", 0.98), ("PropIBD Kinship", "0.4 0.25", 0.5)],
)
def test_the_share_ibd_is_twice_the_kinship(tmp_path, names, values, expected):
    table = f"ID1 ID2 {names} InfType\n{IIDS[0]} {IIDS[4]} {values} FS\n"
    assert loaded(write(tmp_path / "k.seg", table))[0, 4] == expected


def test_a_list_of_all_pairs_is_named_as_such(tmp_path):
    pairs = "".join(f"{IIDS[i]} {IIDS[j]} {SIBS[i, j]}\n" for i, j in np.ndindex(6, 6))
    with pytest.raises(InputError, match="one pair on each line"):
        loaded(write(tmp_path / "k.txt", pairs))


def test_a_dense_matrix_for_too_many_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "KINSHIP_SAMPLES", 5)
    with pytest.raises(InputError, match="at most 5 samples"):
        loaded(write(tmp_path / "k.txt", "a b c\n" * 9))
    np.testing.assert_allclose(loaded(write_market(tmp_path)), SIBS)


@pytest.mark.parametrize("kind", ["other markers", "IBS", "pedigree", "unrelated", "shuffled"])
def test_a_matrix_without_ids_is_checked_against_the_genotypes(caplog, kind):
    rng = np.random.default_rng(1)
    size = 1 if kind == "unrelated" else 3
    parents = np.repeat(rng.binomial(2, 0.4, (2, 120 // size, 2300)), size, axis=1)
    tested, other = np.hsplit(rng.binomial(1, parents / 2).sum(axis=0), [300])
    matrix, order = np.cov(other), rng.permutation(120)
    matrix = {
        "IBS": 1 - np.abs(other[:, None].astype(np.int8) - other.astype(np.int8)).mean(axis=2) / 2,
        "pedigree": np.kron(np.eye(40), (np.eye(3) + 1) / 4),
        "shuffled": matrix[order][:, order],
    }.get(kind, matrix)
    load_kinship(matrix, dosages_of(tested), 1)
    assert ("probably in another order" in warnings_in(caplog)) == (kind == "shuffled")


@pytest.mark.parametrize(("name", "n_pairs"), [("k.kin0.txt", 2), ("renamed.txt", 1)])
def test_a_renamed_king_table_finds_its_twin_or_says_so(name, n_pairs, tmp_path):
    (tmp_path / name).write_text("FID1 ID1 FID2 ID2 N_SNP Kinship\na a b b 9 0.25\n")
    (tmp_path / "k.kin.txt").write_text("FID ID1 ID2 N_SNP Kinship\nf c d 9 0.25\n")
    table = read_king_table(tmp_path / name)
    assert (len(table.values), table.lacks_kin) == (n_pairs, n_pairs == 1)
