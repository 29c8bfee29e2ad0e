"""Find the SNPs at which some traits have less information, 1 / se^2, than the others.

Information is the product of a factor of the trait, the SNP's variance, and the share of the
samples. Between the traits of one SNP its variance cancels, imputation quality included. What is
left is a loss if neither rounding nor chance explains it. A level is the log of information.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, ndtri

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.sumstats.matching import Information, MatchedSummaries
from gwas_brrr.sumstats.z_scores import USUAL

FEWEST = 10  # SNPs, for a trait's factor
_FALSE_ALARM = 0.01  # that chance passes for a loss anywhere in a scan
_FAINT = 0.05  # the same for one SNP, once losses are certain; it then costs only a little power
_EXACT = 0.005  # noise in a level that hides no loss of a whole percent
_HEAVY_TAILS = 2.0  # times the normal bound; the related mice of docs/validation.md need it
# Between two sets of N samples, the log of a SNP's variance differs with a variance of up to
# this over 2 f (1 - f) N.
_MOST_CHANCE = 2.0
# Rounding shifts the traits' factors too. Simulated errors of 1 to 150 units in the last decimal
# stayed within r (this + r), where r is a value's own rounding.
_ROUNDING_MARGIN = 1.15
_QUIET = 0.02  # the share of pairs of SNPs that are taken to have the same samples,
_FEWEST_QUIET = 50  # and their least number, which gives the noise to a seventh
_FULLEST = 0.1  # the share of SNPs that are taken to have all samples, if most do not
SURE = 4.0  # standard errors; more than is usual, as SNPs are in LD


class Levels(NamedTuple):
    """Some SNPs' log information, (P, K), less that of their stated samples and their frequency."""

    levels: Floats  # NaN where unknown
    rounding: Floats
    stated: Floats  # the log of the stated share
    z: Floats
    spread: Floats  # (P, 1): 1 / sqrt(2 f (1 - f))
    skew: Floats  # (P, 1): that times 1 - 2 f


@dataclass(frozen=True)
class LossModel:
    """Each trait's factor, and the noise in its log information. All are (K,)."""

    offsets: Floats
    chance: Floats  # the standard deviation, over a SNP's spread
    slopes: Floats  # on z times the skew: a binary trait's errors depend on its effects
    critical: float
    patterns: "Patterns | None" = None  # Once losses are certain, fainter ones are sought too.

    def centred(self, cells: Levels) -> tuple[Floats, Floats, Floats]:
        """Return the levels less each trait's factor, their noise's variance, and its bound."""
        levels = cells.levels - self.offsets - self.slopes * cells.z * cells.skew
        # A slope is the first term of a series in z, so half of it and the next term are in doubt.
        bend, chance = np.abs(self.slopes) * cells.spread, self.chance * cells.spread
        doubt = bend * np.abs(cells.z) / 2 + bend**2 * (cells.z**2 + self.critical)
        rounding = cells.rounding * (_ROUNDING_MARGIN + cells.rounding)
        variances = doubt**2 + cells.rounding**2 / 3 + chance**2
        return levels, variances, doubt + rounding + self.critical * chance

    def losses(self, cells: Levels) -> Floats:
        """Return the log share of each trait, (P, K); 0 unless the SNP's traits differ."""
        levels, variances, slack = self.centred(cells)
        least_top = np.fmax.reduce(levels - slack, axis=1, keepdims=True)
        differs, losses = (levels + slack < least_top).any(axis=1), np.zeros(levels.shape)
        losses[differs] = _grouped(levels[differs], slack[differs])
        if self.patterns:
            faint = _scatter(levels - losses, variances, 1) < _FAINT
            losses[faint] = _grouped(levels[faint], slack[faint] / 2)
            smooth, fits = self.patterns.fit(levels, variances)
            losses[fits] = _grouped(smooth[fits], np.full(smooth[fits].shape, _EXACT))
        return losses


