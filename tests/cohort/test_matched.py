"""Matching samples, and the rules for odd columns."""

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr import InputError, limits, read_plink
from gwas_brrr.cohort.matched import match_cohort
from gwas_brrr.options.data import DataOptions
from tests.support.data import InMemory, linked_counts, write_plink

N = 30
IIDS, FIDS = [f"s{i:02}" for i in range(N)], [f"f{i // 3}" for i in range(N)]


@pytest.fixture
def genotypes(tmp_path, caplog):
    caplog.set_level("INFO")
    counts = linked_counts(np.random.default_rng(1), N, 4)
    return read_plink(write_plink(tmp_path / "g", counts, fids=FIDS, iids=IIDS))


@pytest.fixture
def table():
    values = np.random.default_rng(2).normal(size=(N, 3)).round(3)
    return pd.DataFrame(values, columns=["a", "b", "c"]).assign(IID=IIDS)[["IID", "a", "b", "c"]]


@pytest.fixture
def load(genotypes, tmp_path):
    def load(pheno, covar=None, **options):
        pheno.to_csv(tmp_path / "pheno.tsv", sep="\t", index=False)
        if covar is not None:
            covar.to_csv(tmp_path / "covar.tsv", sep="\t", index=False)
            options["covar"] = tmp_path / "covar.tsv"
        return match_cohort(genotypes, tmp_path / "pheno.tsv", DataOptions(**options))

    return load


def with_cell(table, row, column, cell):
    changed = table.astype({column: object})
    changed.loc[row, column] = cell
    return changed


@pytest.mark.parametrize(
    "fids", [None, FIDS, ["0"] * N, IIDS], ids=["none", "real", "zero", "copied"]
)
def test_rows_follow_their_ids(load, table, fids):
    given = table if fids is None else table.assign(FID=fids)
    np.testing.assert_array_equal(load(given[::-1]).traits, table[["a", "b", "c"]])


def test_a_shared_iid_needs_its_fid(tmp_path, table):
    fids, iids = ["x"] * 15 + ["y"] * 15, IIDS[:15] * 2
    genotypes = read_plink(write_plink(tmp_path / "h", np.zeros((N, 1)), fids=fids, iids=iids))
    study = match_cohort(genotypes, table.assign(FID=fids, IID=iids), DataOptions())
    np.testing.assert_array_equal(study.traits[:, 0], table["a"][study.dosages.samples])
    with pytest.raises(InputError, match=r"s00 belongs to several samples.*Add the FID"):
        match_cohort(genotypes, table[:15], DataOptions())


def test_keep_and_remove(load, table, tmp_path):
    (tmp_path / "keep").write_text(
        "".join(f"{f} {i}\n" for f, i in zip(FIDS[:20], IIDS, strict=False))
    )
    (tmp_path / "remove").write_text("s03\ns03\nstranger\ns25\n")
    study = load(table, keep=tmp_path / "keep", remove=tmp_path / "remove")
    assert study.dosages.samples.tolist() == [i for i in range(20) if i != 3]


def test_few_matches_warn(load, table, caplog):
    load(table[:10])
    assert any(
        r.levelname == "WARNING" and ": 10 of its 10" in r.getMessage() for r in caplog.records
    )


def test_minus_nine(load, table, caplog):
    table.loc[0, "a"] = -9
    assert np.isnan(load(table).traits[0, 0])
    assert "column a: 1 cell(s) of -9 read as missing;" in caplog.text
    assert load(table, keep_minus_nine=True).traits[0, 0] == -9
    table.loc[1, "a"] = -20
    load(table)
    assert "-9 lies within the column's range" in caplog.text


@pytest.mark.parametrize("cell", ["<LOD", "TAG", "inf", "1_000"])
def test_text_in_a_trait_is_named_with_its_cure(load, table, cell):
    spoilt = with_cell(table, 4, "b", cell)
    with pytest.raises(
        InputError, match=f"pheno.tsv, line 6, column 'b': '{cell}'.*--missing-code"
    ):
        load(spoilt)
    assert np.isnan(load(spoilt, missing_code=cell).traits[4, 1])
    assert load(spoilt, pheno_name="a,c").trait_names == ("a", "c")


