"""Measure a model's accuracy in new samples, overall and by group."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.checks import listing, suggest
from gwas_brrr.cohort.cell_codes import missing_codes, rank_lowest
from gwas_brrr.cohort.covariates import CovariateTable, independent_columns
from gwas_brrr.cohort.sample_ids import match_samples
from gwas_brrr.cohort.tables import load_table, wanted_samples
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.model_file import SavedModel
from gwas_brrr.io.tables.samples import SampleTable, TableSource
from gwas_brrr.options.data import DataOptions, pick, split_names
from gwas_brrr.options.prediction import ApplyOptions
from gwas_brrr.scores.apply import Prediction, predict_samples
from gwas_brrr.scores.checks import lowest_values
from gwas_brrr.scores.export import cut_to
from gwas_brrr.scores.membership import were_trained_on
from gwas_brrr.scores.observed import load_traits, observed_traits, warn_of_other_units

log = logging.getLogger(__name__)

EVERYONE = "all"
COLUMNS = ["trait", "group", "n", "r2", "r2_low", "r2_high", "slope"]
_N_BINS = 10
_DERIVED = 0.98  # A judgement: separate measurements rarely agree with a higher r2.
_NOTHING_LEFT = 1e-20  # Rounding's share of a sum of squares, once the covariates are out.


@dataclass(frozen=True)
class Evaluation:
    table: pd.DataFrame
    deciles: dict[str, Floats]  # by trait: mean prediction, mean observation and its error
    model: SavedModel
    covariates: list[str]
    group_by: str | None
    uses_measured: bool
    n_samples: int

    @property
    def overall(self) -> pd.DataFrame:
        return self.table[self.table["group"] == EVERYONE]


@dataclass(frozen=True)
class Answers:
    """The measured traits to score predictions against, with a row for each predicted sample."""

    traits: Floats  # on the model's scale; NaN where missing, or where a covariate is
    design: Floats
    covariates: list[str]
    groups: dict[str, Ints]
    group_by: str | None
    source: str

    @classmethod
    def read(
        cls,
        model: SavedModel,
        genotypes: Genotypes,
        samples: Ints,
        pheno: TableSource,
        options: DataOptions,
        group_by: str | None,
    ) -> "Answers":
        labels = [group_by] if group_by else []
        no_traits = [name for name in labels if name not in model.traits]
        tables = [load_traits(pheno, genotypes, options, no_traits)]
        traits = observed_traits(model, tables[0], genotypes, samples, options, options.pheno_name)
        design, names = np.empty((len(samples), 0)), list[str]()
        if options.covar is not None:
            categories = [*labels, *(name for name, levels in model.covariates if levels)]
            categories += split_names(options.covar_categorical)
            codes, ids = missing_codes(options), genotypes.samples
            tables.append(
                load_table(options.covar, ids, "covar", codes, categories, options.id_name)
            )
            design, names = _covariates(model, tables[1], genotypes, samples, options, group_by)
        if count := np.count_nonzero(np.isnan(design).any(axis=1) & _has_any(traits)):
            log.info("%s sample(s) are not scored, as they lack a covariate.", f"{count:,}")
        traits[np.isnan(design).any(axis=1)] = np.nan
        _warn_of_overlap(model, genotypes.samples.iloc[samples[_has_any(traits)]])
        groups = {EVERYONE: np.arange(len(samples))}
        if group_by:
            groups |= _groups(group_by, tables, genotypes, samples, _has_any(traits))
        return cls(traits, design, names, groups, group_by, tables[0].source)


def apply_model(
    model: SavedModel,
    genotypes: Genotypes,
    pheno: TableSource | None,
    given: Mapping[str, Any],
    threads: int,
    is_saved: bool = True,
) -> tuple[Prediction, Answers | None]:
    """Predict as the flags in ``given`` ask. ``pheno`` is read first, to refuse it early."""
    options, settings = pick(DataOptions, given), pick(ApplyOptions, given)
    model, answers = cut_to(model, settings.score_share), None
    samples = np.flatnonzero(wanted_samples(genotypes, options))
    if pheno is not None:
        answers = Answers.read(model, genotypes, samples, pheno, options, settings.group_by)
    return predict_samples(model, genotypes, samples, options, settings, threads, is_saved), answers


def evaluate(prediction: Prediction, answers: Answers) -> Evaluation:
    model, rows, deciles = prediction.model, [], {}
    if prediction.prior_deviations is not None:
        errors = answers.traits - prediction.means
        warn_of_other_units(model, errors, prediction.prior_deviations, answers.source)
    is_known = ~np.isnan(answers.traits + prediction.scores)
    if not is_known.any():
        raise InputError(
            f"No sample of {answers.source} has a trait, the covariates and a prediction. The log "
            "says which are missing."
        )
    for trait in np.flatnonzero(is_known.any(axis=0)):
        pairs = np.column_stack([prediction.scores[:, trait], answers.traits[:, trait]])
        for group, members in answers.groups.items():
            scored = members[is_known[members, trait]]
            residuals, dof = _adjusted(pairs[scored], answers.design[scored])
            rows.append((model.traits[trait], group, len(scored), *_accuracy(residuals, dof)))
            if group == EVERYONE and len(scored) >= 2 * _N_BINS and residuals.any(axis=0).all():
                deciles[model.traits[trait]] = _by_decile(residuals)
    table = pd.DataFrame(rows, columns=COLUMNS)
    if count := int(table["r2"].isna().sum()):
        log.info("%s row(s) of accuracy are NA: too few samples, or no variation.", f"{count:,}")
    is_derived = (table["group"] == EVERYONE) & (table["r2_low"] > _DERIVED)
    if prediction.uses_measured and is_derived.any():
        log.warning(
            "The other measured traits nearly determine %s, as parts do their sum, so that "
            "accuracy says little of the model. To score a trait as if it were not measured, "
            "leave what was computed from it out of --measured.",
            listing(table["trait"][is_derived]),
        )
    if model.quantiles:
        log.info("Accuracy is measured on the training set's normal scores, as it was in fit.")
    facts = answers.covariates, answers.group_by, prediction.uses_measured
    return Evaluation(table, deciles, model, *facts, int(is_known.any(axis=1).sum()))


def _has_any(traits: Floats) -> Bools:
    return np.asarray(~np.isnan(traits).all(axis=1))


def _adjusted(pairs: Floats, design: Floats) -> tuple[Floats, int]:
    """Regress the intercept and covariates out, and return the degrees of freedom that are left."""
    if not len(pairs):
        return pairs, 0
    design = design[:, independent_columns(design)]
    basis = np.linalg.qr(np.column_stack([np.ones(len(pairs)), design - design.mean(axis=0)]))[0]
    residuals = pairs - basis @ (basis.T @ pairs)
    varies = np.sum(residuals**2, axis=0) > _NOTHING_LEFT * np.sum(pairs**2, axis=0)
    return residuals * varies, len(pairs) - basis.shape[1]


def _accuracy(residuals: Floats, dof: int) -> tuple[float, float, float, float]:
    """Return the squared correlation, its 95% interval by Fisher's z, and the slope."""
    lengths = np.linalg.norm(residuals, axis=0)
    if dof < 3 or not lengths.all():
        return np.nan, np.nan, np.nan, np.nan
    r = float(np.clip(np.sum(np.prod(residuals / lengths, axis=1)), -1, 1))
    margin = np.tanh(ndtri(0.975) / np.sqrt(dof - 2))
    low, high = ((abs(r) + shift) / (1 + abs(r) * shift) for shift in (-margin, margin))
    return r**2, max(low, 0) ** 2, high**2, r * lengths[1] / lengths[0]


