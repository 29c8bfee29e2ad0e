"""Standard errors, and predictions that use a sample's other traits."""

import numpy as np
import pytest

import gwas_brrr
from gwas_brrr.predict.errors import error_spread
from gwas_brrr.scores.conditioning import given_the_others
from tests.support.data import InMemory, linked_counts, read_tsv, write_samples


def test_every_pattern_equals_the_normals_conditional_cell_by_cell():
    rng = np.random.default_rng(1)
    root = rng.normal(size=(6, 6)) * np.geomspace(1e-3, 1e3, 6)[:, None]
    covariance, errors = root @ root.T, rng.normal(size=(128, 6)) @ root.T
    errors[np.arange(128)[:, None] >> np.arange(6) & 1 == 1] = np.nan
    means, variances = given_the_others(errors, covariance)
    for (row, k), mean in np.ndenumerate(means):
        others = ~np.isnan(errors[row]) & (np.arange(6) != k)
        slopes = np.linalg.solve(covariance[others][:, others], covariance[others, k])
        expected = errors[row, others] @ slopes, covariance[k, k] - covariance[k, others] @ slopes
        assert (mean, variances[row, k]) == pytest.approx(expected, rel=1e-6)


def test_a_cell_changes_its_samples_other_predictions_and_never_its_own(study, tmp_path):
    first = study.predict(tmp_path / "o", "--measured", study.pheno)
    assert "not genetic values" in study.said
    changed = write_samples(tmp_path / "p.tsv", study.y.assign(hdl=study.y["hdl"] + 0.5))
    second, has_it = (
        study.predict(tmp_path / "o", "--measured", changed),
        study.new_y["hdl"].notna(),
    )
    np.testing.assert_allclose(second["hdl"], first["hdl"], rtol=1e-9)
    assert ((second["tg"] > first["tg"] + 0.05) == has_it).all()


@pytest.mark.parametrize("has_covariates", [False, True])
def test_intervals_cover_with_and_without_measured_traits(study, tmp_path, has_covariates):
    widths = []
    for flags in ([], ["--measured", study.pheno]):
        flags += ["--covar", study.covar] if has_covariates else []
        errors = study.predict(tmp_path / "o", *flags) - study.new_y
        deviations = read_tsv(tmp_path / "o.pred_sd.tsv").iloc[:, 2:]
        z = (errors / deviations).to_numpy()
        assert 0.93 < np.mean(abs(z[~np.isnan(z)]) < 1.96) < 0.97
        widths.append(deviations.mean())
    assert (widths[1] < 0.8 * widths[0]).all()


def test_after_rint_intervals_follow_the_skew_and_accuracy_is_that_of_normal_scores(
    study, tmp_path
):
    skewed = np.exp((study.y - study.y.mean()) / study.y.std())
    pheno = write_samples(tmp_path / "p.tsv", skewed)
    path = study.fit(tmp_path / "m", "--covar-name", "age", "--transform", "rint", pheno=pheno)
    model, given = gwas_brrr.load_model(path), {"covar": study.covar, "remove": study.trained}
    low, high = (one.iloc[:, 2:].to_numpy() for one in model.predict_interval(study.bfile, **given))
    new = skewed.to_numpy()[-len(low) :]
    for outside in (new < low, new > high):
        assert 0.015 < outside.sum() / np.isfinite(new).sum() < 0.035
    deviations = model.predict(study.bfile, return_std=True, **given)[1].iloc[:, 2:]
    np.testing.assert_allclose(deviations, (high - low) / 3.92, rtol=1e-4)
    normal = gwas_brrr.load_model(study.model).evaluate(study.bfile, study.pheno, **given)
    np.testing.assert_allclose(
        model.evaluate(study.bfile, pheno, **given)["r2"], normal["r2"], atol=0.02
    )


def test_where_sums_determine_a_cell_its_interval_is_tiny_and_covers():
    """The true error is then nearly 0, so covering more than 95% costs nothing."""
    rng = np.random.default_rng(2)
    x, y = linked_counts(rng, 3000, 10), rng.normal(size=(3000, 6))
    y = (y + x[:, :6]) @ np.hstack([np.eye(6), np.ones((6, 1)), np.arange(6)[:, None]])
    y[rng.random(y.shape) < 0.1] = np.nan
    trained = np.where(np.arange(3000)[:, None] < 1000, y, np.nan)
    model = gwas_brrr.fit(InMemory(x), trained, method="ridge")
    tables = model.predict(InMemory(x), measured=y, return_std=True)
    predicted, deviations = (table.iloc[1000:, 2:].to_numpy() for table in tables)
    z = (predicted - y[1000:]) / deviations
    assert np.mean(abs(z[~np.isnan(z)]) < 1.96) > 0.93
    assert np.median(deviations / np.nanstd(y, axis=0)) < 0.005


