"""Infer each SNP's share of a trait's samples from standard errors, where no column of N tells it.

A SNP's information, 1 / se^2, is the product of a factor of the trait, the SNP's variance, and the
share. Between the traits of one SNP its variance cancels, imputation quality included. What is left
counts as a loss of samples if neither rounding nor chance explains it, and if it would raise the
tests' error rate.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtri

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.checks import listing
from gwas_brrr.sumstats.corrections import EVEN, expected_z
from gwas_brrr.sumstats.covariance import null_covariance, with_floor
from gwas_brrr.sumstats.matching import Information, MatchedSummaries
from gwas_brrr.sumstats.null import FLOOR, needed_snps, sample_snps
from gwas_brrr.sumstats.panel import Panel
from gwas_brrr.sumstats.z_scores import USUAL

log = logging.getLogger(__name__)

_BATCH_CELLS = 2**21  # 16 MB of doubles
_MOST_FITTED = 20_000  # SNPs; a judgement: time against precision
_FEWEST = 10  # SNPs, for a trait's factor
_FALSE_ALARM = 0.01  # that chance passes for a loss anywhere in a scan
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
_LEVEL, _MOST_EXCESS = 1e-6, 1.2  # A loss is ignored if it raises rejections at this level by less.
_SURE = 4.0  # standard errors; more than is usual, as SNPs are in LD
_WEAK_SLOPE = 0.25  # A true loss has the slope 1.


class _Cells(NamedTuple):
    """Some SNPs' log information, (P, K), less that of their stated samples and their frequency."""

    levels: Floats  # NaN where unknown
    rounding: Floats
    stated: Floats  # the log of the stated share
    z: Floats
    spread: Floats  # (P, 1): 1 / sqrt(2 f (1 - f))
    skew: Floats  # (P, 1): that times 1 - 2 f


@dataclass(frozen=True)
class _Model:
    """Each trait's factor, and the noise in its log information. All are (K,)."""

    offsets: Floats
    chance: Floats  # the standard deviation, over a SNP's spread
    slopes: Floats  # on z times the skew: a binary trait's errors depend on its effects
    critical: float

    def losses(self, cells: _Cells) -> Floats:
        """Return the log share of each trait, (P, K); 0 unless the SNP's traits surely differ."""
        levels = cells.levels - self.offsets - self.slopes * cells.z * cells.skew
        # A slope is the first term of a series in z, so half of it and the next term are in doubt.
        bend = np.abs(self.slopes) * cells.spread
        slack = bend * np.abs(cells.z) / 2 + bend**2 * (cells.z**2 + self.critical)
        slack += cells.rounding * (_ROUNDING_MARGIN + cells.rounding)
        slack += self.critical * self.chance * cells.spread
        least_top = np.fmax.reduce(levels - slack, axis=1, keepdims=True)
        differs, losses = (levels + slack < least_top).any(axis=1), np.zeros(levels.shape)
        losses[differs] = _grouped(levels[differs], slack[differs])
        return losses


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


