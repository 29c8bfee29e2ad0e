"""Run one task of a scan, on a thread or on a cluster worker."""

import math
import threading
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from time import monotonic
from typing import Any, NamedTuple

import pandas as pd

from gwas_brrr.assoc.streaming import Streams, TaskStream
from gwas_brrr.memory import allowed_memory
from gwas_brrr.model.diagnostics import split_rhat
from gwas_brrr.model.settings import ModelSettings
from gwas_brrr.options.data import pick
from gwas_brrr.options.scan import ScanOptions
from gwas_brrr.parallel import stream
from gwas_brrr.relatedness.kinship import WHOLE_GENOME
from gwas_brrr.results.effects import RegionEffects
from gwas_brrr.results.failures import REGION_ERRORS, SEARCH, Failure, failed_status, noted
from gwas_brrr.results.mask_table import mask_row
from gwas_brrr.results.rows import SHUFFLED, Place, ScanRow
from gwas_brrr.results.signals import ChromosomeSignals
from gwas_brrr.results.table import finish_table, top_regions
from gwas_brrr.signals.search import SignalSearch
from gwas_brrr.signals.task import SignalTask, signal_tasks
from gwas_brrr.sources.facts import SourceFacts
from gwas_brrr.sources.individuals import IndividualRows
from gwas_brrr.sources.source import RegionEvidence, Source, Sources
from gwas_brrr.stats.null_model import NullModel
from gwas_brrr.stats.permutations import Permutations, sequential_p
from gwas_brrr.stats.suite import RegionTests, Suite, join_masks
from gwas_brrr.variants.regions import Region

ScanTask = list[tuple[int, Region]]  # Regions of one group, with their numbers in the whole scan.

_TURN = threading.Lock()
_KEPT_BYTES = 2**30  # a judgement: all chromosomes of about 3,000 samples
_FEW_PAIRS = 20_000  # SNPs times traits: a judgement, of where the GIL costs more than the sums


class FittedSource(NamedTuple):
    """A source with the tests for its traits."""

    source: Source
    suite: Suite
    facts: SourceFacts


def fit_source(
    sources: Sources, group: int, model: ModelSettings, seed: int, threads: int
) -> FittedSource:
    source, facts = sources.source(group)
    # A chromosome that is set apart keeps the chains that it has when it is scanned alone.
    chains = stream(seed, "null", max(group, WHOLE_GENOME))
    suite = source.suite(lambda: NullModel.sample(source.traits, model, chains, threads))
    if suite.has_null:
        facts = replace(facts, disagreement=suite.null.disagreement)
    return FittedSource(source, suite, facts)


def _run(suite: Suite, evidence: RegionEvidence) -> RegionTests:
    """Run a region's tests, taking turns with other threads if it is small.

    Its hundreds of tiny steps would each pass the GIL back and forth; the others read meanwhile.
    """
    region, guard = evidence.statistics, evidence.guard
    takes_turns = evidence.is_small and len(region.squares) * len(suite.traits.squares) < _FEW_PAIRS
    with _TURN if takes_turns else nullcontext():
        return suite.run(region, guard)