@pytest.mark.parametrize("codes", [(0, 1), (1, 2)])
def test_a_binary_trait_is_never_recoded(load, table, codes):
    assert load(table.assign(a=codes * 15)).traits[:, 0].tolist() == list(codes * 15)


def test_categories(load, table, caplog):
    covar = pd.DataFrame(
        {"IID": IIDS, "site": list("BAC") * 10, "batch": [1, 2, 5] * 5 + [5, 1, 2] * 5}
    )
    study = load(table, covar)
    assert "site is a category with the levels A, B, C" in caplog.text
    assert study.covariates[:3].tolist() == [[1, 0, 1], [0, 0, 2], [0, 1, 5]]
    coded = load(table, covar, covar_name="batch", covar_categorical="batch")
    assert coded.covariates[:3].tolist() == [[0, 0], [1, 0], [0, 1]]


def test_a_stray_word_does_not_make_a_category(load, table):
    with pytest.raises(
        InputError, match=r"covar.tsv, line 3, column 'a': 'unknown'.*--covar-categorical a"
    ):
        load(table, with_cell(table, 1, "a", "unknown"))


def test_a_missing_covariate_drops_the_sample(load, table, caplog):
    assert 7 not in load(table, with_cell(table, 7, "a", "NA")).dosages.samples
    assert "Dropped 1 genotyped samples that have a missing covariate" in caplog.text


def test_degenerate_columns_are_named_and_change_nothing(genotypes, table, caplog):
    covar = table[["IID", "c"]].assign(site=list("AB") * 15)
    plain = gwas_brrr.scan(genotypes, table[["IID", "a", "b"]], covar=covar, tile_kb=1)
    odd_traits = table.assign(flat=1.0, copy=table["a"], sparse=[1, 2, 3] + [np.nan] * 27)
    odd_covar = covar.assign(twice=2 * table["c"] + 1, one=5, lone="x")
    pd.testing.assert_frame_equal(
        gwas_brrr.scan(genotypes, odd_traits, covar=odd_covar, tile_kb=1), plain, atol=0
    )
    for words in (
        "constant: flat",
        "as tested: copy",
        "(--max-trait-missing): sparse",
        "by the covariates: c",
        "earlier ones: twice, one",
        "lone: it has one level",
    ):
        assert words in caplog.text


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: pd.concat([t, t[2:3]]), {}, "sample s02 twice, on line 4 and line 32"),
        (
            lambda t: t.assign(IID=range(N)),
            {},
            "no sample in common. The first has 0, 1, 2; the second has s00, s01",
        ),
        (lambda t: t.rename(columns={"a": "HDL_C"}), {"pheno_name": "hdl"}, "Did you mean 'HDL_C'"),
        (lambda t: t[:4], {}, "Only 4 samples"),
        (lambda t: t[["IID"]], {}, "no columns besides"),
        (lambda t: t.assign(a=1, b=1, c=1), {}, "no usable trait"),
        (lambda t: t, {"covar_name": "a"}, "need --covar"),
        (lambda t: t, {"keep": ["nobody"]}, "No sample is left after --keep"),
        (lambda t: t, {"maf": 0.7}, "--maf must be a number from 0 to 0.5"),
    ],
)
def test_faults(load, table, change, options, message):
    with pytest.raises(InputError, match=message):
        load(change(table), **options)


def test_too_many_traits(load, table, monkeypatch):
    monkeypatch.setattr(limits, "TRAITS", 2)
    with pytest.raises(InputError, match="3 traits; the limit is 2"):
        load(table)


@pytest.mark.parametrize("form", ["named", "no header", "transposed"])
def test_too_many_traits_are_refused_before_the_rest_is_read(tmp_path, monkeypatch, form):
    """The file ends in a broken row, whose error would otherwise come first."""
    monkeypatch.setattr(limits, "TRAITS", 8)
    genotypes, path = InMemory(np.ones((30, 1))), tmp_path / "t.tsv"
    values = np.random.default_rng(1).normal(size=(30, 1001 if form == "transposed" else 20))
    table = pd.DataFrame(values, genotypes.samples["iid"]).add_prefix("t")
    table = table.T if form == "transposed" else table
    path.write_text(table.to_csv(sep="\t", header=form != "no header") + "cut\t1\n")
    with pytest.raises(InputError, match="traits; the limit is 8"):
        match_cohort(genotypes, path, DataOptions())


