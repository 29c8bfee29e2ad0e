"""The paper's other prediction methods: from scikit-learn, and the graph-guided fused lasso."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse
from sklearn.decomposition import FactorAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import BayesianRidge, MultiTaskElasticNet

from gwas_brrr.arrays import Floats
from gwas_brrr.predict.folds import Fold, Rows
from gwas_brrr.predict.methods import Method, Point, Seed

_HIDDEN_FACTORS = 15  # The paper's.
_EDGE_CORRELATION = 0.8  # The paper's.
_SPARSITIES = (1.0, 0.7, 0.5, 0.35, 0.2, 0.1)  # Of the smallest penalty that selects nothing.


@contextmanager
def quiet_iteration_limits() -> Iterator[None]:
    """Hide the warnings of fits that stop early by design, and are judged by held-out error.

    All threads share the warning filters, so enter this once, before they start.
    """
    with warnings.catch_warnings():
        modules = r"sklearn\.(decomposition|linear_model)"
        warnings.filterwarnings("ignore", category=ConvergenceWarning, module=modules)
        yield


class RowMethod(Method):
    needs_rows = True

    def predict(self, fold: Fold, point: Point, seed: Seed, is_tuning: bool) -> Floats:
        assert fold.rows is not None
        if not fold.rows.train_x.any():
            return np.zeros(fold.test_y.shape)
        return self.predict_rows(fold.rows, point).reshape(fold.test_y.shape)

    @abstractmethod
    def predict_rows(self, rows: Rows, point: Point) -> Floats:
        """Predict the held-out traits."""


class BayesianLinear(RowMethod):
    """Bayesian ridge on each trait, with the two variances that maximise the evidence."""

    def predict_rows(self, rows: Rows, point: Point) -> Floats:
        train_x, test_x = rows.train_x, rows.test_x
        if train_x.shape[1] > len(train_x):  # The same model on fewer columns.
            basis = np.linalg.qr(train_x.T)[0]
            train_x, test_x = train_x @ basis, test_x @ basis
        # Starting from weak effects keeps the search away from interpolating the training set.
        model = BayesianRidge(fit_intercept=False, lambda_init=10 * train_x.var(axis=0).sum())
        return np.column_stack([model.fit(train_x, y).predict(test_x) for y in rows.train_y.T])


class MultiTask(RowMethod):
    """The multi-task elastic net, which selects a SNP for all traits or none."""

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


def trait_graph(y: Floats) -> sparse.csr_array:
    """Build the graph, (edges, K): traits m and l, correlated at r: r^2 (e_m - sign(r) e_l)."""
    lengths = np.linalg.norm(y, axis=0)
    correlation = y.T @ y / np.maximum(np.outer(lengths, lengths), 1e-300)
    first, second = np.nonzero(np.triu(np.abs(correlation) > _EDGE_CORRELATION, 1))
    r, edges = correlation[first, second], np.arange(len(first))
    entries = np.append(r**2, -r * np.abs(r)), (np.tile(edges, 2), np.append(first, second))
    return sparse.csr_array(entries, shape=(len(edges), y.shape[1]))


def fit_gflasso(
    x: Floats, y: Floats, lasso: float, fusion: float, max_iter: int = 500, tolerance: float = 1e-4
) -> Floats:
    """Minimise |Y - XB|^2 / 2 + lasso |B|_1 + fusion |B graph'|_1, for centred X and Y.

    Condat and Vu's primal-dual splitting needs only products, and no smoothing of the penalties.
    """
    graph, cross = trait_graph(y), x.T @ y
    is_wide = x.shape[1] > len(x)
    gram = x @ x.T if is_wide else x.T @ x
    curvature = np.linalg.eigvalsh(gram)[-1]
    graph_norm = np.linalg.eigvalsh((graph.T @ graph).toarray())[-1]
    step, dual_step = 0.99 / curvature, curvature / (2 * max(graph_norm, 1.0))
    effects, dual = np.zeros(cross.shape), np.zeros((len(cross), graph.shape[0]))
    for _ in range(max_iter):
        slope = (x.T @ (x @ effects) if is_wide else gram @ effects) - cross + dual @ graph
        moved = effects - step * slope
        change = np.sign(moved) * np.maximum(np.abs(moved) - step * lasso, 0) - effects
        dual = np.clip(dual + dual_step * ((effects + 2 * change) @ graph.T), -fusion, fusion)
        effects += change
        if np.linalg.norm(change) <= tolerance * np.linalg.norm(effects):
            break
    return effects
