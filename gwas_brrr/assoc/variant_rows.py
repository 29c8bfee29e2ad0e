"""Make the rows of ``--variants``, from the statistics that the regions' tests already have."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise, repeat
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.assoc.streaming import RunRows, VariantRun, VariantWriter
from gwas_brrr.io.chromosomes import chromosome_key
from gwas_brrr.io.digits import exponential_lines
from gwas_brrr.io.tables.cells import escape_formula
from gwas_brrr.results.rows import SHUFFLED
from gwas_brrr.results.table import CONTROL
from gwas_brrr.results.variants import (
    COLUMNS,
    GENOME_WIDE,
    PLOT_BINS,
    UNDERFLOW,
    VariantsKind,
    VariantSummary,
)
from gwas_brrr.sources.source import RegionEvidence, Sources
from gwas_brrr.stats.by_variant.tests import Columns, VariantResults, VariantTests
from gwas_brrr.stats.suite import Suite
from gwas_brrr.variants.regions import Region

_READ_TOGETHER = 64  # variants that no region brought; more would spend the time on their LD
_SPECIAL = re.compile(r'["\t\r\n]|\0[=+\-@\'\0]')  # in cells that each follow a NUL
_TESTS: "WeakKeyDictionary[Suite, VariantTests]" = WeakKeyDictionary()  # They keep what is costly.


class _Found(NamedTuple):
    """The variants of a run that one region's evidence has."""

    evidence: RegionEvidence
    columns: Ints  # in the evidence
    places: Ints  # in the run


class VariantRows(VariantWriter):
    kind = VariantsKind()

    def __init__(self, sources: Sources, regions: list[Region], is_shuffled: bool) -> None:
        self._table, listed = sources.table, sources.table.variants
        self._positions = listed["pos"].to_numpy(np.int64)
        self._alleles = listed["effect_allele"].array, listed["other_allele"].array
        self._traits = np.array(_cells(sources.trait_names), dtype=object)
        labels = listed["chrom"].unique()
        self._labels = {chromosome_key(label): str(label) for label in reversed(labels)}
        self._ending = f"\t{SHUFFLED}\n" if is_shuffled else "\n"
        self.header = "\t".join([*COLUMNS, CONTROL] if is_shuffled else COLUMNS).encode() + b"\n"
        self._shift = (self._length(regions) // PLOT_BINS).bit_length()

    def _length(self, regions: list[Region]) -> int:
        """Sum, over the chromosomes, the bases from the regions' first variant to their last."""
        positions, ends = self._positions, dict[str, list[int]]()
        for region in regions:
            if len(region.variants):
                own = positions[region.variants[0]], positions[region.variants[-1]]
                ends.setdefault(region.chromosome, []).extend(own)
        return sum(int(max(own) - min(own)) for own in ends.values())

    def rows(self, run: VariantRun) -> RunRows:
        summary = VariantSummary(n_dropped=len(run.region.variants), shift=self._shift)
        if not (found := list(_gathered(run))):
            return RunRows([b""], summary.to_json())
        if run.suite not in _TESTS:
            _TESTS[run.suite] = VariantTests(run.suite)
        parts = [
            Columns(one.statistics, one.guard, at, run.source.has_results(one.variants[at]))
            for one, at, _ in found
        ]
        places = np.concatenate([one.places for one in found])
        order = np.argsort(places)
        results = VariantResults._make(one[order] for one in _TESTS[run.suite].run(parts))
        counts = np.hstack([_allele_counts(one)[:, columns] for one, columns, _ in found])[:, order]
        label, variants = self._labels[run.region.chromosome], run.region.variants[places[order]]
        self._summarise(summary, label, variants, results)
        text = self._lines(label, variants, counts, results.log_p, results.top_traits)
        return RunRows([text], summary.to_json())

    def _summarise(
        self, summary: VariantSummary, label: str, variants: Ints, results: VariantResults
    ) -> None:
        positions = self._positions[variants]
        heights = results.log_p[:, 0] / -math.log(10)
        best = int(heights.round(2).argmax())
        name = str(self._table.labels[variants[best]])
        summary.add_points(label, positions, heights)
        summary.peaks[label] = float(heights.round(2)[best]), int(positions[best]), name
        summary.n_rows, summary.n_shrunk = len(variants), int(results.is_shrunk.sum())
        summary.n_dropped -= len(variants)
        summary.n_genome_wide = int(np.sum(heights > -math.log10(GENOME_WIDE)))
        summary.n_underflows = int((results.log_p < math.log(UNDERFLOW)).any(axis=1).sum())

    def _lines(
        self, label: str, variants: Ints, counts: Floats, log_p: Floats, top_traits: Ints
    ) -> bytes:
        alleles = (np.asarray(one.take(variants)).tolist() for one in self._alleles)
        columns: list[Iterable[str]] = [
            repeat(_cells([label])[0]),
            map(str, self._positions[variants].tolist()),
            *map(_cells, alleles),
            exponential_lines(np.log(counts[0])[:, None]),
            _cells(self._table.labels[variants].tolist()),
            map(str, np.rint(counts[1]).astype(np.int64).tolist()),
            exponential_lines(log_p),
            self._traits[top_traits].tolist(),
        ]
        lines = map("\t".join, zip(*columns, strict=False))
        return (self._ending.join(lines) + self._ending).encode(errors="replace")


def _gathered(run: VariantRun) -> Iterator[_Found]:
    """Find each variant that passes the filters once; read those that no region brought."""
    variants = run.region.variants
    order, is_due = np.argsort(variants), np.ones(len(variants), dtype=bool)
    ascending = variants[order]

    def places_of(rows: Ints) -> Ints:
        """Find rows of the variant table in the run; -1 for the others."""
        places = order[np.minimum(np.searchsorted(ascending, rows), len(variants) - 1)]
        return np.where(variants[places] == rows, places, -1)

    held = [
        pair for pair in zip(run.regions, run.evidence, strict=True) if pair[1].has_plain_variants
    ]
    if held:
        places = places_of(np.concatenate([evidence.variants for _, evidence in held]))
        firsts = np.sort(np.unique(places, return_index=True)[1])
        firsts = firsts[places[firsts] >= 0]
        starts = np.cumsum([0, *(len(evidence.variants) for _, evidence in held)])
        edges = np.searchsorted(firsts, starts).tolist()
        for (_, evidence), start, (first, stop) in zip(held, starts, pairwise(edges), strict=False):
            if len(own := firsts[first:stop]):
                yield _Found(evidence, own - start, places[own])
        seen = places_of(np.concatenate([region.variants for region, _ in held]))
        is_due[seen[seen >= 0]] = False  # Those without a column failed the filters.
    rest = variants[is_due]
    for start in range(0, len(rest), _READ_TOGETHER):
        some = replace(run.region, variants=rest[start : start + _READ_TOGETHER])
        if len((evidence := run.source.read_plain(some)).variants):
            yield _Found(evidence, np.arange(len(evidence.variants)), places_of(evidence.variants))


def _cells(names: Sequence[str]) -> Sequence[str]:
    """Write names as our other tables do, but each on one line. Few need any change."""
    if not _SPECIAL.search("\0".join(["", *names, "end"])):
        return names
    escaped = (re.sub(r"[\t\r\n]", " ", escape_formula(name)) or "NA" for name in names)
    return ['"{}"'.format(name.replace('"', '""')) if '"' in name else name for name in escaped]


def _allele_counts(evidence: RegionEvidence) -> Floats:
    counts = evidence.allele_counts
    assert counts is not None  # Rows by variant come from plain variants.
    return counts
