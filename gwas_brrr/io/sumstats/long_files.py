"""Split summary files that have a column of traits into one part for each trait."""

import logging
import threading
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from gwas_brrr.errors import InputError
from gwas_brrr.io.sumstats.files import SummaryFile, SummaryFrame
from gwas_brrr.io.sumstats.layout import SummaryLayout
from gwas_brrr.io.text_arrays import as_text, factorise

log = logging.getLogger(__name__)

_BATCH_ROWS = 4_000_000  # about 0.5 GB; a judgement: passes over the file against memory


class LongTable:
    """A file of several traits. One pass reads as many of them as fit a batch."""

    def __init__(self, whole: SummaryFile | SummaryFrame, sizes: Counter[str]) -> None:
        self.whole, self._lock = whole, threading.Lock()
        names = sorted(sizes)
        batches = np.cumsum([sizes[name] for name in names]) // _BATCH_ROWS
        self._batches = dict(zip(names, batches.tolist(), strict=True))
        self._held: dict[str, list[pa.Table]] = {}

    def blocks(self, trait: str) -> list[pa.Table]:
        with self._lock:
            if trait not in self._held:
                self._read(self._batches[trait])
            return self._held.pop(trait)

    def _read(self, batch: int) -> None:
        # Another thread may yet ask for a trait of the batch before.
        self._held = {t: rows for t, rows in self._held.items() if self._batches[t] == batch - 1}
        wanted = {trait for trait, number in self._batches.items() if number == batch}
        self._held |= {trait: [] for trait in wanted}
        for block in self.whole.blocks():
            places, traits = factorise(as_text(block["trait"]))
            order = np.argsort(places, kind="stable")
            ends = np.cumsum(np.bincount(places, minlength=len(traits)))
            for trait, rows in zip(traits, np.split(order, ends), strict=False):
                if trait in wanted:
                    self._held[trait].append(block.take(rows))


@dataclass(frozen=True)
class TraitRows:
    """The rows of one trait in a long table."""

    table: LongTable
    trait: str

    @property
    def source(self) -> str:
        return f"{self.table.whole.source} ({self.layout.name('trait')} {self.trait})"

    @property
    def layout(self) -> SummaryLayout:
        return self.table.whole.layout

    def blocks(self) -> Iterator[pa.Table]:
        yield from self.table.blocks(self.trait)


def split_by_trait(whole: SummaryFile | SummaryFrame) -> dict[str, TraitRows]:
    """Return each trait's rows, in the order of their names; nothing without a column of traits."""
    if "trait" not in whole.layout.columns:
        return {}
    sizes: Counter[str] = Counter()
    for cells in whole.cells("trait"):
        places, traits = factorise(cells.fill_null(""))
        sizes.update(dict(zip(traits, np.bincount(places).tolist(), strict=True)))
    if 2 * sizes[""] > sizes.total() > sizes[""]:
        log.warning(
            "The column %s of %s is mostly empty, so it is taken for remarks, and not for traits.",
            *(whole.layout.name("trait"), whole.source),
        )
        return {}
    if "" in sizes and len(sizes) > 1:
        raise InputError(
            f"{whole.source} has {sizes['']:,} row(s) without a trait in its column "
            f"{whole.layout.name('trait')}. Fill those cells, or delete the rows."
        )
    table = LongTable(whole, sizes)
    return {trait: TraitRows(table, trait) for trait in sorted(sizes) if trait}
