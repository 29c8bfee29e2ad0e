"""Fill missing trait cells from covariates and the sample's other traits, never from genotypes."""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse import csr_array
from scipy.special import betainc

from gwas_brrr.arrays import Bools, Floats, Ints, blocks, column_blocks, column_squares
from gwas_brrr.cohort.projection import CovariateSpace

# The samples that get a random draw in place of the conditional mean, and the generator.
Draws: TypeAlias = tuple[Bools, np.random.Generator] | None

_MAX_ROUNDS = 50  # of EM. A judgement: time against the last digits of imputed cells.
_MANY_TRAITS = 2000  # From here on, inverting their covariance takes seconds a round.
_TOLERANCE = 1e-4  # A judgement: EM stops at this root-mean-square change, in standard deviations.
_UNEVEN = 0.05  # A judgement: the least standard deviation of missingness between groups.
_UNEVEN_P = 1e-3  # A judgement: the family-wise level of the test for that, as draws cost power.


class MissingCells:
    """The missing cells, numbered sample by sample."""

    def __init__(self, missing: Bools) -> None:
        self.shape = missing.shape
        self.rows, self.columns = np.divmod(np.flatnonzero(missing), missing.shape[1])
        self.per_trait = np.bincount(self.columns, minlength=missing.shape[1])
        self._per_sample = np.bincount(self.rows, minlength=len(missing))
        self._starts = np.concatenate([[0], np.cumsum(self._per_sample)])

    def groups(self) -> list[Ints]:
        """Batch the samples that lack equally many cells, as cell numbers (samples, cells)."""
        counts, groups = self._per_sample, []
        for count in np.unique(counts[counts > 0]).tolist():
            cells = self._starts[:-1][counts == count, None] + np.arange(count)
            groups += [cells[part] for part in blocks(len(cells), count**2)]
        return groups

    def matrix(self, values: Floats) -> csr_array:
        """Return a sparse (N, K) matrix with these values in the missing cells."""
        return csr_array((values, self.columns, self._starts), shape=self.shape)


def fill_from_covariates(traits: Floats, space: CovariateSpace) -> Floats:
    """Put each trait's least-squares fit over its observed samples in its missing cells."""
    filled = np.array(traits, order="F")
    n_samples, cells = len(filled), filled.ravel(order="F")
    gaps = np.flatnonzero(np.isnan(cells))
    if not len(gaps):
        return filled
    columns, rows = np.divmod(gaps, n_samples)
    counts = np.bincount(columns, minlength=filled.shape[1])
    cells[gaps] = 0.0
    centres = filled.sum(axis=0) / np.maximum(n_samples - counts, 1)
    cells[gaps] = centres[columns]
    products = (filled - centres).T @ space.basis
    rows_of, lacking = np.split(rows, np.cumsum(counts)), np.flatnonzero(counts)
    for block in blocks(len(lacking), space.size**2):
        absent = {trait: space.basis[rows_of[trait]] for trait in lacking[block].tolist()}
        overlaps = np.eye(space.size) - np.array([one.T @ one for one in absent.values()])
        inverses = np.linalg.pinv(overlaps, 1e-10, hermitian=True)
        for (trait, basis), inverse in zip(absent.items(), inverses, strict=True):
            filled[rows_of[trait], trait] += basis @ (inverse @ products[trait])
    return filled


def missing_by_group(missing: Bools, space: CovariateSpace) -> Bools:
    """Flag the traits whose missingness clearly depends on covariates, such as sex or site."""
    fitted, counts = np.zeros(missing.shape[1]), np.count_nonzero(missing, axis=0)
    for block in column_blocks(missing.shape) if counts.any() else ():
        fitted[block] = column_squares(space.basis[:, 1:].T @ missing[:, block].astype(np.float64))
    total = counts - counts**2 / len(missing)
    unexplained = np.clip(1 - fitted / np.maximum(total, 0.1), 0, 1)
    p_values = betainc(space.dof / 2, max(space.size - 1, 1) / 2, unexplained)
    return np.asarray((p_values < _UNEVEN_P / len(counts)) & (fitted > _UNEVEN**2 * len(missing)))


def fill_missing(traits: Floats, space: CovariateSpace, draws: Draws = None) -> Floats:
    """Impute conditional means under a multivariate normal, fitted with the covariates by EM."""
    gaps = MissingCells(np.isnan(traits))
    if not len(gaps.rows):
        return traits
    filled = np.ascontiguousarray(fill_from_covariates(traits, space))
    residuals = filled.copy()
    scale = _standardise(residuals, gaps, space)
    moves = _move_to_conditionals(residuals, gaps, space, draws)
    filled[gaps.rows, gaps.columns] += moves * scale[gaps.columns]
    return filled


