"""Find the levels of a category that are spellings of one another."""

import logging
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping

from gwas_brrr.io.tables.samples import SampleTable

log = logging.getLogger(__name__)


def level_names(table: SampleTable, name: str) -> list[str]:
    """Return a column's texts. Those that look alike are one level; near ones draw a warning."""
    texts = table.columns[name].texts
    if same := _rarer_spellings(texts, _as_seen):
        message = "%s, column %s: joined levels that differ only in white space or encoding."
        log.info(message, table.source, name)
        texts = {row: same.get(cell, cell) for row, cell in texts.items()}
    if near := _rarer_spellings(texts, _loosely):
        log.warning(
            "%s: this level differs from another only in letter case, letter width or a final "
            "point, and is kept apart. If they are the same, spell them alike.",
            table.cell(next(row for row, cell in texts.items() if cell in near), name),
        )
    return list(texts.values())


def _rarer_spellings(texts: Mapping[int, str], key: Callable[[str], str]) -> dict[str, str]:
    """Map each text to the commonest one with its key, if that is another."""
    counts = Counter(texts.values())
    usual = {key(cell): cell for cell in sorted(counts, key=lambda cell: (counts[cell], cell))}
    return {cell: usual[key(cell)] for cell in counts if usual[key(cell)] != cell}


def _as_seen(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell).split())


def _loosely(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).casefold().removesuffix(".")
