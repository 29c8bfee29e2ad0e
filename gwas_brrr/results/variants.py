"""The table ``.variants.tsv.gz``: its columns, what the record keeps of it, and its reader."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.io.chromosomes import chromosome_order
from gwas_brrr.io.tables.cells import unescape_formula
from gwas_brrr.results.streamed import OutputKind

log = logging.getLogger(__name__)

P_COLUMNS = ("p_value", "p_one_snp", "p_lm", "p_cca")
COLUMNS = (
    "chromosome", "base_pair_location", "effect_allele", "other_allele", "effect_allele_frequency",
    "rsid", "n", *P_COLUMNS, "top_trait",
)  # fmt: skip
GENOME_WIDE = 5e-8
UNDERFLOW = 1e-307  # Floats lose digits from 2.2e-308 down.
PLOT_BINS = 2000  # along the genome: about twice the pixels of the report's figure
# Heights, in -log10 p, are kept in even steps up to here, and in steps of 1% above.
_EVEN_HEIGHT = 10.0
_EVEN_LEVELS = 100
_COUNTS = ("n_rows", "n_dropped", "n_genome_wide", "n_shrunk", "n_underflows")


@dataclass
class VariantSummary:
    """Counts of the table's rows, and the points of its Manhattan plot, in bounded space.

    The plot is a grid: each bin of 2^``shift`` bases has a bit for each height that it holds. So
    the summaries of any parts join to that of the whole.
    """

    n_rows: int = 0
    n_dropped: int = 0  # variants of the regions that have no row
    n_genome_wide: int = 0
    n_shrunk: int = 0  # rows in which the guard raised a p-value
    n_underflows: int = 0  # rows with a p-value that no float holds
    shift: int = 0
    grid: dict[str, dict[int, int]] = field(default_factory=dict)  # by chromosome and bin
    peaks: dict[str, tuple[float, int, str]] = field(default_factory=dict)  # height, position, ID

    def add_points(self, chromosome: str, positions: Ints, heights: Floats) -> None:
        steps = np.minimum(heights, _EVEN_HEIGHT) / _EVEN_HEIGHT
        steps += np.log(np.maximum(heights / _EVEN_HEIGHT, 1))
        cells = np.unique((positions >> self.shift << 16) + (_EVEN_LEVELS * steps).astype(np.int64))
        bins = self.grid.setdefault(chromosome, {})
        for cell in cells.tolist():
            bins[cell >> 16] = bins.get(cell >> 16, 0) | 1 << (cell & 0xFFFF)

    def points(self) -> pd.DataFrame:
        """List the middle of each cell that holds a variant: ``chrom``, ``pos`` and ``height``."""
        cells = [
            (chromosome, (number << self.shift) + ((1 << self.shift) - 1) / 2, level)
            for chromosome, bins in self.grid.items()
            for number, levels in bins.items()
            for level in _bits(levels)
        ]
        table = pd.DataFrame(cells, columns=["chrom", "pos", "height"])
        steps = (table["height"].to_numpy(float) + 0.5) / _EVEN_LEVELS
        return table.assign(height=_EVEN_HEIGHT * np.where(steps < 1, steps, np.exp(steps - 1)))

    def absorb(self, other: "VariantSummary") -> None:
        for name in _COUNTS:
            setattr(self, name, getattr(self, name) + getattr(other, name))
        for chromosome, peak in other.peaks.items():
            rivals = peak, self.peaks.get(chromosome, peak)
            self.peaks[chromosome] = min(rivals, key=lambda one: (-one[0], *one[1:]))
        if other.shift > self.shift:
            self._coarsen(other.shift)
        self._mark(other.grid, other.shift)

    def thin(self) -> None:
        """Widen the bins until few enough are in use, as when chromosomes have been joined."""
        while sum(len(bins) - 1 for bins in self.grid.values()) > PLOT_BINS:
            self._coarsen(self.shift + 1)

    def _coarsen(self, shift: int) -> None:
        grid, finer, self.grid, self.shift = self.grid, self.shift, {}, shift
        self._mark(grid, finer)

    def _mark(self, grid: dict[str, dict[int, int]], shift: int) -> None:
        for chromosome, theirs in grid.items():
            bins = self.grid.setdefault(chromosome, {})
            for number, levels in theirs.items():
                wider = number >> (self.shift - shift)
                bins[wider] = bins.get(wider, 0) | levels

    def to_json(self) -> dict[str, Any]:
        grid = {
            chromosome: [[number, f"{levels:x}"] for number, levels in sorted(bins.items())]
            for chromosome, bins in sorted(self.grid.items(), key=lambda c: chromosome_order(c[0]))
        }
        return vars(self) | {"grid": grid, "peaks": {name: self.peaks[name] for name in grid}}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "VariantSummary":
        grid = {
            chromosome: {number: int(levels, 16) for number, levels in bins}
            for chromosome, bins in stored["grid"].items()
        }
        peaks = {chromosome: tuple(peak) for chromosome, peak in stored["peaks"].items()}
        return replace(cls(**stored), grid=grid, peaks=peaks)


def _bits(number: int) -> Iterator[int]:
    while number:
        yield (place := number.bit_length() - 1)
        number ^= 1 << place


class VariantsKind(OutputKind):
    flag, suffix = "--variants", ".variants.tsv.gz"

    def joined(self, facts: Iterable[Any]) -> Any:
        whole = VariantSummary()
        for part in facts:
            whole.absorb(VariantSummary.from_json(part))
        whole.thin()
        return whole.to_json()

    def without_repeats(self, facts: Any, repeats: Iterable[bytes]) -> Any:
        summary, place = VariantSummary.from_json(facts), COLUMNS.index("p_value")
        for line in repeats:
            summary.n_rows -= 1
            summary.n_genome_wide -= float(line.split(b"\t")[place]) < GENOME_WIDE
        return summary.to_json()

    def log(self, facts: Any) -> None:
        summary = VariantSummary.from_json(facts)
        clauses = {
            f"have a p_value below {GENOME_WIDE:g}": summary.n_genome_wide,
            "had a p-value raised for outlying samples": summary.n_shrunk or None,
            "more failed the filters, and have no row": summary.n_dropped or None,
        }
        counts = "; ".join(f"{n:,} {text}" for text, n in clauses.items() if n is not None)
        log.info("Of %s variants tested alone, %s.", f"{summary.n_rows:,}", counts)
        if summary.n_underflows:
            log.info(
                "%s variant(s) have a p-value below %g. It is written in full, but pandas and R "
                "read it as 0, and data.table reads its whole column as text.",
                *(f"{summary.n_underflows:,}", UNDERFLOW),
            )


def read_variants(path: Path) -> pd.DataFrame:
    """Read the table, and add ``neg_log_10_p_value``, which holds where ``p_value`` is 0."""
    numbers = dict.fromkeys((*P_COLUMNS[1:], "effect_allele_frequency"), "float64")
    texts = ("chromosome", "effect_allele", "other_allele", "rsid", "top_trait", "p_value")
    types = numbers | dict.fromkeys(texts, "str") | {"base_pair_location": "int64", "n": "int64"}
    missing = {name: ["NA"] for name in (*numbers, "effect_allele", "other_allele")}
    table = pd.read_csv(
        path, sep="\t", compression="gzip", dtype=types, keep_default_na=False, na_values=missing
    )
    for name in ("rsid", "top_trait"):
        table[name] = table[name].map(unescape_formula)
    printed, p = table["p_value"], table["p_value"].astype(float).to_numpy()
    heights = 0.0 - np.log10(np.maximum(p, UNDERFLOW))
    for row in np.flatnonzero(p < UNDERFLOW).tolist():
        digits, exponent = printed.iloc[row].split("e")
        heights[row] = -math.log10(float(digits)) - int(exponent)
    return table.assign(p_value=p, neg_log_10_p_value=heights)
