"""Fit a litter effect: a second random effect, for the environment that a sibship shares.

A cross or a herd has a few large sibships, and a haplotype may differ mainly between them or mainly
within them. No one variance ratio suits both kinds, but the right covariance does.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, Ints, Sparse
from gwas_brrr.cohort.adjusted import AdjustedCohort
from gwas_brrr.cohort.projection import CovariateSpace
from gwas_brrr.model.compress import decompose_columns
from gwas_brrr.relatedness.pedigree import Pedigree, find_sibships
from gwas_brrr.relatedness.whitening import KinshipSpectrum

log = logging.getLogger(__name__)

_SHARES = (0.0, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)  # A judgement: a coarse grid, then a parabola.
_BEYOND_CHANCE = 4.0  # in the log likelihood: p = 0.002
_FITTED_SAMPLES = 2000  # A judgement: enough for one parameter, and quick to decompose.
_SAMPLES_PER_DIRECTION = 10  # A judgement: enough to estimate the components' covariance.


@dataclass(frozen=True)
class Litters:
    pedigree: Pedigree
    share: float  # of the variance of the two random effects; the same for all traits
    diagonal: float  # the GRM's mean diagonal
    heritabilities: Floats  # (K,), under the kinship alone, as a trait's own share is not known

    def added_to(self, kinship: Floats32) -> Floats32:
        return _with_litters(kinship, self.pedigree.sibships, self.share, self.diagonal)


def fit_litters(
    cohort: AdjustedCohort, kinship: Floats32, relatives: Sparse, source: str
) -> Litters | None:
    """Estimate the litter effect's share of variance by REML; None if chance explains it."""
    sibships, diagonal = find_sibships(relatives), float(relatives.diagonal().mean())
    kept = _whole_sibships(sibships)
    if (
        _count_sibships(sibships[kept]) < 2
        or (leading := _leading_directions(cohort, kept)) is None
    ):
        return None
    part, fits = kinship[np.ix_(kept, kept)], []
    for share in _SHARES:
        matrix = _with_litters(part, sibships[kept], share, diagonal)
        fits.append(KinshipSpectrum.of(leading, matrix, source).log_likelihood)
        if fits[-1] < max(fits):
            break
    if max(fits) - fits[0] < _BEYOND_CHANCE:
        return None
    share = _peak(fits)
    log.info(
        "Groups of close relatives are more alike than the kinship explains, as in a shared "
        "environment. The mixed model has a term for the %s groups, with %.0f%% of its random "
        "effects' variance.",
        *(f"{_count_sibships(sibships):,}", 100 * share),
    )
    heritabilities = KinshipSpectrum.of(cohort, kinship, source).directions.of_traits
    return Litters(Pedigree.of(kinship, sibships), share, diagonal, heritabilities)


def _with_litters(kinship: Floats32, sibships: Ints, share: float, diagonal: float) -> Floats32:
    weight = np.float32(diagonal * share / (1 - share))
    return np.add(kinship, weight, out=kinship.copy(), where=sibships[:, None] == sibships)


def _count_sibships(sibships: Ints) -> int:
    return int(np.count_nonzero(np.bincount(sibships) > 1))


def _peak(fits: list[float]) -> float:
    """Return the best share, from a parabola through the last three fits if the last one fell."""
    if fits[-1] == max(fits):
        return _SHARES[-1]
    curvature, slope, _ = np.polyfit(_SHARES[len(fits) - 3 : len(fits)], fits[-3:], 2)
    return round(float(-slope / (2 * curvature)), 2)


def _whole_sibships(sibships: Ints) -> Ints:
    """Choose a subsample of whole sibships, as each trial share costs an eigendecomposition."""
    places = np.random.default_rng(0).permutation(sibships.max() + 1)
    return np.sort(np.argsort(places[sibships], kind="stable")[:_FITTED_SAMPLES])


def _leading_directions(cohort: AdjustedCohort, kept: Ints) -> AdjustedCohort | None:
    """Reduce the ``kept`` samples' traits to as many principal components as they can support."""
    space = CovariateSpace(cohort.space.basis[kept, 1:])
    if not (count := space.dof // _SAMPLES_PER_DIRECTION):
        return None
    traits = space.residuals(cohort.traits[kept])
    weights = decompose_columns(traits, space.dof, 1e-6).weights[:, :count]
    return replace(cohort, space=space, traits=traits @ weights)
