"""Folds, the rival methods, and the comparison table."""

import inspect
import runpy
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats
from sklearn import linear_model

from gwas_brrr import defaults
from gwas_brrr.predict.compare import Comparison
from gwas_brrr.predict.folds import Fold, random_folds
from gwas_brrr.predict.methods import Ridge
from gwas_brrr.predict.rivals import fit_gflasso
from gwas_brrr.predict.training import Dataset
from gwas_brrr.predict.tuning import Search
from tests.support.cli import run
from tests.support.data import factor_traits, linked_counts, read_tsv, write_plink, write_samples


@pytest.fixture
def dataset():
    rng = np.random.default_rng(1)
    x = linked_counts(rng, 90, 8)
    return Dataset(x, factor_traits(rng, 90, 4, signal=2 * x[:, 0]), rng.normal(size=(90, 1)))


SPLIT = np.arange(60), np.arange(60, 90)


def test_nothing_held_out_reaches_the_training_side(dataset):
    dataset.x[::7, 0], dataset.y[::5, 1] = np.nan, np.nan
    dataset, later = replace(dataset, transform="rint"), (np.arange(90) > 60)[:, None]
    wild = Dataset(
        *(part + 100 * later for part in (dataset.x, dataset.y, dataset.covariates)),
        transform="rint",
    )
    first, second = (Fold.build(one, SPLIT, False) for one in (dataset, wild))
    np.testing.assert_array_equal(first.data.rows, second.data.rows)
    np.testing.assert_array_equal(first.test_directions[0], second.test_directions[0])
    np.testing.assert_array_equal(first.test_y[0], second.test_y[0])


def test_folds_keep_families_together(dataset):
    groups = np.arange(90) % 13
    splits = random_folds(4, 1)(replace(dataset, groups=groups))
    assert sorted(np.concatenate([test for _, test in splits])) == list(range(90))
    assert not any(set(groups[train]) & set(groups[test]) for train, test in splits)


def test_ridge_equals_scikit_learns(dataset):
    fold = Fold.build(dataset, SPLIT, keep_rows=True)
    train_x, train_y, test_x = fold.rows
    theirs = linear_model.Ridge(np.sum(train_x**2) / (58 * 0.3), fit_intercept=False).fit(
        train_x, train_y
    )
    np.testing.assert_allclose(
        Ridge().predict(fold, {"snr": 0.3}, None, False), theirs.predict(test_x)
    )


def test_gflasso_is_the_lasso_without_fusion_and_minimises_its_objective_with_it():
    rng = np.random.default_rng(2)
    x = stats.zscore(rng.normal(size=(50, 2)))
    y = stats.zscore(
        np.outer(x @ [1, 0.3] + rng.normal(size=50), [1, -1]) + 0.4 * rng.normal(size=(50, 2))
    )
    lasso = linear_model.Lasso(5 / 50, fit_intercept=False, tol=1e-10).fit(x, y)
    np.testing.assert_allclose(fit_gflasso(x, y, 5, 0, tolerance=1e-9), lasso.coef_.T, atol=1e-6)
    r = np.corrcoef(y.T)[0, 1]
    assert r < -0.8

    def objective(flat):
        b = flat.reshape(2, 2)
        return (
            np.sum((y - x @ b) ** 2) / 2
            + 5 * np.abs(b).sum()
            + 1.5 * r**2 * np.abs(b[:, 0] + b[:, 1]).sum()
        )

    best = optimize.differential_evolution(objective, [(-1, 1)] * 4, seed=1, tol=1e-10)
    np.testing.assert_allclose(fit_gflasso(x, y, 5, 1.5, tolerance=1e-9).ravel(), best.x, atol=1e-3)


def test_held_out_errors_do_not_profit_from_choosing_among_many_settings():
    errors = np.random.default_rng(3).normal(100, 1, (200, 5, 1))
    search = Search([{}] * 200, errors, np.full((5, 1), 100.0))
    chosen = [np.delete(errors, fold, axis=1).sum(axis=(1, 2)).argmin() for fold in range(5)]
    assert search.choices == chosen


def test_the_table_on_errors_worked_out_by_hand():
    errors = {"mean": np.full((3, 2), 10.0), "a": np.array([[8.0, 11], [6, 11], [7, 14]])}
    result = Comparison(errors, {"mean": 0.0, "a": 1.0}, {})
    assert result.table().iloc[0].tolist() == ["a", 0.95, pytest.approx(0.1), 0.7, 1.0]
    expected = stats.ttest_rel(errors["a"].sum(axis=1), errors["mean"].sum(axis=1)).pvalue
    assert result.differences().iloc[0, 2:].tolist() == pytest.approx(
        [-0.05, 0.1 / 3**0.5, expected]
    )


@pytest.mark.slow
def test_every_method_runs_and_the_linear_ones_find_a_strong_signal(dataset, tmp_path):
    files = [
        "--bfile",
        write_plink(tmp_path / "g", dataset.x),
        "--pheno",
        write_samples(tmp_path / "p", dataset.y),
    ]
    short = [
        "--folds",
        2,
        "--iterations",
        120,
        "--chains",
        1,
        "--rank",
        2,
        "--hidden-rank",
        1,
        "--no-report",
    ]
    run("compare", *files, *short, "--methods", "all", "--out", tmp_path / "c")
    table = read_tsv(tmp_path / "c.compare.tsv").set_index("method")
    assert set(table.index) == {*defaults.QUICK_METHODS, *defaults.SLOW_METHODS}
    assert table.loc["mean", "mse"] == 1
    assert (
        table.loc[["latent", "none", "ridge", "blm", "auto", "multitask", "gflasso"], "mse"] < 0.85
    ).all()
    assert (table["mse"] < 1.1).all()
    run("compare", *files, *short, "--methods", "auto", "--threads", 1, "--out", tmp_path / "d")
    assert read_tsv(tmp_path / "d.compare.tsv")["mse"].tolist() == [table.loc["auto", "mse"], 1]


def test_importing_the_rivals_hides_no_warning_of_the_users_own_fits():
    with warnings.catch_warnings():
        before = list(warnings.filters)
        runpy.run_path(inspect.getfile(fit_gflasso))
        assert warnings.filters == before
