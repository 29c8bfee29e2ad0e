"""Tables as people save them give the values that were typed; broken ones say what is wrong."""

import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gwas_brrr import InputError, limits
from gwas_brrr.cohort.tables import load_table
from gwas_brrr.io.output import write_table
from gwas_brrr.io.tables.cells import escape_formula, split_line, unescape_formula

IIDS = ["007", "1e3", "NA", "-12"]
GENOTYPED = pd.DataFrame({"fid": ["f1", "f1", "f2", "f3"], "iid": IIDS})
VALUES = np.array([[1.5, 0], [-2.25, 1], [np.nan, 1], [1e-3, 0]])
ROWS = [["007", "1.5", "0"], ["1e3", "-2.25", "1"], ["NA", "NA", "1"], ["-12", "0.001", "0"]]


def text(header, rows=ROWS, separator="\t", with_fid=False):
    rows = (
        [[fid, *row] for fid, row in zip(GENOTYPED["fid"], rows, strict=True)] if with_fid else rows
    )
    return "".join(separator.join(row) + "\n" for row in [header, *rows] if row)


def read(tmp_path, content, **options):
    path = tmp_path / "table.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_table(path, GENOTYPED, "pheno", **options)


def assert_as_typed(table, names=("a", "b")):
    assert (table.iids, tuple(table.columns)) == (IIDS, tuple(names))
    assert not any(column.texts for column in table.columns.values())
    np.testing.assert_array_equal(
        np.column_stack([c.values for c in table.columns.values()]), VALUES
    )


@pytest.mark.parametrize(
    "ids",
    ["FID IID", "#FID IID", "fid iid", "IID", "#IID", "sample_id", "EID", "mouse", "family animal"],
)
def test_headers(tmp_path, ids):
    table = read(tmp_path, text([*ids.split(), "a", "b"], with_fid=" " in ids))
    assert_as_typed(table)
    assert table.fids == (list(GENOTYPED["fid"]) if " " in ids else None)


@pytest.mark.parametrize("with_fid", [False, True])
@pytest.mark.parametrize("title", ["", "Results\t\t\n"])
def test_no_header(tmp_path, with_fid, title):
    assert_as_typed(read(tmp_path, title + text([], with_fid=with_fid)), ["PHENO1", "PHENO2"])


