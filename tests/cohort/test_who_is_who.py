"""Each value reaches the sample that it was written for, or the table is refused."""

import numpy as np
import pandas as pd
import pytest

from gwas_brrr import InputError, read_plink
from gwas_brrr.cohort.matched import match_cohort
from gwas_brrr.options.data import DataOptions
from gwas_brrr.variants.index import select_variants
from tests.support.data import write_plink
from tests.support.logs import warnings_in

N = 24
NUMBERS = np.arange(1, N + 1)
SHUFFLED = np.random.default_rng(1).permutation(NUMBERS)
TRAIT = SHUFFLED + 0.5  # so that a value tells whose it is


@pytest.fixture
def load(tmp_path, caplog):
    caplog.set_level("INFO")

    def load(table, spell=str, fids=None, name="p.txt", **options):
        """The cohort, and the number of each of its samples."""
        prefix = write_plink(
            tmp_path / "g", np.zeros((N, 1)), iids=list(map(spell, NUMBERS)), fids=fids
        )
        if isinstance(table, str):
            (tmp_path / name).write_text(table, "utf-8")
            table = tmp_path / name
        cohort = match_cohort(read_plink(prefix), table, DataOptions(**options))
        return cohort, NUMBERS[cohort.dosages.samples]

    return load


def text(header, *columns):
    rows = [" ".join(map(str, row)) for row in zip(*columns, strict=True)]
    return "\n".join([header, *rows]) + "\n"


def assert_right(loaded, names=("t",), n_samples=N):
    cohort, numbers = loaded
    assert (cohort.trait_names, len(numbers)) == (names, n_samples)
    np.testing.assert_array_equal(cohort.traits[:, -1], numbers + 0.5)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Taxa Plot t", (SHUFFLED, NUMBERS)),
        ("Animal Dam t", (SHUFFLED, NUMBERS)),
        ("Plot Taxa t", (NUMBERS, SHUFFLED)),
        ("sire_id animal_id t", (NUMBERS, SHUFFLED)),
        ("tag plot t", (SHUFFLED, NUMBERS)),
        ("Plot Dam Accession t", (NUMBERS, NUMBERS[::-1], SHUFFLED)),
    ],
)
def test_the_header_decides_between_columns_that_match(load, caplog, header, columns):
    assert_right(load(text(header, *columns, TRAIT)))
    assert "matches the genotypes too" in warnings_in(caplog)
    assert "Traits: t." in caplog.text


def test_traits_before_the_ids_are_kept(load):
    assert_right(load(text("x t Taxa", -TRAIT, TRAIT, SHUFFLED)), ("x", "t"))
    assert_right(load(text("x Taxa t", -TRAIT, SHUFFLED, TRAIT)), ("x", "t"))


def test_parents_with_named_ids(load):
    ids, dams = ([f"a{number}" for number in column] for column in (SHUFFLED, NUMBERS))
    assert_right(load(text("Animal Dam t", ids, dams, TRAIT), "a{}".format))


@pytest.mark.parametrize("header", ["entry tag t", "line plant t", ""])
def test_two_readings_that_no_header_settles_are_refused(load, header):
    with pytest.raises(InputError, match=r"both column 1.* and column 2.* match"):
        load(text(header, SHUFFLED, NUMBERS, TRAIT))


def test_more_matches_do_not_win(load):
    """Only five of the lines are genotyped, while every plot number is some sample's."""
    lines = np.where(SHUFFLED <= 5, SHUFFLED, SHUFFLED + 100)
    with pytest.raises(InputError, match="Only 5 samples"):
        load(text("Taxa Plot t", lines, NUMBERS, TRAIT))


def test_replicates_are_not_taken_for_families(load):
    for header, order in (("Taxa Plot t", 1), ("Plot Taxa t", -1)):
        with pytest.raises(InputError, match=r"twice.*groupby\('Taxa'\).mean"):
            load(text(header, *(np.repeat(SHUFFLED[:12], 2), NUMBERS)[::order], TRAIT))


def test_genotyped_samples_far_down_a_long_table(load):
    others = np.arange(2000) + 100
    ids = np.r_[others, SHUFFLED]
    assert_right(load(text("tag t", ids, ids + 0.5)))


