"""Choose a table's columns by name, and read them as numbers."""

import logging
import re

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.checks import listing, suggest
from gwas_brrr.cohort.cell_codes import is_below_limit, warn_of_sentinels
from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.layout import column_kind
from gwas_brrr.io.tables.numbers import as_number
from gwas_brrr.io.tables.samples import Column, SampleTable
from gwas_brrr.options.data import Names, split_names

log = logging.getLogger(__name__)

_ID_NAME = re.compile(r"[\W_](id|ID|Id)$|[a-z]I[Dd]$")  # user_id and labID, but not lipid
_MIN_SERIAL = 10  # A judgement: fewer values could be in sequence by chance.


def choose_columns(table: SampleTable, names: Names, flag: str) -> list[str]:
    """Return the named columns in the table's order; by default, all that are not set aside."""
    chosen = [name for word in split_names(names, table.columns) for name in _span(table, word)]
    for name in chosen:
        if name not in table.columns:
            raise InputError(
                f"{table.source} has no column {name!r} ({flag}).{suggest(name, table.columns)} "
                f"Choose from {listing(table.columns)}."
            )
    if chosen:
        return [name for name in table.columns if name in chosen]
    if table.set_aside:
        message = "%s: ignoring %s, as the file's form calls for; %s can name them."
        log.info(message, table.source, listing(table.set_aside, 20), flag)
    if rest := [name for name in table.columns if name not in table.set_aside]:
        return rest
    raise InputError(
        f"{table.source} has no columns besides the sample IDs. Separate its columns with tabs, "
        "spaces, commas or semicolons."
    )


def choose_traits(table: SampleTable, names: Names) -> list[str]:
    """Choose the trait columns, skipping plot and pedigree columns unless they are named."""
    chosen = choose_columns(table, names, "--pheno-name")
    if split_names(names):
        return chosen
    kinds = {name: kind for name, column in table.columns.items() if (kind := _label(name, column))}
    is_pedigree = {"father", "mother"} <= set(kinds.values())
    no_traits = ("father", "mother", "plot") + (("sex",) if is_pedigree else ())
    labels = [name for name in chosen if name in kinds]
    skipped = [name for name in labels if kinds[name] in no_traits]
    if skipped and skipped != chosen:
        log.log(
            logging.INFO if is_pedigree else logging.WARNING,
            "%s: ignoring %s, as parents, plots and a pedigree's sex are no traits; --pheno-name "
            "can name them.",
            *(table.source, listing(skipped)),
        )
        chosen = [name for name in chosen if name not in skipped]
    if kept := [name for name in labels if name in chosen and not table.columns[name].texts]:
        log.warning(
            "%s: %s is used as a trait. If it is none, choose the traits with --pheno-name.",
            *(table.source, listing(kept)),
        )
    return chosen


def trait_columns(table: SampleTable, names: list[str], keep_minus_nine: bool) -> list[Floats]:
    """Return the named columns' numbers, refusing any text among them."""
    for name in names:
        if table.columns[name].texts:
            raise stray_text(table, name, "If the column is no trait, use --pheno-name.")
    columns = [numeric_column(table, name, keep_minus_nine) for name in names]
    warn_of_sentinels(table.source, dict(zip(names, columns, strict=True)))
    return columns


def _label(name: str, column: Column) -> str | None:
    """Return the kind of a label column, told by its name and whole values; else None."""
    kind = column_kind(name)
    if kind not in ("father", "mother", "plot", "sex", "individual"):
        return "row" if _is_serial(name, column.values) else None
    return None if (column.values % 1 > 0).any() else kind


def _is_serial(name: str, values: Floats) -> bool:
    """Whether a column counts the rows, or has an ID's name and a whole number for each."""
    if len(values) < _MIN_SERIAL or values[0] % 1:
        return False
    if _ID_NAME.search(name):
        return not (values % 1).any() and len(np.unique(values)) == len(values)
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _span(table: SampleTable, word: str) -> list[str]:
    """Expand a range of columns such as ``PC1-PC4``, as in PLINK."""
    names = [name for name in table.columns if name not in table.set_aside or name == word]
    for at in (i for i, letter in enumerate(word) if letter == "-" and word not in names):
        first, last = word[:at], word[at + 1 :]
        if first in names and last in names[names.index(first) :]:
            return names[names.index(first) : names.index(last) + 1]
    return [word]


def stray_text(table: SampleTable, name: str, other_cure: str) -> InputError:
    row, cell = next(iter(table.columns[name].texts.items()))
    cell = cell[:40]
    cure = f"If it means missing, add --missing-code '{cell}'."
    if is_below_limit(cell):
        code = "<" if cell[0] == "<" and as_number(cell[1:].strip()) is not None else cell
        cure = (
            f"If it marks a value below a limit, add --below-limit '{code}', which ranks such "
            "cells lowest. They are not missing, so --missing-code would throw the lowest values "
            "away."
        )
    return InputError(f"{table.cell(row, name)}: {cell!r} is not a number. {cure} {other_cure}")


def numeric_column(table: SampleTable, name: str, keep_minus_nine: bool) -> Floats:
    """Return the column's numbers, with -9 as missing, as in PLINK."""
    values = table.columns[name].values
    coded = values == -9
    if keep_minus_nine or not coded.any():
        return values
    values = np.where(coded, np.nan, values)
    in_range = bool((values < -9).any() and (values > -9).any())
    log.log(
        logging.WARNING if in_range else logging.INFO,
        "%s, column %s: %d cell(s) of -9 read as missing%s; --keep-minus-nine keeps them.",
        table.source,
        name,
        coded.sum(),
        ", although -9 lies within the column's range" if in_range else "",
    )
    return values
