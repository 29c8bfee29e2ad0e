"""Whiten with a sparse relationship matrix, one family at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from gwas_brrr.arrays import Floats, Floats32, Ints, Sparse, column_blocks, column_squares
from gwas_brrr.cohort.adjusted import AdjustedCohort
from gwas_brrr.cohort.projection import CovariateSpace
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.relatedness.reml import MixedModel, variances
from gwas_brrr.relatedness.whitening import Rotation, Whitened, scaled_eigenvalues

# Eigenvalues are rounded so that variances change by a thousandth at most, and few are distinct.
_STEP, _OFFSET = 0.002, 0.01


@dataclass(frozen=True)
class FamilyRotation(Rotation):
    """Whitens each family by the inverse root of its covariance, then takes out the covariates.

    In the other order the matrix would turn dense.
    """

    root: Sparse  # (N, N), symmetric
    space: CovariateSpace  # of the whitened covariates

    def rows(self, x: Floats32) -> Floats32:
        return self.space.reduce(self._times_root(x))

    def to_samples(self, rows: Floats32) -> Floats32:
        return self._times_root(self.space.expand(rows))

    def gram(self, x: Sparse) -> Floats:
        white = (x @ self.root).astype(float)
        covariates = white @ self._basis
        return np.asarray((white @ white.T).toarray() - covariates @ covariates.T)

    @cached_property
    def _basis(self) -> Floats:
        return np.ascontiguousarray(self.space.basis)

    def _times_root(self, x: Floats32) -> Floats32:
        root = self.root
        return _times_symmetric(np.ascontiguousarray(x), root.indptr, root.indices, root.data)


@kernel
def _times_symmetric(x: Floats32, starts: Ints, others: Ints, values: Floats32) -> Floats32:
    """Four rows at a time, which share the work of walking the matrix."""
    product, last = np.empty_like(x), len(x) - 1
    for first in range(0, len(x), 4):
        b, c, d = min(first + 1, last), min(first + 2, last), min(first + 3, last)
        for sample in range(x.shape[1]):
            p = q = r = s = np.float32(0)
            for entry in range(starts[sample], starts[sample + 1]):
                other, value = np.uint32(others[entry]), values[entry]
                p, q = p + value * x[first, other], q + value * x[b, other]
                r, s = r + value * x[c, other], s + value * x[d, other]
            product[first, sample], product[b, sample] = p, q
            product[c, sample], product[d, sample] = r, s
    return product


def family_numbers(relationship: Sparse) -> Ints:
    """For each sample. A family is all who are linked by a chain of relatives."""
    return np.asarray(connected_components(relationship, directed=False)[1], dtype=np.int64)


def whiten_families(cohort: AdjustedCohort, relationship: Sparse, source: str) -> Whitened:
    basis = cohort.space.basis
    values, vectors = _decompose(relationship)
    size = (values.sum() - np.vdot(basis, relationship @ basis)) / cohort.space.dof
    relatedness, n_negative = scaled_eigenvalues(values, size, source)
    relatedness = _rounded(relatedness)
    rows = MixedModel(relatedness, vectors @ basis)
    directions = rows.directions(vectors @ cohort.traits)
    rows.whiten(directions.rows, directions.heritabilities)
    scales = variances(relatedness, np.array([directions.common])) ** -0.5
    root = csr_array(vectors.T @ vectors.multiply(scales).tocsr())
    space = CovariateSpace.spanned_by(root @ basis)

    traits = np.empty((space.dof, directions.to_traits.shape[1]))
    for part in column_blocks(traits.shape):
        traits[:, part] = space.reduce(
            (vectors.T @ (directions.rows @ directions.to_traits[:, part])).T
        ).T
    traits /= np.sqrt(column_squares(traits) / space.dof)
    rotation = FamilyRotation(root.astype(np.float32), space)
    return Whitened(rotation, traits, directions.of_traits, n_negative)


def _rounded(relatedness: Floats) -> Floats:
    """An unrelated sample keeps its 1, which no heritability rescales."""
    steps = np.rint(np.log1p((relatedness - 1) / (1 + _OFFSET)) / _STEP)
    return np.maximum(1 + (1 + _OFFSET) * np.expm1(_STEP * steps), 0)


def _decompose(relationship: Sparse) -> tuple[Floats, Sparse]:
    """The eigenvalues, ascending, and an eigenvector in each row. Equal sizes go together."""
    families, pairs = family_numbers(relationship), relationship.tocoo()
    sizes = np.bincount(families)[families]
    order = np.lexsort((families, sizes))
    places = np.argsort(order)
    values, entries, samples = [], [], []
    for size, start, count in zip(*np.unique(sizes[order], True, return_counts=True), strict=True):
        own = sizes[pairs.row] == size
        (family, row), column = divmod(places[pairs.row[own]] - start, size), places[pairs.col[own]]
        matrices = np.zeros((count // size, size, size))
        matrices[family, row, (column - start) % size] = pairs.data[own]
        own_values, vectors = np.linalg.eigh(matrices)
        values.append(own_values.ravel())
        entries.append(vectors.transpose(0, 2, 1).ravel())
        samples.append(np.repeat(order[start : start + count].reshape(-1, size), size, 0).ravel())
    starts = np.append(0, np.cumsum(sizes[order]))
    every = csr_array(
        (np.concatenate(entries), np.concatenate(samples), starts), relationship.shape
    )
    ascending = np.argsort(np.concatenate(values), kind="stable")
    return np.concatenate(values)[ascending], every[ascending]
