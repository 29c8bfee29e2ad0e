"""Compute X'X and X'Q under a sparse kinship, without whitening the genotypes of all samples.

Whitening multiplies most samples by one number w, so X'X is w^2 times the plain one, corrected for
the others alone. X'Q takes the plain genotypes, and traits that the whitening was moved onto.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, identity

from gwas_brrr.arrays import Floats, Floats32, Ints, Sparse
from gwas_brrr.io.genotypes.calls import CALLED, HOMOZYGOUS, NONE, Calls
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.relatedness.families import FamilyRotation, family_numbers
from gwas_brrr.sources.call_products import cross_of_calls, gram_of_calls
from gwas_brrr.stats.products import gram_matrix, sparse_times
from gwas_brrr.variants.dosages import DosageBlock

_TILE = 1024  # samples, or a little more to end with a family. A judgement: they stay in cache.


class _Tile(NamedTuple):
    """Whole families."""

    samples: Ints
    change: Sparse  # their whitening, less w I


class FamilyProducts:
    """The products of a region with the traits ``rows``, (N, R), free of the covariates."""

    def __init__(self, rotation: FamilyRotation, rows: Floats32, basis: Floats32) -> None:
        """``basis``, (N, C), is orthonormal and spans the covariates before whitening."""
        root = rotation.root
        scales, counts = np.unique(root.diagonal(), return_counts=True)
        self._scale = scales[counts.argmax()]
        change = csr_array(root - self._scale * identity(len(rows), np.float32, "csr"))
        change.eliminate_zeros()
        self._tiles = _tiles(change)
        whitened = root @ rotation.space.basis.astype(np.float32)
        self._columns = rows, np.hstack([basis, whitened])
        self._totals = [columns.sum(axis=0, dtype=float) for columns in self._columns]

    def of(self, block: DosageBlock) -> tuple[Floats, Floats, Floats]:
        """Return X'X, X'Q, and each SNP's sum of squares that the covariates explain."""
        if isinstance(stored := block.stored, Calls):
            plain = gram_of_calls(stored, block.means)
            pairs = zip(self._columns, self._totals, strict=True)
            cross, covariates = (cross_of_calls(stored, block.means, plain, *one) for one in pairs)
            by_word = np.ascontiguousarray(stored.planes.view(np.uint32).transpose(2, 1, 0))
            at = partial(_centred_calls, by_word, block.means.astype(np.float32))
        else:
            plain = gram_matrix(stored)
            cross, covariates = ((stored @ columns).astype(float) for columns in self._columns)
            at = partial(np.take, np.ascontiguousarray(stored.T), axis=0)
        excess = np.zeros_like(plain)
        for samples, change in self._tiles:
            x = at(samples)
            moved = sparse_times(change, x)
            x *= 2 * self._scale
            x += moved
            excess += x.T @ moved  # (w x + d)^2 - (w x)^2 = (2 w x + d) d
        unwhitened, whitened = np.hsplit(covariates, 2)
        gram = float(self._scale) ** 2 * plain + (excess + excess.T) / 2 - whitened @ whitened.T
        explained = np.einsum("jc,jc->j", unwhitened, unwhitened)
        if (weights := block.weights) is None:
            return gram, cross, explained
        return gram * np.outer(weights, weights), cross * weights[:, None], explained * weights**2


def _tiles(change: Sparse) -> list[_Tile]:
    """Cut the samples with a row in ``change`` into tiles of whole families."""
    samples = np.flatnonzero(np.diff(change.indptr))
    families = family_numbers(change)[samples]
    order = np.argsort(families, kind="stable")
    samples, families = samples[order], families[order]
    change, starts = change[samples][:, samples], np.searchsorted(families, families[::_TILE])
    edges = np.unique(np.append(starts, len(samples))).tolist()
    return [_Tile(samples[a:b], change[a:b, a:b]) for a, b in pairwise(edges)]


@kernel
def _centred_calls(by_word: NDArray[np.uint32], means: Floats32, samples: Ints) -> Floats32:
    """Expand these samples' calls, (samples, P), from planes stored as (words, 3, P)."""
    values, one = np.empty((len(samples), len(means)), dtype=np.float32), np.float32(1)
    for number in range(len(samples)):
        planes, out = by_word[samples[number] >> 5], values[number]
        homozygous, none, called = planes[HOMOZYGOUS], planes[NONE], planes[CALLED]
        bit = np.uint32(np.uint32(1) << np.uint32(samples[number] & 31))
        for snp in range(len(out)):
            count = one + one if homozygous[snp] & bit else one
            count = one - one if none[snp] & bit else count
            out[snp] = count - means[snp] if called[snp] & bit else one - one
    return values
