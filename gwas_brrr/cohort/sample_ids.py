"""Match a table's sample IDs to those of the genotypes."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import repeat
from typing import TypeAlias

import numpy as np

from gwas_brrr.arrays import Bools, Ints
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.tables.numbers import is_missing_code
from gwas_brrr.io.tables.samples import SampleTable

log = logging.getLogger(__name__)

_Key: TypeAlias = str  # An ID's parts, joined by a character that no file may hold.
_SEPARATOR = "\0"
_EXPONENT = re.compile(r"\d(\.\d+)?e\+\d\d")  # how R and spreadsheets print a round number


def match_samples(genotypes: Genotypes, table: SampleTable, is_list: bool = False) -> Ints:
    """Return each genotyped sample's row in ``table``, or -1.

    A plain list of samples may repeat itself, and need not match anyone.
    """
    samples, parts = genotypes.samples, {"IID": table.iids}
    if (
        table.fids
        and are_families(table.fids, table.iids)
        and are_families(samples["fid"].tolist(), samples["iid"].tolist())
    ):
        parts = {"FID": table.fids} | parts
    if table.sids and "sid" in samples:
        parts["SID"] = table.sids
    genotyped = _keys([samples[name.lower()].tolist() for name in parts])
    listed = _keys(list(parts.values()))
    if len(set(genotyped)) < len(genotyped):
        _require_unambiguous(genotypes, table, genotyped, listed, list(parts))
    # Backwards, so that a repeated sample keeps its first row.
    row_of = dict(zip(reversed(listed), reversed(range(len(listed))), strict=True))
    if len(row_of) < len(listed) and not is_list:
        row, key = next((row, key) for row, key in enumerate(listed) if row_of[key] != row)
        raise InputError(
            f"{table.source} has the sample {_spelt(key)} twice, on "
            f"{table.place(row_of[key])} and {table.place(row)}. Keep one row for each sample. "
            "To average repeated measurements in pandas: "
            f"table.groupby({table.id_name or 'IID'!r}).mean(numeric_only=True). If the IDs "
            "are in another column, give --id-name."
        )
    rows = np.fromiter(map(row_of.get, genotyped, repeat(-1)), np.int64, len(genotyped))
    n_matched = int(np.count_nonzero(rows >= 0))
    if not n_matched and not is_list:
        raise InputError(
            f"{table.source} and {genotypes.source} have no sample in common. The first has "
            f"{listing(map(_spelt, listed[:3]))}; the second has "
            f"{listing(map(_spelt, genotyped[:3]))}. Make the IDs agree; they are compared as text."
            f"{_other_id_column(genotypes, table)}"
        )
    is_few = n_matched < (len(row_of) if is_list else max(len(row_of), len(genotyped))) / 2
    log.log(
        logging.WARNING if is_few else logging.INFO,
        "%s: %s%s of its %s samples are among the %s genotyped (matched on %s).",
        table.source,
        "only " if is_few and n_matched < len(row_of) else "",
        f"{n_matched:,}",
        f"{len(row_of):,}",
        f"{len(genotyped):,}",
        " and ".join(parts),
    )
    if n_matched < min(len(row_of), len(genotyped)):
        _warn_of_near_misses(
            table.source, row_of.keys() - set(genotyped), set(genotyped) - row_of.keys()
        )
    return rows


def _keys(parts: list[list[str]]) -> list[_Key]:
    normalised = list(map(_normalised, parts))
    return list(map(_SEPARATOR.join, zip(*normalised, strict=True))) if parts[1:] else normalised[0]


def _spelt(key: _Key) -> str:
    return key.replace(_SEPARATOR, " ")


def _normalised(ids: list[str]) -> list[str]:
    """Normalise IDs to Unicode NFC, as macOS stores an accent as a separate character."""
    return ids if "".join(ids).isascii() else [unicodedata.normalize("NFC", one) for one in ids]


def _warn_of_near_misses(source: str, listed: set[_Key], genotyped: set[_Key]) -> None:
    """Warn of IDs that nearly match, as when a spreadsheet turns 007 into 7 but leaves 107."""

    def loosely(keys: set[_Key]) -> set[tuple[str, ...]]:
        parts = (key.lower().split(_SEPARATOR) for key in keys)
        return {tuple(map(_loose, key)) for key in parts}

    if count := len(loosely(listed) & loosely(genotyped)):
        log.warning(
            "%s: %s ID(s) do not match, but would if letter case, leading zeros, a final .0 or a "
            "spelling like 1e+05 were ignored. If they are the same samples, spell them as the "
            "genotypes do.",
            *(source, f"{count:,}"),
        )


def _loose(name: str) -> str:
    if _EXPONENT.fullmatch(name):
        return f"{float(name):.0f}"
    return name.lstrip("0").removesuffix(".0")


def are_families(fids: Sequence[str], iids: Sequence[str]) -> bool:
    """Whether the FIDs are real: not all zero, missing or copies of the IIDs."""
    return fids != iids and any(
        fid not in (iid, "0") and not is_missing_code(fid)
        for fid, iid in zip(fids, iids, strict=True)
    )


def _require_unambiguous(
    genotypes: Genotypes,
    table: SampleTable,
    genotyped: list[_Key],
    listed: list[_Key],
    parts: list[str],
) -> None:
    counts = Counter(genotyped)
    if (shared := next((key for key in listed if counts[key] > 1), None)) is not None:
        fids = set(genotypes.samples["fid"][[key == shared for key in genotyped]])
        lacking = "FID" if len(fids) > 1 else "SID"
        raise InputError(
            f"{table.source} gives no {lacking}s, and the {' and '.join(parts)} {_spelt(shared)} "
            f"belongs to several samples in {genotypes.source}, which differ by {lacking}. Add the "
            f"{lacking} column."
        )


def _other_id_column(genotypes: Genotypes, table: SampleTable) -> str:
    """Return advice on where the IDs may be, as a sentence with a leading space."""
    iids = set(genotypes.samples["iid"])
    for name, column in table.columns.items():
        if len(iids.intersection(column.texts.values())) >= min(len(iids), len(table.iids)) / 2:
            return f" Its column {name} holds genotyped IDs: add --id-name '{name}'."
    pairs = zip(table.fids or table.iids, table.iids, strict=True)
    if any(f"{fid}_{iid}" in iids for fid, iid in pairs):
        return " plink2 has joined FID and IID in the VCF: export it again with id-paste=iid."
    return " If they are in another column, give --id-name."


def canonical_order(genotypes: Genotypes, wanted: Bools) -> Ints:
    """Return the wanted samples' rows sorted by ID, so that no file's row order matters."""
    parts = [genotypes.samples[name] for name in ("iid", "fid", "sid") if name in genotypes.samples]
    keys = list(map(_SEPARATOR.join, zip(*(part.tolist() for part in parts), strict=True)))
    return np.array(sorted(np.flatnonzero(wanted).tolist(), key=keys.__getitem__), dtype=np.int64)
