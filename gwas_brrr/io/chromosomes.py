"""Normalise and sort chromosome labels, and read ``--chr-map``."""

import re
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.cells import read_rows
from gwas_brrr.io.text import FilePath

ChromosomeMap: TypeAlias = FilePath | Sequence[FilePath] | Mapping[Any, Any]


def _accessions(first: int, n_autosomes: int, mitochondrion: str) -> dict[str, str]:
    names = [*map(str, range(1, n_autosomes + 1)), "X", "Y"]
    return {f"NC_{n:06}": name for n, name in enumerate(names, first)} | {mitochondrion: "MT"}


# Human and mouse RefSeq accessions, without the version. NCBI's GTF files do not translate them.
REFSEQ_NAMES = _accessions(1, 22, "NC_012920") | _accessions(67, 19, "NC_005089")


def chromosome_key(label: str) -> str:
    """Normalise a label, so that ``chr1``, ``01`` and ``1`` match, as do ``M`` and ``MT``."""
    key = label.upper()
    key = key.removeprefix("CHR") or key
    # pandas writes 1.0 where a column has gaps, and NumPy 1.0e+00.
    if re.fullmatch(r"\d{1,15}(\.0+)?|\d(\.\d+)?E\+0\d", key) and float(key).is_integer():
        return str(int(float(key)))
    return "MT" if key == "M" else key


def chromosome_order(label: str) -> tuple[bool, list[tuple[int, str]]]:
    """Return a sort key: numbers first, then names, with ``scaffold_9`` before ``scaffold_10``."""
    key = chromosome_key(label)
    parts = re.findall(r"\d+|\D+", key)
    return not key.isdecimal(), [(len(part) if part.isdecimal() else 0, part) for part in parts]


def read_chromosome_map(given: ChromosomeMap) -> dict[str, str]:
    """Read old -> new chromosome keys from a mapping, two-column files, or text like ``23=X``."""
    if isinstance(given, Mapping):
        pairs = [("--chr-map", [str(old), str(new)]) for old, new in given.items()]
    else:
        words = [given] if isinstance(given, str | PathLike) else given
        pairs = [pair for word in words for pair in _pairs(word)]
    names: dict[str, str] = {}
    for where, cells in pairs:
        if len(cells) != 2 or not all(cells):
            raise InputError(f"{where} has {listing(cells)}. Give two labels: the old and the new.")
        old, new = map(chromosome_key, cells)
        if names.setdefault(old, new) != new:
            raise InputError(f"{where} gives {cells[0]} a second meaning. Keep one.")
    if chained := [new for new in names.values() if names.get(new, new) != new]:
        raise InputError(
            f"--chr-map uses {chained[0]} as an old and as a new label. It applies to every file, "
            "so it cannot renumber one of them: change the labels in that file."
        )
    return names


def _pairs(word: FilePath) -> list[tuple[str, list[str]]]:
    path = Path(word)
    if "=" in str(word) and not path.is_file():
        return [("--chr-map", pair.strip().split("=")) for pair in str(word).split(",") if pair]
    rows = [(number, cells) for number, cells in read_rows(path) if not cells[0].startswith("#")]
    return [(f"{path}, line {number},", [cell for cell in cells if cell]) for number, cells in rows]