def test_the_limit_counts_only_chosen_traits(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TRAITS", 3)
    genotypes, path = InMemory(np.ones((30, 1))), tmp_path / "t.tsv"
    values = np.random.default_rng(1).normal(size=(30, 4))
    table = pd.DataFrame(values, genotypes.samples["iid"], list("abcd"))
    for form, names in (
        (table, "a,b,c"),
        (table.drop(columns="d").assign(PAT=0, MAT=0, sex=1), None),
        (table.drop(columns="d").T.rename_axis("ID"), None),
    ):
        form.to_csv(path)
        assert match_cohort(genotypes, path, DataOptions(pheno_name=names)).trait_names == tuple(
            "abc"
        )


@pytest.mark.parametrize(
    ("name", "step", "warns"),
    [
        ("user_id", 7, True),
        ("labID", 7, True),
        ("X", 1, True),
        ("lipid", 7, False),
        ("a_id", 0.1, False),
    ],
)
def test_a_serial_number_among_the_traits_draws_a_warning(load, table, caplog, name, step, warns):
    load(table.assign(**{name: 1 + step * np.arange(N)}))
    assert (f"{name} is used as a trait" in caplog.text) == warns


def test_an_id_that_r_printed_with_an_exponent_draws_a_warning(caplog):
    genotypes = InMemory(np.ones((10, 1)))
    genotypes.samples["iid"] = iids = [str(99_995 + i) for i in range(10)]
    table = pd.DataFrame({"IID": iids, "a": np.arange(10) / 3}).replace("100000", "1e+05")
    assert match_cohort(genotypes, table, DataOptions()).n_samples == 9
    assert "1 ID(s) do not match, but would" in caplog.text


def test_ranges_of_columns_and_an_empty_list_to_remove(load, table, tmp_path):
    for content in ("", "#FID IID\n"):
        (tmp_path / "none").write_text(content)
        study = load(table.assign(FID="NA"), pheno_name="b-c", remove=tmp_path / "none")
        assert (study.trait_names, study.n_samples) == (("b", "c"), N)


def test_category_codes_keep_their_spelling_and_none_is_named(load, table, caplog):
    covar = pd.DataFrame({"IID": IIDS, "batch": ["1.1", "1.10", "2", "2.0", "None"] * 6})
    assert load(table, covar, covar_categorical="batch").coding[0].levels == ("1.1", "1.10", "2")
    assert "batch is missing in 6 samples. A level spelt None" in caplog.text


@pytest.mark.parametrize(
    ("odd", "n_levels", "warns"),
    [
        ("Malmo\u0308 C", 2, False),
        ("Malm\u00f6\u00a0C", 2, False),
        ("MALM\u00d6 C", 3, True),
        ("Malm\u00f6 C.", 3, True),
        ("Malm\u00f6 \uff23", 3, True),
        ("Malm\u00f6 C+", 3, False),
    ],
)
def test_spellings_of_one_level(load, table, caplog, odd, n_levels, warns):
    covar = pd.DataFrame({"IID": IIDS, "site": ["Malm\u00f6 C", "Oslo"] * (N // 2)})
    covar.loc[4, "site"] = odd
    levels = load(table, covar).coding[0].levels
    assert (len(levels), "Malm\u00f6 C" in levels) == (n_levels, True)
    assert ("column 'site': this level differs" in caplog.text) == warns


def test_more_traits_are_taken_where_they_outnumber_the_samples(monkeypatch):
    monkeypatch.setattr(limits, "TRAITS", 4)
    monkeypatch.setattr(limits, "WIDE_TRAITS", 12)
    genotypes, traits = InMemory(np.ones((10, 1))), np.random.default_rng(1).normal(size=(10, 13))
    assert match_cohort(genotypes, traits[:, :12], DataOptions(), takes_wide=True).traits.shape == (
        10,
        12,
    )
    for n_traits, takes_wide in ((13, True), (10, True), (12, False)):
        with pytest.raises(InputError, match=f"{n_traits} traits; the limit is 4"):
            match_cohort(genotypes, traits[:, :n_traits], DataOptions(), takes_wide=takes_wide)
