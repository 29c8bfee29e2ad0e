"""Choose a table's columns by name, and read them as numbers."""

import logging

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.checks import listing, suggest
from gwas_brrr.cohort.options import Names, split_names
from gwas_brrr.errors import InputError
from gwas_brrr.io.tables import SampleTable

log = logging.getLogger(__name__)


def choose_columns(table: SampleTable, names: Names, flag: str) -> list[str]:
    """The named columns in the table's order, or all of them."""
    chosen = [name for word in split_names(names, table.columns) for name in _span(table, word)]
    for name in chosen:
        if name not in table.columns:
            raise InputError(
                f"{table.source} has no column {name!r} ({flag}).{suggest(name, table.columns)} "
                f"Choose from {listing(table.columns)}."
            )
    if not table.columns:
        raise InputError(
            f"{table.source} has no columns besides the sample IDs. Separate its columns with "
            "tabs, spaces, commas or semicolons."
        )
    return [name for name in table.columns if name in chosen or not chosen]


def _span(table: SampleTable, word: str) -> list[str]:
    """``PC1-PC4`` means the columns from the first to the second, as in PLINK."""
    names = list(table.columns)
    for at in (i for i, letter in enumerate(word) if letter == "-" and word not in names):
        first, last = word[:at], word[at + 1 :]
        if first in names and last in names[names.index(first) :]:
            return names[names.index(first) : names.index(last) + 1]
    return [word]


def stray_text(table: SampleTable, name: str, other_cure: str) -> InputError:
    row, cell = next(iter(table.columns[name].texts.items()))
    return InputError(
        f"{table.source}, {table.place(row)}, column {name!r}: {cell[:40]!r} is not a number. If "
        f"it means missing, add --missing-code '{cell[:40]}'. {other_cure}"
    )


def numeric_column(table: SampleTable, name: str, keep_minus_nine: bool) -> Floats:
    """The column's numbers, where -9 is missing as in PLINK."""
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
