"""Infer each SNP's share of a trait's samples from standard errors, where no column of N tells it.

A loss of information counts as one of samples if the z-scores bear that out, and if it would raise
the tests' error rate.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.checks import listing
from gwas_brrr.sumstats.corrections import EVEN, expected_z
from gwas_brrr.sumstats.covariance import null_covariance, with_floor
from gwas_brrr.sumstats.losses import (
    FEWEST,
    SURE,
    Levels,
    LossModel,
    Patterns,
    fit_models,
    read_levels,
)
from gwas_brrr.sumstats.matching import MatchedSummaries
from gwas_brrr.sumstats.null import FLOOR, needed_snps, sample_snps
from gwas_brrr.sumstats.panel import Panel
from gwas_brrr.sumstats.z_scores import USUAL

log = logging.getLogger(__name__)

_BATCH_CELLS = 2**21  # 16 MB of doubles
_MOST_FITTED = 20_000  # SNPs; a judgement: time against precision
_LEVEL = 1e-6  # near a scan's threshold
_MOST_EXCESS = 1.2  # A loss is ignored if it raises rejections at that level by less.
_WEAK_SLOPE = 0.25  # A true loss has the slope 1.


def with_inferred_shares(
    summaries: MatchedSummaries, panel: Panel, correlation: pd.DataFrame | None
) -> MatchedSummaries:
    """Lower the shares that the standard errors contradict."""
    information, result = summaries.information, replace(summaries, information=None)
    variants, stretches = sample_snps(summaries, panel, _MOST_FITTED)
    if information is None or len(summaries.z) < 2 or len(variants) < FEWEST:
        return result
    is_level = np.isin(summaries.shares[:, variants], (0, USUAL)).all(axis=1)
    if len(unchecked := np.flatnonzero(is_level & ~information.has_errors)):
        log.info(
            "The results of %s have neither standard errors nor a varying N, so all SNPs are taken "
            "to have the same samples. If they do not, correlated traits give false hits.",
            listing((summaries.trait_names[trait] for trait in unchecked), 5),
        )
    tested = summaries.testable(panel.maf)
    cells = read_levels(summaries, information, variants)
    models = fit_models(cells, summaries.n_samples, len(tested))

    def suspects(model: LossModel) -> Iterator[tuple[Ints, Floats]]:
        for batch in np.array_split(tested, 1 + len(tested) * len(summaries.z) // _BATCH_CELLS):
            losses = model.losses(read_levels(summaries, information, batch))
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
    if _harmful(model.losses(cells), is_known, _coupling(with_floor(rough, FLOOR))).any():
        model = replace(model, patterns=Patterns.of(*model.centred(cells)[:2]))
    even = covariance(model.losses(cells).min(axis=1) == 0)
    coupling = _coupling(with_floor(rough if even is None else even, FLOOR))
    is_inferred = np.zeros(len(summaries.frequencies), dtype=bool)
    n_lowered = np.zeros(len(coupling), dtype=int)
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


def _borne_out(
    models: list[LossModel], cells: Levels, is_known: Bools, covariance: Floats
) -> LossModel | None:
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
    best = -1 if scores[-1] > max(scores[0], 0) + SURE else 0
    slope, error = fits[best]
    return None if slope + SURE * error < _WEAK_SLOPE else models[best]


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
