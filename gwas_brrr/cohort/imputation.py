"""Fill missing trait cells from covariates and the sample's other traits, never from genotypes."""

from typing import TypeAlias

import numpy as np
from scipy.special import betainc

from gwas_brrr.arrays import Bools, Floats, blocks, column_blocks, column_squares
from gwas_brrr.cohort.projection import CovariateSpace
from gwas_brrr.cohort.trait_models import MissingCells, TraitModel, WideTraitModel

# The samples that get a draw from the conditional, which has the full variance, and its source.
Draws: TypeAlias = tuple[Bools, np.random.Generator] | None

_MAX_ROUNDS = 50
_MANY_TRAITS = 2000  # From here on, inverting their covariance takes seconds a round.
_TOLERANCE = 1e-4  # The filled cells' root-mean-square change, in standard deviations.
_UNEVEN = 0.05  # The standard deviation of a missing share over the samples' groups.


def fill_from_covariates(traits: Floats, space: CovariateSpace) -> Floats:
    """Put each trait's least-squares fit over its observed samples in its missing cells."""
    filled = np.array(traits, order="F")
    n_samples, cells = len(filled), filled.ravel(order="F")
    gaps = np.flatnonzero(np.isnan(cells))
    if not len(gaps):
        return filled
    columns, rows = np.divmod(gaps, n_samples)
    counts = np.bincount(columns, minlength=filled.shape[1])
    cells[gaps] = 0.0
    centres = filled.sum(axis=0) / np.maximum(n_samples - counts, 1)
    cells[gaps] = centres[columns]
    products = (filled - centres).T @ space.basis
    rows_of, lacking = np.split(rows, np.cumsum(counts)), np.flatnonzero(counts)
    for block in blocks(len(lacking), space.size**2):
        absent = {trait: space.basis[rows_of[trait]] for trait in lacking[block].tolist()}
        overlaps = np.eye(space.size) - np.array([one.T @ one for one in absent.values()])
        inverses = np.linalg.pinv(overlaps, 1e-10, hermitian=True)
        for (trait, basis), inverse in zip(absent.items(), inverses, strict=True):
            filled[rows_of[trait], trait] += basis @ (inverse @ products[trait])
    return filled


def missing_by_group(missing: Bools, space: CovariateSpace) -> Bools:
    """The traits whose missing share clearly differs with the covariates, as by sex or site."""
    fitted, counts = np.zeros(missing.shape[1]), np.count_nonzero(missing, axis=0)
    for block in column_blocks(missing.shape) if counts.any() else ():
        fitted[block] = column_squares(space.basis[:, 1:].T @ missing[:, block].astype(np.float64))
    total = counts - counts**2 / len(missing)
    unexplained = np.clip(1 - fitted / np.maximum(total, 0.1), 0, 1)
    p_values = betainc(space.dof / 2, max(space.size - 1, 1) / 2, unexplained)
    return np.asarray((p_values < 1e-3 / len(counts)) & (fitted > _UNEVEN**2 * len(missing)))


def fill_missing(traits: Floats, space: CovariateSpace, draws: Draws = None) -> Floats:
    """Conditional means under a multivariate normal, fitted with the covariates by EM."""
    gaps = MissingCells(np.isnan(traits))
    if not len(gaps.rows):
        return traits
    filled = np.ascontiguousarray(fill_from_covariates(traits, space))
    residuals = filled.copy()
    scale = _standardise(residuals, gaps, space)
    moves = _move_to_conditionals(residuals, gaps, space, draws)
    filled[gaps.rows, gaps.columns] += moves * scale[gaps.columns]
    return filled


def to_residuals(filled: Floats, missing: Bools, space: CovariateSpace, draws: Draws) -> None:
    """Turn what ``fill_from_covariates`` gave into the residuals of ``fill_missing``, in place.

    Each trait is left on a scale of its own. It is fastest on an array that is stored by rows.
    """
    gaps = MissingCells(missing)
    if len(gaps.rows):
        _standardise(filled, gaps, space)
        _move_to_conditionals(filled, gaps, space, draws)
    space.remove(filled)


def _standardise(filled: Floats, gaps: MissingCells, space: CovariateSpace) -> Floats:
    """Turn ``filled`` into residuals of unit variance, and return what they were divided by."""
    largest = np.maximum(filled.max(axis=0), -filled.min(axis=0))
    space.remove(filled)
    scale: Floats = np.sqrt(column_squares(filled) / np.maximum(len(filled) - gaps.per_trait, 1))
    scale[scale <= 1e-12 * largest] = 1.0  # A constant has nothing to lend.
    filled /= scale
    return scale


def _move_to_conditionals(
    residuals: Floats, gaps: MissingCells, space: CovariateSpace, draws: Draws
) -> Floats:
    """Change the missing cells of ``residuals``, and return by how much."""
    is_wide = residuals.shape[1] > max(2 * len(residuals), _MANY_TRAITS)
    model = (WideTraitModel if is_wide else TraitModel)(residuals, gaps, space)
    before = residuals[gaps.rows, gaps.columns]
    for _ in range(_MAX_ROUNDS):
        if np.mean(model.improve() ** 2) < _TOLERANCE**2:
            break
    if draws:
        drawn, rng = draws
        residuals[gaps.rows, gaps.columns] += drawn[gaps.rows] * model.noise(rng)
    return np.asarray(residuals[gaps.rows, gaps.columns] - before)