def _by_decile(residuals: Floats) -> Floats:
    bins = np.array_split(residuals[np.argsort(residuals[:, 0], kind="stable")], _N_BINS)
    return np.array([[*one.mean(0), one[:, 1].std(ddof=1) / np.sqrt(len(one))] for one in bins]).T


def _covariates(
    model: SavedModel,
    table: SampleTable,
    genotypes: Genotypes,
    samples: Ints,
    options: DataOptions,
    group_by: str | None,
) -> tuple[Floats, list[str]]:
    """Encode the covariates afresh, so that a new site or batch is allowed for too."""
    names = split_names(options.covar_name, table.columns) or [n for n, _ in model.covariates]
    names = names or [name for name in table.columns if name not in (group_by, *table.set_aside)]
    if not names:
        return np.empty((len(samples), 0)), []
    marked = [name for name, levels in model.covariates if levels and name in table.columns]
    marked += split_names(options.covar_categorical, table.columns)
    chosen = replace(options, covar_name=names, covar_categorical=marked)
    table = rank_lowest(table, options, lowest_values(model, "covariates"))
    covariates = CovariateTable.chosen(table, chosen)
    rows = match_samples(genotypes, table)[samples]
    is_complete = (rows >= 0) & covariates.complete[rows]
    coding = covariates.learn(rows[is_complete])
    design = covariates.encode(coding, rows)
    design[~is_complete] = np.nan
    names = [one.name for one in coding]
    log.info("Accuracy is what the predictions add to %s.", listing(names, 20))
    return design, names


def _groups(
    name: str, tables: list[SampleTable], genotypes: Genotypes, samples: Ints, is_scored: Bools
) -> dict[str, Ints]:
    if table := next((one for one in tables if name in one.columns), None):
        rows = match_samples(genotypes, table)[samples]
        column = CovariateTable(table, [name], {name}, keep_minus_nine=False)
        labels, has_label = column.labels(name)[rows], (rows >= 0) & column.complete[rows]
    elif name.upper() == "FID":
        labels = genotypes.samples["fid"].to_numpy()[samples]
        has_label = labels != "0"
    else:
        known = [column for one in tables for column in one.columns]
        raise InputError(
            f"{' and '.join(one.source for one in tables)}: no column is named {name!r} "
            f"(--group-by).{suggest(name, known)} Name a column of --pheno or --covar, or FID."
        )
    if count := np.count_nonzero(is_scored & ~has_label):
        log.info("%s sample(s) have no %s, and count only in %r.", f"{count:,}", name, EVERYONE)
    members = np.flatnonzero(is_scored & has_label)
    return {
        f"{name}={label}" if label == EVERYONE else str(label): members[places]
        for label, places in pd.Series(members).groupby(labels[members]).indices.items()
    }


def _warn_of_overlap(model: SavedModel, samples: pd.DataFrame) -> None:
    if not model.validation:
        log.warning(
            "The model comes from an earlier release, and cannot tell whether it was trained on "
            "these samples. If it was, the accuracy is too high."
        )
    elif count := int(were_trained_on(model, samples).sum()):
        log.warning(
            "%s of the %s scored samples have the IDs of training samples, which makes the "
            "accuracy too high. Leave them out with --remove and the .used.id file of fit, unless "
            "they are other samples with the same IDs.",
            *(f"{count:,}", f"{len(samples):,}"),
        )
