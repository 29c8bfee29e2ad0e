"""Stream the outputs that have a row for each variant.

A worker turns each run of variants into compressed bytes for every file of an output, and puts
them in the spool at once. When all tasks are done, the pieces are written out in genome order.
"""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gwas_brrr._version import __version__
from gwas_brrr.arrays import Bools, Ints
from gwas_brrr.assoc.ownership import Ownership
from gwas_brrr.io import bgzf
from gwas_brrr.results.streamed import OutputKind, PendingOutput, Written, row_files
from gwas_brrr.running.spool import Sink, Spool
from gwas_brrr.sources.source import RegionEvidence, Source
from gwas_brrr.stats.suite import Suite
from gwas_brrr.variants.regions import Region

# The size of a run. Judgements: memory against the overhead of each call.
_RUN_VARIANTS = 4096
_RUN_CALLS = 2**25  # 128 MB of float32
_RUN_ROWS = 2**19  # of all files together; about 40 MB of text
_FEWEST_VARIANTS = 32


class VariantRun(NamedTuple):
    """Variants of one chromosome that follow each other in the output."""

    region: Region  # a stand-in whose ``variants`` they are, by position, before --maf and --geno
    source: Source
    suite: Suite
    evidence: Sequence[RegionEvidence]  # of regions just tested, which may hold any of them
    regions: Sequence[Region] = ()  # those regions


class RunRows(NamedTuple):
    texts: Iterator[bytes] | Sequence[bytes]  # whole lines for each file; any may be empty
    facts: Any = None  # for JSON, such as counts; ``OutputKind.joined`` folds them


class VariantWriter(ABC):
    """The maker of one output's rows. It travels to cluster workers, and is called from threads."""

    kind: OutputKind
    header: bytes  # the line of column names, which all files share
    names: Sequence[str] = ("",)  # of the files in the folder; the default is for a lone file
    settings = ""  # whatever changes the rows, beyond the scan's fingerprint

    @abstractmethod
    def rows(self, run: VariantRun) -> RunRows: ...

    def finish(self, folder: Path, facts: Any) -> None:  # noqa: B027
        """Add a folder's other files, once those with rows are complete in it."""


@dataclass(frozen=True)
class Streams:
    """A scan's outputs by variant."""

    writers: dict[str, VariantWriter]  # by the name of the stream in the spool
    ownership: Ownership
    most_variants: int  # in a run
    sink: Sink | None = None

    @classmethod
    def of(
        cls,
        writers: Sequence[VariantWriter],
        ownership: Ownership,
        fingerprint: dict[str, str],
        n_samples: int,
    ) -> "Streams":
        def name(writer: VariantWriter) -> str:
            parts = [__version__, fingerprint, writer.header.decode(), writer.settings]
            text = json.dumps([*parts, list(writer.names)], sort_keys=True)
            return hashlib.sha256(text.encode()).hexdigest()[:16]

        n_files = max(len(writer.names) for writer in writers)
        most = min(_RUN_VARIANTS, _RUN_CALLS // n_samples, _RUN_ROWS // n_files)
        return cls({name(one): one for one in writers}, ownership, max(most, _FEWEST_VARIANTS))

    def are_spooled(self, spool: Spool) -> Bools:
        """Whether the spool holds every row of each region's span."""
        lacks = np.zeros(len(self.ownership.variants), dtype=bool)
        for stream in self.writers:
            has = np.zeros_like(lacks)
            for piece in spool.pieces(stream):
                has[piece.start : piece.stop] = True
            lacks |= ~has
        return np.asarray(np.diff(np.append(0, np.cumsum(lacks))[self.ownership.edges]) == 0)

    def pending(self, spool: Spool, regions: range) -> list[PendingOutput]:
        """Plan to write out the rows that these regions own."""
        span = self.ownership.span(regions.start, regions.stop)
        return [
            PendingOutput(writer.kind, cache(partial(_write, writer, spool, name, span)))
            for name, writer in self.writers.items()
        ]


@dataclass
class TaskStream:
    """One task's part of the streams, which gathers its regions' spans into runs."""

    streams: Streams
    source_of: Callable[[Region], tuple[Source, Suite]]
    _span: range = range(0)
    _evidence: list[RegionEvidence] = field(default_factory=list)
    _regions: list[Region] = field(default_factory=list)
    _n_held: int = 0

    def add(self, number: int, region: Region, evidence: RegionEvidence | None) -> None:
        """Take the region with this number, and its evidence if it was read."""
        span, most = self.streams.ownership.span(number), self.streams.most_variants
        if not span:
            return
        size = max(len(span), len(evidence.variants) if evidence else 0)
        if span.start != self._span.stop or self._n_held + size > most:
            self.flush()
        self._span = range(self._span.start if self._span else span.start, span.stop)
        if evidence:
            self._evidence.append(evidence)
            self._regions.append(region)
        self._n_held += size
        if self._n_held >= most:
            self.flush()

    def flush(self) -> None:
        streams, ownership = self.streams, self.streams.ownership
        assert streams.sink is not None
        for chromosome, piece in ownership.pieces(self._span, streams.most_variants):
            region = _stand_in(chromosome, ownership.variants[piece.start : piece.stop])
            run = VariantRun(region, *self.source_of(region), self._evidence, self._regions)
            for name, writer in streams.writers.items():
                streams.sink.put(name, piece.start, piece.stop, _packed(writer.rows(run)))
        self._span, self._evidence, self._regions, self._n_held = range(0), [], [], 0


def _stand_in(chromosome: str, variants: Ints) -> Region:
    return Region("variants", chromosome, 0, 0, variants, chromosome)


def _packed(rows: RunRows) -> bytes:
    parts = list(map(bgzf.compress, rows.texts))
    return b"".join([json.dumps([list(map(len, parts)), rows.facts]).encode(), b"\n", *parts])


def _write(writer: VariantWriter, spool: Spool, stream: str, span: range, path: Path) -> Written:
    with row_files(writer.kind, path, writer.names) as files:

        def written() -> Iterator[Any]:
            for content in spool.in_order(stream, span):
                start = content.index(b"\n") + 1
                sizes, facts = json.loads(content[:start])
                for number, size in enumerate(sizes):
                    files.append(number, content[start : start + size])
                    start += size
                yield facts

        for number in range(len(writer.names)):
            files.append(number, bgzf.compress(writer.header))
        each = written()
        facts = writer.kind.joined(each)
        for _ in each:  # A kind without facts need not have asked for them.
            pass
        files.close()
        writer.finish(files.folder, facts)
    return Written(files.checksums, facts)
