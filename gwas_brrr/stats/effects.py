"""Regress each trait on SNPs, in the samples that are measured for it.

Filled cells suit a test of all traits, but would lend one trait its neighbours' effects.
Products are taken over all samples at once, and the missing cells' part is then taken away again.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints, Sparse, blocks, column_squares
from gwas_brrr.stats.marginal.carriers import carrier_products
from gwas_brrr.stats.marginal.joint_models import Mapper, ModelBatch, model_batches
from gwas_brrr.stats.marginal.missing_calls import ROUNDING, SnpColumns, refit_covariates
from gwas_brrr.stats.tails import SMALLEST_P

_COLLINEAR = 1e-5  # A SNP that keeps less of its variance has no effect of its own.
WHOLE = 0.999  # So much of a SNP lies outside the collinear directions, if it has an effect.
_MIN_SNPS = 32  # in a block. With fewer, reading the traits again for each block costs the most.
_BLOCK_CELLS = 2**21  # 16 MB


class SnpEffects(NamedTuple):
    """SNPs' effects on the K traits, each (..., K). NaN where the samples do not tell."""

    betas: Floats  # in standard deviations of the adjusted trait
    errors: Floats
    p_values: Floats
    counts: Ints  # of the samples behind each

    @classmethod
    def stacked(cls, rows: Sequence["SnpEffects"]) -> "SnpEffects":
        return cls._make(np.vstack(part) for part in zip(*rows, strict=True))

    def row(self, number: int) -> "SnpEffects":
        return SnpEffects._make(part[number] for part in self)


class SnpFits(NamedTuple):
    """Many SNPs' fits to each trait, (P, K), with what a file of summary statistics adds."""

    betas: Floats  # in the units of ``MeasuredTraits.values``
    errors: Floats  # NaN where the samples do not tell
    dofs: Ints  # of the residuals
    counts: Ints
    frequencies: Floats  # of the effect allele, in those samples
    carriers: Floats  # those samples that differ from the commonest genotype

    @classmethod
    def stacked(cls, rows: Sequence["SnpFits"]) -> "SnpFits":
        return cls._make(np.vstack(part) for part in zip(*rows, strict=True))

    def tested(self, deviations: Floats) -> SnpEffects:
        """Test the effects, and give them in these standard deviations, (K,)."""
        variances = (self.errors / deviations) ** 2
        return t_test(self.betas / deviations, variances, self.dofs, self.counts)


class LeadEffects(NamedTuple):
    """One lead SNP's effects on its own, and given other leads."""

    marginal: SnpEffects
    joint: SnpEffects
    by_cohort: dict[str, SnpEffects] | None = None  # the marginal ones, in a meta-analysis
    sds: Floats | None = None  # and each trait's standard deviation in its units


class TraitRegression(Protocol):
    """A model of each trait on its own. Genotypes are (SNPs, N), with NaN for a missing call."""

    @property
    def measured(self) -> "MeasuredTraits": ...

    def marginal(self, x: Floats32 | Sparse) -> SnpEffects:
        """Estimate each SNP's effects on its own, (P, K)."""

    def leads(
        self, x: Floats32, given: Sequence[Sequence[int]], each: Mapper = map
    ) -> list[LeadEffects]:
        """Estimate the effects of the first rows. ``given`` has each one's other rows, by LD."""

    def weighted_residuals(self, trait: int) -> Floats:
        """Return u, (N,), for which x'u is a SNP's score for the trait."""


def t_test(betas: Floats, variances: Floats, dofs: Any, counts: Any) -> SnpEffects:
    """Test effects with these residual degrees of freedom; without any, or a variance, give NaN."""
    is_known = (dofs > 0) & (variances > 0)
    betas, errors = (
        np.where(is_known, betas, np.nan),
        np.sqrt(np.where(is_known, variances, np.nan)),
    )
    p_values = np.maximum(2 * stdtr(dofs, -np.abs(betas / errors)), SMALLEST_P)
    return SnpEffects(
        betas, errors, p_values, np.broadcast_to(counts, betas.shape).astype(np.int64)
    )


