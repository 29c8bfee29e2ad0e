"""Test whether the traits' variance, or the genotypes', differs between a covariate's groups."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import issparse
from scipy.special import chdtrc

from gwas_brrr.arrays import Floats, Floats32, Ints, Sparse, blocks
from gwas_brrr.stats.traits import TraitSpectrum
from gwas_brrr.stats.variance.strata import Strata, by_group, indicators, split_cells

_LARGEST_SQUARE = 16.0  # A value counts as four standard deviations at most, so no outlier decides.
_GENOTYPE_P = 1e-4  # A judgement: the level for genotypes, whose true differences are plain to see.
_N_STRETCHES = 20  # of the genome, whose variants count as one observation because of LD
_STRETCH_T = 4.6  # Student's t at that level, for that many.


def deviance(ratios: Floats, shapes: Floats) -> Floats:
    """Return the chi-square for sums of squares that are ``ratios`` times their expectation.

    ``shapes`` is each sum's squared mean over its variance. Normal values give a gamma sum and rare
    events a Poisson one, and the lesser of their two deviances is safe for both.
    """
    r = np.maximum(ratios, 1e-12)
    return np.asarray(2 * shapes * np.minimum(r - 1 - np.log(r), r * np.log(r) - r + 1))


def n_resolved(spectrum: TraitSpectrum) -> int:
    """Count the leading directions in which groups can be compared.

    With nearly as many directions as samples, every sample is equally far out along them all.
    """
    rank = len(spectrum.to_traits)
    return rank if 2 * rank <= spectrum.dof else max(spectrum.dof // 20, 1)


def octaves(count: int) -> Ints:
    """Return the edges of blocks of 1, 1, 2, 4, 8, ... directions; the last takes up the rest."""
    return np.array([0, *(2**k for k in range(count.bit_length()) if 3 * 2**k <= 2 * count), count])


class Difference(NamedTuple):
    p: float
    size: float  # the relative variance's standard deviation between groups, less noise


@dataclass(frozen=True)
class CellSquares:
    """The sums of M variables' squares in a covariate's cells."""

    strata: Strata
    sums: Floats  # (cells, M)
    dofs: Floats  # (cells,): samples, less the covariates' leverage
    shapes: Floats  # (M,): one sample's squared mean over its variance

    def ratios(self, grouping: Ints) -> tuple[Floats, Floats]:
        """Return each group's variances over the pooled ones, (G, M), and its dof, (G, 1)."""
        sums, dofs = by_group(grouping, self.sums), by_group(grouping, self.dofs)[:, None] + 1e-9
        return sums / dofs * (dofs.sum() / np.maximum(sums.sum(axis=0), 1e-30)), dofs

    def p_values(self, grouping: Ints) -> Floats:
        ratios, dofs = self.ratios(grouping)
        return np.asarray(chdtrc(len(dofs) - 1, deviance(ratios, dofs * self.shapes).sum(axis=0)))

    def excess(self, grouping: Ints) -> Floats:
        """Estimate, without bias, the ratios' variance between groups, (M,)."""
        ratios, dofs = self.ratios(grouping)
        noise = (len(dofs) - 1) / self.shapes
        return np.asarray((np.sum(dofs * (ratios - 1) ** 2, axis=0) - noise) / dofs.sum())


def _shapes(sums: Floats, with_dofs: Floats, squares: Floats, dofs: Floats) -> Floats:
    """Compute ``CellSquares.shapes`` from the sums of f, f x dof and f^2 over the samples."""
    means = sums / dofs.sum()
    variances = (squares - 2 * means * with_dofs + means**2 * (dofs @ dofs)) / dofs.sum()
    return np.asarray((means**2 + 1e-30) / np.maximum(variances, 1e-4 * means**2 + 1e-30))


def trait_differences(
    traits: Floats, dofs: Floats, covariates: Sequence[Strata]
) -> list[Difference]:
    """Compare the variances of all traits together, of blocks of their components, and of each.

    ``traits``, (N, K), are residuals of unit variance, and ``dofs`` 1 less each sample's leverage.
    A size is multiplied by the root of its number of directions, as a test adds those up.
    """
    spectrum = TraitSpectrum.of_columns(traits, round(dofs.sum()))
    count, n_traits = n_resolved(spectrum), traits.shape[1]
    to_components, edges = spectrum.to_directions[:, :count] * spectrum.dof**0.5, octaves(count)
    n_effective = spectrum.variances.sum() ** 2 / np.sum(spectrum.variances**2)
    families = np.array([count, n_effective]), np.diff(edges), np.ones(count + n_traits)
    widths, in_cells = np.concatenate(families), indicators(covariates)
    sums, moments = np.zeros((in_cells.shape[0], len(widths))), np.zeros((3, len(widths)))
    for rows in blocks(*traits.shape):
        both = np.hstack([traits[rows] @ to_components, traits[rows]], dtype=np.float32)
        both = np.minimum(both * both, _LARGEST_SQUARE)
        by_block = np.add.reduceat(both[:, :count], edges[:-1], axis=1)
        squares = np.column_stack([by_block.sum(1), both[:, count:].sum(1), by_block, both])
        sums += in_cells[:, rows] @ squares
        precise = squares.astype(float)
        moments += precise.sum(axis=0), dofs[rows] @ precise, np.sum(precise**2, axis=0)
    shapes = _shapes(moments[0], moments[1], moments[2], dofs)
    n_tests = np.concatenate([np.full(len(one), len(one) * len(families)) for one in families])
    parts = split_cells(covariates, sums), split_cells(covariates, in_cells @ dofs)
    return [
        _trait_difference(CellSquares(*one, shapes), n_tests, widths)
        for one in zip(covariates, *parts, strict=True)
    ]


