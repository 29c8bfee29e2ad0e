"""Find each trait's units in each cohort, and bring the cohorts to the same ones.

A standard error is the trait's standard deviation over the root of 2 f (1 - f) N. Inbred
genotypes vary more than that, and a mixed model's errors depend on the heritability too.
"""

import logging
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.checks import listing
from gwas_brrr.sumstats.meta.cohort import Cohort

log = logging.getLogger(__name__)

# Ratios of standard deviations. Judgements: covariates can lower one by a third, as sex does that
# of height, while the closest units in common use are kg and lb, or ln and log10.
_OTHER_UNITS = 1.5
_DOUBTFUL = 1.25
_MIXED_MODEL = 3.0  # the most by which a kinship moves the errors, at a heritability of 0.9
_COMMON = 0.05  # the MAF from which few carriers and poor imputation hardly matter
_FEWEST = 10  # such variants, for a median
_LEAST_LOG_ODDS = 1.9  # A log odds ratio's errors imply 1 / sqrt(p (1 - p)), at least 2.


class Units(NamedTuple):
    """The units of the combined effects."""

    scales: Floats  # (C, K): the factor on each cohort's effects
    sds: Floats  # (K,): each trait's standard deviation in them, as the errors imply it
    own_sds: Floats  # (C, K): the same in each cohort
    names: tuple[str, ...]  # as in ``FolderTrait.units``
    is_from_z: Bools  # (K,): whether no cohort has standard errors
    true_sds: Floats  # (K,): as the folders state it; or else ``sds``, corrected for inbreeding


def common_units(
    cohorts: list[Cohort],
    columns: list[Ints],
    names: list[str],
    variants: Ints,
    panel: Floats,
    spread: float,
) -> Units:
    """Rescale the cohorts whose units differ from most others', or else from the first's.

    ``columns`` places each cohort's traits among ``names``, and ``panel`` is its frequencies.
    ``spread`` is the deviation of its genotypes over the root of 2 f (1 - f).
    """
    shape = len(cohorts), len(names)
    implied, stated, sizes = np.full((3, *shape), np.nan)
    kinds = np.full(shape, "", dtype=object)
    for number, (cohort, own) in enumerate(zip(cohorts, columns, strict=True)):
        implied[number, own] = _implied_sds(cohort, variants, panel)
        stated[number, own], kinds[number, own] = _stated(cohort, spread * implied[number, own])
        sizes[number, own] = cohort.n_samples
        if bare := [names[k] for k in own if np.isnan(implied[number, k])]:
            log.info(
                "%s has no standard errors for %s, so it is weighted by sample size there.",
                *(cohort.name, listing(bare, 5)),
            )
    sds = np.where(np.isnan(stated), spread * implied, stated)
    scales, chosen, ratios = np.ones(shape), np.ones(len(names)), np.ones(shape)
    units, references = ["sd"] * len(names), np.zeros(len(names), dtype=int)
    for k in np.flatnonzero(np.isfinite(sds).any(axis=0)):
        pairs = _ratios(sds[:, k], spread * implied[:, k], np.isfinite(stated[:, k]))
        is_alike = (kinds[:, k, None] == kinds[:, k]) & np.isin(kinds[:, k], ("rint", "log odds"))
        pairs[is_alike & np.isfinite(pairs)] = 1
        references[k] = first = np.sum(_apart(pairs) <= _OTHER_UNITS, axis=1).argmax()
        ratios[:, k], chosen[k] = np.nan_to_num(pairs[:, first], nan=1), implied[first, k]
        units[k] = kinds[first, k] if kinds[first, k] in ("rint", "sd") else "raw"
    is_other = _apart(ratios) > _OTHER_UNITS
    scales[is_other] = 1 / ratios[is_other]
    for number, cohort in enumerate(cohorts):
        findings = [
            f"{name} ({sds[number, k]:.3g}, for {sds[first, k]:.3g} in {cohorts[first].name})"
            for k, (name, first) in enumerate(zip(names, references, strict=True))
        ]
        may_be_odds = np.fmin(sds[number], chosen) > _LEAST_LOG_ODDS
        _warn(cohort.name, findings, _apart(ratios[number]), may_be_odds)
    own_sds = np.where(np.isnan(implied), chosen, implied * scales)
    is_mixed = np.array([bool(c.description and c.description.has_kinship) for c in cohorts])
    # Beside a mixed model's folder, other files may be from one too, and imply too little.
    is_sure = np.isfinite(np.where(np.isfinite(stated[is_mixed]).any(axis=0), stated, sds))
    weights, is_from_z = np.where(is_sure, sizes, 0), np.isnan(sds).all(axis=0)
    variances = np.nansum(weights * (sds * scales) ** 2, axis=0) / weights.sum(axis=0).clip(1)
    true_sds = np.where(is_from_z, spread, np.sqrt(variances))
    return Units(scales, chosen, own_sds, tuple(units), is_from_z, true_sds)