def simple_fits(xy: Floats, xx: Floats, yy: Floats, dofs: Any) -> tuple[Floats, Floats]:
    """Estimate beta = x'y / x'x and its error, from products that are free of the covariates.

    ``dofs`` is the samples less the covariates. All arguments are broadcast.
    """
    betas = xy / xx
    variances = np.maximum(yy - betas * xy, 1e-12 * yy) / np.maximum(dofs - 1, 1) / xx
    return betas, np.sqrt(np.where((dofs > 1) & (variances > 0), variances, np.nan))


def least_squares(xy: Floats, xx: Floats, yy: Floats, dofs: Any, counts: Any) -> SnpEffects:
    """Test the estimates of ``simple_fits``."""
    betas, errors = simple_fits(xy, xx, yy, dofs)
    return t_test(betas, errors**2, dofs - 1, counts)


def joint_least_squares(
    xy: Floats, xx: Floats, yy: Floats, dofs: Any, counts: Any, squares: Floats, wanted: Any = ...
) -> SnpEffects:
    """Estimate L SNPs' effects given each other, (L, k), from X'y, (k, L), and X'X, (k or 1, L, L).

    ``squares``, (L,), is each SNP's x'x before anything was taken. Only the ``wanted`` are tested.
    """
    inverse, rank = pseudo_inverse(xx, squares)
    betas = np.einsum("...ij,...j->...i", inverse, xy)
    residual, dofs = np.maximum(yy - np.sum(betas * xy, axis=1), 1e-12 * yy), dofs - rank
    is_own = np.einsum("...ij,...ij->...i", inverse, xx) > WHOLE
    variances = (is_own * np.einsum("...ii->...i", inverse)).T * residual / np.maximum(dofs, 1)
    return t_test(betas.T[wanted], variances[wanted], dofs, counts)


def pseudo_inverse(xx: Floats, squares: Floats) -> tuple[Floats, Ints]:
    """Invert each X'X, (..., L, L), apart from its collinear directions, and give its rank."""
    scales = np.sqrt(np.outer(*[np.where(squares > 0, squares, 1.0)] * 2))
    roots, ranks = _inverse_roots(xx / scales, _COLLINEAR)
    return roots @ roots.swapaxes(-1, -2) / scales, ranks


def _inverse_roots(grams: Floats, tolerance: float) -> tuple[Floats, Ints]:
    """Return each W for which W W' is the pseudo-inverse, and its rank."""
    values, vectors = np.linalg.eigh(grams)
    kept = values > tolerance
    return vectors * (kept / np.sqrt(np.maximum(values, tolerance)))[..., None, :], kept.sum(
        axis=-1
    )


def centred(x: Floats32 | Floats) -> Floats:
    """Centre each row in double precision, with 0 for a missing call."""
    return np.asarray(np.nan_to_num(x - np.nanmean(x, axis=1, dtype=float, keepdims=True), False))


def as_columns(x: Floats32 | Floats | Sparse) -> SnpColumns:
    """Turn rows of SNPs into columns in double precision. Sparse ones are not centred."""
    if isinstance(x, np.ndarray):
        return SnpColumns.of(x)
    starts = np.zeros(x.shape[0] + 1, dtype=np.int64)
    return SnpColumns(x.T.tocsr().astype(float), np.zeros(x.shape[0]), starts, starts[:0])


class CovariateFit(NamedTuple):
    """The covariates B, fitted again within each of the G patterns' samples."""

    overlaps: Floats  # (G, C, C): B'B
    roots: Floats  # (G, C, C): B roots is orthonormal
    cross: Floats  # (K, C): B'y
    slopes: Floats  # (K, C)
    squares: Floats  # (K,): of the residuals
    counts: Ints  # (K,)
    dofs: Ints  # (K,)


class _Products(NamedTuple):
    """P SNPs' sums over the samples of each trait or pattern."""

    xy: Floats  # (K, P)
    bx: Floats  # (G, C, P): with the covariates
    xx: Floats  # (G, P)
    squares: Floats  # (P,): x'x in all samples


