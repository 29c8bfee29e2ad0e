"""Condition a region's statistics on other SNPs, as if those were covariates."""

from dataclasses import replace

import numpy as np

from gwas_brrr.arrays import Bools, Floats, column_squares
from gwas_brrr.model.compress import decompose
from gwas_brrr.stats.region import MIN_UNEXPLAINED, RegionStatistics
from gwas_brrr.stats.traits import TraitSpectrum

_COSTLY = 2**21  # multiplications: a judgement, from where converting pays
_MIN_SINE = 0.01  # A judgement: below it, what is left of a direction is rounding.


class Conditioning:
    """A regression on C conditioning SNPs G, from G'G, (C, C), and G'Q, (C, R).

    With Z an orthonormal basis of G and B = Z'Q, the traits' directions become
    (Q - Z B) (I - B'B)^-1/2: orthonormal again, and as near to Q as can be, so that the tests keep
    their weights. Results are scaled by sqrt((n - C) / n), so that the tests keep their n too.

    If the LD is a panel's, each regression on G errs, with a variance of ``ld_noise`` in units of
    r^2. That adds n ld_noise B'B to the I - B'B above: only directions that G moves get noisier.
    """

    def __init__(
        self, gram: Floats, cross: Floats, traits: TraitSpectrum, ld_noise: float = 0.0
    ) -> None:
        lengths = np.sqrt(gram.diagonal())[:, None]
        # Z = G to_basis
        self.to_basis = decompose(gram / lengths / lengths.T, len(gram), 1e-5).weights / lengths
        self._explained = self.to_basis.T @ cross
        # B's singular vectors, by way of B B', which takes a quarter of the time.
        spectrum = decompose(self._explained @ self._explained.T, cross.shape[1])
        self._axes, squares = spectrum.project(self._explained), spectrum.eigenvalues
        sines = np.sqrt(np.maximum(1 - squares, 0) + traits.dof * ld_noise * squares)
        # With more traits than samples, the SNPs take up whole directions.
        self._stretch = np.where(sines > _MIN_SINE, 1 / np.maximum(sines, _MIN_SINE), 0.0)
        self._scale = np.sqrt(1 - len(self._explained) / traits.dof)
        to_traits = self._along_axes(traits.to_traits.T, sines).T
        to_traits *= np.sqrt(traits.dof / np.maximum(column_squares(to_traits), 1e-18))
        self.traits = replace(traits, to_traits=to_traits)

    def z_scores(self, cross: Floats, squares: Floats, shared: Floats) -> Floats:
        """Compute conditional z-scores, (P, R), from the kept SNPs' X'Q, x'x and X'Z."""
        scales = np.sqrt(self.traits.dof / (squares - np.sum(shared**2, axis=1)))
        return np.asarray(self.rescaled(cross - shared @ self._explained) * scales[:, None])

    def statistics(self, gram: Floats, cross: Floats, shared: Floats) -> RegionStatistics:
        """Condition a region, from the kept SNPs' X'X, X'Q and X'Z."""
        cross = self.rescaled(cross - shared @ self._explained)
        region = RegionStatistics.from_products(gram - shared @ shared.T, cross)
        return replace(region, pairs=_product(cross, self.traits.to_traits))

    def overlap(self, squares: Floats, products: Floats) -> tuple[Bools, Floats]:
        """Find the SNPs that keep some variance, and their X'Z. ``products`` is X'G, (P, C)."""
        shared = products @ self.to_basis
        kept = np.sum(shared**2, axis=1) < (1 - MIN_UNEXPLAINED) * squares
        return kept, shared[kept]

    def explained(self, shared: Floats) -> Floats:
        """Return the part of X'Q that G accounts for, (P, R), from X'Z."""
        return np.asarray(shared @ self._explained)

    def rescaled(self, products: Floats) -> Floats:
        """Convert v'Q, (m, R), to the conditional directions, for vectors v free of G."""
        return np.asarray(self._scale * self._along_axes(products, self._stretch))

    def _along_axes(self, rows: Floats, factors: Floats) -> Floats:
        change = _product(_product(rows, self._axes.T) * (factors - 1), self._axes)
        return np.add(change, rows, out=change)


def _product(left: Floats, right: Floats) -> Floats:
    """Multiply; if that is costly, in the single precision that X'Q was summed in."""
    if len(left) * right.size < _COSTLY:
        return left @ right
    return (left.astype(np.float32) @ right.astype(np.float32)).astype(float)
