"""Interpret special cells of a table: missing codes, values below a detection limit, and dates."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.numbers import as_number
from gwas_brrr.io.tables.samples import Column, SampleTable
from gwas_brrr.options.data import DataOptions, Names, split_names

log = logging.getLogger(__name__)

_LIMIT = re.compile(r"[<\u2264].*|below.*|b?l?lo[dq]|b[dq]l|bl[dq]|n\.?d\.?", re.IGNORECASE)
_SENTINEL = re.compile(r"-?(9{2,}[5-8]?|8{2,}|7{2,}|6{3,})(\.9+)?")
_MAX_SENTINELS = 6  # Extreme values checked at each end. A judgement: codes come a few at most.
_ISO_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?([ T]\d\d?:\d\d.*)?")
_OTHER_DATE = re.compile(
    r"(\d\d?([-/. ])(\d\d?|[a-z]{3,9})\2(\d\d|\d{4})|\d\d?[a-z]{3}\d{4}|[a-z]{3,9} \d\d?, \d{4})"
    r"( \d\d?:\d\d.*)?",
    re.IGNORECASE,
)


def is_below_limit(cell: str) -> bool:
    """Whether a cell looks like ``<LOD``, ``<0.5`` or ``BLQ``."""
    return bool(_LIMIT.fullmatch(cell))


def split_codes(codes: Names) -> list[str]:
    """Split a list of codes, keeping the decimal comma of ``<0,5``."""
    words = [codes] if isinstance(codes, str) else codes if isinstance(codes, Iterable) else ()
    return split_names(codes, (w for w in map(str, words) if re.fullmatch(r"< ?\d+,\d+", w)))


def missing_codes(options: DataOptions) -> list[str]:
    codes = split_codes(options.missing_code)
    lowest = {code.upper() for code in split_codes(options.below_limit)}
    if both := [code for code in codes if code.upper() in lowest]:
        raise InputError(f"Both --missing-code and --below-limit name {both[0]!r}. Keep one.")
    if limits := [code for code in codes if is_below_limit(code)]:
        log.warning(
            "--missing-code %s: if that marks values below a limit, the lowest values are thrown "
            "away and filled in as if they were typical. --below-limit ranks them lowest instead.",
            listing(limits),
        )
    return codes


def rank_lowest(
    table: SampleTable, options: DataOptions, trained: Mapping[str, float] | None = None
) -> SampleTable:
    """Give the cells that ``--below-limit`` names one value, under the rest of their column.

    New samples get the value that a model was ``trained`` with, whichever others are in the table.
    """
    codes = {code.upper() for code in split_codes(options.below_limit)}
    if not codes:
        return table
    numbers = [number for code in codes if (number := as_number(code)) is not None]
    columns, counts, values = dict(table.columns), {}, {}
    for name, column in table.columns.items():
        texts = {
            row: cell for row, cell in column.texts.items() if not codes & {cell.upper(), cell[0]}
        }
        is_low = np.isin(column.values, numbers)
        is_low[list(column.texts.keys() - texts.keys())] = True
        is_measured = ~is_low & ~np.isnan(column.values)
        is_measured &= (column.values != -9) | options.keep_minus_nine
        if is_low.any() and (is_measured.any() or not texts):  # Else "<40" is a category's level.
            values[name] = (trained or {}).get(name, value_below(column.values[is_measured]))
            columns[name] = Column(np.where(is_low, values[name], column.values), texts)
            counts[name] = int(is_low.sum())
    if counts:
        log.info(
            "%s: %s cell(s) below a limit rank lowest, at half their column's smallest value%s (or "
            "just under it, if that is not positive), in %s.",
            table.source,
            f"{sum(counts.values()):,}",
            " in training" if trained else "",
            listing((f"{name} ({count:,})" for name, count in counts.items()), 20),
        )
    return replace(table, columns=columns, below_limit=values)


def value_below(measured: Floats) -> float:
    """Return the value for a cell that lies below a limit, and so below all these."""
    if not len(measured):
        return 0.0
    smallest = float(measured.min())
    if smallest > 0:
        return smallest / 2
    below = smallest - (float(np.ptp(measured)) / 100 or 1.0)
    return float(np.nextafter(below, -np.inf)) if below == -9 else below  # -9 means missing.


def warn_of_sentinels(source: str, columns: Mapping[str, Floats]) -> None:
    """Warn of undeclared missing codes such as -999, which show only as outliers."""
    columns_with = defaultdict(list)
    for name, values in columns.items():
        for code in _sentinels(values):
            columns_with[f"{code:.15g}"].append(name)
    for spelt, names in columns_with.items():
        log.warning(
            "%s: %s lies far outside the other values of %s, and is used as a number. If it means "
            "missing, add --missing-code %s.",
            *(source, spelt, listing(names, 20), spelt),
        )


def _sentinels(column: Floats) -> list[float]:
    ends = np.fmin.reduce(column, initial=np.inf), np.fmax.reduce(column, initial=-np.inf)
    if not any(_looks_like_code(end) or (end and float(end).is_integer()) for end in ends):
        return []
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    outer = {*range(len(values))[:_MAX_SENTINELS], *range(len(values))[-_MAX_SENTINELS:]}
    spelt = sorted(index for index in outer if _looks_like_code(values[index]))
    rest = np.delete(values, spelt)
    found = [values[i] for i in spelt if len(rest) > 1 and _is_outlying(values[i], counts[i], rest)]
    # Any other whole number is suspect when it repeats, and is much further out.
    for code, others in ((rest[0], rest[1:]), (rest[-1], rest[:-1])) if len(rest) > 10 else ():
        is_repeated = code and code.is_integer() and counts[values == code] >= 3
        if is_repeated and _gap(code, others) > 1.5 * np.ptp(others):
            found.append(code)
    return found


def _looks_like_code(value: float) -> bool:
    return bool(_SENTINEL.fullmatch(f"{value:.15g}"))


def _is_outlying(code: float, count: int, rest: Floats) -> bool:
    ranges_away = 0.25 if count >= 3 and abs(code) > 100 else 1.0
    return bool(code < 0 <= rest[0] or _gap(code, rest) > ranges_away * np.ptp(rest))


def _gap(value: float, ordered: Floats) -> float:
    return float(max(ordered[0] - value, value - ordered[-1]))


def holds_dates(column: Column) -> bool:
    """Whether a column's text is mostly dates, in any usual spelling."""
    cells = set(column.texts.values())
    n_dates = sum(bool(_ISO_DATE.fullmatch(cell) or _OTHER_DATE.fullmatch(cell)) for cell in cells)
    return 2 * n_dates > len(cells)


def as_days(column: Column) -> Column:
    """Convert year-first dates to days since 1970. Others, like 01/02/2020, are ambiguous."""
    dates = {row: cell for row, cell in column.texts.items() if _ISO_DATE.fullmatch(cell)}
    if not dates or not np.isnan(column.values[column.values != -9]).all():
        return column
    times = pd.to_datetime(pd.Series(dates), format="ISO8601", errors="coerce", utc=True).dropna()
    values, read = column.values.copy(), set(times.index)
    values[times.index] = (times - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
    return Column(values, {row: cell for row, cell in column.texts.items() if row not in read})


def holds_packed_dates(values: Floats) -> bool:
    """Whether the values are dates like 20080131, in which New Year is a jump of 8,870."""
    known = values[~np.isnan(values)]
    if not len(known) or not 19000101 <= known.min() < known.max() <= 21001231:
        return False
    month, day = known // 100 % 100, known % 100
    return bool(np.isin(month, range(1, 13)).all() and np.isin(day, range(1, 32)).all())