@dataclass(frozen=True)
class TaskResult:
    """A task's results. ``facts`` and ``effects`` are for one that fitted its own source."""

    rows: list[ScanRow] = field(default_factory=list)
    facts: SourceFacts | None = None
    effects: list[RegionEffects] = field(default_factory=list)
    signals: list[ChromosomeSignals] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)  # of steps after a region's tests

    def to_json(self) -> dict[str, Any]:
        return {
            "rows": [row.cells for row in self.rows],
            "facts": self.facts and asdict(self.facts),
            "effects": [vars(one) for one in self.effects],
            "signals": [one.to_json() for one in self.signals],
            "failures": self.failures,
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "TaskResult":
        return cls(
            list(map(ScanRow.from_cells, stored["rows"])),
            pick(SourceFacts, stored["facts"]) if stored.get("facts") else None,
            [RegionEffects(**one) for one in stored.get("effects", ())],
            list(map(ChromosomeSignals.from_json, stored.get("signals", ()))),
            [Failure(*one) for one in stored.get("failures", ())],
        )


@dataclass(frozen=True)
class ScanWorker:
    """The runner of a scan's tasks.

    ``shared`` holds the sources by group; none if each chromosome has a LOCO kinship and a task.
    ``outdated`` holds, by number, the rows that release 0.1.0 left in an unfinished run. They are
    tested again, but keep a PTVE from chains, which can have taken long.
    ``likely_threshold`` is the scan's if every region can be tested; None in a shard.
    ``kept`` takes the LOCO sources whose searches come later; None if tasks run elsewhere.
    ``streams`` are any outputs by variant, for which a task may hold regions too large to test.
    """

    sources: Sources
    search: SignalSearch
    model: ModelSettings
    options: ScanOptions
    shared: dict[int, FittedSource] = field(repr=False)
    outdated: dict[int, ScanRow] = field(default_factory=dict, repr=False)
    likely_threshold: float | None = None
    streams: Streams | None = field(default=None, repr=False)
    kept: dict[int, FittedSource] | None = field(default=None, repr=False)

    def __call__(self, task: ScanTask | SignalTask) -> dict[str, Any]:
        """Run a task, and return its ``TaskResult`` as JSON for the journal."""
        regions = task.regions if isinstance(task, SignalTask) else [region for _, region in task]
        group = self.sources.group(regions[0])
        seed = self.options.seed
        known = self.shared.get(group) or (self.kept or {}).get(group)
        fitted = known or fit_source(self.sources, group, self.model, seed, 1)
        failures: list[Failure] = []
        if isinstance(task, SignalTask):
            signals = self._signals(task, fitted, failures)
            return TaskResult(signals=signals, failures=failures).to_json()
        rows = self._rows(task, group, fitted, failures)
        if self.shared:
            return TaskResult(rows, failures=failures).to_json()
        # The source is costly, so what may need it later is done now.
        table, level = finish_table(rows), self.likely_threshold
        searches = signal_tasks(regions, table, level) if level else []
        if searches and self._keeps(group, fitted):
            searches = []
        # A search that fails here is tried again after the scan.
        signals = [one for search in searches for one in self._signals(search, fitted, [])]
        effects = self.explain(regions, table, {group: fitted}, failures)
        return TaskResult(rows, fitted.facts, effects, signals, failures).to_json()

    def _keeps(self, group: int, fitted: FittedSource) -> bool:
        """Keep a LOCO source if there is room, so that its search can wait for the table."""
        n_samples, n_traits = self.sources.n_samples, len(self.sources.trait_names)
        size = n_samples * (6 * n_samples + 16 * n_traits)  # eigenvectors or markers, and traits
        room = min(_KEPT_BYTES, allowed_memory() // 8)
        if self.kept is None or (len(self.kept) + 1) * size > room:
            return False
        self.kept[group] = fitted
        return True

    def prepare(self) -> None:
        """Make now what is large, and would otherwise be made by each process that needs it."""
        _ = self.sources.table.labels
        for fitted in self.shared.values():
            fitted.source.prepare(fitted.suite)
            if self.options.permutations:
                fitted.source.prepare_permutations(self.options.seed)

    def prepare_search(self) -> None:
        """Do as ``prepare``, for what the searches for signals share."""
        _ = self.sources.table.labels
        for fitted in self.shared.values():
            fitted.source.prepare(fitted.suite)
            fitted.source.prepare_effects()

    def explain(
        self,
        regions: list[Region],
        table: pd.DataFrame,
        by_group: dict[int, FittedSource],
        failures: list[Failure],
    ) -> list[RegionEffects]:
        """Fit the effects of the table's top regions."""
        by_place = {Place.of(region): region for region in regions}
        effects = []
        has_null = all(one.suite.has_null for one in by_group.values())
        for place in top_regions(table) if has_null else ():
            fitted = by_group[self.sources.group(by_place[place])]
            with noted(failures, "effects", place.region):
                effects += self._effects(by_place[place], fitted)
        return effects

    def _effects(self, region: Region, fitted: FittedSource) -> list[RegionEffects]:
        """Fit the effects of a region's best mask; none if they would show individuals' values."""
        parts, suite = fitted.source.read(region).parts, fitted.suite
        best = parts[0]
        if len(parts) > 1:
            best = min(parts, key=lambda m: suite.test("omnibus", m.statistics, m.guard).p)
        if not (fit := best.effects(suite.null)):
            return []
        (r2, counts), snps = fitted.source.best_snp_r2(best), best.snps(self.sources.table)
        return [RegionEffects.of(Place.of(region), snps, fit, suite.null.loadings, r2, counts)]

    def untested_row(self, number: int, region: Region, status: str) -> ScanRow:
        return ScanRow(
            number=number,
            region=region.name,
            chrom=region.chrom,
            start=region.start,
            end=region.end,
            n_snps=len(region.variants),
            n_samples=self.sources.n_samples,
            status=status,
            n_perm_omnibus=0,
            control=SHUFFLED if self.options.shuffle else None,
        )

    def _signals(
        self, task: SignalTask, fitted: FittedSource, failures: list[Failure]
    ) -> list[ChromosomeSignals]:
        """Search one chromosome; the list is empty if that fails."""
        pairs = zip(task.regions, task.p_values, strict=True)
        hits = [region.name for region, p in pairs if p < task.threshold]
        found = []
        with noted(failures, SEARCH, *hits):
            found.append(self.search(task, fitted.source, fitted.suite, self.sources.table))
        return found

    def _rows(
        self, task: ScanTask, group: int, fitted: FittedSource, failures: list[Failure]
    ) -> list[ScanRow]:
        @lru_cache(maxsize=1)
        def source_of(own: int) -> FittedSource:  # A set may reach into another chromosome.
            known = fitted if own == group else self.shared.get(own)
            return known or fit_source(self.sources, own, self.model, self.options.seed, 1)

        outputs, rows = None, []
        if self.streams:
            outputs = TaskStream(self.streams, lambda run: source_of(self.sources.group(run))[:2])
        for number, region in task:
            start = monotonic()
            row, evidence = self._row(number, region, fitted, failures)
            row.seconds = monotonic() - start
            rows.append(row)
            if outputs:
                outputs.add(number, region, evidence)
        if outputs:
            outputs.flush()
        return rows

    def _row(
        self, number: int, region: Region, fitted: FittedSource, failures: list[Failure]
    ) -> tuple[ScanRow, RegionEvidence | None]:
        if obstacle := self.sources.obstacle(region):
            return self.untested_row(number, region, obstacle), None
        try:
            evidence = fitted.source.read(region)
            row = self.untested_row(number, region, "all_variants_filtered")
            row.n_snps, row.dropped = len(evidence.variants), evidence.dropped
            return self._tested(row, region, evidence, fitted.suite, failures), evidence
        except REGION_ERRORS as error:
            return self.untested_row(number, region, failed_status(error)), None

    def _tested(
        self,
        row: ScanRow,
        region: Region,
        evidence: RegionEvidence,
        suite: Suite,
        failures: list[Failure],
    ) -> ScanRow:
        options, parts = self.options, evidence.parts
        results = [_run(suite, part) for part in parts]
        row.masks = [
            mask_row(counts, None if n is None else self._cells(results[n], parts[n]))
            for counts, n in evidence.masks
        ]
        if not parts:
            return row
        tests, best = join_masks(results)
        row = replace(row, status="ok", **self._cells(tests, parts[best]))
        sets = Permutations(options.seed, region.identity, 0, options.permutations + 1)

        def permuted(test: str) -> tuple[float, int] | None:
            p = row.p[test]
            with noted(failures, "permutations", region.name):
                if options.permutes(p) and (scores := evidence.permuted(test, suite, sets, p)):
                    return sequential_p(scores)
            return None

        start = monotonic()
        if checked := permuted("brrr"):
            row.p_perm, row.n_perm = checked
        if checked := permuted("omnibus"):
            row.p_perm_omnibus, row.n_perm_omnibus = checked
        row.permuting_seconds = monotonic() - start
        if options.engine == "mcmc" and (earlier := self.outdated.get(row.number)):
            row.ptve, row.ptve_null, row.rhat = earlier.ptve, earlier.ptve_null, earlier.rhat
        elif options.engine == "mcmc":
            closed_form, row.ptve = row.ptve, math.nan
            with noted(failures, "chains", region.name):
                if individuals := parts[best].individuals:
                    self._sample_ptve(row, individuals, replace(sets, stop=1))
                else:
                    row.ptve = closed_form
        return row

    def _cells(self, tests: RegionTests, evidence: RegionEvidence) -> dict[str, Any]:
        """Key the results by column name, with names for the SNPs and the trait."""
        return tests._asdict() | {
            "top_snp": evidence.name(tests.top_snp, self.sources.table),
            "lead_snp": evidence.name(tests.lead_snp, self.sources.table),
            "top_trait": self.sources.trait_names[tests.top_trait],
        }

    def _sample_ptve(
        self, row: ScanRow, individuals: IndividualRows, observed: Permutations
    ) -> None:
        posterior = next(individuals.posteriors(self.model, observed))
        row.ptve, row.rhat = posterior.ptve, float(split_rhat(posterior.ptve_draws))
        if self.model.noise != "latent" or self.model.snr != self.model.fixed_snr:
            row.ptve_null = math.nan  # It belongs to the closed form's model.