def to_residuals(filled: Floats, missing: Bools, space: CovariateSpace, draws: Draws) -> Floats:
    """Impute as ``fill_missing`` does, and remove the covariates, in place.

    ``filled`` is from ``fill_from_covariates``, and best stored by rows. Returns what each trait
    was divided by.
    """
    gaps, scales = MissingCells(missing), np.ones(filled.shape[1])
    if len(gaps.rows):
        scales = _standardise(filled, gaps, space)
        _move_to_conditionals(filled, gaps, space, draws)
    space.remove(filled)
    return scales


def _standardise(filled: Floats, gaps: MissingCells, space: CovariateSpace) -> Floats:
    """Turn ``filled`` into residuals of unit variance, and return their former deviations."""
    largest = np.maximum(filled.max(axis=0), -filled.min(axis=0))
    space.remove(filled)
    scale: Floats = np.sqrt(column_squares(filled) / np.maximum(len(filled) - gaps.per_trait, 1))
    scale[scale <= 1e-12 * largest] = 1.0  # A constant trait is not rescaled.
    filled /= scale
    return scale


def _move_to_conditionals(
    residuals: Floats, gaps: MissingCells, space: CovariateSpace, draws: Draws
) -> Floats:
    """Impute the missing cells of ``residuals`` by EM, and return their changes."""
    is_wide = residuals.shape[1] > max(2 * len(residuals), _MANY_TRAITS)
    model = (WideTraitModel if is_wide else TraitModel)(residuals, gaps, space)
    before = residuals[gaps.rows, gaps.columns]
    for _ in range(_MAX_ROUNDS):
        if np.mean(model.improve() ** 2) < _TOLERANCE**2:
            break
    if draws:
        drawn, rng = draws
        residuals[gaps.rows, gaps.columns] += drawn[gaps.rows] * model.noise(rng)
    return np.asarray(residuals[gaps.rows, gaps.columns] - before)


def ridge_for(n_samples: int, n_traits: int) -> float:
    """Return the covariance's shrinkage toward the identity: large if traits outnumber samples.

    Otherwise it is slight, so that a trait which is a sum of others stays one; a filled cell off
    that plane would be a huge outlier to CCA.
    """
    return max((n_traits / (n_traits + n_samples)) ** 2, 1e-8)


class TraitModel:
    """A multivariate regression on the covariates, with a K x K residual covariance.

    Only the missing cells of ``traits`` change, so Y'Y and the effects are updated from those.
    """

    def __init__(self, traits: Floats, gaps: MissingCells, space: CovariateSpace) -> None:
        self._traits, self._gaps, self._basis = traits, gaps, np.ascontiguousarray(space.basis)
        self._ridge = ridge_for(*traits.shape)
        self._groups = gaps.groups()
        self._gram, self._effects = traits.T @ traits, traits.T @ self._basis
        self._uncertainty = np.diag(gaps.per_trait.astype(float))
        self._precision = np.eye(traits.shape[1])

    def improve(self) -> Floats:
        """Move the missing cells to their conditional means by one EM step; return the changes."""
        n_samples, n_traits = self._traits.shape
        scatter = self._gram - self._effects @ self._effects.T + self._uncertainty
        covariance = (1 - self._ridge) * scatter / n_samples + self._ridge * np.eye(n_traits)
        self._precision = np.ascontiguousarray(np.linalg.inv(covariance).T)
        gradients, steps = self._gradients(), np.empty(len(self._gaps.rows))
        uncertainty = np.zeros(n_traits**2)
        for cells in self._groups:
            pairs = self._pairs(cells)
            conditional = np.linalg.inv(self._precision.ravel()[pairs])
            steps[cells] = -np.einsum("sij,sj->si", conditional, gradients[cells])
            np.add.at(uncertainty, pairs.ravel(), conditional.ravel())
        self._uncertainty = uncertainty.reshape(n_traits, n_traits)
        self._move(steps)
        return steps

    def noise(self, rng: np.random.Generator) -> Floats:
        """Draw each missing cell's deviation from its conditional mean."""
        noise = np.empty(len(self._gaps.rows))
        for cells in self._groups:
            root = np.linalg.cholesky(self._precision.ravel()[self._pairs(cells)])
            normals = rng.normal(size=(*cells.shape, 1))
            noise[cells] = np.linalg.solve(root.transpose(0, 2, 1), normals)[:, :, 0]
        return noise

    def _pairs(self, cells: Ints) -> Ints:
        """Index each pair of a sample's missing traits in a flattened K x K matrix."""
        columns = self._gaps.columns[cells]
        return np.asarray(columns[:, None, :] * len(self._precision) + columns[:, :, None])

    def _gradients(self) -> Floats:
        """Return the residuals times the precision matrix, at the missing cells."""
        gradients, of_effects = np.empty(len(self._gaps.rows)), self._precision @ self._effects
        # Small parts, which stay in the processor's cache.
        for part in blocks(len(gradients), 32 * len(self._precision)):
            rows, columns = self._gaps.rows[part], self._gaps.columns[part]
            gradients[part] = _dots(self._traits, rows, self._precision, columns)
            gradients[part] -= _dots(self._basis, rows, of_effects, columns)
        return gradients

    def _move(self, steps: Floats) -> None:
        change = self._gaps.matrix(steps)
        cross = change.T @ self._traits
        self._gram += cross + cross.T + (change.T @ change).toarray()
        self._effects += change.T @ self._basis
        self._traits[self._gaps.rows, self._gaps.columns] += steps


