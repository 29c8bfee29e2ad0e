"""Choose, from the rows of a scan, the regions that each chromosome's search may read."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from gwas_brrr.results.rows import Place
from gwas_brrr.results.table import places
from gwas_brrr.running.workers import Workers
from gwas_brrr.variants.regions import Region

# A region that just missed the threshold, or lies next to one that passed, can hold the causal SNP.
SUGGESTIVE = 0.01  # a judgement: coverage of credible sets against regions read again
SINGLE_SNP_TESTS = ("one_snp", "lm", "cca")
_ADJACENT = 50_000  # base pairs: a judgement, about the span of a block of LD


def are_adjacent(first: Region, second: Region) -> bool:
    return max(first.start, second.start) - min(first.end, second.end) <= _ADJACENT


class Scanned(NamedTuple):
    """A region, with its result in the scan."""

    region: Region
    p: float  # of the omnibus
    p_single: float  # the least of the tests that look for one SNP
    lead_snp: str
    n_snps: int | None = None  # that were tested, if the scan is another run's


class SignalTask(NamedTuple):
    """The regions that a search may read, in the order of the chromosome."""

    scanned: list[Scanned]
    threshold: float
    workers: Workers = Workers()

    @classmethod
    def of(cls, tested: Sequence[Scanned], threshold: float) -> "SignalTask":
        """Select the regions from all tested ones of a chromosome, given in order."""
        starts, ends = np.array([(one.region.start, one.region.end) for one in tested]).T
        is_chosen = np.array([one.p < max(threshold, SUGGESTIVE) for one in tested])
        for hit in (one.region for one in tested if one.p < threshold):
            is_chosen |= (starts <= hit.end + _ADJACENT) & (ends >= hit.start - _ADJACENT)
        return cls(list(compress(tested, is_chosen)), threshold)

    @property
    def regions(self) -> list[Region]:
        return [one.region for one in self.scanned]

    @property
    def p_values(self) -> list[float]:
        return [one.p for one in self.scanned]

    @property
    def n_significant(self) -> int:
        return sum(one.p < self.threshold for one in self.scanned)


def signal_tasks(
    regions: Iterable[Region], scan: pd.DataFrame, level: float, is_stored: bool = False
) -> list[SignalTask]:
    """Make a task for each chromosome with a hit. ``regions`` are in the genome's order."""
    tested = scan[scan["status"] == "ok"]
    singles = np.fmin.reduce([tested[f"p_{test}"].to_numpy() for test in SINGLE_SNP_TESTS])
    counts = tested["n_snps"].tolist() if is_stored else [None] * len(tested)
    p_values = tested["p_omnibus"].tolist(), singles.tolist()
    cells = zip(*p_values, tested["lead_snp"], counts, strict=True)
    results, by_chromosome = dict(zip(places(tested), cells, strict=True)), defaultdict(list)
    for region in regions:
        if (place := Place.of(region)) in results:
            by_chromosome[region.chromosome].append(Scanned(region, *results[place]))
    with_hits = (rows for rows in by_chromosome.values() if min(one.p for one in rows) < level)
    return [SignalTask.of(rows, level) for rows in with_hits]
