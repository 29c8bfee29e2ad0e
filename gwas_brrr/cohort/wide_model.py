"""The model by which missing cells are filled where thousands of traits outnumber the samples."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.cohort.conditional_means import Gaps, ridge_for
from gwas_brrr.cohort.projection import CovariateSpace


class WideTraitModel:
    """``TraitModel`` without any K x K matrix, in time linear in K.

    A filled cell's uncertainty adds to its trait's variance, but not to covariances, where the
    strong ridge leaves it little weight. The covariance is then D + R'R, for a diagonal D and
    scaled residuals R. Its inverse is D^-1 - V'V, with V = L^-1 R D^-1 and LL' = I + R D^-1 R'.
    """

    def __init__(self, traits: Floats, gaps: Gaps, space: CovariateSpace) -> None:
        self._traits, self._gaps, self._space = traits, gaps, space
        self._samples = [cells for group in gaps.groups() for cells in group]
        self._uncertainty = gaps.per_trait.astype(float)
        self._diagonal, self._factors = np.empty(0), np.empty((0, 0))  # D, and V' as (K, N)

    def improve(self) -> Floats:
        """Fit the model, and move each gap to its conditional mean. Returns the steps."""
        to_pulls, steps = self._fit(), np.empty(len(self._gaps.rows))
        self._uncertainty = np.zeros_like(self._uncertainty)
        for cells, columns, own, shared in self._spreads():
            pull = self._factors[columns] @ to_pulls[:, self._gaps.rows[cells[0]]]
            steps[cells] = -own * pull - shared.T @ (shared @ pull)
            self._uncertainty[columns] += own + np.einsum("ij,ij->j", shared, shared)
        self._traits[self._gaps.rows, self._gaps.columns] += steps
        return steps

    def noise(self, rng: np.random.Generator) -> Floats:
        """For each gap, a draw's distance from the conditional mean."""
        noise = np.empty(len(self._gaps.rows))
        for cells, _, own, shared in self._spreads():
            noise[cells] = np.sqrt(own) * rng.normal(size=len(own))
            noise[cells] += rng.normal(size=len(shared)) @ shared
        return noise

    def _fit(self) -> Floats:
        """Returns T, such that the residuals times the precision are T'V."""
        n_samples, ridge = len(self._traits), ridge_for(*self._traits.shape)
        weight = (1 - ridge) / n_samples
        self._diagonal = ridge + weight * self._uncertainty
        scaled = self._space.residuals(self._traits)
        scaled *= np.sqrt(weight / self._diagonal)
        unmix = _inverse_root(np.eye(n_samples) + scaled @ scaled.T)
        scaled /= np.sqrt(self._diagonal)
        self._factors = scaled.T @ unmix.T
        return np.asarray(unmix / np.sqrt(weight))

    def _spreads(self) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
        """Each sample's gaps, their traits, and their covariance as diag(own) + shared' shared."""
        for cells in self._samples:
            columns = self._gaps.columns[cells]
            own, factors = self._diagonal[columns], self._factors[columns]
            if len(columns) <= len(self._traits):
                shared = _inverse_root(np.diag(1 / own) - factors @ factors.T)
                yield cells, columns, np.zeros_like(own), shared
            else:  # Woodbury's identity again.
                pulled = factors.T * own
                shared = _inverse_root(np.eye(len(pulled)) - pulled @ factors) @ pulled
                yield cells, columns, own, shared


def _inverse_root(matrix: Floats) -> Floats:
    """W, such that W'W is the inverse of ``matrix``."""
    root = cholesky(matrix, lower=True, check_finite=False)
    return np.asarray(solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False))