def _dots(left: Floats, left_rows: Ints, right: Floats, right_rows: Ints) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", left.take(left_rows, 0), right.take(right_rows, 0)))


class _Conditional(NamedTuple):
    cells: Ints  # one sample's missing cells
    columns: Ints  # their traits
    diagonal: Floats
    low_rank: Floats  # Their covariance is diag(diagonal) + low_rank' low_rank.


class WideTraitModel:
    """A ``TraitModel`` without any K x K matrix, whose time is linear in K.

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
        """Move the missing cells to their conditional means by one EM step; return the changes."""
        to_gradients, steps = self._fit(), np.empty(len(self._gaps.rows))
        self._uncertainty = np.zeros_like(self._uncertainty)
        for cells, columns, diagonal, low_rank in self._conditionals():
            gradient = self._factors[columns] @ to_gradients[:, self._gaps.rows[cells[0]]]
            steps[cells] = -diagonal * gradient - low_rank.T @ (low_rank @ gradient)
            self._uncertainty[columns] += diagonal + np.einsum("ij,ij->j", low_rank, low_rank)
        self._traits[self._gaps.rows, self._gaps.columns] += steps
        return steps

    def noise(self, rng: np.random.Generator) -> Floats:
        """Draw each missing cell's deviation from its conditional mean."""
        noise = np.empty(len(self._gaps.rows))
        for cells, _, diagonal, low_rank in self._conditionals():
            noise[cells] = np.sqrt(diagonal) * rng.normal(size=len(diagonal))
            noise[cells] += rng.normal(size=len(low_rank)) @ low_rank
        return noise

    def _fit(self) -> Floats:
        """Fit the covariance, and return T such that the residuals times the precision are T'V."""
        n_samples, ridge = len(self._traits), ridge_for(*self._traits.shape)
        weight = (1 - ridge) / n_samples
        self._diagonal = ridge + weight * self._uncertainty
        scaled = self._space.residuals(self._traits)
        scaled *= np.sqrt(weight / self._diagonal)
        inverse_root = _inverse_root(np.eye(n_samples) + scaled @ scaled.T)
        scaled /= np.sqrt(self._diagonal)
        self._factors = scaled.T @ inverse_root.T
        return np.asarray(inverse_root / np.sqrt(weight))

    def _conditionals(self) -> Iterator[_Conditional]:
        """Yield the conditional covariance of each sample's missing cells."""
        for cells in self._samples:
            columns = self._gaps.columns[cells]
            diagonal, factors = self._diagonal[columns], self._factors[columns]
            if len(columns) <= len(self._traits):
                low_rank = _inverse_root(np.diag(1 / diagonal) - factors @ factors.T)
                yield _Conditional(cells, columns, np.zeros_like(diagonal), low_rank)
            else:  # Woodbury's identity.
                scaled = factors.T * diagonal
                low_rank = _inverse_root(np.eye(len(scaled)) - scaled @ factors) @ scaled
                yield _Conditional(cells, columns, diagonal, low_rank)


def _inverse_root(matrix: Floats) -> Floats:
    """Return W such that W'W is the inverse of ``matrix``."""
    root = cholesky(matrix, lower=True, check_finite=False)
    return np.asarray(solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False))
