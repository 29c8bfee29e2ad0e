"""Fit the mixed model and whiten under a sparse GRM, one family at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from gwas_brrr.arrays import Floats, Floats32, Ints, Sparse, column_blocks, column_squares
from gwas_brrr.cohort.adjusted import AdjustedCohort
from gwas_brrr.cohort.projection import CovariateSpace
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.relatedness.relationship import Relationship
from gwas_brrr.relatedness.reml import MixedModel, variances
from gwas_brrr.relatedness.whitening import Rotation, Whitened, scaled_eigenvalues
from gwas_brrr.stats.carriers.gram import CarrierGram
from gwas_brrr.stats.products import sparse_cross

# Eigenvalues are rounded so that variances change by a thousandth at most, and few are distinct.
_STEP = 0.002  # on the log scale, so the error is at most half of this
_OFFSET = 0.01  # 1 - HIGHEST: the least residual variance


@dataclass(frozen=True)
class FamilyRotation(Rotation):
    """Whitening by each family's inverse root covariance, followed by removing the covariates.

    In the other order the matrix would turn dense.
    """

    root: Sparse  # (N, N), symmetric
    space: CovariateSpace  # of the whitened covariates

    def rows(self, x: Floats32) -> Floats32:
        return self.space.reduce(self._times_root(x))

    def to_samples(self, rows: Floats32) -> Floats32:
        return self._times_root(self.space.expand(rows))

    def gram(self, x: Sparse) -> CarrierGram:
        white = x @ self.root
        return CarrierGram(white, sparse_cross(white, self._basis))

    @cached_property
    def _basis(self) -> Floats32:
        return np.ascontiguousarray(self.space.basis, dtype=np.float32)

    def _times_root(self, x: Floats32) -> Floats32:
        root = self.root
        return _times_symmetric(np.ascontiguousarray(x), root.indptr, root.indices, root.data)


@kernel
def _times_symmetric(x: Floats32, starts: Ints, others: Ints, values: Floats32) -> Floats32:
    """Multiply by a symmetric CSR matrix, four rows at a time to share the walk through it."""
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
    """Number each sample's family: all who are linked by a chain of relatives."""
    return np.asarray(connected_components(relationship, directed=False)[1], dtype=np.int64)


def whiten_families(cohort: AdjustedCohort, relationship: Sparse, source: str) -> Whitened:
    basis = cohort.space.basis
    values, vectors = _decompose(relationship)
    size = (values.sum() - np.vdot(basis, relationship @ basis)) / cohort.space.dof
    relatedness, n_negative = scaled_eigenvalues(values, size, source)
    relatedness = _rounded(relatedness)
    model = MixedModel(relatedness, vectors @ basis)
    directions = model.directions(vectors @ cohort.traits)
    model.whiten(directions.rows, directions.heritabilities)
    scales = variances(relatedness, np.array([directions.common])) ** -0.5
    root = csr_array(vectors.T @ vectors.multiply(scales).tocsr())
    space = CovariateSpace.spanned_by(root @ basis)

    traits = np.empty((space.dof, directions.to_traits.shape[1]))
    for part in column_blocks(traits.shape):
        at_samples = vectors.T @ (directions.rows @ directions.to_traits[:, part])
        traits[:, part] = space.reduce(at_samples.T).T
    traits /= np.sqrt(column_squares(traits) / space.dof)
    rotation = FamilyRotation(root.astype(np.float32), space)
    operator = Relationship(vectors.T.astype(np.float32), relatedness, directions.of_traits)
    return Whitened(rotation, traits, directions.of_traits, n_negative, operator)


def _rounded(relatedness: Floats) -> Floats:
    """Round eigenvalues on a log scale. An unrelated sample's stays exactly 1."""
    steps = np.rint(np.log1p((relatedness - 1) / (1 + _OFFSET)) / _STEP)
    return np.maximum(1 + (1 + _OFFSET) * np.expm1(_STEP * steps), 0)


def _decompose(relationship: Sparse) -> tuple[Floats, Sparse]:
    """Return ascending eigenvalues and eigenvectors in rows, batching families of equal size."""
    families, pairs = family_numbers(relationship), relationship.tocoo()
    sizes = np.bincount(families)[families]
    order = np.lexsort((families, sizes))
    places = np.argsort(order)
    values, entries, samples = [], [], []
    for size, start, count in zip(*np.unique(sizes[order], True, return_counts=True), strict=True):
        of_size = sizes[pairs.row] == size
        family, row = divmod(places[pairs.row[of_size]] - start, size)
        column = places[pairs.col[of_size]]
        matrices = np.zeros((count // size, size, size))
        matrices[family, row, (column - start) % size] = pairs.data[of_size]
        eigenvalues, vectors = np.linalg.eigh(matrices)
        values.append(eigenvalues.ravel())
        entries.append(vectors.transpose(0, 2, 1).ravel())
        samples.append(np.repeat(order[start : start + count].reshape(-1, size), size, 0).ravel())
    starts = np.append(0, np.cumsum(sizes[order]))
    parts = np.concatenate(entries), np.concatenate(samples), starts
    ascending = np.argsort(np.concatenate(values), kind="stable")
    return np.concatenate(values)[ascending], csr_array(parts, relationship.shape)[ascending]