@dataclass(frozen=True)
class MeasuredTraits:
    """Ordinary least squares of each trait, as ``plink2 --glm`` does it.

    Traits that lack the same samples share a pattern, and with it most of the work.
    """

    values: Floats  # (N, K), orthogonal to ``basis``; what a missing cell holds does not matter
    basis: Floats  # (N, C): orthonormal columns that span the covariates and the intercept
    patterns: NDArray[np.uint8]  # (G, N / 8): a bit for each missing sample
    pattern_of: Ints  # (K,)

    @classmethod
    def of(cls, values: Floats, basis: Floats, missing: Bools) -> "MeasuredTraits":
        packed, numbers = np.packbits(missing.T, axis=1), dict[bytes, int]()
        pattern_of = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in packed])
        return cls(values, basis, packed[np.unique(pattern_of, return_index=True)[1]], pattern_of)

    @property
    def measured(self) -> "MeasuredTraits":
        return self

    def permuted(self, values: Floats, order: Ints) -> "MeasuredTraits":
        """Take new values, whose rows are the old ones in this order."""
        missing = np.unpackbits(self.patterns, axis=1)[:, order]
        return replace(self, values=values, patterns=np.packbits(missing, axis=1))

    def is_measured(self, traits: Ints) -> Bools:
        """Return each of these traits' mask, (k, N)."""
        bits = ~self.patterns[self.pattern_of[traits]]
        return np.unpackbits(bits, axis=1, count=len(self.values)).view(bool)

    def count_among(self, samples: Ints) -> Ints:
        """Count each trait's measured samples among these, (K,)."""
        return np.asarray(self._has(samples).sum(axis=1)[self.pattern_of])

    def _has(self, samples: Ints) -> Bools:
        """Whether each pattern has these samples, (G, m)."""
        shifts = (7 - samples % 8).astype(np.uint8)
        return np.asarray((self.patterns[:, samples // 8] >> shifts & 1) == 0)

    @cached_property
    def fit(self) -> CovariateFit:
        size, n_traits = self.basis.shape[1], len(self.pattern_of)
        overlaps, cross = np.empty((len(self.patterns), size, size)), np.empty((n_traits, size))
        squares, counts = column_squares(self.values), np.full(n_traits, len(self.values))
        for pattern, traits, rows in self._gaps():
            basis, y = self.basis[rows], self.values[np.ix_(rows, traits)]
            overlaps[pattern], cross[traits] = np.eye(size) - basis.T @ basis, -y.T @ basis
            squares[traits] -= column_squares(y)
            counts[traits] -= len(rows)
        return self._fitted(overlaps, cross, squares, counts)

    def residuals(self, rows: NDArray[Any], traits: Ints, is_measured: Bools) -> NDArray[Any]:
        """Free each row, (k, N), of the covariates in its trait's samples; the rest become 0."""
        rows, roots = rows * is_measured, self.fit.roots[self.pattern_of[traits]]
        basis = self._single_basis if rows.dtype == np.float32 else self.basis
        slopes = roots @ ((rows @ basis)[:, None] @ roots).swapaxes(1, 2)
        rows -= slopes[:, :, 0].astype(rows.dtype) @ basis.T
        return np.asarray(np.multiply(rows, is_measured, out=rows))

    def weighted_residuals(self, trait: int) -> Floats:
        residuals = self.values[:, trait] - self.basis @ self.fit.slopes[trait]
        return np.asarray(residuals * self.is_measured(np.array([trait]))[0])

    def marginal(self, x: Floats32 | Sparse) -> SnpEffects:
        return self.fits(x).tested(self.deviations)

    def fits(self, x: Floats32 | Sparse) -> SnpFits:
        """Fit each SNP to each trait, from dense or sparse rows, (P, N).

        It costs one product with the traits, and one of the missing cells with the covariates. As
        in PLINK, a missing call drops its sample, which fits the covariates again for that SNP.
        """
        return SnpFits.stacked([self._fits(as_columns(block)) for block in self.snp_blocks(x)])

    def null_covariance(self) -> Floats:
        """Return R'R, a multiple of the covariance of a null SNP's scores x'R.

        R is each trait's residuals in its own samples, with 0 for a missing cell.
        """
        covariance, (n_samples, n_traits) = np.zeros((len(self.pattern_of),) * 2), self.values.shape
        for rows in blocks(n_samples, n_traits):
            residuals = self.values[rows] - self.basis[rows] @ self.fit.slopes.T
            residuals *= self._has(np.arange(*rows.indices(n_samples)))[self.pattern_of].T
            covariance += residuals.T @ residuals
        return covariance

    def snp_blocks(self, x: Floats32 | Ints | Sparse) -> Iterator[Any]:
        """Cut the rows into blocks whose working arrays stay small."""
        cells = max(
            len(self.values), len(self.pattern_of), len(self.patterns) * self.basis.shape[1]
        )
        size = max(_BLOCK_CELLS // cells, _MIN_SNPS)
        return (x[start : start + size] for start in range(0, x.shape[0], size))

    def snp_sums(self, columns: SnpColumns) -> tuple[Floats, Ints, Floats, Floats]:
        """Compute x'x free of the covariates, with the last three parts of ``SnpFits``."""
        products = self._products(columns.values, with_traits=False)
        return self._squares_left(products).T, *self._alleles(columns, products)

    def leads(
        self, x: Floats32, given: Sequence[Sequence[int]], each: Mapper = map
    ) -> list[LeadEffects]:
        marginal, joint = self.marginal(x[: len(given)]), {}
        for part in each(partial(self._joint, x), model_batches(np.isnan(x), given)):
            joint.update(part)
        alone = map(marginal.row, range(len(given)))
        return [LeadEffects(one, joint.get(lead, one)) for lead, one in enumerate(alone)]

    @cached_property
    def _single_basis(self) -> Floats32:
        return self.basis.astype(np.float32)

    @cached_property
    def _traits_of(self) -> list[Ints]:
        ends = np.cumsum(np.bincount(self.pattern_of))
        return np.split(np.argsort(self.pattern_of, kind="stable"), ends[:-1])

    def _gaps(self) -> Iterator[tuple[int, Ints, Ints]]:
        """Yield each pattern's number, its traits and its missing samples."""
        for pattern, (traits, bits) in enumerate(zip(self._traits_of, self.patterns, strict=True)):
            yield pattern, traits, np.flatnonzero(np.unpackbits(bits).view(bool))

    def _fitted(self, overlaps: Floats, cross: Floats, yy: Floats, counts: Ints) -> CovariateFit:
        (roots, ranks), slopes = _inverse_roots(overlaps, ROUNDING), np.empty_like(cross)
        inverses = roots @ roots.swapaxes(1, 2)
        for part in blocks(len(cross), overlaps[0].size):
            slopes[part] = np.einsum("kcd,kd->kc", inverses[self.pattern_of[part]], cross[part])
        squares, dofs = yy - np.sum(slopes * cross, axis=1), counts - ranks[self.pattern_of]
        return CovariateFit(overlaps, roots, cross, slopes, squares, counts, dofs)

    def _without(self, samples: Ints) -> CovariateFit:
        """Fit the covariates again without these samples."""
        whole, basis = self.fit, self.basis[samples]
        had = self._has(samples)
        overlaps, y = whole.overlaps.copy(), self.values[samples].T * had[self.pattern_of]
        for part in blocks(len(had), basis.size):
            overlaps[part] -= (basis.T * had[part, None]) @ basis
        yy = whole.squares + np.sum(whole.slopes * whole.cross, axis=1) - np.sum(y**2, axis=1)
        counts = whole.counts - had.sum(axis=1)[self.pattern_of]
        return self._fitted(overlaps, whole.cross - y @ basis, yy, counts)

    def _products(self, columns: Floats | Sparse, with_traits: bool = True) -> _Products:
        if not isinstance(columns, np.ndarray):
            rows = np.flatnonzero(np.diff(columns.indptr))
            at_carriers = columns[rows], self.values[rows], self.basis[rows], ~self._has(rows)
            return _Products(*carrier_products(*at_carriers, self.pattern_of))
        squares, on_basis = column_squares(columns), self.basis.T @ columns
        xy = self.values.T @ columns if with_traits else np.empty(0)
        bx = np.empty((len(self.patterns), *on_basis.shape))
        xx = np.empty((len(self.patterns), len(squares)))
        for pattern, traits, rows in self._gaps():
            lost = columns[rows]
            bx[pattern] = on_basis - self.basis[rows].T @ lost
            xx[pattern] = squares - column_squares(lost)
            if with_traits and len(rows):
                xy[traits] -= self.values[np.ix_(rows, traits)].T @ lost
        return _Products(xy, bx, xx, squares)

    def _squares_left(self, products: _Products) -> Floats:
        left = products.xx - np.sum((self.fit.roots.swapaxes(1, 2) @ products.bx) ** 2, axis=1)
        left[left <= _COLLINEAR * products.squares] = np.nan
        return np.asarray(left[self.pattern_of])

    def _fits(self, columns: SnpColumns) -> SnpFits:
        fit, products = self.fit, self._products(columns.values)
        xy, xx = products.xy.copy(), self._squares_left(products).T.copy()
        for pattern, traits in enumerate(self._traits_of):
            xy[traits] -= fit.slopes[traits] @ products.bx[pattern]
        xy, yy = xy.T.copy(), np.tile(fit.squares, (len(xx), 1))
        ranks = np.tile(fit.counts - fit.dofs, (len(xx), 1))
        if len(columns.uncalled):
            refit_covariates(
                (columns.starts, columns.uncalled),
                (self.values, self.basis, self.patterns, self.pattern_of),
                (fit.overlaps, fit.cross, fit.squares + np.sum(fit.slopes * fit.cross, axis=1)),
                (np.ascontiguousarray(products.xy), products.bx, products.xx),
                (xy, xx, yy, ranks),
            )
            xx[xx <= _COLLINEAR * products.squares[:, None]] = np.nan
            yy[yy <= ROUNDING * fit.squares] = np.nan  # The trait varied only in uncalled samples.
        counts, frequencies, carriers = self._alleles(columns, products)
        dofs = counts - ranks
        return SnpFits(*simple_fits(xy, xx, yy, dofs), dofs - 1, counts, frequencies, carriers)

    def _alleles(self, columns: SnpColumns, products: _Products) -> tuple[Ints, Floats, Floats]:
        """Count each trait's called samples, their allele frequency and their carriers."""
        sizes = self.fit.counts[[traits[0] for traits in self._traits_of]]
        counts, means = sizes - columns.count_uncalled(self.patterns), columns.means[:, None]
        off_mean = (self._intercept @ products.bx).T
        total = off_mean + counts * means
        squares = products.xx.T + means * (off_mean + total)
        # For hard calls these count who is not 1, not 0 and not 2. The squared distances, which
        # are never fewer there, keep many tiny dosages from passing for carriers.
        from_one, from_two = squares - 2 * total + counts, squares - 4 * total + 4 * counts
        with_allele, with_other = (3 * total - squares) / 2, (total - squares) / 2 + counts
        carriers = np.minimum.reduce([from_one, with_allele, with_other, squares, from_two])
        frequencies = np.clip(total / np.maximum(2 * counts, 1), 0, 1)
        return (
            counts[:, self.pattern_of],
            frequencies[:, self.pattern_of],
            carriers.round(6)[:, self.pattern_of],
        )

    @cached_property
    def _intercept(self) -> Floats:
        """The mix of the basis that is 1 at every sample."""
        return np.asarray(self.basis.sum(axis=0))

    def _joint(self, x: Floats32, batch: ModelBatch) -> dict[int, SnpEffects]:
        """Estimate the joint effects of the batch's leads."""
        snps = sorted(batch.snps)
        columns, fit = as_columns(x[snps]).values, self._without(batch.dropped)
        columns[batch.dropped] = 0
        (xy, bx, _, squares), gram = self._products(columns), columns.T @ columns
        yy, parts = fit.squares / self.deviations**2, defaultdict(list)
        for pattern, traits, rows in self._gaps():
            lost, fitted = columns[rows], fit.roots[pattern].T @ bx[pattern]
            xx = gram - lost.T @ lost - fitted.T @ fitted
            left = (xy[traits] - fit.slopes[traits] @ bx[pattern]) / self.deviations[traits, None]
            sizes = yy[traits], fit.dofs[traits], fit.counts[traits]
            for model, leads in batch.leads.items():
                at, wanted = np.searchsorted(snps, model), np.searchsorted(model, leads)
                own_xx = xx[np.ix_(at, at)][None]
                found = joint_least_squares(left[:, at], own_xx, *sizes, squares[at], wanted)
                for number, lead in enumerate(leads):
                    parts[lead].append(found.row(number))
        places = np.argsort(np.concatenate(self._traits_of))
        return {
            lead: SnpEffects._make(np.hstack(part)[places] for part in zip(*own, strict=True))
            for lead, own in parts.items()
        }

    @cached_property
    def deviations(self) -> Floats:
        """Each trait's standard deviation in its samples, free of the covariates."""
        return np.asarray(np.sqrt(self.fit.squares / np.maximum(self.fit.dofs, 1)))
