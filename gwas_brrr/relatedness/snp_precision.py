"""Compute many SNPs' precisions x'V^-1 x, for traits that each have their own V = h G + (1 - h) I.

On G's eigenvectors that is a weighted sum of squares. Markers that LOCO takes out of G add a term,
by Woodbury's identity, which is computed at a few heritabilities and interpolated between them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from gwas_brrr.arrays import Floats, Floats32, row_squares
from gwas_brrr.relatedness.relationship import Relationship
from gwas_brrr.relatedness.reml import variances

_RIDGE = 1e-6  # single precision's rounding


class _Node(NamedTuple):
    """V^-1 = D + D Z' (L L')^-1 Z D at one heritability, for the left-out markers Z."""

    heritability: float
    diagonal: Floats32  # D, (n,)
    root: Floats32  # L, (markers, markers), lower triangular

    def squares(self, products: Floats32) -> Floats:
        """Compute each column's b' (L L')^-1 b."""
        return row_squares(solve_triangular(self.root, products, lower=True, check_finite=False).T)


@dataclass(frozen=True)
class SnpPrecisions:
    relationship: Relationship
    heritabilities: Floats  # (K,)

    def of(self, rotated: Floats32) -> Floats:
        """Compute x'V^-1 x, (P, K), of rows on the relationship's eigenvectors."""
        precisions = (np.square(rotated) @ self._weights).astype(float)
        if not self._nodes:
            return precisions
        gains = [self._gain(rotated, node) for node in self._nodes]
        return np.asarray(precisions * np.exp(np.log(gains).T @ self._interpolation))

    def genetic_share(self, rotated: Floats32, weights: Floats) -> float:
        """Find the s for which samples of covariance s G + (1 - s) I have these SNPs' precision.

        It is 1 where G is the SNPs' own covariance, and 0 where G is only other markers' noise.
        """
        if not self._nodes:
            return 0.0
        node = self._nodes[len(self._nodes) // 2]
        precisions = np.square(rotated) @ node.diagonal * self._gain(rotated, node)
        seen = (weights @ precisions) / (weights @ row_squares(rotated))
        unrelated, h = self._mean_precision, node.heritability
        related = (1 - (1 - h) * unrelated) / h
        return float(np.clip((unrelated - seen) / max(unrelated - related, _RIDGE), 0, 1))

    def _gain(self, rotated: Floats32, node: _Node) -> Floats:
        """Compute the factor by which leaving the markers out raises each precision."""
        assert self.relationship.left_out is not None
        weighted = rotated * node.diagonal
        extra = node.squares(self.relationship.left_out @ weighted.T)
        return np.asarray(1 + extra / np.maximum(np.einsum("ij,ij->i", weighted, rotated), 1e-30))

    def _scale(self, heritabilities: Floats) -> Floats:
        """Put heritabilities on a scale on which the gain is smooth."""
        return np.log1p(self._usual_value * heritabilities / (1 - heritabilities))

    @cached_property
    def _usual_value(self) -> float:
        """The mean eigenvalue of G, weighted as a marker weights them."""
        values = self.relationship.values
        return float(values @ values / values.sum())

    @cached_property
    def _weights(self) -> Floats32:
        values, h = self.relationship.values - 1, self.heritabilities
        weights = np.outer(values.astype(np.float32), h.astype(np.float32))
        weights += 1
        return np.asarray(np.reciprocal(weights, out=weights), dtype=np.float32)

    @cached_property
    def _nodes(self) -> list[_Node]:
        """The traits' own heritabilities if they are few; else Chebyshev's, on ``_scale``."""
        markers, places = self.relationship.left_out, np.unique(self._scale(self.heritabilities))
        if markers is None or not len(markers):
            return []
        places = places[places > 0]
        # On real mice, a node for each unit of the scale left errors of a few in a thousand.
        if len(places) and len(places) > (count := 1 + int(np.ceil(np.ptp(places)))):
            steps = np.cos(np.pi * (np.arange(count) + 0.5) / count)
            places = places[0] + (places[-1] - places[0]) * (1 - steps) / 2
        nodes = []
        for h in 1 / (1 + self._usual_value / np.expm1(places)):
            diagonal = (1 / variances(self.relationship.values, h)[:, 0]).astype(np.float32)
            scaled = markers * np.sqrt(diagonal)
            core = (1 + _RIDGE) * np.eye(len(markers)) - h * (scaled @ scaled.T)
            root = cholesky(core / h, lower=True, overwrite_a=True, check_finite=False)
            nodes.append(_Node(h, diagonal, root.astype(np.float32)))
        return nodes

    @cached_property
    def _interpolation(self) -> Floats:
        """Lagrange's weights, (nodes, K), for a polynomial that is 0 without heritability."""
        nodes = self._scale(np.array([node.heritability for node in self._nodes]))
        places, weights = self._scale(self.heritabilities), []
        for node in nodes:
            others = np.append(nodes[nodes != node], 0)[:, None]
            weights.append(np.prod((places - others) / (node - others), axis=0))
        return np.array(weights)

    @cached_property
    def _mean_precision(self) -> float:
        """The mean of the diagonal of V^-1, at the middle node."""
        assert self.relationship.left_out is not None
        node = self._nodes[len(self._nodes) // 2]
        extra = node.squares(self.relationship.left_out * node.diagonal).sum()
        return float(node.diagonal.mean(dtype=float) + extra / len(node.diagonal))