class Patterns(NamedTuple):
    """The principal components of the levels, which tell where noise hides a loss in single traits.

    A cohort lacks SNPs in the same traits each time, so its losses lie along one of them.
    """

    scales: Floats  # (K,): each trait's noise
    vectors: Floats  # (K, R)
    excess: Floats  # (R,): of the noise along each, as traits with like errors are rounded alike

    @classmethod
    def of(cls, levels: Floats, variances: Floats) -> "Patterns":
        """Decompose the SNPs that differ, and keep the components in which they stand out."""
        scales, differs = (
            np.sqrt(np.median(variances, axis=0)),
            _scatter(levels, variances, 1) < _FAINT,
        )
        x = _deviations(levels, scales**-2) / scales
        vectors = np.linalg.eigh(x[differs].T @ x[differs])[1]
        squares = (x @ vectors) ** 2 / (variances / scales**2 @ vectors**2)
        excess = np.maximum(np.median(squares, axis=0) / chdtri(1, 0.5), 1)
        stands_out = squares[differs].sum(axis=0) > SURE * excess * differs.sum()
        stands_out &= scales.max() > _EXACT
        return cls(scales, vectors[:, stands_out], excess[stands_out])

    def fit(self, levels: Floats, variances: Floats) -> tuple[Floats, Bools]:
        """Project the levels, and mark the SNPs where that is significant and leaves only noise."""
        if not (rank := self.vectors.shape[1]):
            return levels, np.zeros(len(levels), dtype=bool)
        scores = _deviations(levels, self.scales**-2) / self.scales @ self.vectors
        noise = variances / self.scales**2 @ self.vectors**2 * self.excess
        squares = np.sum(scores**2 / noise, axis=1)
        smooth = np.where(np.isnan(levels), np.nan, scores @ self.vectors.T * self.scales)
        is_whole = _scatter(levels - smooth, variances, 1 + rank) > _FALSE_ALARM
        return smooth, is_whole & (squares > chdtri(rank, _FAINT))


def _deviations(levels: Floats, weights: Floats) -> Floats:
    """Subtract each SNP's weighted mean; 0 for an unknown level."""
    is_known = np.isfinite(levels)
    weights, levels = np.where(is_known, weights, 0), np.where(is_known, levels, 0)
    means = np.sum(weights * levels, axis=1) / np.maximum(weights.sum(axis=1), 1e-300)
    return np.asarray((levels - means[:, None]) * is_known)


def _scatter(levels: Floats, variances: Floats, n_fitted: int) -> Floats:
    """Return the p-value that each SNP's levels differ by noise alone (Cochran's Q)."""
    squares = np.sum(_deviations(levels, 1 / variances) ** 2 / variances, axis=1)
    return np.asarray(chdtrc(np.maximum(np.isfinite(levels).sum(axis=1) - n_fitted, 1), squares))


def _grouped(levels: Floats, slack: Floats) -> Floats:
    """Group each SNP's traits from the top down, while one level lies within the slack of all.

    Return each trait's group's mean level less the top group's; 0 for an unknown level.
    """
    rows, groups = np.arange(len(levels)), np.zeros(levels.shape, dtype=int)
    current, least = rows * levels.shape[1], np.full(len(levels), -np.inf)
    for traits in np.argsort(-levels, axis=1, kind="stable").T:
        level, margin = levels[rows, traits], slack[rows, traits]
        is_new = level + margin < least
        least = np.where(is_new, level - margin, np.fmax(least, level - margin))
        groups[rows, traits] = current = current + is_new
    is_known = np.isfinite(levels)
    weights = slack[is_known] ** -2
    sums, sizes = (
        np.bincount(groups[is_known], values, levels.size)
        for values in (weights * levels[is_known], weights)
    )
    means = (sums / np.maximum(sizes, 1e-300))[groups]
    tops = np.max(means, axis=1, where=is_known, initial=-np.inf, keepdims=True)
    return np.where(is_known, means - tops, 0.0)


def read_levels(summaries: MatchedSummaries, information: Information, variants: Ints) -> Levels:
    z, shares = summaries.at(variants)
    levels, rounding = information.at(variants)
    frequencies, variances = summaries.frequencies[variants, None], information.variances[variants]
    # Without standard errors, a trait has the information that its stated samples would give.
    is_bare = ~information.has_errors & (shares > 0) & (variances[:, None] > 0)
    variances = np.where(variances > 0, variances, 2 * frequencies[:, 0] * (1 - frequencies[:, 0]))
    stated, spread = np.log(np.maximum(shares, 1) / USUAL), variances[:, None] ** -0.5
    levels = np.where(is_bare, 0.0, levels - stated + 2 * np.log(spread))
    rounding = rounding + np.where(shares == USUAL, 0, 0.5 / np.maximum(shares, 1))
    return Levels(levels, rounding, stated, z, spread, spread * (1 - 2 * frequencies))