NUMBERED = [[str(number), *row] for number, row in enumerate(ROWS, 1)]
CLEAN = text(["IID", "a", "b"])
FORMS = {
    "R row names": text(['"a"', '"b"'], separator=" "),
    "R row numbers": text(["IID", "a", "b"], NUMBERED, " "),
    "R csv": text(['""', "a", "b"], separator=","),
    "pandas index": text(["", "IID", "a", "b"], NUMBERED, ","),
    "aligned": CLEAN.replace("\t", "    "),
    "tabs and spaces": text(["FID IID", "a", "b"], [[f"f {row[0]}", *row[1:]] for row in ROWS]),
    "decimal commas": CLEAN.replace("\t", ";").replace(".", ","),
    "decimal commas and tabs": CLEAN.replace(".", ","),
    "decimal commas and spaces": CLEAN.replace("\t", " ").replace(".", ","),
    "title": "Sample ID list, exported\nin May\n\n" + CLEAN,
    "title in a cell": "Results,,\n,,\n" + CLEAN.replace("\t", ","),
    "title above a plain header": "Results\n" + CLEAN.replace("IID", "mouse"),
    "comments": "# made by a script\n" + CLEAN + "# end\n",
    "trailing separators": CLEAN.replace("\n", "\t\n"),
    "trailing separators below the header": CLEAN.replace("\n", "\t\n").replace("b\t", "b"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "minus sign": CLEAN.replace("-2", "\u22122"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(tmp_path, form):
    assert_as_typed(read(tmp_path, FORMS[form]))


@given(
    separator=st.sampled_from(["\t", " ", ",", ";"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1"]),
    newline=st.sampled_from(["\n", "\r\n", "\n\n"]),
    missing=st.sampled_from(["NA", "na", "NaN", "N/A", ".", "", "NONE"]),
    is_quoted=st.booleans(),
    is_packed=st.booleans(),
    has_title=st.booleans(),
)
def test_every_combination_of_spellings(
    tmp_path_factory, separator, encoding, newline, missing, is_quoted, is_packed, has_title
):
    rows = [
        ["IID", "\u00b5g", "b"],
        *([row[0], row[1].replace("NA", missing), row[2]] for row in ROWS),
    ]
    lines = [
        separator.join(f'"{c}"' if is_quoted or (not c and separator == " ") else c for c in row)
        for row in rows
    ]
    content = newline.join(["Metabolites"] * has_title + lines).encode(encoding)
    table = read(tmp_path_factory.mktemp("t"), gzip.compress(content) if is_packed else content)
    assert_as_typed(table, ["\u00b5g", "b"])


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["A title"],
        [],
        ["IID", "a", "b"],
        ["007", 1.5, 0],
        ["1e3", -2.25, 1],
        ["NA", None, 1],
        [-12, 1e-3, 0],
    ]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    assert_as_typed(load_table(tmp_path / "t.xlsx", GENOTYPED, "pheno"))


def test_names_may_hold_spaces_and_commas(tmp_path):
    assert_as_typed(read(tmp_path, text(["IID", "HDL size", "1,5-AG"])), ["HDL size", "1,5-AG"])


def test_declared_codes_are_missing_as_text_and_as_numbers(tmp_path):
    for cell, code in (("<LOD", "<lod"), ("-999.0", "-999")):
        assert_as_typed(read(tmp_path, CLEAN.replace("\tNA", f"\t{cell}"), missing_codes=[code]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("\t1.5", ""), r"line 2, has 2 cells where the table has 3 columns: 007, 0"),
        (CLEAN + "x\t1\t2\t3\n", r"line 6, has 4 cells"),
        (CLEAN.replace("b", "a"), "more than one column named a"),
        (CLEAN.replace("1e3", ""), "line 3, has no sample ID"),
        (CLEAN.replace("1.5", "1,234"), r"line 2, has '1,234' while line 3 has '-2.25'"),
        ("IID\ta\n007\t1,234\n1e3\t2,500\n", "decimals or thousands"),
        ("IID\ta\n", "no samples"),
        ("ID\tsample_id\ta\n007\t1\t2\n", "could hold the sample IDs: ID, sample_id"),
        ("\n\n", "is empty"),
        (b"\xd0\xcf\x11\xe0\x00", r"old Excel \.xls"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged or cut short"),
        (b"PK\x03\x04 nonsense", "not a readable .xlsx"),
    ],
)
def test_faults(tmp_path, content, message):
    with pytest.raises(InputError, match=f"table.txt.*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("limit", "content", "message"),
    [
        ("LINE_CHARACTERS", b"x" * 3_000_000, "longer than the limit"),
        ("TEXT_BYTES", gzip.compress(b"a\t1\n" * 10**6, mtime=0), "GiB of text"),
        ("TABLE_COLUMNS", b"IID" + b"\tx" * 2000, "the limit is 1,000"),
    ],
    ids=["line", "decompressed size", "columns"],
)
def test_limits(tmp_path, monkeypatch, limit, content, message):
    monkeypatch.setattr(limits, limit, 1000)
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_formulas_are_neutralised_and_restored(tmp_path):
    names = ["=cmd|x", "+1+1", "@SUM(A1)", "-12", "'=quoted", "-2+3"]
    write_table(tmp_path / "t", pd.DataFrame({"IID": names, "=1+1": -1.5}))
    lines = (tmp_path / "t").read_text().splitlines()
    assert lines[:2] == ["IID\t'=1+1", "'=cmd|x\t-1.5"]
    assert [line[0] for line in lines[1:]] == list("'''-''")
    table = load_table(tmp_path / "t", GENOTYPED, "pheno")
    assert (table.iids, list(table.columns)) == (names, ["=1+1"])


@given(st.text("'=+-@1.ea\t", max_size=6))
def test_restore_undoes_neutralise(name):
    assert unescape_formula(escape_formula(name)) == name


def test_data_frames_need_ids_and_arrays_the_right_length():
    frame = pd.DataFrame(VALUES, columns=["a", "b"])
    assert_as_typed(load_table(frame.set_axis(IIDS), GENOTYPED, "pheno"))
    assert_as_typed(load_table(frame.assign(IID=IIDS), GENOTYPED, "pheno"))
    with pytest.raises(InputError, match="has no sample IDs"):
        load_table(frame, GENOTYPED, "pheno")
    with pytest.raises(InputError, match="3 rows for 4 genotyped"):
        load_table(VALUES[:3], GENOTYPED, "pheno")


NUMERIC = pd.DataFrame({"fid": "0", "iid": [str(number) for number in range(1, 41)]})


@pytest.mark.parametrize(
    ("content", "iids", "columns"),
    [
        (",animal,a\n1,30,0.5\n2,7,0.1\n3,19,0.2\n", "30 7 19", "a"),
        ("7 25\n7 26\n9 33\n", "25 26 33", ""),
        ("1 25 0.5\n1 26 0.1\n3 33 0.2\n", "25 26 33", "PHENO1"),
        ("25 1 0.5\n26 2 0.1\n33 1 0.2\n", "25 26 33", "PHENO1 PHENO2"),
        ("BMI\n25 21.5\n26 30.1\n", "25 26", "BMI"),
        ("Taxa 2019 2020\n25 0.5 0.1\n26 0.1 0.3\n", "25 26", "2019 2020"),
        ("# FID IID a\n0 25 0.5\n0 26 0.1\n", "25 26", "a"),
    ],
)
def test_numeric_ids_are_not_confused_with_row_or_family_numbers(tmp_path, content, iids, columns):
    (tmp_path / "t").write_text(content)
    table = load_table(tmp_path / "t", NUMERIC, "pheno")
    assert (table.iids, list(table.columns)) == (iids.split(), columns.split())


def test_a_spaced_name_and_a_spaced_date_do_not_shift_the_columns(tmp_path):
    rows = [[*row, "2020-01-05 10:30"] for row in ROWS]
    table = read(tmp_path, text(["IID", "HDL chol", "b", "drawn"], rows))
    assert table.columns["b"].values.tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize("code", ["NULL", "null", "Null", "<NA>", "#NA", "-nan", "nUlL", "\\N"])
@pytest.mark.parametrize("n_rows", [4, 1500], ids=["split by Python", "split by pyarrow"])
def test_a_missing_code_is_no_level(tmp_path, code, n_rows):
    rows = [[iid, "north", "1"] for iid in [*IIDS, *map(str, range(100, 96 + n_rows))]]
    rows[-1][1:] = code, code
    table = read(tmp_path, text(["IID", "site", "age"], rows), categories=["site"])
    assert list(table.columns["site"].texts) == list(range(n_rows - 1))
    assert not table.columns["age"].texts
    assert np.isnan(table.columns["age"].values[-1])


@pytest.mark.parametrize("row", [1, 1200])
def test_a_stray_quote_swallows_no_row(tmp_path, row):
    rows = [[iid, "1", "fine"] for iid in [*IIDS, *map(str, range(100, 1600))]]
    rows[row][2] = '"5 foot'
    assert len(read(tmp_path, text(["IID", "a", "note"], rows)).iids) == len(rows)
    rows[row][1:] = '"1', "fine"
    with pytest.raises(InputError, match=f"line {row + 2},"):
        read(tmp_path, text(["IID", "a", "note"], rows))


def test_a_quoted_cell_may_be_as_long_as_a_line():
    ids = ",".join(["rs123456"] * 20_000)
    assert split_line(f'\ufeffG\t"{ids}"\r\n', "\t") == ["G", ids]


@pytest.mark.parametrize("ids", ["IID", "animal", "FID IID"])
def test_a_header_that_lost_a_name_is_not_taken_for_rs(tmp_path, ids):
    with pytest.raises(InputError, match=r"names above . columns"):
        read(tmp_path, text([*ids.split(), "ab"], with_fid=" " in ids))


@pytest.mark.parametrize("separator", ["\t", " ", ","])
def test_a_stray_quote_makes_no_title_of_the_first_sample(tmp_path, separator):
    with pytest.raises(InputError, match="line 1,"):
        read(tmp_path, '"' + text([], separator=separator))