@pytest.mark.parametrize("loss", ["absent", "cut"])
def test_intervals_widen_by_what_a_score_has_lost(loss, caplog):
    rng = np.random.default_rng(3)
    x = rng.binomial(2, 0.5, (3000, 40)).astype(float)
    y = (x[:, :2] @ [2.1, 1.9])[:, None] * [1, -1, 1] + rng.normal(size=(3000, 3))
    trained = np.where(np.arange(3000)[:, None] < 1000, y, np.nan)
    model = gwas_brrr.fit(InMemory(x), trained, method="ridge")
    given = {"score_share": 0.4} if loss == "cut" else {"exclude": [model.variants["id"][1]]}
    # By theory: the noise has variance 1, and the lost SNP 1.9^2 / 2, which the traits share.
    for measured, variance in ((None, 1 + 1.805), (y, 1 + 1.805 / (1 + 2 * 1.805))):
        tables = model.predict(InMemory(x), measured=measured, return_std=True, **given)
        predicted, deviations = (table.iloc[1000:, 2:].to_numpy() for table in tables)
        np.testing.assert_allclose(deviations, np.sqrt(variance), rtol=0.08)
        assert 0.93 < np.mean(abs(predicted - y[1000:]) < 1.96 * deviations) < 0.97
    assert ("They carry 4" in caplog.text) == (loss == "absent")


def test_a_trait_of_four_samples_has_their_spread_as_its_error(caplog):
    rng = np.random.default_rng(4)
    x, y = InMemory(linked_counts(rng, 300, 10)), rng.normal(size=(300, 2))
    y[4:, 1] = np.nan
    model = gwas_brrr.fit(x, y, method="ridge", max_trait_missing=1)
    deviation = model.predict(x, return_std=True)[1].iloc[0, 3]
    assert deviation == pytest.approx(y[:4, 1].std(ddof=1), rel=0.3)
    assert "Under 20 samples have" in caplog.text


def test_the_accuracy_of_a_sum_and_its_parts_draws_a_warning(study, tmp_path):
    y = study.y.fillna(20)
    pheno = write_samples(tmp_path / "p.tsv", y.assign(total=y["hdl"] + y["tg"]))
    model = study.fit(tmp_path / "m", "--covar-name", "age", pheno=pheno)
    study.predict(tmp_path / "o", "--pheno", pheno, "--measured", pheno, "--no-report", model=model)
    assert "nearly determine hdl, tg, total," in study.said


def test_intervals_cover_when_many_traits_differ_in_their_own_noise():
    rng = np.random.default_rng(5)
    loadings, noise = rng.normal(size=(10, 150)), rng.uniform(0.1, 2, 150)
    errors = rng.normal(size=(1500, 10)) @ loadings + rng.normal(size=(1500, 150)) * noise
    deviations, correlation = error_spread(errors[:500], np.ones(150), 1)
    covariance = correlation * np.outer(deviations, deviations)
    means, variances = given_the_others(errors[500:], covariance)
    assert 0.94 < np.mean(abs(errors[500:] - means) < 1.96 * np.sqrt(variances)) < 0.96


def test_a_rank_normalised_binary_trait_draws_a_warning(study, tmp_path):
    y = study.y.assign(high=1 * (study.y["tg"] > study.y["tg"].median()))
    pheno = write_samples(tmp_path / "p.tsv", y)
    study.predict(
        tmp_path / "o", model=study.fit(tmp_path / "m", "--transform", "rint", pheno=pheno)
    )
    assert "standard errors of high are too small" in study.said


def test_a_trait_that_the_first_samples_lack_keeps_its_error_correlation(monkeypatch):
    """Samples are sorted by ID, so one site's come first. The truth is the simulated 0.8."""
    monkeypatch.setattr("gwas_brrr.predict.errors._MOST_ERRORS", 2000)
    errors = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 6000)
    errors[:2000, 1] = np.nan
    deviations, correlation = error_spread(errors, np.ones(2), 1)
    assert correlation[0, 1] == pytest.approx(0.8, abs=0.03)
    assert deviations == pytest.approx([1, 1], abs=0.05)
