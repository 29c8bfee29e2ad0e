"""Encode covariate columns as a design matrix of full rank."""

import logging
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gwas_brrr import limits
from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.checks import listing
from gwas_brrr.cohort.cell_codes import as_days, holds_dates, holds_packed_dates, warn_of_sentinels
from gwas_brrr.cohort.columns import choose_columns, numeric_column, stray_text
from gwas_brrr.cohort.levels import level_names
from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.cells import cell_text
from gwas_brrr.io.tables.layout import column_kind
from gwas_brrr.io.tables.samples import SampleTable
from gwas_brrr.options.data import DataOptions, split_names

log = logging.getLogger(__name__)

_COLLINEAR = 1e-10  # A residual share of variance under this is rounding error.
_MAX_BATCH_DATES = 30  # A judgement: more distinct dates are likelier a trend than batches.
_MARK = "add --covar-categorical "


@dataclass(frozen=True)
class Covariate:
    """A numeric covariate, or a category with a 0/1 column for each level after the first."""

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
        days = {name: as_days(table.columns[name]) for name in names if name not in categories}
        table = replace(table, columns=table.columns | days)
        self._numbers, self._labels = {}, {}
        self._known: dict[str, Bools] = {}
        self._as_numbers: dict[str, Ints] = {}  # a category's rows that were read as numbers
        self._sorting: dict[str, NDArray[np.object_]] = {}
        self.complete: Bools = np.ones(len(table.iids), dtype=bool)
        for name in names:
            texts, values = table.columns[name].texts, numeric_column(table, name, keep_minus_nine)
            known = ~np.isnan(values)
            if name in categories:
                labels = np.array([cell_text(value) for value in values.tolist()], dtype=object)
                if known.any() and texts:
                    self._as_numbers[name] = np.flatnonzero(known)
                labels[list(texts)], known[list(texts)] = level_names(table, name), True
                self._labels[name], self._sorting[name] = labels, labels.copy()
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
        warn_of_sentinels(table.source, self._numbers)

    @classmethod
    def chosen(cls, table: SampleTable, options: DataOptions) -> "CovariateTable":
        """Read the chosen columns; those that are marked so, or mostly text, are categories."""
        names = choose_columns(table, options.covar_name, "--covar-name")
        categories = set(table.categories)
        if split_names(options.covar_categorical):
            marked = choose_columns(table, options.covar_categorical, "--covar-categorical")
            categories.update(marked)
        unmarked = [name for name in names if name not in categories]
        categories.update(name for name in unmarked if _is_category(table, name))
        return cls(table, names, categories, options.keep_minus_nine)

    def restore_spellings(self, load: Callable[[Collection[str]], SampleTable]) -> None:
        """Read again, as categories, the columns in which a level such as 1E2 became a number.

        The levels keep their order, by which an unfinished run knows its covariates.
        """
        if self._as_numbers:
            columns = load(list(self._as_numbers)).columns
            for name, rows in self._as_numbers.items():
                labels, texts = self._labels[name], columns[name].texts
                labels[rows] = [texts.get(row, labels[row]) for row in rows.tolist()]

    def labels(self, name: str) -> NDArray[np.object_]:
        """Return a category's level in each row."""
        return self._labels[name]

    def log_missing(self, rows: Ints) -> None:
        for name, known in self._known.items():
            if count := np.count_nonzero(~known[rows]):
                level = logging.WARNING if count > len(rows) / 10 else logging.INFO
                is_category = name in self._labels
                hint = " A level spelt None, NULL or NA counts as missing." if is_category else ""
                log.log(level, "Covariate %s is missing in %s samples.%s", name, f"{count:,}", hint)

    def learn(self, rows: Ints) -> tuple[Covariate, ...]:
        """Find each category's levels in these rows."""
        coding = []
        for name in self._names:
            levels = None
            if name in self._labels:
                pairs = set(zip(self._sorting[name][rows], self._labels[name][rows], strict=True))
                levels = tuple(label for _, label in sorted(pairs))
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
        """Return the design matrix, (rows, terms), with NaN for a level that ``coding`` lacks."""
        blocks = [np.empty((len(rows), 0))]
        for covariate in coding:
            if covariate.levels is None:
                blocks.append(self._numbers[covariate.name][rows, None])
            else:
                is_level = self._labels[covariate.name][rows, None] == np.array(covariate.levels)
                blocks.append(np.where(is_level.any(axis=1)[:, None], is_level[:, 1:], np.nan))
        return np.hstack(blocks)


def _is_category(table: SampleTable, name: str) -> bool:
    column, where = table.columns[name], f"{table.source}: the covariate {name}"
    numbers = column.values[~np.isnan(column.values)]
    if len(column.texts) <= len(numbers) or len(np.unique(numbers)) > 20:
        if holds_packed_dates(numbers):
            log.warning("%s seems to hold dates as YYYYMMDD. Write them as YYYY-MM-DD.", where)
        elif column_kind(name) in ("father", "mother") and len(np.unique(numbers)) > 2:
            log.warning("%s is used as a number. If it names parents, %s.", where, _MARK + name)
        return False
    if not holds_dates(column):
        return True
    n_dates = len(set(column.texts.values()))
    # A few dates, each shared by many samples, are batches.
    is_batch = n_dates <= min(len(column.texts) // 10, _MAX_BATCH_DATES)
    if is_batch or len(as_days(column).texts) > len(column.texts) / 2:
        log.warning(
            "%s holds dates, and each of its %s dates is a level of a category. For a trend in "
            "time, give a number of days%s; if they are batches, %s.",
            *(where, f"{n_dates:,}", "" if is_batch else " or YYYY-MM-DD", _MARK + name),
        )
        return True
    log.log(
        logging.WARNING if n_dates <= len(column.texts) / 2 else logging.INFO,
        "%s holds dates, which are read as a number of days. If they are batches, %s.",
        *(where, _MARK + name),
    )
    return False


def independent_columns(design: Floats) -> Bools:
    """Flag the columns that are neither constant nor a combination of earlier ones."""
    centred = design - design.mean(axis=0)
    kept: Bools = np.ptp(design, axis=0) > 0
    centred /= np.where(kept, np.linalg.norm(centred, axis=0), 1)
    residual = centred.T @ centred
    for column in np.flatnonzero(kept):
        kept[column] = residual[column, column] > _COLLINEAR
        if kept[column]:
            residual -= np.outer(residual[column], residual[column]) / residual[column, column]
    return kept
