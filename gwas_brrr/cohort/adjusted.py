"""Make a matched cohort's traits ready for association tests."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from gwas_brrr.arrays import Bools, Floats
from gwas_brrr.checks import listing
from gwas_brrr.cohort.dosages import DosageReader
from gwas_brrr.cohort.imputation import fill_from_covariates, fill_missing, missing_by_group
from gwas_brrr.cohort.matched import MatchedCohort, log_dropped_traits, require_samples
from gwas_brrr.cohort.projection import CovariateSpace
from gwas_brrr.cohort.trait_shapes import log_trait_shapes
from gwas_brrr.cohort.transforms import rank_normalise
from gwas_brrr.errors import InputError
from gwas_brrr.parallel import stream

log = logging.getLogger(__name__)

_EXPLAINED = 1e-10


@dataclass(frozen=True)
class AdjustedCohort:
    dosages: DosageReader
    space: CovariateSpace
    traits: Floats  # (N, K): complete, free of the covariates, and of unit variance
    trait_names: tuple[str, ...]

    def shuffled(self, seed: int) -> "AdjustedCohort":
        """Each sample gets all the traits of another, so that no association is left."""
        order = np.random.default_rng(stream(seed, "shuffle")).permutation(len(self.traits))
        residuals = self.space.residuals(self.traits[order])
        return replace(self, traits=unit_variance(residuals, self.space.dof))


def adjust_cohort(matched: MatchedCohort, transform: str, seed: int) -> AdjustedCohort:
    space = CovariateSpace(matched.covariates)
    require_samples(matched.n_samples, space.size, matched.source)
    traits = rank_normalise(matched.traits) if transform == "rint" else matched.traits

    repeated = _repeats(traits)
    log_dropped_traits(matched.trait_names, repeated, "equal to an earlier one as tested")
    explained = _is_explained(matched.traits, space) | _is_explained(traits, space)
    log_dropped_traits(matched.trait_names, explained, "fully explained by the covariates")
    kept = ~(repeated | explained)
    if not kept.any():
        raise InputError(
            f"The covariates explain every trait of {matched.source} completely. If one file holds "
            "both, separate them with --pheno-name and --covar-name."
        )
    names = tuple(name for name, keep in zip(matched.trait_names, kept, strict=True) if keep)
    residuals = space.residuals(_filled(traits[:, kept], names, space, seed))
    adjusted = unit_variance(residuals, space.dof)
    log_trait_shapes(names, matched.traits[:, kept], adjusted, transform)
    return AdjustedCohort(matched.dosages, space, adjusted, names)


def _filled(traits: Floats, names: tuple[str, ...], space: CovariateSpace, seed: int) -> Floats:
    """Means vary less than real values. Where they gather in one group of samples, a SNP that
    varies more in the other groups gets too small a p-value; draws keep the variance even.
    """
    uneven = missing_by_group(traits, space)
    if not uneven.any():
        return fill_missing(traits, space)
    log.warning(
        "The covariates predict which samples lack %s. Those samples' missing cells are filled "
        "with random draws, not means. P-values stay valid, but lose power and vary with "
        "--seed. Consider scanning such traits apart, with --pheno-name.",
        listing(np.array(names)[uneven], 20),
    )
    drawn = np.asarray(np.isnan(traits[:, uneven]).any(axis=1))
    return fill_missing(traits, space, (drawn, np.random.default_rng(stream(seed, "fill"))))


def unit_variance(residuals: Floats, dof: int) -> Floats:
    scaled: Floats = residuals / np.sqrt(np.sum(residuals**2, axis=0) / dof)
    return scaled


def _repeats(traits: Floats) -> Bools:
    first: dict[int, int] = {}
    originals = [first.setdefault(hash(column.tobytes()), k) for k, column in enumerate(traits.T)]
    return np.array([original != k for k, original in enumerate(originals)])


def _is_explained(traits: Floats, space: CovariateSpace) -> Bools:
    filled = fill_from_covariates(traits, space)
    filled -= filled.mean(axis=0)
    left, total = np.sum(space.residuals(filled) ** 2, axis=0), np.sum(filled**2, axis=0)
    explained: Bools = (left <= _EXPLAINED * total) | (np.ptp(filled, axis=0) == 0)
    return explained
