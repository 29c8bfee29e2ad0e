"""One table, saved by different programs, gives the same rows. Expected values are its own."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from gwas_brrr import InputError
from gwas_brrr.io.sumstats.columns import RowFlag, has_flag
from gwas_brrr.io.sumstats.manifest import open_summaries

HEADER = "chrom\tpos\tref\talt\tbeta\tsebeta"
ROWS = ["1\t10\tA\tG\t0.5\t0.1", "1\t20\tC\tT\t-0.25\t0.1"]
TABLE = pd.DataFrame([row.split() for row in ROWS], columns=HEADER.split())


def rows_of(given):
    return pa.concat_tables(open_summaries({"t": given})[0].parts[0].blocks())


def assert_whole(rows):
    found = rows.select(["pos", "effect_allele", "beta"]).to_pydict()
    assert found == {"pos": [10, 20], "effect_allele": ["G", "T"], "beta": [0.5, -0.25]}


@pytest.mark.parametrize(
    "lines",
    [
        [HEADER + "\t", *ROWS],
        [HEADER, *(row.replace("\t", " ") for row in ROWS)],
        [HEADER, f"1\t{ROWS[0]}", f"2\t{ROWS[1]}"],
        [HEADER, f'"7"\t{ROWS[0]}', f'"3"\t{ROWS[1]}'],
        [HEADER, ROWS[0], "#1\t15\tA\tG\t9\t0.1", ROWS[1]],
    ],
    ids=["trailing tab", "spaced rows", "row names", "filtered row names", "commented row"],
)
def test_text_as_programs_and_people_leave_it(lines, tmp_path):
    (path := tmp_path / "t.txt").write_text("\n".join(lines))
    assert_whole(rows_of(path))


def test_a_lost_name_is_not_taken_for_row_names(tmp_path):
    (path := tmp_path / "t.txt").write_text("\n".join([HEADER, *(f"{row}\t9" for row in ROWS)]))
    with pytest.raises(InputError, match="7 cells for 6 columns"):
        rows_of(path)


def test_workbooks_and_frames_are_read_as_text_is(tmp_path):
    table = TABLE.assign(alt=["G ", "T"], sebeta=["NULL", 0.1])
    table.to_excel(tmp_path / "t.xlsx", index=False)
    for rows in map(rows_of, (tmp_path / "t.xlsx", table)):
        assert_whole(rows)
        np.testing.assert_array_equal(rows["se"], [np.nan, 0.1])


def test_gnomad_ids_give_the_position():
    table = TABLE.rename(columns={"alt": "A1", "ref": "A2"}).drop(columns=["chrom", "pos"])
    rows = rows_of(table.assign(SNP=["1-10-A-G", "1-20-C-T"], Z=1.0))
    assert rows["pos"].to_pylist() == [10, 20]


@pytest.mark.parametrize(
    ("name", "cells", "flag"),
    [
        *((name, ["A", "T"], RowFlag.DISPUTED) for name in ("A1", "A1_effect", "EA allele")),
        ("Convergence", ["no", "0"], RowFlag.FAILED),
        ("non_converged", [1, 0], RowFlag.FAILED),
        ("exclude", [True, False], RowFlag.FAILED),
    ],
)
def test_a_further_column_marks_its_row(name, cells, flag):
    assert has_flag(rows_of(TABLE.assign(**{name: cells})), flag).tolist() == [True, False]
