"""Regress each trait on SNPs under its own mixed model, in the samples that are measured for it.

The scan whitens combinations of the traits, which lends one trait a part of the others' effects.
A decomposition for each trait's samples would cost N^3. So each trait's V = h G + (1 - h) I is
solved by conjugate gradients, many traits at a time, with only products by the whole study's G.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from gwas_brrr.arrays import (
    Bools,
    Floats,
    Floats32,
    Ints,
    Sparse,
    blocks,
    column_blocks,
    row_squares,
)
from gwas_brrr.relatedness.relationship import Relationship
from gwas_brrr.relatedness.reml import HIGHEST, variances
from gwas_brrr.relatedness.snp_precision import SnpPrecisions
from gwas_brrr.stats.effects import (
    LeadEffects,
    MeasuredTraits,
    SnpEffects,
    SnpFits,
    as_columns,
    centred,
    joint_least_squares,
    least_squares,
    simple_fits,
    t_test,
)
from gwas_brrr.stats.marginal.joint_models import Mapper

_TOLERANCE = 1e-5  # of a solution, relative: about what single precision can give
_MAX_STEPS = 300  # A judgement: ten times what a cross with half its cells missing takes.
# Filled cells lower a heritability by about their share; this much moves a z-score by under 1%.
_FEW_MISSING = 0.05
# A log determinant from p random probes adds 1 / p to the variance of a heritability, which itself
# goes as 1 / N. A judgement, with its bound: time against that noise.
_PROBE_CELLS = 16_000
_MAX_PROBES = 64
# Quadrature stops once it is accurate at this heritability, or after so many steps. Judgements: its
# error is then far below the probes' noise.
_JUDGED_AT = 0.9
_LANCZOS_STEPS = 30
_GRID = np.linspace(0, HIGHEST, 199)  # the scan's own steps of heritability
_COARSER = 6  # of those steps, where a smooth curve is interpolated


class _Solved(NamedTuple):
    rows: Floats32  # (K, N): u = V^-1 y, for y free of the covariates; 0 at a missing cell
    deviations: Floats  # (K,): the root of y'u over its degrees of freedom
    score_variances: Floats  # (K,): u'Gu / y'u, the mean of x'V^-1 x / x'x over SNPs
    plain_variances: Floats  # (K,): u'u / y'u, the same for SNPs that relatives do not share


@dataclass(frozen=True)
class MixedTraits:
    """Generalised least squares of each trait. As in GEMMA, a missing call takes the mean."""

    measured: MeasuredTraits
    relationship: Relationship
    inflation: Floats  # (K,): multiplies the variances, for a shared environment

    def marginal(self, x: Floats32 | Sparse) -> SnpEffects:
        """Estimate many SNPs' effects quickly, at the scan's own heritabilities."""
        parts = [self._fits(block)[0] for block in self.measured.snp_blocks(x)]
        return SnpFits.stacked(parts).tested(self._solved.deviations)

    def fits(self, snp_blocks: Iterable[Floats32]) -> tuple[SnpFits, Floats]:
        """Fit many SNPs under the model of ``leads``, and sum their z-scores' null covariances."""
        model, parts = self._refitted, []
        spectrum, genetic = np.zeros(len(self.relationship.values)), 0.0
        for block in snp_blocks:
            fits, rotated, xx = model._fits(block)
            parts.append(fits)
            # Each SNP's z-scores have a variance of 1, however common its allele.
            sizes = np.nansum(xx / model._usual_precisions, axis=1)
            if (weights := np.isfinite(xx).sum(axis=1) / np.maximum(sizes, 1e-30)).any():
                spectrum += (squares := weights @ np.square(rotated))
                genetic += squares.mean() * model._precisions.genetic_share(rotated, weights)
        return SnpFits.stacked(parts), model._null_covariance(spectrum, genetic)

    def leads(
        self, x: Floats32, given: Sequence[Sequence[int]], each: Mapper = map
    ) -> list[LeadEffects]:
        return self._refitted._leads(centred(x), given, each)

    def weighted_residuals(self, trait: int) -> Floats:
        return np.asarray(self._refitted._solved.rows[trait], dtype=float)

    def _leads(self, x: Floats, given: Sequence[Sequence[int]], each: Mapper) -> list[LeadEffects]:
        solved, fit, squares = self._solved, self.measured.fit, np.sum(x**2, axis=1)
        rows = x.astype(np.float32)
        xy = (solved.rows @ rows.T).astype(float)
        models = {tuple(sorted([n, *others])): list[SnpEffects]() for n, others in enumerate(given)}
        alone = np.empty_like(xy)
        for traits, is_measured in self._blocks(np.arange(len(xy))):
            solved_against = partial(self._solved_against, x, traits, is_measured)
            xx = np.stack(list(each(solved_against, list(rows))), axis=1)
            xx = (xx + xx.swapaxes(1, 2)) / 2
            alone[traits] = np.einsum("kii->ki", xx)
            cross, dofs = xy[traits] / solved.deviations[traits, None], fit.dofs[traits]
            for snps, parts in models.items():
                products = cross[:, snps], xx[:, *np.ix_(snps, snps)], dofs.astype(float)
                sizes = dofs, fit.counts[traits], squares[list(snps)]
                parts.append(joint_least_squares(*products, *sizes))
        varies = np.isfinite(self.measured.snp_sums(as_columns(x))[0])
        marginal, found = self._simple(xy.T, np.where(varies, alone.T, np.nan)), []
        for lead, others in enumerate(given):
            snps = tuple(sorted([lead, *others]))
            rows_of_lead = (part.row(snps.index(lead)) for part in models[snps])
            joint = SnpEffects._make(map(np.hstack, zip(*rows_of_lead, strict=True)))
            joint = self._widened(joint, fit.dofs - len(snps)) if others else marginal.row(lead)
            found.append(LeadEffects(marginal.row(lead), joint))
        return found

    def _solved_against(self, x: Floats, traits: Ints, is_measured: Bools, row: Floats32) -> Floats:
        """Compute row'V^-1 X for each trait, (k, L)."""
        return np.asarray(self._solve(row[None], traits, is_measured).astype(float) @ x.T)

    def _simple(self, xy: Floats, xx: Floats) -> SnpEffects:
        fit = self.measured.fit
        xy, yy = xy / self._solved.deviations, fit.dofs.astype(float)
        return self._widened(least_squares(xy, xx, yy, fit.dofs, fit.counts), fit.dofs - 1)

    def _widened(self, effects: SnpEffects, dofs: Ints) -> SnpEffects:
        return t_test(effects.betas, effects.errors**2 * self.inflation, dofs, effects.counts)

    def _fits(self, x: Floats32 | Sparse) -> tuple[SnpFits, Floats32, Floats]:
        """Fit the SNPs, and return them on G's eigenvectors too, and their x'V^-1 x.

        That is exact for a complete trait. For another it is least squares' x'x in its samples,
        times the SNP's ratio of the two in all samples; see ``_equivalents``. A sparse G has
        the covariates taken out by least squares, which leaves it too large by about C / N.
        """
        solved, fit, columns = self._solved, self.measured.fit, as_columns(x)
        xx, _, frequencies, carriers = self.measured.snp_sums(columns)
        if issparse(x):  # Rare alleles take the mean ratio, as in GRAMMAR-Gamma.
            rows, rotated, xx = x, np.empty((0, 0), np.float32), xx * solved.score_variances
        else:
            basis = self.measured.basis
            rows = (columns.values - basis @ (basis.T @ columns.values)).astype(np.float32).T
            rotated = self.relationship.rotated(rows)
            xx *= self._precisions.of(rotated) / np.maximum(row_squares(rotated), 1e-30)[:, None]
            xx *= self._equivalents[1]
        yy, xy = solved.deviations**2 * fit.dofs, (rows @ solved.rows.T).astype(float)
        betas, errors = simple_fits(xy, xx, yy, fit.dofs)
        dofs, counts = (np.broadcast_to(one, xx.shape) for one in (fit.dofs - 1, fit.counts))
        errors *= np.sqrt(self.inflation)
        return SnpFits(betas, errors, dofs, counts, frequencies, carriers), rotated, xx

    def _null_covariance(self, spectrum: Floats, genetic: float) -> Floats:
        """Sum the covariances of the z-scores of null SNPs with these squares on G's eigenvectors.

        Under the model the signs there are random, so only the squares matter. Under LOCO from the
        whole genome's eigenvectors that fails, and the SNPs' covariance is taken as a mix of G, by
        ``genetic``, and the identity.
        """
        if self.relationship.left_out is None:
            covariance = self._weighted_gram(spectrum)
        else:
            covariance = genetic * self._grams[1] + (spectrum.mean() - genetic) * self._grams[0]
        scales = np.sqrt(self._usual_precisions) * self._solved.deviations
        return np.asarray(covariance / np.outer(scales, scales))

    def _weighted_gram(self, weights: Floats) -> Floats:
        """Sum u u' over G's eigenvectors, in double precision: traits may be sums of others."""
        rows, gram = self._rotated_rows, np.zeros((len(self.inflation),) * 2)
        for part in blocks(*rows.shape[::-1]):
            scaled = rows[:, part] * np.sqrt(weights[part])
            gram += scaled @ scaled.T
        return gram

    @cached_property
    def _usual_precisions(self) -> Floats:
        """The mean x'V^-1 x of a SNP with a variance of 1, (K,)."""
        return np.asarray(self._solved.score_variances * np.maximum(self.measured.fit.dofs, 1))

    @cached_property
    def _rotated_rows(self) -> Floats32:
        return self.relationship.rotated(self._solved.rows)

    @cached_property
    def _grams(self) -> tuple[Floats, Floats]:
        """U'U and U'GU, where markers are left out of G."""
        values, markers = self.relationship.values, self.relationship.left_out
        assert markers is not None
        lost = (self._rotated_rows @ markers.T).astype(float)
        return self._weighted_gram(values**0), self._weighted_gram(values) - lost @ lost.T

    @cached_property
    def _precisions(self) -> SnpPrecisions:
        return SnpPrecisions(self.relationship, self._equivalents[0])

    @cached_property
    def _equivalents(self) -> tuple[Floats, Floats]:
        """The heritability and the factor with which all samples stand in for each trait's own.

        Missing samples act as noise, so a share f of them has a heritability from f h to h. It is
        chosen, with the factor, to give the trait's own u'Gu / y'u and u'u / y'u.
        """
        solved, h = self._solved, self.relationship.heritabilities
        shares = self.measured.fit.counts / len(self.measured.values)
        if shares.min() == 1:
            return h, shares
        genetic, plain = solved.score_variances, solved.plain_variances
        values, grid = self.relationship.diagonal, _GRID[::-_COARSER]
        ratios = [np.average(values, weights=1 / (1 + one * (values - 1))) for one in grid]
        h = np.clip(np.interp(genetic / plain, ratios, grid), shares * h, h)
        return h, np.where(shares == 1, 1, h * genetic + (1 - h) * plain)

    @cached_property
    def _solved(self) -> _Solved:
        n_samples, n_traits = self.measured.values.shape
        rows, (yu, ugu) = np.empty((n_traits, n_samples), np.float32), np.empty((2, n_traits))
        for traits, is_measured in self._blocks(np.arange(n_traits)):
            y = self._trait_rows(traits, is_measured)
            rows[traits] = u = self._solve(y, traits, is_measured)
            yu[traits], ugu[traits] = _dots(y, u)[:, 0], _dots(u, self.relationship.times(u))[:, 0]
        deviations = np.sqrt(yu / np.maximum(self.measured.fit.dofs, 1))
        return _Solved(rows, deviations, ugu / yu, row_squares(rows) / yu)

    def _trait_rows(self, traits: Ints, is_measured: Bools) -> Floats32:
        rows = self.measured.values[:, traits].T.astype(np.float32, "C")
        return self.measured.residuals(rows, traits, is_measured)

    def _blocks(self, traits: Ints) -> Iterator[tuple[Ints, Bools]]:
        for part in column_blocks((len(self.measured.values), len(traits))):
            yield traits[part], self.measured.is_measured(traits[part])

    def _solve(self, rows: Floats32, traits: Ints, is_measured: Bools) -> Floats32:
        """Multiply by each trait's V^-1, free of the covariates. All samples' V preconditions."""
        relationship = self.relationship
        h = relationship.heritabilities[traits, None].astype(np.float32)

        def free(rows: NDArray[Any]) -> NDArray[Any]:
            return self.measured.residuals(rows, traits, is_measured)

        # A SNP that is constant in a trait's samples leaves only rounding, and counts as solved.
        left, least = free(rows), _TOLERANCE**2 * _dots(rows, rows)
        solution, direction, last = np.zeros_like(left), np.zeros_like(left), _dots(left, left)
        for _ in range(_MAX_STEPS):
            if not (is_open := _dots(left, left) > least).any():
                return solution
            guess = free(relationship.over_variances(left, h))
            size = _dots(left, guess) * is_open
            direction = guess + size / np.where(last > 0, last, 1) * direction
            image = free(h * relationship.times(direction) + (1 - h) * direction)
            step, last = size / np.where(is_open, _dots(direction, image), 1), size
            solution += step * direction
            left = free(left - step * image)
        raise FloatingPointError("The mixed model of a trait's measured samples did not converge")

    @cached_property
    def _refitted(self) -> "MixedTraits":
        """This model, with heritabilities from measured samples where many cells were filled."""
        measured, n_samples = self.measured, len(self.measured.values)
        traits = np.flatnonzero(measured.fit.counts < (1 - _FEW_MISSING) * n_samples)
        if not len(traits):
            return self
        heritabilities = self.relationship.heritabilities.copy()
        heritabilities[traits] = self._reml(traits)
        return replace(self, relationship=replace(self.relationship, heritabilities=heritabilities))

    def _reml(self, traits: Ints) -> Floats:
        """Estimate heritabilities by REML, with y'V^-1 y and log |V| from Lanczos quadrature."""
        measured, n_samples, residual = self.measured, len(self.measured.values), []
        for some, is_measured in self._blocks(traits):
            values, weights = self._spectra(self._trait_rows(some, is_measured), some, is_measured)
            residual += [
                w @ (1 / variances(v, _GRID)) for v, w in zip(values, weights, strict=True)
            ]
        _, first, pattern_of = np.unique(measured.pattern_of[traits], True, True)
        count = min(-(-_PROBE_CELLS // n_samples), _MAX_PROBES)
        probes = np.random.default_rng(0).choice(np.array([-1, 1], "f4"), (count, n_samples))
        logs: list[Floats] = []
        for some, is_measured in self._blocks(np.repeat(traits[first], count)):
            rows = probes[(len(logs) + np.arange(len(some))) % count]
            rows = measured.residuals(rows, some, is_measured)
            values, weights = self._spectra(rows, some, is_measured)
            logs += [w @ np.log(variances(v, _GRID)) for v, w in zip(values, weights, strict=True)]
        mean_logs = np.reshape(logs, (len(first), count, -1)).mean(axis=1)
        return np.asarray(_GRID[(np.log(residual) + mean_logs[pattern_of]).argmin(axis=1)])

    def _spectra(self, rows: Floats32, traits: Ints, is_measured: Bools) -> tuple[Floats, Floats]:
        """Find each row's distribution over the eigenvalues of G in its trait's samples."""
        tridiagonal = np.zeros((len(rows), _LANCZOS_STEPS + 1, _LANCZOS_STEPS + 1))
        rows, earlier = rows / np.sqrt(np.maximum(_dots(rows, rows), 1e-30)), np.zeros_like(rows)
        carried, errors = np.zeros((len(rows), 1)), np.ones((len(rows), 1))
        for step in range(_LANCZOS_STEPS):
            new = self.relationship.times(rows) - earlier
            diagonal = _dots(new, rows)
            new = self.measured.residuals(new - diagonal * rows, traits, is_measured)
            lengths = np.sqrt(_dots(new, new))
            tridiagonal[:, step : step + 2, step] = np.hstack([diagonal, lengths])
            earlier, rows = lengths * rows, new / np.maximum(lengths, _TOLERANCE)
            # The error goes as the squared residual of conjugate gradients, by Cholesky's pivots.
            pivots = 1 / _JUDGED_AT - 1 + diagonal - carried
            carried, errors = lengths**2 / pivots, errors * (lengths / pivots) ** 2
            if errors.max() < _TOLERANCE:
                break
        values, vectors = np.linalg.eigh(tridiagonal[:, : step + 1, : step + 1])
        return np.maximum(values, 0), vectors[:, 0] ** 2


def _dots(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """Multiply row by row, to (m, 1) in single precision."""
    return np.asarray(np.einsum("ij,ij->i", first, second, dtype=float)[:, None], dtype=np.float32)
