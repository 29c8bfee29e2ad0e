"""Missing codes, limits of detection, dates and formulas."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from gwas_brrr import InputError
from gwas_brrr.cohort.matched import match_cohort
from gwas_brrr.options.data import DataOptions
from tests.support.data import InMemory
from tests.support.logs import warnings_in

N = 40
GENOTYPES = InMemory(np.zeros((N, 1)))
IIDS = GENOTYPES.samples["iid"]
VALUES = np.linspace(4, 43, N).round(2) + 0.25


def table(values, first=()):
    return pd.DataFrame({"IID": IIDS, "x": [*first, *values[len(first) :]]})


def load(pheno=None, **options):
    pheno = table(VALUES) if pheno is None else pheno
    return match_cohort(GENOTYPES, pheno, DataOptions(**options))


@pytest.mark.parametrize(
    "codes", [[-999], [-99, -99], [9999], [-999.9], [-888, -999, 99999], [-500] * 3], ids=str
)
def test_a_sentinel_is_named_with_its_cure(caplog, codes):
    for role in ("pheno", "covar"):
        caplog.clear()
        load(**{role: table(VALUES, codes)})
        assert all(f"--missing-code {code}." in warnings_in(caplog) for code in codes)
    caplog.clear()
    traits = load(table(VALUES, codes).assign(y=VALUES), missing_code=codes).traits
    assert (np.isnan(traits).sum(), warnings_in(caplog)) == (len(codes), "")


@pytest.mark.parametrize(
    "values",
    [np.arange(60, 100), np.r_[[0] * 10, VALUES[10:] + 500], [1, 2] * 20, np.r_[VALUES[1:], 800]],
    ids=["up to 99", "true zeros", "binary", "one outlier"],
)
def test_ordinary_values_are_no_sentinels(caplog, values):
    load(table(values))
    assert not warnings_in(caplog)


@pytest.mark.parametrize(
    ("cells", "code"),
    [(["<LOD", "<lod"], "<LOD"), (["<0.5", "< 2"], "<"), (["BLQ"] * 30, "BLQ"), (["<0,5"], "<0,5")],
)
def test_cells_below_a_limit_rank_lowest(caplog, cells, code):
    n_low, given = len(cells), table(VALUES, cells)
    with pytest.raises(InputError, match=f"add --below-limit '{code[0]}"):
        load(given)
    cohort = load(given, covar=given, below_limit=code)
    expected = [VALUES[n_low] / 2] * n_low + list(VALUES[n_low:])
    assert cohort.traits[:, 0].tolist() == cohort.covariates[:, 0].tolist() == expected
    assert not warnings_in(caplog)


def test_limits_among_negative_and_missing_values(caplog):
    given = table(VALUES - 10, ["ND", -9, "NA"]).assign(y=VALUES)
    x = load(given, below_limit="ND").traits[:, 0]
    assert np.isnan(x[1:3]).all()
    assert -9 < x[0] < x[3:].min()
    load(given, missing_code="ND")
    assert "--below-limit ranks them lowest" in warnings_in(caplog)


DAYS = np.arange(N) // 2 * 17
DATES = [datetime.date(2008, 1, 1) + datetime.timedelta(int(days)) for days in DAYS]


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y/%m/%d", "%Y-%m-%d 00:00:00", None])
def test_dates_are_days(form):
    cells = [date.strftime(form) for date in DATES] if form else list(pd.to_datetime(DATES))
    covariates = load(covar=table(cells)).covariates
    assert (covariates - covariates[0]).tolist() == DAYS[:, None].tolist()
    assert load(covar=table(cells), covar_categorical="x").covariates.shape == (N, 19)


@pytest.mark.parametrize(
    ("cells", "n_columns"),
    [
        ([date.strftime("%d/%m/%Y") for date in DATES], 19),
        ([date.strftime("%Y%m%d") for date in DATES], 1),
        (["2008-01-01", "2008-02-01", "2008-03-05", "2009-01-01"] * 10, 3),
    ],
    ids=["day or month first", "packed", "batches"],
)
def test_dates_that_are_not_read_as_days_warn(caplog, cells, n_columns):
    assert load(covar=table(cells)).covariates.shape == (N, n_columns)
    assert "dates" in warnings_in(caplog)


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (b"><f>1+1</f><v/>", None),
        (b"><f>1+1</f><v>0</v>", None),
        (b"><f>1+1</f><v>2</v>", 2),
        (b' t="str"><f>""</f><v></v>', np.nan),
    ],
    ids=["no value", "placeholder", "computed", "empty text"],
)
def test_formulas(tmp_path, stored, expected):
    book = openpyxl.Workbook()
    for row in [["IID", "x", "y"], *table(VALUES, [12345]).assign(y=VALUES).to_numpy().tolist()]:
        book.active.append(row)
    book.save(tmp_path / "plain.xlsx")
    path = tmp_path / "p.xlsx"
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b' t="n"><v>12345</v>', stored))
    if expected is None:
        with pytest.raises(InputError, match=r"p.xlsx, cell B2, holds a formula"):
            load(path)
    else:
        np.testing.assert_equal(load(path).traits[0, 0], expected)