@pytest.mark.parametrize("fids", [None, ["0"] * N, list(map(str, NUMBERS // 3 + 1))])
@pytest.mark.parametrize("header", ["", "a b t"])
def test_the_pairs_of_the_fam_file_need_no_header(load, caplog, fids, header):
    first = SHUFFLED if fids is None else np.array(fids)[SHUFFLED - 1]
    names = ("t",) if header else ("PHENO1",)
    assert_right(load(text(header, first, SHUFFLED, TRAIT), fids=fids), names)
    assert not warnings_in(caplog)


def test_ids_that_a_spreadsheet_or_macos_respelt(load, caplog):
    assert_right(load(text("IID t", [f"e\u0301{n}" for n in SHUFFLED], TRAIT), "\u00e9{}".format))
    assert not warnings_in(caplog)
    assert_right(load(text("IID t", SHUFFLED, TRAIT), "{:02}".format), n_samples=N - 9)
    assert "9 ID(s) do not match, but would" in warnings_in(caplog)


def test_fids_that_mostly_copy_the_iids(load):
    assert_right(load(text("", ["twins", *SHUFFLED[1:]], SHUFFLED, TRAIT)), ("PHENO1",))


def test_id_name(load, caplog):
    table = text("IID x tag t", NUMBERS, -TRAIT, SHUFFLED, TRAIT)
    assert_right(load(table, id_name="tag"), ("x", "t"))
    frame = pd.DataFrame({"tag": SHUFFLED, "t": TRAIT})
    covar = pd.DataFrame({"IID": SHUFFLED, "c": TRAIT})
    for given in (frame, frame.set_index("tag")):
        cohort, numbers = load(given, id_name="tag", covar=covar)
        assert cohort.traits[:, 0].tolist() == cohort.covariates[:, 0].tolist() == [*numbers + 0.5]
    assert not warnings_in(caplog)
    with pytest.raises(InputError, match=r"named tga \(--id-name\). Did you mean 'tag'"):
        load(table, id_name="tga")


@pytest.mark.parametrize("spell", [str, "s{}".format], ids=["numbered", "named"])
@pytest.mark.parametrize(
    ("header", "leading"),
    [
        ("id", ["x", "t"]),
        ("", ["x", "t"]),
        ("#chr start end gene_id strand", ["1 5 6 x +", "2 7 8 t +"]),
        ("mz compound QC", ["80.5 x 1.5", "90.5 t 1.5"]),
    ],
)
def test_traits_and_covariates_in_rows(load, tmp_path, caplog, spell, header, leading):
    rows = [map(spell, SHUFFLED), -TRAIT, TRAIT]
    table = "".join(
        f"{start} {' '.join(map(str, row))}\n"
        for start, row in zip([header, *leading], rows, strict=True)
    )
    loaded = load(table, spell, covar=tmp_path / "p.txt", covar_name="x")
    assert_right(loaded, ("x", "t"))
    np.testing.assert_array_equal(loaded[0].covariates[:, 0], -loaded[1] - 0.5)
    assert not warnings_in(caplog)
    with pytest.raises(InputError, match=r"column \d+, row 't': 'oops'"):
        load(table.replace(" 7.5", " oops"), spell)


def test_a_row_of_counts_is_no_header_of_samples(load):
    counts = np.random.default_rng(2).permuted(np.tile(NUMBERS, (N, 1)), axis=1)
    header = "IID " + " ".join(f"c{number}" for number in NUMBERS)
    with pytest.raises(InputError, match="no sample in common"):
        load(text(header, [f"other{number}" for number in NUMBERS], *counts))


def test_an_oxford_sample_file(load, tmp_path, caplog):
    header = "ID_1 ID_2 missing site age t\n0 0 0 D C P"
    table = text(header, NUMBERS, SHUFFLED, [0.01] * N, SHUFFLED % 3, -TRAIT, TRAIT)
    loaded = load(table, covar=tmp_path / "p.txt")
    assert_right(loaded)
    assert [one.terms for one in loaded[0].coding] == [["site=1", "site=2"], ["age"]]
    assert not warnings_in(caplog)


def test_sex_and_parents_are_no_traits(load, caplog):
    columns = SHUFFLED, SHUFFLED, [0] * N, [0] * N, SHUFFLED % 2 + 1, TRAIT
    for header in ("fid iid fatid matid sex t", "FID IID PAT MAT SEX t"):
        assert_right(load(text(header, *columns)))
    assert_right(load(text("", *columns)), ("PHENO4",))
    assert_right(
        load(text("fid iid fatid matid sex t", *columns), pheno_name="sex,t"), ("sex", "t")
    )
    assert_right(
        load(text("IID fat dam t", SHUFFLED, -SHUFFLED * 2, -TRAIT, TRAIT)), ("fat", "dam", "t")
    )
    assert not warnings_in(caplog)
    load(text("IID Sex t", SHUFFLED, *columns[-2:]))
    load(text("ID Taxa t", NUMBERS, SHUFFLED, TRAIT))
    assert "Taxa is used as a trait" in warnings_in(caplog)
    assert "Sex is used as a trait" in warnings_in(caplog)


@pytest.mark.parametrize("spell", [str, "s{}".format], ids=["numbered", "named"])
def test_gemmas_files_are_named_as_lacking_ids(load, spell):
    for columns in (([1] * N, SHUFFLED // 2, SHUFFLED % 2), (TRAIT,)):
        with pytest.raises(InputError, match=r"has no sample IDs.*Add an IID column"):
            load(text("", *columns), spell)


def test_lists_of_samples_in_several_files_and_in_frames(load, tmp_path):
    frame = pd.DataFrame({"FID": np.nan, "IID": SHUFFLED, "t": TRAIT})
    fids = [f"f{number // 3}" for number in NUMBERS]
    (tmp_path / "a").write_text("1\n2\n")
    (tmp_path / "b").write_text("f1 3\nf1 4\n")
    for remove in (
        [tmp_path / "a", str(tmp_path / "b")],
        pd.DataFrame({"IID": [1, 2, 3, 4], "why": "failed"}),
        pd.DataFrame({"bad": [1.0, 2, 3, 4]}),
        [("f0", 1), ("f0", 2), ("f1", 3), ("f1", 4)],
    ):
        assert sorted(load(frame, fids=fids, remove=remove)[1]) == list(range(5, N + 1))
    with pytest.raises(InputError, match="absent does not exist"):
        load(frame, remove=[str(tmp_path / "a"), "absent"])
    with pytest.raises(InputError, match="not True and False"):
        load(frame, remove=frame["t"] > 3)


def test_a_frame_of_variants_gives_its_ids(tmp_path):
    genotypes = read_plink(write_plink(tmp_path / "g", np.zeros((4, 3))))
    options = DataOptions(exclude=genotypes.variants[:2])
    assert select_variants(genotypes, options).rows.tolist() == [2]
