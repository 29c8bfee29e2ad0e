"""Warnings for where a model meets data, or a program, that it was not made for."""

import logging
from collections.abc import Sequence
from itertools import compress

import numpy as np
from scipy.special import ndtr

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.checks import listing
from gwas_brrr.cohort.cell_codes import value_below
from gwas_brrr.cohort.covariates import Covariate
from gwas_brrr.cohort.matched import MatchedCohort
from gwas_brrr.io.chromosomes import chromosome_key
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.model_file import SavedModel
from gwas_brrr.variants.chromosomes import ChromosomeMatcher

log = logging.getLogger(__name__)

_RANGES = "covariate_ranges"
_BELOW_LIMIT = "below_limit"
_MIN_SAMPLES = 20  # A judgement: fewer may lie on one side of a mean by chance.
_MANY_TIES = 0.25  # A judgement: the share of samples from which an interval's cut matters.
_FEW_CALLS = 0.75  # A judgement: below this call rate, a score shrinks noticeably.


def training_extremes(matched: MatchedCohort) -> dict[str, object]:
    """Record, for ``about``, the numeric covariates' ranges and the values below each limit."""
    numeric = _numeric_columns(matched.coding)
    covariates = {name: matched.covariates[:, i] for name, i in numeric.items()}
    traits = dict(zip(matched.trait_names, matched.traits.T, strict=True))
    lowest = {
        role: {
            name: matched.below_limit[role].get(name, value_below(values[~np.isnan(values)]))
            for name, values in columns.items()
        }
        for role, columns in (("traits", traits), ("covariates", covariates))
    }
    ranges = {name: [values.min(), values.max()] for name, values in covariates.items()}
    return {_RANGES: ranges, _BELOW_LIMIT: lowest}


def lowest_values(model: SavedModel, role: str) -> dict[str, float]:
    """Return what ``--below-limit`` gives the "traits" or "covariates"; older models lack that."""
    return dict(model.about.get(_BELOW_LIMIT, {}).get(role, {}))


def warn_of_covariates(model: SavedModel, design: Floats, source: str) -> None:
    columns = _numeric_columns([Covariate(*one) for one in model.covariates])
    for name, column in columns.items():
        values, mean = design[~np.isnan(design[:, column]), column], model.covariate_means[column]
        if name in model.about.get(_RANGES, {}):
            low, high = model.about[_RANGES][name]
            n_far = int(np.count_nonzero(np.abs(values - (low + high) / 2) > high - low))
            fault = (
                f"lies far outside its training range ({low:g} to {high:g}) in {n_far:,} samples"
            )
        else:  # Older models know only the mean.
            n_far = len(values) >= _MIN_SAMPLES and not values.min() <= mean <= values.max()
            fault = f"lies wholly on one side of its training mean ({mean:g})"
        if n_far:
            log.warning(
                "%s: the covariate %s %s, so their predictions are extrapolated. Check its units "
                "and coding.",
                *(source, name, fault),
            )


def _numeric_columns(coding: Sequence[Covariate]) -> dict[str, int]:
    terms = [one for one in coding for _ in one.terms]
    return {one.name: column for column, one in enumerate(terms) if one.levels is None}


def warn_of_numbered_alleles(model: SavedModel, found: Ints) -> None:
    alleles = model.variants[["effect_allele", "other_allele"]].iloc[found]
    if count := alleles.isin(["1", "2"]).all(axis=1).sum():
        log.warning(
            "%s matched variant(s) have alleles coded 1 and 2. plink --recode 12 gives 1 to the "
            "minor allele of each file, so the same code may mean opposite alleles, and reverse "
            "an effect. Unless both files were coded together, use files with the real alleles.",
            f"{count:,}",
        )


def warn_of_few_calls(n_called: Ints, n_matched: int) -> None:
    if n_empty := np.count_nonzero(n_called == 0):
        log.warning(
            "%s sample(s) have no call at the model's variants, and get NA.", f"{n_empty:,}"
        )
    if n_few := np.count_nonzero(
        (n_called > 0) & (n_called < min(_FEW_CALLS * n_matched, n_matched - 1))
    ):
        log.warning(
            "%s sample(s) have calls at under %.0f%% of the matched variants, so their predictions "
            "shrink toward the mean. The .call_rates.tsv file has each sample's share.",
            *(f"{n_few:,}", 100 * _FEW_CALLS),
        )


def log_missing_calls(model: SavedModel, n_missing: int, shares: Floats32) -> None:
    """Count the missing calls, with the ``shares`` of each sample's scores that they carry."""
    if n_missing and len(shares):
        mean = shares.mean(axis=0, dtype=float)
        log.log(
            logging.WARNING if mean.max() > 1 - _FEW_CALLS else logging.INFO,
            "%s missing call(s) take their variant's training mean. They carry %.1f%% of a score "
            "on average, and at most %.1f%% (%s).",
            *(f"{n_missing:,}", 100 * mean.mean(), 100 * mean.max(), model.traits[mean.argmax()]),
        )


def warn_of_ties(model: SavedModel) -> None:
    """Warn of the rank-normalised traits whose lowest or highest value many samples share."""
    ends = [2 * ndtr(max(scores[0], -scores[-1])) for _, scores in model.quantiles]
    if tied := list(compress(model.traits, np.array(ends) > _MANY_TIES)):
        log.warning(
            "The standard errors of %s are too small: an interval is cut off at a value that many "
            "samples share, as in a binary trait. Fit such traits without --transform rint.",
            listing(tied),
        )


def warn_of_plink_score(model: SavedModel, genotypes: Genotypes) -> None:
    """Warn where ``plink2 --score`` on the weights would not give the predictions."""
    names, chroms = model.variants["id"], model.variants["chrom"]
    if len(made_up := names[~names.isin(genotypes.variants["id"])]):
        log.warning(
            "%s weight(s) carry made-up IDs, such as %s, as their own are missing or repeat. "
            "predict finds them, but plink2 --score skips them. For that, name the variants of "
            "both file sets with plink2 --set-all-var-ids '@:#:$r:$a', and fit again.",
            *(f"{len(made_up):,}", listing(made_up, 2)),
        )
    if n_haploid := chroms.map(plain_chromosomes(genotypes)).isin(["Y", "MT"]).sum():
        log.warning(
            "%s weight(s) are on Y or MT, which plink2 --score counts from 0 to 1 and predict from "
            "0 to 2. Double those weights for plink2, or use predict.",
            f"{n_haploid:,}",
        )


def plain_chromosomes(genotypes: Genotypes) -> dict[str, str]:
    """Say which of the genotypes' labels mean X, Y or MT, or what ``--chr-map`` makes of them."""
    labels = genotypes.variants["chrom"].unique()
    matcher = ChromosomeMatcher(genotypes, labels)
    names = {str(label): matcher.plain_name(chromosome_key(label)) for label in labels}
    meanings = {label: matcher.meaning(label) for label in names}
    mapped = {label: key for label, key in meanings.items() if key != chromosome_key(label)}
    return mapped | {label: name for label, name in names.items() if name in ("X", "Y", "MT")}
