"""The traits' side of every test: Y'Y and its principal directions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.model.compress import Spectrum, decompose, decompose_columns

# A direction of the traits with less variance than this is rounding in a sum of other traits.
_DEGENERATE_VARIANCE = 1e-6
_MIN_CCA_DOF = 2  # The F test needs residual degrees of freedom.


@dataclass(frozen=True)
class TraitSpectrum:
    """The traits as Y = Q ``to_traits``, where Q (n, R) holds their orthonormal components.

    Y is the K adjusted traits, each of variance 1, and R is their rank. The tests need X'Q and this
    value, never Q itself.
    """

    dof: int  # n: the samples less the covariate columns and the intercept
    squares: Floats  # (K,): the diagonal of Y'Y
    to_traits: Floats  # (R, K), strongest direction first
    to_directions: Floats  # (K, R): Q = Y to_directions
    cca_rank: int  # the leading directions that are more than rounding

    @classmethod
    def of(cls, gram: Floats, dof: int) -> "TraitSpectrum":
        """Decompose Y'Y, (K, K)."""
        return cls._of_spectrum(decompose(gram, dof), gram.diagonal().copy(), dof)

    @classmethod
    def of_columns(cls, traits: Floats, dof: int) -> "TraitSpectrum":
        """Decompose Y itself, (N, K), with no K x K matrix where traits outnumber samples."""
        squares = np.einsum("ik,ik->k", traits, traits)
        return cls._of_spectrum(decompose_columns(traits, dof), squares, dof)

    @classmethod
    def _of_spectrum(cls, spectrum: Spectrum, squares: Floats, dof: int) -> "TraitSpectrum":
        to_traits = (spectrum.basis * np.sqrt(spectrum.eigenvalues)).T
        cca_rank = int(np.count_nonzero(spectrum.eigenvalues > _DEGENERATE_VARIANCE * dof))
        return cls(dof, squares, to_traits, spectrum.weights, cca_rank)

    @cached_property
    def gram(self) -> Floats:
        """The traits' cross-products Y'Y, (K, K)."""
        return self.to_traits.T @ self.to_traits

    @property
    def variances(self) -> Floats:
        """The eigenvalues of the traits' correlation matrix, (R,)."""
        return np.asarray(np.einsum("sk,sk->s", self.to_traits, self.to_traits) / self.dof)

    @property
    def has_cca(self) -> bool:
        return self.dof - self.cca_rank >= _MIN_CCA_DOF
