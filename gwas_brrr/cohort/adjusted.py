"""Transform, impute and residualise a matched cohort's traits for association tests."""

import logging
from dataclasses import dataclass, replace
from itertools import chain, compress
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Bools, Floats, column_blocks, column_squares
from gwas_brrr.checks import listing
from gwas_brrr.cohort.imputation import Draws, fill_from_covariates, missing_by_group, to_residuals
from gwas_brrr.cohort.matched import MatchedCohort, log_dropped_traits, require_samples
from gwas_brrr.cohort.projection import CovariateSpace
from gwas_brrr.cohort.transforms import log_trait_shapes, rank_normalise
from gwas_brrr.errors import InputError
from gwas_brrr.parallel import map_threads, stream
from gwas_brrr.stats.effects import MeasuredTraits
from gwas_brrr.variants.dosages import DosageReader

log = logging.getLogger(__name__)

_EXPLAINED = 1e-10  # A residual share of variance under this is rounding error.


@dataclass(frozen=True)
class AdjustedCohort:
    dosages: DosageReader
    space: CovariateSpace
    traits: Floats  # (N, K): complete, free of the covariates, and of unit variance
    trait_names: tuple[str, ...]
    measured: MeasuredTraits  # for effects, which no filled cell or reweighting may touch
    scales: Floats  # (K,): what the transformed traits' residuals were divided by

    def shuffled(self, seed: int) -> "AdjustedCohort":
        """Permute whole rows of traits among the samples, so that no association is left."""
        order = np.random.default_rng(stream(seed, "shuffle")).permutation(len(self.traits))
        traits = unit_variance(self.space.residuals(self.traits[order]), self.space.dof)
        return replace(self, traits=traits, measured=self.measured.permuted(traits, order))


def adjust_cohort(
    matched: MatchedCohort, transform: str, seed: int, threads: int = 1
) -> AdjustedCohort:
    space = CovariateSpace(matched.covariates)
    require_samples(matched.n_samples, space.size, matched.source)
    traits, repeated, explained = _transformed(matched.traits, transform, space, threads)
    log_dropped_traits(matched.trait_names, repeated, "equal to an earlier one as tested")
    log_dropped_traits(matched.trait_names, explained, "fully explained by the covariates")
    kept = ~(repeated | explained)
    if not kept.any():
        raise InputError(
            f"The covariates explain every trait of {matched.source} completely. If one file holds "
            "both, separate them with --pheno-name and --covar-name."
        )
    names = tuple(compress(matched.trait_names, kept))
    missing = np.isnan(matched.traits)
    if not kept.all():
        traits, missing = traits.compress(kept, axis=1), missing[:, kept]
    scales = to_residuals(traits, missing, space, _draws(missing, names, space, seed))
    traits /= (deviations := _deviations(traits, space.dof))
    log_trait_shapes(names, list(compress(matched.traits.T, kept)), traits, transform)
    measured = MeasuredTraits.of(traits, space.basis, missing)
    return AdjustedCohort(matched.dosages, space, traits, names, measured, scales * deviations)


class _Transformed(NamedTuple):
    traits: Floats
    is_repeated: Bools  # equal to an earlier trait
    is_explained: Bools  # by the covariates


def _transformed(raw: Floats, transform: str, space: CovariateSpace, threads: int) -> _Transformed:
    """Transform the traits, fill them from the covariates, and flag those to drop."""
    traits, explained = np.empty(raw.shape), np.empty(raw.shape[1], dtype=bool)

    def prepare(block: slice) -> list[int]:
        scores = rank_normalise(raw[:, block]) if transform == "rint" else raw[:, block]
        traits[:, block] = filled = fill_from_covariates(scores, space)
        explained[block] = _is_explained(filled, space)
        if transform == "rint":
            explained[block] |= _is_explained(fill_from_covariates(raw[:, block], space), space)
        return [hash(column.tobytes()) for column in scores.T]

    digests = chain.from_iterable(map_threads(prepare, column_blocks(raw.shape), threads))
    first: dict[int, int] = {}
    repeated = np.array([first.setdefault(digest, k) != k for k, digest in enumerate(digests)])
    return _Transformed(traits, repeated, explained)


def _draws(missing: Bools, names: tuple[str, ...], space: CovariateSpace, seed: int) -> Draws:
    """Choose the samples whose missing cells get random draws, not conditional means.

    Means vary less than real values. Where they gather in one group of samples, a SNP that varies
    more in the other groups gets too small a p-value; draws keep the variance even.
    """
    uneven = missing_by_group(missing, space)
    if not uneven.any():
        return None
    log.warning(
        "The covariates predict which samples lack %s. Those samples' missing cells are filled "
        "with random draws, not means. P-values stay valid, but lose power and vary with "
        "--seed. Consider scanning such traits apart, with --pheno-name.",
        listing(np.array(names)[uneven], 20),
    )
    drawn = np.asarray(missing[:, uneven].any(axis=1))
    return drawn, np.random.default_rng(stream(seed, "fill"))


def unit_variance(residuals: Floats, dof: int) -> Floats:
    return residuals / _deviations(residuals, dof)


def _deviations(residuals: Floats, dof: int) -> Floats:
    return np.asarray(np.sqrt(column_squares(residuals) / dof))


def _is_explained(filled: Floats, space: CovariateSpace) -> Bools:
    """Whether the covariates explain each trait completely. Centres ``filled`` in place."""
    filled -= filled.mean(axis=0)
    fitted, total = column_squares(space.basis.T @ filled), column_squares(filled)
    return np.asarray(total - fitted <= _EXPLAINED * total)
