"""Graph-guided fused lasso, which scikit-learn lacks."""

import numpy as np
from scipy import sparse

from gwas_brrr.arrays import Floats

_EDGE_CORRELATION = 0.8  # The paper's.


def trait_graph(y: Floats) -> sparse.csr_array:
    """(edges, K): for traits m and l with correlation r, the row r^2 (e_m - sign(r) e_l)."""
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
