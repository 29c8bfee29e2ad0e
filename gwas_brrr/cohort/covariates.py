"""Covariate columns to a design matrix of full rank."""

import logging
from dataclasses import dataclass

import numpy as np

from gwas_brrr import limits
from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.checks import listing
from gwas_brrr.cohort.columns import choose_columns, numeric_column, stray_text
from gwas_brrr.cohort.options import DataOptions, split_names
from gwas_brrr.errors import InputError
from gwas_brrr.io.cells import cell_text
from gwas_brrr.io.tables import SampleTable

log = logging.getLogger(__name__)

_COLLINEAR = 1e-10  # The share of a column's variance that earlier columns must leave.


@dataclass(frozen=True)
class Covariate:
    """A number; or a category, which gives a 0/1 column for each level after the first."""

    name: str
    levels: tuple[str, ...] | None = None

    @property
    def terms(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}={level}" for level in self.levels[1:]]


class CovariateTable:
    """The chosen columns of a table, each as numbers or as labels."""

    def __init__(
        self, table: SampleTable, names: list[str], categories: set[str], keep_minus_nine: bool
    ) -> None:
        self.source = table.source
        self._names = names
        self._numbers, self._labels = {}, {}
        self._known: dict[str, Bools] = {}
        self.complete: Bools = np.ones(len(table.iids), dtype=bool)
        for name in names:
            texts, values = table.columns[name].texts, numeric_column(table, name, keep_minus_nine)
            known = ~np.isnan(values)
            if name in categories:
                labels = np.array([cell_text(value) for value in values.tolist()], dtype=object)
                labels[list(texts)], known[list(texts)] = list(texts.values()), True
                self._labels[name] = labels
            elif texts:
                cure = f"If the column is a category, add --covar-categorical {name}."
                raise stray_text(table, name, cure)
            else:
                self._numbers[name] = values
            if not known.any():
                raise InputError(
                    f"{table.source}: column {name!r} has no values. Delete it, or leave it out "
                    "of --covar-name."
                )
            self.complete &= known
            self._known[name] = known

    @classmethod
    def chosen(cls, table: SampleTable, options: DataOptions) -> "CovariateTable":
        """A column is a category if it is marked as one, or if it is mostly text."""
        names = choose_columns(table, options.covar_name, "--covar-name")
        categories = set()
        if split_names(options.covar_categorical):
            categories = set(
                choose_columns(table, options.covar_categorical, "--covar-categorical")
            )
        for name in names:
            column = table.columns[name]
            numbers = column.values[~np.isnan(column.values)]
            if len(column.texts) > len(numbers) and len(np.unique(numbers)) <= 20:
                categories.add(name)
        return cls(table, names, categories, options.keep_minus_nine)

    def log_missing(self, rows: Ints) -> None:
        for name, known in self._known.items():
            if count := np.count_nonzero(~known[rows]):
                level = logging.WARNING if count > len(rows) / 10 else logging.INFO
                hint = " A level spelt None or NA counts as missing." * (name in self._labels)
                log.log(level, "Covariate %s is missing in %s samples.%s", name, f"{count:,}", hint)

    def learn(self, rows: Ints) -> tuple[Covariate, ...]:
        """The coding that suits these rows."""
        coding = []
        for name in self._names:
            levels = tuple(sorted(set(self._labels[name][rows]))) if name in self._labels else None
            if levels and len(levels) > min(limits.COVARIATE_LEVELS, max(len(rows) // 2, 2)):
                raise InputError(
                    f"{self.source}: the category {name!r} has {len(levels):,} levels for "
                    f"{len(rows):,} samples; the limit is half the samples, and at most "
                    f"{limits.COVARIATE_LEVELS:,}. Leave it out of --covar-name, or merge levels."
                )
            if levels and len(levels) == 1:
                log.info("Dropped the covariate %s: it has one level.", name)
            elif levels:
                message = "Covariate %s is a category with the levels %s."
                # Levels may be family names, which reports must not show.
                log.info(message, name, listing(levels, 20), extra={"is_private": True})
            coding.append(Covariate(name, levels))
        return tuple(coding)

    def encode(self, coding: tuple[Covariate, ...], rows: Ints) -> Floats:
        """(rows, terms); NaN for a level that ``coding`` does not know."""
        blocks = [np.empty((len(rows), 0))]
        for covariate in coding:
            if covariate.levels is None:
                blocks.append(self._numbers[covariate.name][rows, None])
            else:
                is_level = self._labels[covariate.name][rows, None] == np.array(covariate.levels)
                blocks.append(np.where(is_level.any(axis=1)[:, None], is_level[:, 1:], np.nan))
        return np.hstack(blocks)


def independent_columns(design: Floats) -> Bools:
    """The columns that are neither constant nor a combination of earlier ones."""
    centred = design - design.mean(axis=0)
    kept: Bools = np.ptp(design, axis=0) > 0
    centred /= np.where(kept, np.linalg.norm(centred, axis=0), 1)
    left = centred.T @ centred
    for column in np.flatnonzero(kept):
        kept[column] = left[column, column] > _COLLINEAR
        if kept[column]:
            left -= np.outer(left[column], left[column]) / left[column, column]
    return kept