def _ratios(sds: Floats, implied: Floats, is_stated: Bools) -> Floats:
    """Compare each two cohorts' standard deviations, (C, C).

    Files without a description may come from a mixed model, so they need only agree with either
    the stated or the implied one of a folder.
    """
    direct, by_errors = sds[:, None] / sds, implied[:, None] / implied
    is_direct = (is_stated[:, None] & is_stated) | (_apart(direct) <= _apart(by_errors))
    return np.where(is_direct, direct, by_errors)


def _implied_variances(
    betas: Floats, errors: Floats, sizes: Floats | Ints, snp_variances: Floats | float
) -> Floats:
    """Recover the traits' variances from least-squares effects, whose errors exclude the SNP's."""
    return np.asarray(snp_variances * (betas**2 + errors**2 * np.maximum(sizes - 2, 1)))


def _apart(ratios: Floats) -> Floats:
    """Turn each ratio the way up that makes it at least 1."""
    return np.asarray(np.maximum(ratios, 1 / ratios))


def _implied_sds(cohort: Cohort, variants: Ints, panel: Floats) -> Floats:
    """Estimate each trait's standard deviation, (k,); NaN without standard errors."""
    betas, errors, sizes, frequencies = cohort.estimates(variants)
    frequencies = np.where(np.isnan(frequencies), panel[variants, None], frequencies)
    variances = _implied_variances(betas, errors, sizes, 2 * frequencies * (1 - frequencies))
    is_known, sds = variances > 0, np.full(len(cohort.trait_names), np.nan)
    is_common = is_known & (np.abs(frequencies - 0.5) < 0.5 - _COMMON)
    for k in np.flatnonzero(is_known.any(axis=0)):
        rows = is_common[:, k] if is_common[:, k].sum() >= _FEWEST else is_known[:, k]
        sds[k] = np.sqrt(np.median(variances[rows, k]))
    return sds


def _stated(cohort: Cohort, implied: Floats) -> tuple[Floats, list[str]]:
    """Return the standard deviations and kinds of units of a description that fits the errors."""
    sds = np.full(len(implied), np.nan)
    kinds = ["log odds" if one else "" for one in cohort.is_binary]
    if description := cohort.description:
        stated = {trait.name: trait for trait in description.traits}
        for k, trait in enumerate(stated[name] for name in cohort.trait_names):
            ratio = _apart(implied[k] / trait.sd)
            if ratio < (_MIXED_MODEL if description.has_kinship else _OTHER_UNITS):
                sds[k], kinds[k] = trait.sd, trait.units
    return sds, kinds


def _warn(cohort: str, findings: list[str], ratios: Floats, may_be_odds: Bools) -> None:
    is_other = ratios > _OTHER_UNITS
    if is_other.any():
        odds = (
            " If they are log odds ratios, with other shares of cases, give each cohort's "
            "effective sample size as its n."
        )
        log.warning(
            "%s seems to use other units: its standard errors imply another standard deviation "
            "for %s. Its effects are rescaled to the other's units. Check that its sample sizes "
            "are right, as wrong ones look the same.%s",
            cohort,
            listing((findings[k] for k in np.flatnonzero(is_other)), 5),
            odds if may_be_odds[is_other].any() else "",
        )
    if len(doubtful := np.flatnonzero((ratios > _DOUBTFUL) & ~is_other)):
        log.warning(
            "The standard errors of %s imply a somewhat different standard deviation for %s. "
            "Other covariates can explain that, so the effects are combined as they are. Check "
            "that the units and transforms are the same.",
            *(cohort, listing((findings[k] for k in doubtful), 5)),
        )