def fit_models(cells: Levels, sizes: Floats, n_tested: int) -> list[LossModel]:
    """Fit the traits' factors as if most SNPs had all samples; then, if it differs, few."""
    offsets = _offsets(cells.levels, cells.rounding)
    residuals = cells.levels - offsets
    n_known = np.isfinite(residuals).sum(axis=1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        means = np.nansum(residuals, axis=1, keepdims=True) / n_known
        # Taking out the mean shrinks a trait's own noise by (K - 1) / K.
        residuals = (residuals - means) * n_known / (n_known - 1) / cells.spread
    moves = cells.z * cells.skew / cells.spread
    slopes = np.array([_sure_slope(*pair) for pair in zip(residuals.T, moves.T, strict=True)])
    first = np.isfinite(residuals).sum(axis=0).argmax()
    levels = cells.levels - slopes * cells.z * cells.skew
    chance = np.array([_noise(gaps, cells.spread[:, 0]) for gaps in levels.T - levels[:, first]])
    # More than chance can give means that most SNPs differ in their samples.
    chance = np.where(chance**2 < _MOST_CHANCE / np.minimum(sizes, sizes[first]), chance, 0)
    critical = -_HEAVY_TAILS * ndtri(_FALSE_ALARM / (2 * n_tested * len(sizes)))
    usual = LossModel(offsets, chance, slopes, float(critical))
    totals = cells.levels + cells.stated
    fullness = np.nansum(totals - offsets, axis=1) / np.maximum(n_known[:, 0], 1)
    order = np.argsort(np.where(2 * n_known[:, 0] > len(sizes), -fullness, np.inf), kind="stable")
    rows = order[: int(_FULLEST * len(order))]
    sparse = replace(usual, offsets=_offsets(totals[rows], cells.rounding[rows]))
    n_more = np.count_nonzero(sparse.losses(cells).any(axis=1) & ~usual.losses(cells).any(axis=1))
    return [usual, sparse] if n_more > _FULLEST * len(order) else [usual]


def _offsets(levels: Floats, rounding: Floats) -> Floats:
    """Fit each trait's factor by median polish; NaN for a trait with too few values."""
    is_known = np.isfinite(levels)
    rows = is_known.sum(axis=1) > 1
    traits = is_known[rows].sum(axis=0) >= FEWEST
    offsets = np.full(levels.shape[1], np.nan)
    if traits.sum() > 1:
        chosen = np.ix_(rows & is_known[:, traits].any(axis=1), traits)
        levels, rounding = levels[chosen], rounding[chosen]
        fitted = np.nanmedian(levels, axis=0)
        for _ in range(2):
            by_snp = np.nanmedian(levels - fitted, axis=1, keepdims=True)
            fitted = np.nanmedian(levels - by_snp, axis=0)
        # A median of rounded values is itself rounded, so finish with a mean of those near it.
        residuals = levels - by_snp - fitted
        widths = rounding + rounding.max(axis=1, keepdims=True)
        weights = (np.abs(residuals) <= widths) / widths**2
        means = np.nansum(weights * residuals, axis=1) / np.maximum(weights.sum(axis=1), 1e-9)
        residuals -= means[:, None]
        shifts = np.nansum(weights * residuals, axis=0) / np.maximum(weights.sum(axis=0), 1e-9)
        offsets[traits] = fitted + shifts
    return offsets


def _sure_slope(residuals: Floats, moves: Floats) -> float:
    """Regress a trait's residuals on ``moves``; 0 unless the slope is sure."""
    is_known = np.isfinite(residuals)
    if is_known.sum() < FEWEST:
        return 0.0
    residuals, moves = residuals[is_known], np.clip(moves[is_known], -SURE, SURE)
    products = moves * (residuals - residuals.mean())
    is_sure = abs(products.sum()) > SURE * np.sqrt(products @ products)
    return float(products.sum() / (moves @ moves)) if is_sure else 0.0


def _noise(differences: Floats, spread: Floats) -> float:
    """Estimate the standard deviation, over the spread, of two traits' difference in level.

    It comes from the smallest gaps between distant SNPs, so losses at most SNPs hardly raise it.
    """
    is_known = np.isfinite(differences)
    if (n_snps := int(is_known.sum())) < FEWEST:
        return np.inf
    differences, spread = differences[is_known], spread[is_known]
    gaps = np.abs(differences - np.roll(differences, n_snps // 2))
    gaps /= np.hypot(spread, np.roll(spread, n_snps // 2))
    quiet = np.clip(_FEWEST_QUIET / (n_snps / 2), _QUIET, 0.25)
    return float(np.quantile(gaps, quiet) / ndtri((1 + quiet) / 2))
