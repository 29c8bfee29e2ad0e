"""Test whether the traits' variance, or the genotypes', differs between a covariate's groups."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import issparse
from scipy.special import chdtrc, chdtri

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints, Sparse, blocks
from gwas_brrr.stats.traits import TraitSpectrum
from gwas_brrr.stats.variance.strata import Strata, by_group, indicators, split_cells

_LARGEST_SQUARE = 16.0  # A value counts as four standard deviations at most, so no outlier decides.
_GENOTYPE_P = 1e-4  # A judgement: the level for genotypes, whose true differences are plain to see.
_N_STRETCHES = 20  # of the genome, whose variants count as one observation because of LD
_STRETCH_T = 4.6  # Student's t at that level, for that many.
_JUDGED_AT = 1e-6  # about the threshold of a scan of all genes
_SINGLY = 25.0  # A judgement: one variant may be off by this many times the log error of them all.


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


def block_edges(count: int) -> Ints:
    """Cut the directions at 1, 2, 3, 4, 6, 8, 11, 16, ...; the last block takes up the rest."""
    edges = np.unique(np.rint(2 ** (np.arange(2 * count.bit_length()) / 2)).astype(int))
    return np.array([0, *edges[4 * edges <= 3 * count], count])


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


def _shapes(sums: Floats, with_dofs: Floats, squares: Floats, dofs: Floats) -> Floats:
    """Compute ``CellSquares.shapes`` from the sums of f, f x dof and f^2 over the samples."""
    means = sums / dofs.sum()
    variances = (squares - 2 * means * with_dofs + means**2 * (dofs @ dofs)) / dofs.sum()
    return np.asarray((means**2 + 1e-30) / np.maximum(variances, 1e-4 * means**2 + 1e-30))


@dataclass(frozen=True)
class TraitVariances(CellSquares):
    """The squares of all traits together, of blocks of their components, and of each alone."""

    widths: Floats  # (M,): the number of directions in each sum
    n_tests: Floats  # (M,): Bonferroni's factors, which give the three families equal shares

    @classmethod
    def of(
        cls, traits: Floats, dofs: Floats, covariates: Sequence[Strata]
    ) -> list["TraitVariances"]:
        """Sum residuals of unit variance, (N, K). ``dofs`` is 1 less each sample's leverage."""
        if not covariates:
            return []
        spectrum = TraitSpectrum.of_columns(traits, round(dofs.sum()))
        count, edges = n_resolved(spectrum), block_edges(n_resolved(spectrum))
        to_components = spectrum.to_directions[:, :count] * math.sqrt(spectrum.dof)
        n_effective = spectrum.variances.sum() ** 2 / np.sum(spectrum.variances**2)
        families = np.array([count, n_effective]), np.diff(edges), np.ones(count + traits.shape[1])
        widths, in_cells = np.concatenate(families), indicators(covariates)
        sums, (with_dofs, of_squares) = (
            np.zeros((in_cells.shape[0], len(widths))),
            np.zeros((2, len(widths))),
        )
        for rows in blocks(len(traits), len(widths)):
            squares = _trait_squares(traits[rows], to_components, edges)
            sums += in_cells[:, rows] @ squares
            with_dofs += dofs[rows].astype(np.float32) @ squares
            of_squares += np.einsum("im,im->m", squares, squares)
        by_cell, cell_dofs = split_cells(covariates, sums), split_cells(covariates, in_cells @ dofs)
        shapes = _shapes(by_cell[0].sum(axis=0), with_dofs, of_squares, dofs)
        n_tests = np.concatenate([np.full(len(one), len(one) * len(families)) for one in families])
        parts = zip(covariates, by_cell, cell_dofs, strict=True)
        return [cls(*one, shapes, widths, n_tests) for one in parts]

    @cached_property
    def p(self) -> float:
        """The p-value of any difference, by Bonferroni's rule."""
        groupings = self.strata.groupings
        return float(min(np.min(self.p_values(one) * self.n_tests) for one in groupings)) * len(
            groupings
        )


def _trait_squares(traits: Floats, to_components: Floats, edges: Ints) -> Floats32:
    """Return the columns of ``TraitVariances`` for these samples."""
    first, count = len(edges) + 1, to_components.shape[1]
    squares = np.empty((len(traits), first + count + traits.shape[1]), np.float32)
    singles = squares[:, first:]
    singles[:, :count], singles[:, count:] = traits @ to_components, traits
    np.minimum(np.square(singles, out=singles), _LARGEST_SQUARE, out=singles)
    squares[:, 2:first] = np.add.reduceat(singles[:, :count], edges[:-1], axis=1)
    squares[:, 0], squares[:, 1] = squares[:, 2:first].sum(axis=1), singles[:, count:].sum(axis=1)
    return squares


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
    def differs(self) -> bool:
        """Whether one variant differs beyond chance, all in one direction, or many in any."""
        weights = self.shapes / self.shapes.mean()
        for grouping in self.strata.groupings:
            ratios, dofs = self.ratios(grouping)
            excess = np.sum(dofs * (ratios - 1) ** 2, axis=0) * self.shapes - (len(dofs) - 1)
            least_t = _STRETCH_T + math.log(len(dofs) / 2) / 2  # allows for the number of groups
            if (
                self._is_clear(grouping).any()
                or _is_positive(excess, _STRETCH_T)
                or any(_is_positive(shift, least_t) for shift in (ratios - 1) * weights)
            ):
                return True
        return False

    def harm(self, traits: TraitVariances) -> float:
        """Predict the error in the log of the rate of rejection, for the worst sum of the traits.

        A score whose variance is 1 + d times too large has its log tail raised by d x the slope.
        Variants that err either way add up to more rejections than they should.
        """
        slopes = (chdtri(traits.widths, _JUDGED_AT) - traits.widths) / 2
        weights, worst = self.shapes / self.shapes.sum(), 0.0
        for grouping in traits.strata.groupings:
            ratios, dofs = self.ratios(grouping)
            sizes, of_traits = dofs / dofs.sum(), (traits.ratios(grouping)[0] - 1) * slopes
            means = (ratios - 1) @ weights
            deviations = ratios - 1 - means[:, None]
            noise = np.diag(1 / dofs[:, 0]) * (weights @ (1 / self.shapes))
            spread, weighted = (deviations * weights) @ deviations.T - noise, sizes * of_traits
            overall = np.abs(means @ weighted) + np.sum(weighted * (spread @ weighted), axis=0) / 2
            singly = (ratios[:, self._is_clear(grouping)] - 1).T @ weighted
            worst = max(worst, overall.max(), singly.max(initial=0) / _SINGLY)
        return float(worst)

    def _is_clear(self, grouping: Ints) -> Bools:
        return self.p_values(grouping) * len(self.shapes) < _GENOTYPE_P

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
    if len(values) < _N_STRETCHES:
        return False
    edges = np.linspace(0, len(values), _N_STRETCHES + 1).astype(int)
    means = np.array([values[start:stop].mean() for start, stop in pairwise(edges)])
    return bool(means.mean() > least_t * means.std(ddof=1) / math.sqrt(len(means)))
