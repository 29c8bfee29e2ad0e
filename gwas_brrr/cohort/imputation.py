"""Fill missing trait cells from covariates and the sample's other traits, never from genotypes."""

import numpy as np
from scipy.special import betainc

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.cohort.projection import CovariateSpace

_MAX_ROUNDS = 50
_TOLERANCE = 1e-4  # The filled cells' root-mean-square change, in standard deviations.
_BLOCK_CELLS = 2**22
_UNEVEN = 0.05  # The standard deviation of a missing share over the samples' groups.


def fill_from_covariates(traits: Floats, space: CovariateSpace) -> Floats:
    """Put each trait's least-squares fit over its observed samples in its missing cells."""
    missing = np.isnan(traits)
    observed = np.where(missing, 0.0, traits)
    centres = observed.sum(axis=0) / np.maximum((~missing).sum(axis=0), 1)
    filled = np.where(missing, centres, traits)
    for trait in np.flatnonzero(missing.any(axis=0)):
        absent = space.basis[missing[:, trait]]
        inverse = np.linalg.pinv(np.eye(space.size) - absent.T @ absent, 1e-10, hermitian=True)
        effects = inverse @ (space.basis.T @ (filled[:, trait] - centres[trait]))
        filled[missing[:, trait], trait] += absent @ effects
    return filled


def missing_by_group(traits: Floats, space: CovariateSpace) -> Bools:
    """The traits whose missing share clearly differs with the covariates, as by sex or site."""
    missing = np.isnan(traits).astype(np.float64)
    missing -= missing.mean(axis=0)
    fitted, total = np.sum((space.basis.T @ missing) ** 2, axis=0), np.sum(missing**2, axis=0)
    unexplained = np.clip(1 - fitted / np.maximum(total, 0.1), 0, 1)
    p_values = betainc(space.dof / 2, max(space.size - 1, 1) / 2, unexplained)
    return np.asarray((p_values < 1e-3 / traits.shape[1]) & (fitted > _UNEVEN**2 * len(traits)))


def fill_missing(
    traits: Floats, space: CovariateSpace, draws: tuple[Bools, np.random.Generator] | None = None
) -> Floats:
    """Conditional means under a multivariate normal, fitted with the covariates by EM.

    The samples marked in ``draws`` get a draw from that conditional, which has the full variance.
    """
    missing = np.isnan(traits)
    if not missing.any():
        return traits
    filled = fill_from_covariates(traits, space)
    n_samples, n_traits = traits.shape
    scale = np.sqrt(np.sum(space.residuals(filled) ** 2, axis=0) / np.maximum((~missing).sum(0), 1))
    scale[scale <= 1e-12 * np.abs(filled).max(axis=0)] = 1.0  # A constant has nothing to lend.
    filled /= scale
    # Strong where traits outnumber samples. Otherwise slight, so that a trait which is a sum of
    # others stays one; a filled cell off that plane would be a huge outlier to CCA.
    ridge = max((n_traits / (n_traits + n_samples)) ** 2, 1e-8)
    groups = _group_by_count(missing)
    uncertainty = np.diag(missing.sum(axis=0).astype(float))
    for _ in range(_MAX_ROUNDS):
        residuals = space.residuals(filled)
        covariance = (residuals.T @ residuals + uncertainty) / n_samples
        precision = np.linalg.inv((1 - ridge) * covariance + ridge * np.eye(n_traits))
        pull, uncertainty, change = residuals @ precision, np.zeros_like(precision), 0.0
        for rows, columns in groups:
            pairs = columns[:, :, None] * n_traits + columns[:, None, :]
            spread = np.linalg.inv(precision.ravel()[pairs])
            step = (spread @ pull[rows, columns][:, :, None])[:, :, 0]
            filled[rows, columns] -= step
            change += np.sum(step**2)
            sums = np.bincount(pairs.ravel(), spread.ravel(), n_traits**2)
            uncertainty += sums.reshape(n_traits, n_traits)
        if change < _TOLERANCE**2 * missing.sum():
            break
    if draws:
        drawn, rng = draws
        for rows, columns in groups:
            root = np.linalg.cholesky(precision[columns[:, :, None], columns[:, None, :]])
            noise = np.linalg.solve(root.transpose(0, 2, 1), rng.normal(size=(*columns.shape, 1)))
            filled[rows, columns] += drawn[rows] * noise[:, :, 0]
    return np.where(missing, filled * scale, traits)


def _group_by_count(missing: Bools) -> list[tuple[Ints, Ints]]:
    """Samples that lack equally many cells are solved in one batch: (rows, their columns)."""
    counts, groups = missing.sum(axis=1), []
    for count in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == count)
        for part in np.array_split(rows, min(1 + len(rows) * count**2 // _BLOCK_CELLS, len(rows))):
            groups.append((part[:, None], np.nonzero(missing[part])[1].reshape(-1, count)))
    return groups
