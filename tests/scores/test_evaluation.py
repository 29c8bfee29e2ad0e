"""``predict --pheno`` against statsmodels and scipy."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import gwas_brrr
from tests.support.cli import run
from tests.support.data import read_tsv, write_samples
from tests.support.paths import ROOT


def test_accuracy_by_group_equals_scipys_correlation_and_line(study, tmp_path):
    table = study.y[["tg", "hdl"]].assign(site=study.covariates["site"], other=1.0)
    flags = "--pheno", write_samples(tmp_path / "p.tsv", table), "--group-by", "site"
    predicted = study.predict(tmp_path / "o", *flags)
    accuracy = read_tsv(tmp_path / "o.accuracy.tsv")
    assert " ".join(accuracy) == "trait group n r2 r2_low r2_high slope"
    assert accuracy["group"].tolist() == ["all", "x", "y", "z"] * 2
    for row in accuracy.itertuples():
        is_member = (study.new_covariates["site"] == row.group) | (row.group == "all")
        y = study.new_y[row.trait][is_member].dropna()
        result, line = (
            f(predicted[row.trait][y.index], y) for f in (stats.pearsonr, stats.linregress)
        )
        expected = len(y), result.statistic**2, *np.square(result.confidence_interval()), line.slope
        assert row[3:] == pytest.approx(expected, rel=1e-6)
    assert "IDs of training samples" not in study.said
    assert (tmp_path / "o.html").read_text().count("<img") == 3


@pytest.mark.parametrize("named", [[], ["--covar-name", "age,site"]])
def test_with_covariates_it_is_what_the_snps_add_in_statsmodels(study, tmp_path, named):
    flags = "--pheno", study.pheno, "--covar", study.covar, *named, "--no-report"
    predicted = study.predict(tmp_path / "o", *flags)
    design = pd.get_dummies(study.new_covariates, drop_first=True, dtype=float)
    design = sm.add_constant(design if named else design[["age"]])
    for row in read_tsv(tmp_path / "o.accuracy.tsv").itertuples():
        y = study.new_y[row.trait]
        without, fitted = (
            sm.OLS(y, x, missing="drop").fit()
            for x in (design, design.assign(p=predicted[row.trait]))
        )
        expected = 1 - fitted.ssr / without.ssr, fitted.params["p"]
        assert (row.r2, row.slope) == pytest.approx(expected, rel=1e-6)


def test_a_site_that_training_did_not_see_is_still_scored(study, tmp_path):
    model = study.fit(tmp_path / "m")
    flags = "--pheno", study.pheno, "--covar", study.covar, "--group-by", "site", "--no-report"
    assert study.predict(tmp_path / "o", *flags, model=model)["hdl"].isna().sum() == 500
    accuracy = read_tsv(tmp_path / "o.accuracy.tsv").set_index(["trait", "group"])
    assert accuracy.loc[("hdl", "all"), "n"] == study.new_y["hdl"].count()
    assert accuracy.loc[("hdl", "z"), "r2_low"] > 0


def test_training_samples_are_recognised_though_the_model_lacks_their_ids(study, tmp_path):
    files = "--model", study.model, "--bfile", study.bfile, "--pheno", study.pheno
    printed = run("predict", *files, "--no-report", "--out", tmp_path / "o")
    assert "1,200 of the 2,700 scored samples have the IDs of training samples" in printed
    with np.load(study.model) as archive:
        assert not any(b"s1199" in archive[name].tobytes() for name in archive.files)


def test_bad_input_is_named(study, tmp_path):
    out, renamed = tmp_path / "o", study.y.add_suffix("_")
    study.predict(out, "--pheno", write_samples(tmp_path / "r.tsv", renamed), status=2)
    assert "none of the model's traits" in study.said
    study.predict(
        out, "--pheno", study.pheno, "--covar", study.covar, "--group-by", "sit", status=2
    )
    assert "no column is named 'sit'" in study.said
    study.predict(out, "--group-by", "site", status=2)
    assert "Give both --model and --pheno" in study.said
    other_units = write_samples(tmp_path / "u.tsv", study.y * [1, 38.67, 1, 1])
    study.predict(out, "--measured", other_units)
    assert "most values of ldl lie far" in study.said


def test_python_gives_what_the_commands_do(study, tmp_path):
    options = {"covar": study.covar, "covar_name": "age", "keep": study.trained, "iterations": 40}
    traits = study.y.set_axis([f"s{i}" for i in range(len(study.y))])
    gwas_brrr.fit(study.bfile, traits, method="mixture", **options).save(tmp_path / "m.npz")
    model, given = (
        gwas_brrr.load_model(tmp_path / "m.npz"),
        {"covar": study.covar, "measured": traits},
    )
    flags = "--covar", study.covar, "--measured", study.pheno, "--pheno", study.pheno, "--no-report"
    study.predict(tmp_path / "o", *flags)
    tables = (
        *model.predict(study.bfile, remove=study.trained, return_std=True, **given),
        model.evaluate(study.bfile, traits, remove=study.trained, **given),
    )
    for table, name in zip(tables, ("pred", "pred_sd", "accuracy"), strict=True):
        written = read_tsv(tmp_path / f"o.{name}.tsv")
        pd.testing.assert_frame_equal(table, written, check_dtype=False, rtol=1e-5)
    np.testing.assert_allclose(model.accuracy["r2"], read_tsv(study.folder / "m.fit.tsv")["r2"])
    with pytest.raises(TypeError, match="no option 'kep'"):
        model.predict(study.bfile, kep=[])


def test_an_older_model_says_what_it_lacks_and_does_the_rest(tmp_path):
    example, out = ROOT / "example_data/example", tmp_path / "o"
    model, pheno = ROOT / "tests/data/0.2.0/fit.model.npz", f"{example}.pheno.tsv"
    files = "predict", "--model", model, "--bfile", example, "--out", out
    Path(f"{out}.pred_sd.tsv").write_text("of another model")
    printed = run(*files, "--pheno", pheno)
    assert "cannot tell whether it was trained on these samples" in printed
    assert "Fit it again to get standard errors" in printed
    assert not Path(f"{out}.pred_sd.tsv").exists()
    assert read_tsv(f"{out}.accuracy.tsv")["r2"].between(0, 1).all()
    assert "report could not be written" not in printed
    assert "Leave out --measured" in run(*files, "--measured", pheno, status=2)
