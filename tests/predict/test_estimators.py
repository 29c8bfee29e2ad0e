"""BRRR and BRRRCV as scikit-learn regressors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

from gwas_brrr import BRRR, BRRRCV, read_plink
from tests.support.data import factor_traits, linked_counts, write_plink

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not", "ignore:The best")

SHORT = {"n_iter": 200, "n_chains": 2, "random_state": 0}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    x = linked_counts(rng, 2400, 10)
    y = (
        factor_traits(rng, 2400, 6, signal=0.7 * x[:, :3].sum(axis=1)) * [1, 10, 100, 1, 1, 0.01]
        + 50
    )
    return x[:400], y[:400], x[400:], y[400:]


@pytest.mark.parametrize(
    "estimator",
    [BRRR(n_iter=40, n_chains=1), BRRRCV(snrs=(1, 100), ranks=(2,), cv=2, n_iter=120, n_chains=1)],
    ids=["BRRR", "BRRRCV"],
)
def test_scikit_learns_checks(estimator):
    check_estimator(estimator, on_skip=None)
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


def test_predictions_are_in_raw_units_and_near_least_squares_for_a_strong_signal(data):
    x, y, new_x, new_y = data
    model = BRRRCV(ranks=(2, 3), **SHORT).fit(x, y)
    assert (model.coef_.shape, model.intercept_.shape, len(model.cv_results_)) == (
        (6, 10),
        (6,),
        18,
    )
    assert model.snr_ == model.cv_results_.nsmallest(1, "mse")["snr"].item()
    design = np.column_stack([np.ones(2400), np.vstack([x, new_x])])
    least_squares = design[400:] @ np.linalg.lstsq(design[:400], y, rcond=None)[0]
    errors = [
        np.mean((new_y - guess) ** 2, axis=0) for guess in (model.predict(new_x), least_squares)
    ]
    assert (errors[0] < 1.01 * errors[1]).all()


def test_units_of_x_and_y_only_rescale_the_fit(data):
    x, y, *_ = data
    plain, scaled = BRRR(**SHORT).fit(x, y), BRRR(**SHORT).fit(8 * x + 16, y / 4)
    np.testing.assert_allclose(32 * scaled.coef_, plain.coef_, rtol=1e-4)
    assert scaled.ptve_ == pytest.approx(plain.ptve_, rel=1e-6)


def test_threads_and_pickling_change_nothing(data):
    x, y, new_x, _ = data
    one, two = (BRRR(n_jobs=n_jobs, **SHORT).fit(x, y) for n_jobs in (1, 2))
    np.testing.assert_array_equal(
        one.predict(new_x), pickle.loads(pickle.dumps(two)).predict(new_x)
    )


def test_missing_values_names_and_pipelines(data):
    x, y, new_x, new_y = data
    holes = np.random.default_rng(2).random(y.shape) < 0.15
    frame, traits = (
        pd.DataFrame(x, columns=list("abcdefghij")),
        pd.DataFrame(y, columns=list("uvwxyz")).mask(holes),
    )
    model = BRRR(snr=1, **SHORT).fit(frame, traits)
    assert (model.feature_names_in_[0], model.target_names_in_[-1]) == ("a", "z")
    complete = BRRR(snr=1, **SHORT).fit(x, y).score(new_x, new_y)
    assert model.score(pd.DataFrame(new_x, columns=frame.columns), new_y) == pytest.approx(
        complete, abs=0.015
    )
    scores = cross_val_score(
        make_pipeline(StandardScaler(), BRRR(snr=1, **SHORT)), frame, traits, cv=3
    )
    assert scores.mean() == pytest.approx(complete, abs=0.08)


def test_genotypes_from_read_plink_and_constant_columns(data, tmp_path):
    x, y = data[0].copy(), data[1].copy()
    x[0, 0], x[:, 1], y[:, 1] = np.nan, 2, 0.1
    genotypes = read_plink(write_plink(tmp_path / "g", x))
    model = BRRR(**SHORT).fit(genotypes, y)
    np.testing.assert_array_equal(model.predict(genotypes), BRRR(**SHORT).fit(x, y).predict(x))
    np.testing.assert_allclose(model.predict(x)[:, 1], 0.1)
    np.testing.assert_allclose(model.coef_[:, 1], 0, atol=1e-10)


@pytest.mark.parametrize(("n_samples", "n_features"), [(300, 10), (60, 150)])
def test_intervals_cover_at_their_level_when_the_model_is_true(n_samples, n_features):
    rng, covered = np.random.default_rng(3), []
    for _ in range(12):
        x, loadings = (
            rng.standard_normal((n_samples + 200, n_features)),
            rng.standard_normal((2, 12)),
        )
        expected = x @ rng.normal(0, n_features**-0.5, (n_features, 2)) @ loadings
        y = (
            expected
            + rng.standard_normal((len(x), 2)) @ loadings
            + rng.standard_normal(expected.shape)
        )
        model = BRRR(rank=2, snr=1, shrinkage=(2.1, 3.1), n_chains=2, random_state=0).fit(
            x[200:], y[200:]
        )
        for truth, include_noise in ((y, True), (expected, False)):
            low, high = model.predict_interval(x[:200], 0.9, include_noise)
            covered.append(np.mean((low < truth[:200]) & (truth[:200] < high)))
    assert np.mean(covered[::2]) == pytest.approx(0.9, abs=0.025)
    assert np.mean(covered[1::2]) == pytest.approx(0.9, abs=0.06)


def test_a_best_value_at_the_edge_warns(data):
    with pytest.warns(UserWarning, match=r"best SNR, 0.002, lies at the edge"):
        BRRRCV(snrs=(0.001, 0.002), ranks=(2,), **SHORT).fit(*data[:2])


def test_groups_stop_copies_from_flattering_cross_validation():
    """Each sample occurs four times and X is noise, so only leakage can beat the mean."""
    rng = np.random.default_rng(4)
    x, y = (
        np.repeat(part, 4, axis=0)
        for part in (rng.normal(size=(40, 80)), factor_traits(rng, 40, 4))
    )
    groups, grid = np.repeat(np.arange(40), 4), {"snrs": (10,), "ranks": (2,), **SHORT}
    assert BRRRCV(**grid).fit(x, y).cv_results_["mse"].item() < 0.6
    for cv in (5, GroupKFold(4)):
        assert BRRRCV(cv=cv, **grid).fit(x, y, groups).cv_results_["mse"].item() > 0.95


def test_diagnostics_watch_200_coefficients_and_warn():
    rng = np.random.default_rng(5)
    x, y = linked_counts(rng, 500, 20), factor_traits(rng, 500, 15)
    settled = BRRR(random_state=0).fit(x, y)
    assert settled.converged_
    assert (
        settled.diagnostics_["coef_rhat"].shape == settled.diagnostics_["coef_ess"].shape == (200,)
    )
    with pytest.warns(ConvergenceWarning, match="have not converged"):
        hasty = BRRR(noise="independent", snr=10, n_iter=12, burn_in=0, thin=1, random_state=0).fit(
            x, y
        )
    assert not hasty.converged_


def test_draws_export_to_arviz(data):
    arviz = pytest.importorskip("arviz")
    model = BRRR(thin=1, **SHORT).fit(*data[:2])
    exported = model.to_arviz()
    assert exported.posterior["coef"].shape == (2, 100, 60)
    rhat = arviz.rhat(exported, var_names=["ptve", "coef"], method="split")
    assert rhat["ptve"].item() == pytest.approx(model.diagnostics_["ptve_rhat"])
    np.testing.assert_allclose(rhat["coef"], model.diagnostics_["coef_rhat"])
    means = exported.posterior["coef"].mean(["chain", "draw"])
    assert np.corrcoef(means, model.coef_.T.ravel())[0, 1] > 0.98
