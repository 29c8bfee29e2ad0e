"""Allow for the effects that a prediction lacks, as variants are absent or a score is cut."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Ints, blocks
from gwas_brrr.io.model_file import SavedModel
from gwas_brrr.parallel import single_threaded_blas


def allow_for_loss(model: SavedModel, is_lost: Bools) -> tuple[SavedModel, Floats]:
    """Move the lost effects' variance from the scores to the errors; return its shares too.

    ``is_lost`` is (P, K), or (P, 1) for whole variants. A share is that of the sum of 2pq b^2, as
    a model holds no LD.
    """
    validation, n_traits = model.validation, len(model.traits)
    size = len(validation.error_correlation) if validation else 0
    total, lost, products = np.zeros(n_traits), np.zeros(n_traits), np.zeros((size, size))
    spreads = np.sqrt(model.frequencies * (1 - model.frequencies))
    with single_threaded_blas():
        for rows in blocks(*model.effects.shape):
            effects = model.effects[rows] * spreads[rows, None]
            total += np.sum(effects**2, axis=0)
            effects = (effects * is_lost[rows])[is_lost[rows].any(axis=1)]
            lost += np.sum(effects**2, axis=0)
            products += effects[:, :size].T @ effects[:, :size]
    total[total == 0] = np.inf
    shares = np.minimum(lost / total, 1)
    if not validation:
        return model, shares
    before, scores = validation.error_deviations, validation.score_deviations
    after = np.hypot(before, scores * np.sqrt(shares))
    units = np.where(after > 0, after, np.inf)
    kept, added = (before / units)[:size], (scores / np.sqrt(total) / units)[:size]
    validation = replace(
        validation,
        error_deviations=after,
        error_correlation=validation.error_correlation * np.outer(kept, kept)
        + products * np.outer(added, added),
        score_deviations=scores * np.sqrt(1 - shares),
    )
    return replace(model, validation=validation), shares


def score_sizes(model: SavedModel, found: Ints) -> Floats:
    """Return each trait's sum of 2pq b^2 over these variants; infinity in place of 0."""
    sizes = np.zeros(len(model.traits))
    for effects in _standardised(model, found):
        sizes += np.sum(effects**2, axis=0)
    return np.where(sizes > 0, sizes, np.inf)


def lost_covariance(model: SavedModel, found: Ints, n_missing: Ints) -> Floats:
    """Sum the covariances of the scores that these variants' missing calls take away."""
    assert model.validation
    scales = model.validation.score_deviations / np.sqrt(score_sizes(model, found))
    products = np.zeros((len(scales), len(scales)))
    for effects in _standardised(model, found[n_missing > 0], n_missing[n_missing > 0]):
        products += effects.T @ effects
    return products * np.outer(scales, scales)


def _standardised(model: SavedModel, found: Ints, weights: Ints | int = 1) -> Iterator[Floats]:
    spreads = np.sqrt(2 * model.frequencies[found] * (1 - model.frequencies[found]) * weights)
    for part in blocks(len(found), len(model.traits)):
        yield model.effects[found[part]].astype(np.float64) * spreads[part, None]
