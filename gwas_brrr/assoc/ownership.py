"""Share the variants of a scan's regions among those regions, each once and in genome order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Ints
from gwas_brrr.io.chromosomes import chromosome_key, chromosome_order
from gwas_brrr.io.variant_table import VariantTable
from gwas_brrr.variants.regions import Region


@dataclass(frozen=True)
class Ownership:
    """The regions' variants in genome order, cut into one span for each region.

    A region owns all up to its last variant that earlier regions leave. For genes that is their own
    variants, less those of earlier genes; for sets that interleave, it includes others' variants.
    It follows from the whole list of regions, so shards agree on it.
    """

    variants: Ints  # (V,): rows of the variant table
    edges: Ints  # (regions + 1,): region n owns variants[edges[n] : edges[n + 1]]
    chromosomes: tuple[str, ...]  # keys
    chromosome_edges: Ints  # (chromosomes + 1,), likewise

    @classmethod
    def of(cls, regions: list[Region], table: VariantTable) -> "Ownership":
        is_listed = np.zeros(len(table.variants), dtype=bool)
        for region in regions:
            is_listed[region.variants] = True
        codes, labels = pd.factorize(table.variants["chrom"])
        keys = sorted(set(map(chromosome_key, labels)), key=chromosome_order)
        numbers = {key: number for number, key in enumerate(keys)}
        chromosome = np.array([numbers[chromosome_key(label)] for label in labels])[codes]
        positions, rows = table.variants["pos"].to_numpy(), np.flatnonzero(is_listed)
        rows = rows[np.lexsort((positions[rows], chromosome[rows]))]
        # Variants at one position stay together, so that shards never share a position.
        is_new = (np.diff(positions[rows]) != 0) | (np.diff(chromosome[rows]) != 0)
        ends = np.append(np.flatnonzero(is_new) + 1, len(rows))
        reach = np.zeros(len(is_listed), dtype=np.int64)
        reach[rows] = np.repeat(ends, np.diff(ends, prepend=0))
        edges = np.zeros(len(regions) + 1, dtype=np.int64)
        for number, region in enumerate(regions, 1):
            if len(own := region.variants):  # A set may have a few on later chromosomes.
                own = own[chromosome[own] == numbers.get(region.chromosome)]
                edges[number] = reach[own].max(initial=0)
        if with_variants := [n for n, region in enumerate(regions, 1) if len(region.variants)]:
            edges[with_variants[-1]] = len(rows)
        starts = np.searchsorted(chromosome[rows], np.arange(len(keys) + 1))
        return cls(rows, np.maximum.accumulate(edges), tuple(keys), starts)

    def span(self, first: int, stop: int | None = None) -> range:
        """Return the places in ``variants`` that a region owns, or that a range of them do."""
        return range(int(self.edges[first]), int(self.edges[first + 1 if stop is None else stop]))

    def pieces(self, span: range, most: int) -> Iterator[tuple[str, range]]:
        """Cut a span into even pieces of at most so many variants, each with its one chromosome."""
        start = span.start
        while start < span.stop:
            number = int(np.searchsorted(self.chromosome_edges, start, side="right")) - 1
            left = min(span.stop, int(self.chromosome_edges[number + 1])) - start
            n_pieces = math.ceil(left / most)
            size = math.ceil(left / n_pieces)
            yield self.chromosomes[number], range(start, start + size)
            start += size