def with_inferred_shares(
    summaries: MatchedSummaries, panel: Panel, correlation: pd.DataFrame | None
) -> MatchedSummaries:
    """Lower the shares that the standard errors contradict."""
    information, result = summaries.information, replace(summaries, information=None)
    variants, stretches = sample_snps(summaries, panel, _MOST_FITTED)
    if information is None or len(summaries.z) < 2 or len(variants) < _FEWEST:
        return result
    is_level = np.isin(summaries.shares[:, variants], (0, USUAL)).all(axis=1)
    if len(unchecked := np.flatnonzero(is_level & ~information.has_errors)):
        log.info(
            "The results of %s have neither standard errors nor a varying N, so all SNPs are taken "
            "to have the same samples. If they do not, correlated traits give false hits.",
            listing((summaries.trait_names[trait] for trait in unchecked), 5),
        )
    minor = 0.5 - np.abs(summaries.frequencies - 0.5)
    tested = np.flatnonzero(summaries.is_used & (minor > 0) & (minor >= panel.maf))
    cells = _cells(summaries, information, variants)
    models = _models(cells, summaries.n_samples, len(tested))

    def suspects(model: _Model) -> Iterator[tuple[Ints, Floats]]:
        for batch in np.array_split(tested, 1 + len(tested) * len(summaries.z) // _BATCH_CELLS):
            losses = model.losses(_cells(summaries, information, batch))
            if (differs := losses.any(axis=1)).any():
                yield batch[differs], losses[differs]

    if len(models) == 1 and not any(suspects(models[0])):
        return result
    is_known = summaries.at(variants)[1] > 0

    def covariance(rows: Bools) -> Floats | None:
        seen = null_covariance(cells.z[rows], is_known[rows], stretches[rows])
        return seen.matrix if seen.n_independent >= needed_snps(len(seen.matrix)) else None

    rough = covariance(np.ones(len(variants), dtype=bool))
    if rough is None:
        if correlation is None:
            return result  # The scan is about to ask for one.
        names = list(summaries.trait_names)
        rough = correlation.loc[names, names].to_numpy()
    if not (model := _borne_out(models, cells, is_known, with_floor(rough, FLOOR))):
        return result
    even = covariance(model.losses(cells).min(axis=1) == 0)
    coupling = _coupling(with_floor(rough if even is None else even, FLOOR))
    is_inferred, n_lowered = np.zeros(len(minor), dtype=bool), np.zeros(len(coupling), dtype=int)
    for rows, losses in suspects(model):
        stated = summaries.at(rows)[1]
        kept = np.exp(_harmful(losses, stated > 0, coupling))
        # Whole percents would lose the smallest losses, which add up over many traits.
        kept = np.where(kept < 1 - (1 - EVEN) / 2, np.minimum(kept, EVEN - 0.005), 1)
        summaries.shares[:, rows] = np.maximum(np.rint(stated * kept), np.sign(stated)).T
        is_lowered = (kept < 1) & (stated > 0)
        is_inferred[rows], n_lowered = is_lowered.any(axis=1), n_lowered + is_lowered.sum(axis=0)
    if not is_inferred.any():
        return result
    most = [summaries.trait_names[k] for k in np.argsort(-n_lowered)[: np.count_nonzero(n_lowered)]]
    log.info(
        "At %s of %s variants, the standard errors show that some traits have fewer samples than "
        "their files state, as in a meta-analysis: most often %s. Their shares of the samples are "
        "inferred, and allowed for as a column of N would be.",
        *(f"{is_inferred.sum():,}", f"{len(tested):,}", listing(most, 5)),
    )
    return replace(result, is_inferred=is_inferred, is_revised=True)


def _cells(summaries: MatchedSummaries, information: Information, variants: Ints) -> _Cells:
    z, shares = summaries.at(variants)
    levels, rounding = information.at(variants)
    frequencies, variances = summaries.frequencies[variants, None], information.variances[variants]
    # Without standard errors, a trait has the information that its stated samples would give.
    is_bare = ~information.has_errors & (shares > 0) & (variances[:, None] > 0)
    variances = np.where(variances > 0, variances, 2 * frequencies[:, 0] * (1 - frequencies[:, 0]))
    stated, spread = np.log(np.maximum(shares, 1) / USUAL), variances[:, None] ** -0.5
    levels = np.where(is_bare, 0.0, levels - stated + 2 * np.log(spread))
    rounding = rounding + np.where(shares == USUAL, 0, 0.5 / np.maximum(shares, 1))
    return _Cells(levels, rounding, stated, z, spread, spread * (1 - 2 * frequencies))


def _models(cells: _Cells, sizes: Floats, n_tested: int) -> list[_Model]:
    """Fit the traits' factors as if most SNPs had all samples; then, if it differs, few."""
    offsets = _offsets(cells.levels, cells.rounding)
    residuals = cells.levels - offsets
    n_known = np.isfinite(residuals).sum(axis=1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        means = np.nansum(residuals, axis=1, keepdims=True) / n_known
        # Taking out the mean shrinks a trait's own noise by (K - 1) / K.
        residuals = (residuals - means) * n_known / (n_known - 1) / cells.spread
    moves = cells.z * cells.skew / cells.spread
    slopes = np.array([_slope(*pair) for pair in zip(residuals.T, moves.T, strict=True)])
    first = np.isfinite(residuals).sum(axis=0).argmax()
    levels = cells.levels - slopes * cells.z * cells.skew
    chance = np.array([_noise(gaps, cells.spread[:, 0]) for gaps in levels.T - levels[:, first]])
    # More than chance can give means that most SNPs differ in their samples.
    chance = np.where(chance**2 < _MOST_CHANCE / np.minimum(sizes, sizes[first]), chance, 0)
    critical = -_HEAVY_TAILS * ndtri(_FALSE_ALARM / (2 * n_tested * len(sizes)))
    usual = _Model(offsets, chance, slopes, float(critical))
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
    traits = is_known[rows].sum(axis=0) >= _FEWEST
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


def _slope(residuals: Floats, moves: Floats) -> float:
    """Regress a trait's residuals on ``moves``; 0 unless the slope is sure."""
    is_known = np.isfinite(residuals)
    if is_known.sum() < _FEWEST:
        return 0.0
    residuals, moves = residuals[is_known], np.clip(moves[is_known], -_SURE, _SURE)
    products = moves * (residuals - residuals.mean())
    is_sure = abs(products.sum()) > _SURE * np.sqrt(products @ products)
    return float(products.sum() / (moves @ moves)) if is_sure else 0.0


def _noise(differences: Floats, spread: Floats) -> float:
    """Estimate the standard deviation, over the spread, of two traits' difference in level.

    It comes from the smallest gaps between distant SNPs, so losses at most SNPs hardly raise it.
    """
    is_known = np.isfinite(differences)
    if (n_snps := int(is_known.sum())) < _FEWEST:
        return np.inf
    differences, spread = differences[is_known], spread[is_known]
    gaps = np.abs(differences - np.roll(differences, n_snps // 2))
    gaps /= np.hypot(spread, np.roll(spread, n_snps // 2))
    quiet = np.clip(_FEWEST_QUIET / (n_snps / 2), _QUIET, 0.25)
    return float(np.quantile(gaps, quiet) / ndtri((1 + quiet) / 2))


def _borne_out(
    models: list[_Model], cells: _Cells, is_known: Bools, covariance: Floats
) -> _Model | None:
    """Choose the model that the z-scores support; None if they refute its losses.

    Errors differ for other reasons too, as between mixed models. But only lost samples raise the
    z-scores' Mahalanobis distance, and by a known amount.
    """
    filled, n_traits = expected_z(cells.z, is_known.astype(float), covariance), len(covariance)
    distances = np.sum(filled @ np.linalg.inv(covariance) * filled, axis=1) - is_known.sum(axis=1)
    coupling, fits = _coupling(covariance), []
    for model in models:
        harms = _gaps(model.losses(cells) + cells.stated, is_known, coupling).harms.sum(axis=1)
        # True effects are capped, so that they do not drown the rest.
        capped = np.minimum(distances, chdtri(n_traits, _LEVEL) - n_traits + 3 * harms)
        centred = harms - harms.mean()
        size = max(float(np.linalg.norm(centred)), 1e-9)
        fits.append((centred @ capped / size**2, max(capped.std(), 1e-9) / size))
    scores = [slope / error for slope, error in fits]
    best = -1 if scores[-1] > max(scores[0], 0) + _SURE else 0
    slope, error = fits[best]
    return None if slope + _SURE * error < _WEAK_SLOPE else models[best]


def _coupling(covariance: Floats) -> Floats:
    """Return -C^-1 * C: how a loss of overlap between two traits adds to a Mahalanobis distance."""
    return np.asarray(-np.linalg.inv(covariance) * covariance)


class _Gaps(NamedTuple):
    order: Ints  # (P, K): each SNP's traits, from the most samples to the fewest
    sizes: Floats  # (P, K - 1): the steps of log share between them
    harms: Floats  # (P, K - 1): what each step adds to the mean Mahalanobis distance


def _gaps(losses: Floats, is_known: Bools, coupling: Floats) -> _Gaps:
    """Weigh the steps between traits. Nested samples scale a correlation by exp(-step / 2)."""
    losses = np.where(is_known, losses, np.max(losses, 1, where=is_known, initial=-9)[:, None])
    order = np.argsort(-losses, axis=1, kind="stable")
    sizes = -np.diff(np.take_along_axis(losses, order, axis=1), axis=1)
    harms, uneven = np.zeros(sizes.shape), np.flatnonzero(sizes.any(axis=1))
    later = np.sign(np.arange(len(coupling)) - np.arange(len(coupling))[:, None]).astype(float)
    for rows in np.array_split(uneven, 1 + len(uneven) * coupling.size // _BATCH_CELLS):
        ranked, known = order[rows], np.take_along_axis(is_known[rows], order[rows], axis=1)
        pairs = coupling[ranked[:, :, None], ranked[:, None, :]] * later
        # A trait that passes to the upper side parts from later traits, and joins earlier ones.
        across = np.cumsum((pairs @ known[:, :, None].astype(float))[:, :, 0] * known, axis=1)
        harms[rows] = sizes[rows] * np.maximum(across[:, :-1], 0)
    return _Gaps(order, sizes, harms)


def _harmful(losses: Floats, is_known: Bools, coupling: Floats) -> Floats:
    """Close the steps that together do no harm, such as those between unrelated traits."""
    order, sizes, harms = _gaps(losses, is_known, coupling)
    # Adding h to the mean of a chi-square on K scales its tail at x by exp(h (x / K - 1) / 2).
    allowed = 2 * np.log(_MOST_EXCESS) / (chdtri(len(coupling), _LEVEL) / len(coupling) - 1)
    mildest = np.argsort(harms, axis=1, kind="stable")
    is_open = np.cumsum(np.take_along_axis(harms, mildest, axis=1), axis=1) > allowed
    np.put_along_axis(is_open, mildest, is_open.copy(), axis=1)
    result = np.zeros(losses.shape)
    np.put_along_axis(result, order[:, 1:], -np.cumsum(sizes * is_open, axis=1), axis=1)
    return result
