"""The one matcher of sample IDs."""

import logging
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
from gwas_brrr.io.tables.samples import SampleTable

log = logging.getLogger(__name__)

_Key: TypeAlias = str  # An ID's parts, joined by a character that no file may hold.
_JOINT = "\0"
_PLACEHOLDERS = frozenset(("0", "", "NA", "NaN", "nan", "."))


def match_samples(genotypes: Genotypes, table: SampleTable, is_list: bool = False) -> Ints:
    """Each genotyped sample's row in ``table``, or -1.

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
    ours = _keys([samples[name.lower()].tolist() for name in parts])
    theirs = _keys(list(parts.values()))
    if len(set(ours)) < len(ours):
        _require_unambiguous(genotypes, table, ours, theirs, list(parts))
    # Backwards, so that a repeated sample keeps its first row.
    row_of = dict(zip(reversed(theirs), reversed(range(len(theirs))), strict=True))
    if len(row_of) < len(theirs) and not is_list:
        row, key = next((row, key) for row, key in enumerate(theirs) if row_of[key] != row)
        raise InputError(
            f"{table.source} has the sample {_spelt(key)} twice, on "
            f"{table.place(row_of[key])} and {table.place(row)}. Keep one row for each sample. "
            "To average repeated measurements in pandas: "
            f"table.groupby({table.id_name or 'IID'!r}).mean(numeric_only=True). If the IDs "
            "are in another column, give --id-name."
        )
    rows = np.fromiter(map(row_of.get, ours, repeat(-1)), np.int64, len(ours))
    n_matched = int(np.count_nonzero(rows >= 0))
    if not n_matched and not is_list:
        raise InputError(
            f"{table.source} and {genotypes.source} have no sample in common. The first has "
            f"{listing(map(_spelt, theirs[:3]))}; the second has "
            f"{listing(map(_spelt, ours[:3]))}. Make the IDs agree; they are compared as text."
            f"{_other_id_column(genotypes, table)}"
        )
    is_few = n_matched < (len(row_of) if is_list else max(len(row_of), len(ours))) / 2
    log.log(
        logging.WARNING if is_few else logging.INFO,
        "%s: %s%s of its %s samples are among the %s genotyped (matched on %s).",
        table.source,
        "only " if is_few else "",
        f"{n_matched:,}",
        f"{len(row_of):,}",
        f"{len(ours):,}",
        " and ".join(parts),
    )
    if n_matched < min(len(row_of), len(ours)):
        _warn_of_near_misses(table.source, row_of.keys() - set(ours), set(ours) - row_of.keys())
    return rows


def _keys(parts: list[list[str]]) -> list[_Key]:
    composed = list(map(_composed, parts))
    return list(map(_JOINT.join, zip(*composed, strict=True))) if parts[1:] else composed[0]


def _spelt(key: _Key) -> str:
    return key.replace(_JOINT, " ")


def _composed(ids: list[str]) -> list[str]:
    """macOS stores an accent as a character of its own."""
    return ids if "".join(ids).isascii() else [unicodedata.normalize("NFC", one) for one in ids]


def _warn_of_near_misses(source: str, theirs: set[_Key], ours: set[_Key]) -> None:
    """A spreadsheet turns 007 into 7 but leaves 107, so that most samples still match."""

    def loosely(keys: set[_Key]) -> set[tuple[str, ...]]:
        parts = (key.lower().split(_JOINT) for key in keys)
        return {tuple(part.lstrip("0").removesuffix(".0") for part in key) for key in parts}

    if count := len(loosely(theirs) & loosely(ours)):
        log.warning(
            "%s: %s ID(s) do not match, but would if letter case, leading zeros or a final .0 were "
            "ignored. If they are the same samples, spell them as the genotypes do.",
            *(source, f"{count:,}"),
        )


def are_families(fids: Sequence[str], iids: Sequence[str]) -> bool:
    """False for placeholders: all zero or missing, or a copy of the IIDs."""
    return fids != iids and any(
        fid != iid and fid not in _PLACEHOLDERS for fid, iid in zip(fids, iids, strict=True)
    )


def _require_unambiguous(
    genotypes: Genotypes,
    table: SampleTable,
    ours: list[_Key],
    theirs: list[_Key],
    parts: list[str],
) -> None:
    counts = Counter(ours)
    if (shared := next((key for key in theirs if counts[key] > 1), None)) is not None:
        fids = {
            fid for fid, key in zip(genotypes.samples["fid"], ours, strict=True) if key == shared
        }
        lacking = "FID" if len(fids) > 1 else "SID"
        raise InputError(
            f"{table.source} gives no {lacking}s, and the {' and '.join(parts)} {_spelt(shared)} "
            f"belongs to several samples in {genotypes.source}, which differ by {lacking}. Add the "
            f"{lacking} column."
        )


def _other_id_column(genotypes: Genotypes, table: SampleTable) -> str:
    """A sentence, with its leading space, if another column is full of genotyped IDs."""
    iids = set(genotypes.samples["iid"])
    for name, column in table.columns.items():
        if len(iids.intersection(column.texts.values())) >= min(len(iids), len(table.iids)) / 2:
            return f" Its column {name} holds genotyped IDs: add --id-name '{name}'."
    pairs = zip(table.fids or table.iids, table.iids, strict=True)
    if any(f"{fid}_{iid}" in iids for fid, iid in pairs):
        return " plink2 has joined FID and IID in the VCF: export it again with id-paste=iid."
    return " If they are in another column, give --id-name."


def canonical_order(genotypes: Genotypes, wanted: Bools) -> Ints:
    """The wanted samples' rows, in an order that no file's row order affects."""
    parts = [genotypes.samples[name] for name in ("iid", "fid", "sid") if name in genotypes.samples]
    keys = list(map(_JOINT.join, zip(*(part.tolist() for part in parts), strict=True)))
    return np.array(sorted(np.flatnonzero(wanted).tolist(), key=keys.__getitem__), dtype=np.int64)
