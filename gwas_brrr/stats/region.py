"""A region's statistics: the one value that every source makes and every test takes."""

from dataclasses import dataclass

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.model.compress import SINGLE_TOLERANCE
from gwas_brrr.model.eigen import to_eigenbasis


@dataclass(frozen=True)
class RegionStatistics:
    """The products of a region's P SNPs with the traits, by SNP and by direction of LD.

    X (n, P) is the genotypes free of the covariates, with X'X = V diag(eigenvalues) V' over its D
    directions. Q (n, R) is the traits' orthonormal directions. Without an association the entries
    of ``projected`` are uncorrelated, with the variance ``dofs`` / n.
    """

    cross: Floats  # (P, R): X'Q
    squares: Floats  # (P,): the diagonal of X'X
    eigenvalues: Floats  # (D,)
    dofs: Floats  # (D,): 1 each, but less where rows share the small eigenvalues of a large region
    projected: Floats  # (D, R): diag(eigenvalues)^-1/2 V'X'Q

    @classmethod
    def from_products(cls, gram: Floats, cross: Floats) -> "RegionStatistics":
        """From X'X, (P, P), and X'Q, (P, R)."""
        rotated = np.array(cross, order="C")
        values = to_eigenbasis(np.array(gram, order="C"), rotated)
        if np.isnan(values).any():
            raise FloatingPointError("The eigenvalues did not converge")
        kept = values > SINGLE_TOLERANCE * values.max()
        projected = rotated[kept] / np.sqrt(values[kept])[:, None]
        return cls(cross, gram.diagonal().copy(), values[kept], np.ones(len(projected)), projected)
