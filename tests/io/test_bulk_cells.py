"""Reading through pyarrow gives the careful reader's numbers, texts and messages, to the bit."""

import itertools
import logging
import random
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gwas_brrr import InputError
from gwas_brrr.cohort.tables import load_table
from gwas_brrr.io.tables import cells
from gwas_brrr.io.tables import samples as tables
from gwas_brrr.io.tables.bulk import CellBlock

GENOTYPED = pd.DataFrame({"fid": "0", "iid": [f"s{number}" for number in range(12)]})
ODD = st.one_of(
    st.sampled_from(
        [
            *("", "na", "None", "-nan", "nan(1)", "inf", "-Infinity", "1e100", "1e999", "1e-999"),
            *("1_0", "0x10", "+1", "1.", ".5", "1,5", "1,234", "<0.5", "<LOD", "a.b1", "#1", "'=1"),
            *("\u22121", "\u0661", "\u00b5", "\u00a01", " 1", "1 ", "\x0b1", "1\x1c", "1 2", "1\t"),
            *('"1.5"', '""', '"', '"1', '" 1"', ' "1"', '"1" ', '"a""b"', '"a,b"', '"a b"', '1"'),
        ]
    ),
    st.text('019.e+-, \t"', max_size=4),
)


def usual_cell(rng):
    whole, part = (str(rng.getrandbits(rng.randrange(1, 80))) for _ in range(2))
    code = rng.choice(["NA", "NaN", ".", "0", "1", "-0", "-999.0", "-999"])
    tiny = f"-{whole}.{part}e-{rng.randrange(350)}"
    return rng.choice([repr(rng.gauss(0, 100)), whole, f"{whole}.{part}", tiny, code, code])


@st.composite
def files(draw):
    separator = draw(st.sampled_from(["\t", " ", "  ", ",", ";", "|", ", "]))
    quote, comma = draw(st.sampled_from(["", "", '"'])), draw(st.sampled_from("...,"))
    rng = random.Random(draw(st.integers(0, 2**32)))
    rows = [
        [quote + iid + quote, *(usual_cell(rng).replace(".", comma) for _ in range(3))]
        for iid in GENOTYPED["iid"]
    ]
    for _ in range(draw(st.integers(0, 4))):
        rows[draw(st.integers(0, 11))][draw(st.integers(0, 3))] = draw(ODD)
    for _ in range(draw(st.integers(0, 1))):
        stray = st.sampled_from([[""] * 4, ["# note"], ["x", "1"], ["x", "1", "2", "3", ""], [" "]])
        rows.insert(draw(st.integers(0, 12)), draw(stray))
    return "".join(separator.join(row) + "\n" for row in [["IID", "a", "b", "c"], *rows])


def outcome(path, *options):
    with mock.patch.object(logging.Logger, "handle") as handle:
        try:
            table = load_table(path, GENOTYPED, "covar", *options)
            columns = {
                name: (np.nan_to_num(one.values, nan=np.inf).tobytes(), list(one.texts.items()))
                for name, one in table.columns.items()
            }
            result = vars(table) | {"columns": columns}
        except InputError as error:
            result = str(error)
    return result, [call.args[0].getMessage() for call in handle.call_args_list]


def nothing_parsed(block, _):
    shape = len(block.cells) // block.width, block.width
    return np.full(shape, np.nan), np.ones(shape, dtype=bool)


@pytest.mark.slow
@settings(max_examples=200, deadline=None)
@given(
    content=files(),
    codes=st.sampled_from([(), ("-999.0",), ("<lod", "1")]),
    categories=st.sampled_from([(), ("b",)]),
    block_cells=st.sampled_from([4, 12, 1000]),
)
def test_any_table_reads_as_it_does_cell_by_cell(
    tmp_path_factory, content, codes, categories, block_cells
):
    path = tmp_path_factory.getbasetemp() / "bulk.txt"
    path.write_text(content, encoding="utf-8")
    with (
        mock.patch.object(tables, "_TOP_ROWS", 2),
        mock.patch.object(tables, "_HEAD_ROWS", 3),
        mock.patch.object(cells, "_SNIFFED_LINES", 3),
        mock.patch.object(logging.Logger, "isEnabledFor", return_value=True),
    ):
        with (
            mock.patch.object(CellBlock, "of_lines", return_value=None),
            mock.patch.object(CellBlock, "numbers", nothing_parsed),
        ):
            careful = outcome(path, codes, categories)
        with mock.patch.object(tables, "_BLOCK_CELLS", block_cells):
            assert outcome(path, codes, categories, None, 2) == careful


def test_every_short_cell_that_pyarrow_takes_is_the_number_that_python_reads():
    spellings = (itertools.product("07.e+-x_d ", repeat=length) for length in range(4))
    n_taken = 0
    for cell in ("".join(letters) + "1" for letters in itertools.chain(*spellings)):
        value = CellBlock.of_rows([[cell]]).numbers(np.array([True]))[0][0, 0]
        if not np.isnan(value):
            assert "_" not in cell
            assert value == float(cell)
            n_taken += 1
    assert n_taken > 50


@pytest.mark.parametrize(
    ("line", "delimiter"),
    [("a\t1.5\tNA", "\t"), ("  a   1.5\tNA ", " "), ('"a",1.5,', ","), ("a; 1.5; .", ";")],
)
def test_usual_lines_are_left_wholly_to_pyarrow(line, delimiter):
    block = CellBlock.of_lines([line], delimiter, 3)
    values, is_left = block.numbers(np.array([False, True, True]))
    assert (block.column(0), is_left[0, 1:].tolist()) == (["a"], [False, False])
    np.testing.assert_array_equal(values[0, 1:], [1.5, np.nan])
