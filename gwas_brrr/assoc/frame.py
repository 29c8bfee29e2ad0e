"""The traits as a region's tests see them, and the products of genotypes with them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Singles
from gwas_brrr.assoc.gram import gram_matrix
from gwas_brrr.cohort.adjusted import AdjustedCohort
from gwas_brrr.cohort.dosages import DosageBlock
from gwas_brrr.cohort.whitening import Whitened
from gwas_brrr.model.compress import decompose

# A direction of the traits with less variance than this is rounding in a sum of other traits.
_DEGENERATE_VARIANCE = 1e-6
# Single precision cannot resolve what is left of a SNP that covariates explain better than this.
_MIN_UNEXPLAINED = 1e-3
_MIN_CCA_DOF = 2


@dataclass(frozen=True)
class TraitSpace:
    """Y = orthonormal directions @ ``to_traits``. Tests need only X times those directions."""

    dof: int
    gram: Floats  # Y'Y
    to_traits: Floats  # (rank, K), strongest direction first
    cca_rank: int

    @property
    def has_cca(self) -> bool:
        return self.dof - self.cca_rank >= _MIN_CCA_DOF


@dataclass(frozen=True)
class Products:
    """Of the SNPs that the covariates do not explain, with the covariates removed."""

    kept: Bools
    cross: Floats  # (P, rank): X' times the traits' orthonormal directions
    squares: Floats  # (P,)
    gram: Floats | None  # X'X, where it was asked for


class Frame:
    """With ``whitened``, rows are the kinship's eigenvectors; without it, they are samples."""

    def __init__(self, cohort: AdjustedCohort, whitened: Whitened | None = None) -> None:
        traits, dof = whitened.traits if whitened else cohort.traits, cohort.space.dof
        self._space, self._rotation = cohort.space, whitened.rotation if whitened else None
        gram = traits.T @ traits
        spectrum = decompose(gram, dof)
        lengths = np.sqrt(spectrum.eigenvalues)
        cca_rank = int(np.count_nonzero(spectrum.eigenvalues > _DEGENERATE_VARIANCE * dof))
        self.traits = TraitSpace(dof, gram, (spectrum.basis * lengths).T, cca_rank)
        self._rank = len(lengths)
        columns = [traits @ spectrum.weights, *([] if whitened else [cohort.space.basis])]
        self._columns = np.concatenate(columns, axis=1, dtype=np.float32)

    @cached_property
    def directions(self) -> Singles:
        """(dof, rank): the traits' orthonormal directions, on rows that may be permuted."""
        if self._rotation is not None:
            return self._columns
        return np.ascontiguousarray(self._space.reduce(self._columns[:, : self._rank].T).T)

    def rows(self, block: DosageBlock) -> tuple[Singles, Bools]:
        """(P, dof) genotypes on the rows of ``directions``, and which SNPs they are."""
        x = self._space.reduce(block.values)
        kept = row_squares(x) > _MIN_UNEXPLAINED * block.sums_of_squares
        x = x if kept.all() else x[kept]
        return (x if self._rotation is None else x @ self._rotation), kept

    def products(self, block: DosageBlock, with_gram: bool) -> Products:
        if self._rotation is not None:
            x, kept = self.rows(block)
            gram = gram_matrix(x) if with_gram else None
            return Products(kept, (x @ self._columns).astype(np.float64), row_squares(x), gram)
        # Taking the covariates out of the small products is far cheaper than out of X.
        x = block.values
        both = (x @ self._columns).astype(np.float64)
        cross, covariates = both[:, : self._rank], both[:, self._rank :]
        squares = block.sums_of_squares - np.einsum("ij,ij->i", covariates, covariates)
        kept = squares > _MIN_UNEXPLAINED * block.sums_of_squares
        if not kept.all():
            x, cross, covariates, squares = x[kept], cross[kept], covariates[kept], squares[kept]
        gram = gram_matrix(x) - covariates @ covariates.T if with_gram else None
        return Products(kept, cross, squares, gram)


def row_squares(rows: Singles) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", rows, rows, dtype=np.float64))
