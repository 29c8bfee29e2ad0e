"""Join the outputs by variant of shards, or of scans of different chromosomes."""

import heapq
import logging
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import groupby, islice, pairwise
from pathlib import Path

from gwas_brrr.errors import InputError
from gwas_brrr.io import bgzf
from gwas_brrr.io.chromosomes import chromosome_key, chromosome_order
from gwas_brrr.results.record import ScanRecord, beside
from gwas_brrr.results.streamed import OutputKind, PendingOutput, Written, output_kinds, row_files

log = logging.getLogger(__name__)

_PLACE_BYTES = 512  # of a line, which hold its chromosome and position
_LINES = 2**14  # compressed at a time; a judgement: memory against full blocks


def joined_outputs(records: Mapping[Path, ScanRecord], allow_missing: bool) -> list[PendingOutput]:
    """Plan to join the outputs beside these tables. Every scan must have written the same ones."""
    pending = []
    for kind in output_kinds():
        if not any(kind.flag in record.streamed for record in records.values()):
            continue
        try:
            pending.append(joined_output(kind, records))
        except InputError as error:
            if not allow_missing:
                way_out = f"Or add --allow-missing to merge without the {kind.suffix}."
                raise InputError(f"{error} {way_out}") from None
            log.warning("No %s is written. %s", kind.suffix, error)
    return pending


def joined_output(kind: OutputKind, records: Mapping[Path, ScanRecord]) -> PendingOutput:
    if lacking := [table for table, record in records.items() if kind.flag not in record.streamed]:
        raise InputError(
            f"Unlike other parts, {lacking[0]} was scanned without {kind.flag}, or lacks its "
            f".assoc.json. Repeat that scan with {kind.flag}."
        )
    parts = {}
    for table, record in records.items():
        path = beside(table, kind.suffix)
        parts[path] = written = Written(*record.streamed[kind.flag])
        if absent := [path / name for name in written.checksums if not (path / name).is_file()]:
            raise InputError(f"{absent[0]} is missing. Keep it beside {table}, as it was written.")
    first, *others = parts
    for other in others:
        if parts[other].checksums.keys() != parts[first].checksums.keys():
            raise InputError(f"{first} and {other} hold different files. Merge only one study.")
    return PendingOutput(kind, cache(partial(_join, kind, parts)))


def _join(kind: OutputKind, parts: Mapping[Path, Written], path: Path) -> Written:
    names = list(next(iter(parts.values())).checksums)
    facts = kind.joined(written.facts for written in parts.values())
    n_repeats = 0
    with row_files(kind, path, names) as files:
        for number, name in enumerate(names):
            checksums = {part / name: written.checksums[name] for part, written in parts.items()}
            for blocks, repeats in _joined_blocks(kind, checksums):
                facts = kind.without_repeats(facts, repeats) if repeats else facts
                n_repeats += len(repeats)
                files.append(number, blocks)
        files.close()
        kind.finish_merged(files.folder, list(parts), facts)
    if n_repeats:
        log.info("%s rows of %s are in several parts, and are kept once.", f"{n_repeats:,}", path)
    return Written(files.checksums, facts)


@dataclass
class _Stretch:
    """The blocks of one file that hold one chromosome."""

    path: Path
    offset: int
    n_blocks: int
    first: int  # position
    last_block: bytes

    @property
    def last(self) -> int:
        """The last position; or 0, in the rare case that this block holds only a line's end."""
        cells = bgzf.text_of(self.last_block).splitlines()[-1].split(b"\t")
        return int(cells[1]) if len(cells) > 1 and cells[1].isdigit() else 0

    def blocks(self) -> Iterator[bytes]:
        offset = self.offset
        for _ in range(self.n_blocks):  # The file is not held open, as there may be very many.
            with self.path.open("rb") as file:
                file.seek(offset)
                block = next(bgzf.read_blocks(file))
            offset += len(block)
            yield block

    def rows(self, part: int) -> Iterator[tuple[int, int, bytes]]:
        rest = b""
        for block in self.blocks():
            *lines, rest = (rest + bgzf.text_of(block)).split(b"\n")
            yield from ((int(line.split(b"\t", 2)[1]), part, line) for line in lines)


def _joined_blocks(
    kind: OutputKind, checksums: Mapping[Path, int]
) -> Iterator[tuple[bytes, list[bytes]]]:
    """Yield the header, then each chromosome, with the lines left out as repeats.

    Blocks are copied as they are, unless parts overlap or lack a column.
    """
    by_chromosome: dict[str, list[_Stretch]] = defaultdict(list)
    headers = {path: _survey(path, checksum, by_chromosome) for path, checksum in checksums.items()}
    widest, widenings = max(headers, key=lambda path: len(headers[path])), {}
    for path, header in headers.items():
        if header != headers[widest]:
            if not (widening := kind.widening(header, headers[widest])):
                raise InputError(
                    f"{path} and {widest} have different columns. Merge only one study."
                )
            widenings[path] = widening
    yield bgzf.compress(headers[widest]), []
    for chromosome in sorted(by_chromosome, key=chromosome_order):
        stretches = sorted(by_chromosome[chromosome], key=lambda one: one.first)
        is_apart = all(one.first <= one.last < later.first for one, later in pairwise(stretches))
        if is_apart and not any(one.path in widenings for one in stretches):
            for stretch in stretches:
                yield from ((block, []) for block in stretch.blocks())
        else:
            lines = _interleaved(stretches, widenings)
            while some := list(islice(lines, _LINES)):
                text = b"".join(line for line, is_first in some if is_first)
                yield bgzf.compress(text), [line for line, is_first in some if not is_first]


def _survey(path: Path, checksum: int, by_chromosome: dict[str, list[_Stretch]]) -> bytes:
    """Check a file, add its stretches, and return its header. No block has two chromosomes."""
    try:
        with path.open("rb") as file:
            blocks = bgzf.read_blocks(file)
            header = next(blocks, b"")
            offset, found, label = len(header), zlib.crc32(header), b""
            stretch, is_continued = None, False
            for block in blocks:
                if block != bgzf.END:
                    if not is_continued:
                        chrom, position, *_ = bgzf.text_of(block, _PLACE_BYTES).split(b"\t")
                    if stretch is None or chrom != label:
                        stretch, label = _Stretch(path, offset, 0, int(position), block), chrom
                        by_chromosome[chromosome_key(label.decode())].append(stretch)
                    stretch.n_blocks, stretch.last_block = stretch.n_blocks + 1, block
                    is_continued = bgzf.ends_within_line(block)
                offset, found = offset + len(block), zlib.crc32(block, found)
        if found == checksum:
            return bgzf.text_of(header)
    except (ValueError, zlib.error):
        pass
    raise InputError(f"{path} is not the file that its scan wrote. Copy it again, or repeat it.")


def _interleaved(
    stretches: Sequence[_Stretch], widenings: Mapping[Path, Callable[[bytes], bytes]]
) -> Iterator[tuple[bytes, bool]]:
    """Yield the rows by position, and whether each is of the first part that has its variant."""
    rows = heapq.merge(*(one.rows(n) for n, one in enumerate(stretches)), key=lambda row: row[0])
    for _, here in groupby(rows, key=lambda row: row[0]):
        owners: dict[tuple[bytes, ...], int] = {}
        for _, part, line in here:
            whole = widenings.get(stretches[part].path, bytes)(line)
            yield whole + b"\n", owners.setdefault(tuple(line.split(b"\t", 4)[2:4]), part) == part
