"""Keep finished pieces of output on disk, in any order, until a run puts them in theirs.

A piece covers a span of the scan's variants, numbered in genome order. Each thread of each process
appends to a file of its own, so nothing is locked, and a kill can tear only a file's last piece.
The format is: start, stop, length and checksum, and then the piece's bytes.
"""

import os
import secrets
import struct
import threading
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol

from gwas_brrr.errors import InputError

_HEADER = struct.Struct("<QQQI")
_SUFFIX = ".pieces"


class Sink(Protocol):
    """Where a worker puts its pieces."""

    def put(self, stream: str, start: int, stop: int, content: bytes) -> None: ...


class Piece(NamedTuple):
    start: int
    stop: int
    path: Path
    offset: int
    length: int
    checksum: int

    def read(self) -> bytes | None:
        """Return the piece's bytes, unless they are torn or damaged."""
        with self.path.open("rb") as file:
            file.seek(self.offset)
            content = file.read(self.length)
        return content if _checksum(self.start, self.stop, content) == self.checksum else None


@dataclass(frozen=True)
class Spool:
    """A folder of pieces. A stream's name must say which run and which output they are of."""

    folder: Path
    resume: bool = False  # whether an earlier run's pieces count
    writer: str = field(default_factory=lambda: secrets.token_hex(4), init=False)

    def put(self, stream: str, start: int, stop: int, content: bytes) -> None:
        name = f"{stream}.{self.writer}.{os.getpid()}.{threading.get_ident():x}{_SUFFIX}"
        try:
            self.folder.mkdir(exist_ok=True)
            with (self.folder / name).open("ab") as file:
                file.write(_HEADER.pack(start, stop, len(content), _checksum(start, stop, content)))
                file.write(content)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.folder)) from error

    def pieces(self, stream: str) -> list[Piece]:
        """List a stream's pieces by their spans. Those of earlier runs are read, to check them."""
        found: list[Piece] = []
        for path in sorted(self.folder.glob(f"{stream}.*{_SUFFIX}")):
            if path.name.startswith(f"{stream}.{self.writer}."):
                found += _listed(path)
            elif self.resume:
                found += [piece for piece in _listed(path) if piece.read() is not None]
        return sorted(found)

    def in_order(self, stream: str, span: range) -> Iterator[bytes]:
        """Yield pieces that cover the span exactly once. A task done twice left its own twice."""
        last: dict[int, Piece | None] = {span.start: None}  # of a chain that reaches this variant
        for piece in self.pieces(stream):
            if piece.start in last:
                last.setdefault(piece.stop, piece)
        if span.stop not in last:
            raise self._loss()
        chain, stop = [], span.stop
        while previous := last[stop]:
            chain.append(previous)
            stop = previous.start
        for piece in reversed(chain):
            if (content := piece.read()) is None:
                raise self._loss()
            yield content

    def remove(self) -> None:
        """Remove every run's pieces, and the folder if it holds nothing else."""
        for path in self.folder.glob(f"*{_SUFFIX}"):
            path.unlink(missing_ok=True)
        with suppress(OSError):
            self.folder.rmdir()

    def _loss(self) -> InputError:
        return InputError(
            f"Finished rows in {self.folder} were removed or damaged during the run. Run the same "
            "command with --resume, which makes them again."
        )


def _checksum(start: int, stop: int, content: bytes) -> int:
    return zlib.crc32(content, zlib.crc32(b"%d %d" % (start, stop)))


def _listed(path: Path) -> Iterator[Piece]:
    size = path.stat().st_size
    with path.open("rb") as file:
        while len(header := file.read(_HEADER.size)) == _HEADER.size:
            start, stop, length, checksum = _HEADER.unpack(header)
            if file.tell() + length > size or stop <= start:
                return
            yield Piece(start, stop, path, file.tell(), length, checksum)
            file.seek(length, os.SEEK_CUR)
