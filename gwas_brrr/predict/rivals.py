"""The paper's other prediction methods, on scikit-learn."""

import warnings
from abc import abstractmethod
from dataclasses import dataclass
from itertools import product

import numpy as np
from sklearn.decomposition import FactorAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import BayesianRidge, MultiTaskElasticNet

from gwas_brrr.arrays import Floats
from gwas_brrr.predict.folds import Fold, Rows
from gwas_brrr.predict.gflasso import fit_gflasso
from gwas_brrr.predict.methods import Method, Point, Seed

_HIDDEN_FACTORS = 15  # The paper's.
_SPARSITIES = (1.0, 0.7, 0.5, 0.35, 0.2, 0.1)  # Of the smallest penalty that selects nothing.

# These fits stop at an iteration limit by design, and are judged by held-out error alone.
warnings.filterwarnings(
    "ignore", category=ConvergenceWarning, module=r"sklearn\.(decomposition|linear_model)"
)


class RowMethod(Method):
    needs_rows = True

    def predict(self, fold: Fold, point: Point, seed: Seed, is_tuning: bool) -> Floats:
        assert fold.rows is not None
        if not fold.rows.train_x.any():
            return np.zeros(fold.test_y.shape)
        return self.predict_rows(fold.rows, point).reshape(fold.test_y.shape)

    @abstractmethod
    def predict_rows(self, rows: Rows, point: Point) -> Floats:
        """The held-out traits."""


class BayesianLinear(RowMethod):
    """One trait at a time, with the two variances that maximise the evidence."""

    def predict_rows(self, rows: Rows, point: Point) -> Floats:
        train_x, test_x = rows.train_x, rows.test_x
        if train_x.shape[1] > len(train_x):  # The same model on fewer columns.
            basis = np.linalg.qr(train_x.T)[0]
            train_x, test_x = train_x @ basis, test_x @ basis
        # Starting from weak effects keeps the search away from interpolating the training set.
        model = BayesianRidge(fit_intercept=False, lambda_init=10 * train_x.var(axis=0).sum())
        return np.column_stack([model.fit(train_x, y).predict(test_x) for y in rows.train_y.T])


class MultiTask(RowMethod):
    """An L1/L2 penalty, which selects a SNP for all traits or none."""

    def grid(self, n_traits: int) -> list[Point]:
        return [{"mix": mix, "sparsity": s} for mix, s in product((0.1, 1.0), _SPARSITIES)]

    def predict_rows(self, rows: Rows, point: Point) -> Floats:
        strongest = np.linalg.norm(rows.train_x.T @ rows.train_y, axis=1).max() / len(rows.train_x)
        model = MultiTaskElasticNet(
            point["sparsity"] * strongest / point["mix"],
            l1_ratio=point["mix"],
            fit_intercept=False,
            max_iter=200,
            tol=1e-3,
        )
        return np.asarray(model.fit(rows.train_x, rows.train_y).predict(rows.test_x))


@dataclass(frozen=True)
class KernelAfterFactors(RowMethod):
    """Kernel ridge on what factor analysis leaves of the traits; the paper used PEER for that."""

    is_gaussian: bool

    def grid(self, n_traits: int) -> list[Point]:
        widths = (0.25, 1.0, 4.0) if self.is_gaussian else (1.0,)
        return [
            {"width": w, "penalty": p} for w, p in product(widths, np.logspace(-1, 2, 7).tolist())
        ]

    def predict_rows(self, rows: Rows, point: Point) -> Floats:
        y = rows.train_y
        if n_factors := min(_HIDDEN_FACTORS, min(y.shape) // 3):
            analysis = FactorAnalysis(n_factors, tol=1.0, max_iter=100, random_state=0)
            y = y - analysis.fit_transform(y) @ analysis.components_
        # The width is in units of the mean squared distance between samples.
        gamma = 1 / (2 * point["width"] * rows.train_x.var(axis=0).sum())
        kernel = "rbf" if self.is_gaussian else "cosine"
        model = KernelRidge(point["penalty"], kernel=kernel, gamma=gamma)
        return np.asarray(model.fit(rows.train_x, y).predict(rows.test_x))


class GraphFusedLasso(RowMethod):
    def grid(self, n_traits: int) -> list[Point]:
        return [{"fusion": f, "sparsity": s} for f, s in product((0.1, 1.0), _SPARSITIES)]

    def predict_rows(self, rows: Rows, point: Point) -> Floats:
        lasso = point["sparsity"] * np.abs(rows.train_x.T @ rows.train_y).max()
        return rows.test_x @ fit_gflasso(rows.train_x, rows.train_y, lasso, point["fusion"] * lasso)
