"""Fit a multivariate normal to traits with missing cells, by EM."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse import csr_array

from gwas_brrr.arrays import Bools, Floats, Ints, blocks
from gwas_brrr.cohort.projection import CovariateSpace


class MissingCells:
    """The missing cells, numbered sample by sample."""

    def __init__(self, missing: Bools) -> None:
        self.shape = missing.shape
        self.rows, self.columns = np.divmod(np.flatnonzero(missing), missing.shape[1])
        self.per_trait = np.bincount(self.columns, minlength=missing.shape[1])
        self._per_sample = np.bincount(self.rows, minlength=len(missing))
        self._starts = np.concatenate([[0], np.cumsum(self._per_sample)])

    def groups(self) -> list[Ints]:
        """Samples that lack equally many cells are solved in one batch: (samples, their gaps)."""
        counts, groups = self._per_sample, []
        for count in np.unique(counts[counts > 0]).tolist():
            cells = self._starts[:-1][counts == count, None] + np.arange(count)
            groups += [cells[part] for part in blocks(len(cells), count**2)]
        return groups

    def matrix(self, values: Floats) -> csr_array:
        """(N, K), with these values in the gaps and zero elsewhere."""
        return csr_array((values, self.columns, self._starts), shape=self.shape)


def ridge_for(n_samples: int, n_traits: int) -> float:
    """The identity's share in the covariance. It is large where traits outnumber samples.

    Otherwise it is slight, so that a trait which is a sum of others stays one; a filled cell off
    that plane would be a huge outlier to CCA.
    """
    return max((n_traits / (n_traits + n_samples)) ** 2, 1e-8)


class TraitModel:
    """Y = covariates B + E, whose rows are normal with a K x K covariance.

    Only the gaps of ``traits`` change, so Y'Y and B are kept up to date from those alone.
    """

    def __init__(self, traits: Floats, gaps: MissingCells, space: CovariateSpace) -> None:
        self._traits, self._gaps, self._basis = traits, gaps, np.ascontiguousarray(space.basis)
        self._ridge = ridge_for(*traits.shape)
        self._groups = gaps.groups()
        self._gram, self._effects = traits.T @ traits, traits.T @ self._basis
        self._uncertainty = np.diag(gaps.per_trait.astype(float))
        self._precision = np.eye(traits.shape[1])

    def improve(self) -> Floats:
        """Fit the model, and move each gap to its conditional mean. Returns the steps."""
        n_samples, n_traits = self._traits.shape
        scatter = self._gram - self._effects @ self._effects.T + self._uncertainty
        covariance = (1 - self._ridge) * scatter / n_samples + self._ridge * np.eye(n_traits)
        self._precision = np.ascontiguousarray(np.linalg.inv(covariance).T)
        pulls, steps = self._pulls(), np.empty(len(self._gaps.rows))
        uncertainty = np.zeros(n_traits**2)
        for cells in self._groups:
            pairs = self._pairs(cells)
            spread = np.linalg.inv(self._precision.ravel()[pairs])
            steps[cells] = -np.einsum("sij,sj->si", spread, pulls[cells])
            np.add.at(uncertainty, pairs.ravel(), spread.ravel())
        self._uncertainty = uncertainty.reshape(n_traits, n_traits)
        self._move(steps)
        return steps

    def noise(self, rng: np.random.Generator) -> Floats:
        """For each gap, a draw's distance from the conditional mean."""
        noise = np.empty(len(self._gaps.rows))
        for cells in self._groups:
            root = np.linalg.cholesky(self._precision.ravel()[self._pairs(cells)])
            normals = rng.normal(size=(*cells.shape, 1))
            noise[cells] = np.linalg.solve(root.transpose(0, 2, 1), normals)[:, :, 0]
        return noise

    def _pairs(self, cells: Ints) -> Ints:
        """Where each pair of a sample's gaps lies in a flattened K x K matrix."""
        columns = self._gaps.columns[cells]
        return np.asarray(columns[:, None, :] * len(self._precision) + columns[:, :, None])

    def _pulls(self) -> Floats:
        """The residuals times the precision, in the gaps."""
        pulls, of_effects = np.empty(len(self._gaps.rows)), self._precision @ self._effects
        # Small parts, which stay in the processor's cache.
        for part in blocks(len(pulls), 32 * len(self._precision)):
            rows, columns = self._gaps.rows[part], self._gaps.columns[part]
            pulls[part] = _dots(self._traits, rows, self._precision, columns)
            pulls[part] -= _dots(self._basis, rows, of_effects, columns)
        return pulls

    def _move(self, steps: Floats) -> None:
        change = self._gaps.matrix(steps)
        cross = change.T @ self._traits
        self._gram += cross + cross.T + (change.T @ change).toarray()
        self._effects += change.T @ self._basis
        self._traits[self._gaps.rows, self._gaps.columns] += steps


def _dots(left: Floats, left_rows: Ints, right: Floats, right_rows: Ints) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", left.take(left_rows, 0), right.take(right_rows, 0)))


class WideTraitModel:
    """``TraitModel`` without any K x K matrix, in time linear in K.

    A filled cell's uncertainty adds to its trait's variance, but not to covariances, where the
    strong ridge leaves it little weight. The covariance is then D + R'R, for a diagonal D and
    scaled residuals R. Its inverse is D^-1 - V'V, with V = L^-1 R D^-1 and LL' = I + R D^-1 R'.
    """

    def __init__(self, traits: Floats, gaps: MissingCells, space: CovariateSpace) -> None:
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
