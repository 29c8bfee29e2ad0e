"""Read new samples' traits by a model's names for them, and put them on the model's scale."""

import logging
from collections.abc import Collection

import numpy as np

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.checks import listing, suggest
from gwas_brrr.cohort.cell_codes import missing_codes, rank_lowest
from gwas_brrr.cohort.columns import choose_columns, trait_columns
from gwas_brrr.cohort.sample_ids import match_samples
from gwas_brrr.cohort.tables import load_table
from gwas_brrr.cohort.transforms import QuantileMap
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.model_file import SavedModel
from gwas_brrr.io.tables.samples import SampleTable, TableSource
from gwas_brrr.options.data import DataOptions, Names, split_names
from gwas_brrr.scores.checks import lowest_values

log = logging.getLogger(__name__)

_FAR = 2.0  # A judgement: three times the median of a standard normal's size.
_FEWEST = 10  # samples, for that median to mean anything


def load_traits(
    source: TableSource, genotypes: Genotypes, options: DataOptions, labels: Collection[str] = ()
) -> SampleTable:
    codes = missing_codes(options)
    return load_table(source, genotypes.samples, "pheno", codes, labels, options.id_name)


def observed_traits(
    model: SavedModel,
    table: SampleTable,
    genotypes: Genotypes,
    samples: Ints,
    options: DataOptions,
    asked: Names = None,
) -> Floats:
    """Return (samples, the model's traits), with NaN for whatever the table lacks."""
    given = choose_columns(table, asked, "--pheno-name") if split_names(asked) else table.columns
    names = [name for name in model.traits if name in given]
    if not names:
        raise InputError(
            f"{table.source} has none of the model's traits, which are {listing(model.traits)}."
            f"{suggest(model.traits[0], given)} Give its columns the same names."
        )
    log.info("%s has %d of the model's %d traits.", table.source, len(names), len(model.traits))
    if others := [name for name in given if name not in model.traits + list(table.set_aside)]:
        unmatched = {name.casefold() for name in model.traits if name not in names}
        is_near = any(name.casefold() in unmatched for name in others)
        log.log(
            logging.WARNING if is_near else logging.INFO,
            "%s: the model has no trait named %s%s.",
            *(table.source, listing(others), "; letter case matters" if is_near else ""),
        )
    rows = match_samples(genotypes, table)[samples]
    traits = np.full((len(samples), len(model.traits)), np.nan)
    table = rank_lowest(table, options, lowest_values(model, "traits"))
    columns = trait_columns(table, names, options.keep_minus_nine)
    for name, column in zip(names, columns, strict=True):
        trait, values = model.traits.index(name), np.where(rows < 0, np.nan, column[rows])
        is_ranked = bool(model.quantiles)
        traits[:, trait] = (
            QuantileMap(*model.quantiles[trait]).forward(values) if is_ranked else values
        )
    if np.isnan(traits).all():
        raise InputError(
            f"{table.source} has no value of the model's traits for any predicted sample. Check "
            "the IDs, --keep and --remove."
        )
    return traits


def warn_of_other_units(model: SavedModel, errors: Floats, deviations: Floats, source: str) -> None:
    """Warn of the traits whose prediction ``errors`` mostly lie far beyond their ``deviations``."""
    far = [
        name
        for name, column, deviation in zip(model.traits, errors.T, deviations, strict=True)
        if len(known := column[~np.isnan(column)]) >= _FEWEST
        and np.median(np.abs(known)) > _FAR * deviation > 0
    ]
    if far:
        log.warning(
            "%s: most values of %s lie far from their predictions. Check that they have the units "
            "and the transform that the model was trained on.",
            *(source, listing(far)),
        )