def _trait_difference(squares: CellSquares, n_tests: Floats, widths: Floats) -> Difference:
    groupings = squares.strata.groupings
    p = min(np.min(squares.p_values(one) * n_tests) for one in groupings) * len(groupings)
    excess = max(np.max(squares.excess(one) * widths) for one in groupings)
    return Difference(float(p), math.sqrt(max(excess, 0)))


@dataclass(frozen=True)
class GenotypeVariances(CellSquares):
    """The squares of some variants, in the genome's order."""

    @classmethod
    def of(
        cls, parts: Iterable[Floats32 | Sparse], dofs: Floats, covariates: Sequence[Strata]
    ) -> list["GenotypeVariances"]:
        """Sum blocks of squared genotypes, (variants, N), for each covariate."""
        in_cells, sums, shapes = indicators(covariates), [], []
        for squares in parts:
            part = in_cells @ squares.T
            sums.append(part.toarray() if issparse(squares) else part)
            totals = squares.sum(axis=1, dtype=float), squares @ dofs
            shapes.append(_shapes(*totals, (squares * squares).sum(axis=1, dtype=float), dofs))
        if not sums:
            return []
        by_cell = split_cells(covariates, np.hstack(sums, dtype=float))
        cell_dofs, every = split_cells(covariates, in_cells @ dofs), np.concatenate(shapes)
        return [cls(*one, every) for one in zip(covariates, by_cell, cell_dofs, strict=True)]

    @property
    def by_cell(self) -> Floats:
        """Each cell's variance over the pooled one, averaged over the variants."""
        return np.asarray(self.ratios(np.arange(len(self.dofs)))[0].mean(axis=1))

    @property
    def size(self) -> float:
        """As ``Difference.size``; 0 if chance can explain it."""
        return max(map(self._size, self.strata.groupings))

    def _size(self, grouping: Ints) -> float:
        """Look for one variant that differs, for a shift that all share, and for any in many."""
        excess, (ratios, dofs) = self.excess(grouping), self.ratios(grouping)
        sizes = [0.0]
        if (is_clear := self.p_values(grouping) * len(excess) < _GENOTYPE_P).any():
            sizes.append(float(excess[is_clear].mean()))
        if len(excess) >= _N_STRETCHES:
            weights = self.shapes / self.shapes.mean()
            if _is_positive(weights * excess, _STRETCH_T):
                sizes.append(float(np.mean(weights * excess)))
            shifts = (ratios - 1) * weights
            more = math.log(len(dofs) / 2) / 2  # allows for the number of groups
            if any(_is_positive(shift, _STRETCH_T + more) for shift in shifts):
                sizes.append(float(dofs[:, 0] @ shifts.mean(axis=1) ** 2 / dofs.sum()))
        return math.sqrt(max(sizes))

    def extreme_shares(self, grouping: Ints) -> Floats:
        """Return, for each group, how a variant that varies most in it divides its variance.

        That group's share is two standard deviations above its mean over the variants, less what
        chance gives. The result is (G, G), with rows that sum to 1.
        """
        ratios, dofs = self.ratios(grouping)
        sizes, weights = dofs / dofs.sum(), self.shapes / self.shapes.sum()
        means = ratios * sizes @ weights
        noise = means * (1 - means) * (weights @ (1 / self.shapes)) / dofs.sum()
        spreads = (ratios * sizes - means[:, None]) ** 2 @ weights - noise
        highest = np.minimum(means + 2 * np.sqrt(np.maximum(spreads, 0)), 1)
        shares = np.outer((1 - highest) / np.maximum(1 - means, 1e-9), means)
        np.fill_diagonal(shares, highest)
        return shares


def _is_positive(values: Floats, least_t: float) -> bool:
    edges = np.linspace(0, len(values), _N_STRETCHES + 1).astype(int)
    means = np.array([values[start:stop].mean() for start, stop in pairwise(edges)])
    return bool(means.mean() > least_t * means.std(ddof=1) / math.sqrt(len(means)))
