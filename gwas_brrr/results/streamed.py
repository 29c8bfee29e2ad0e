"""Write the outputs that have a row for each variant, from pieces or from the parts of a scan.

Such an output is one BGZF file or a folder of them. Each has one line of column names, and rows in
genome order that begin with the chromosome, the position and the two alleles.
"""

import os
import shutil
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, ClassVar, NamedTuple

from gwas_brrr.errors import InputError
from gwas_brrr.files import atomic_file
from gwas_brrr.io import bgzf

# Each output's ``OutputKind``, as module:class.
_KINDS = (
    "gwas_brrr.results.variants:VariantsKind",
    "gwas_brrr.results.sumstats_folder:SumstatsFolder",
)
_BUFFER_BYTES = 2**25  # for all of a folder's files; a judgement: memory against reopening them


class OutputKind(ABC):
    """A kind of output by variant: its flag, its files, and how its parts' facts are joined."""

    flag: ClassVar[str]
    suffix: ClassVar[str]  # after --out
    is_folder: ClassVar[bool] = False

    @property
    def keyword(self) -> str:
        return self.flag.removeprefix("--").replace("-", "_")

    @abstractmethod
    def joined(self, facts: Iterable[Any]) -> Any:
        """Fold the facts of some runs of variants, or of some scans, into one value for JSON."""

    def without_repeats(self, facts: Any, repeats: Iterable[bytes]) -> Any:
        """Correct joined facts for the lines that a merge left out, as another part has them."""
        return facts

    def widening(self, header: bytes, widest: bytes) -> Callable[[bytes], bytes] | None:
        """Return what gives a part's lines the columns of a wider one; None if nothing can."""
        return None

    def log(self, facts: Any) -> None:  # noqa: B027
        """Log what the whole output's facts say."""

    def finish_merged(self, folder: Path, parts: Sequence[Path], facts: Any) -> None:  # noqa: B027
        """Add a folder's other files, from the folders of the scan's ``parts``."""

    def own_files(self, folder: Path) -> list[str]:
        """List what a run wrote in this folder, from the file that marks it as complete on."""
        return []


def output_kinds() -> list[OutputKind]:
    return [resolve_name(name)() for name in _KINDS]


def require_place(kind: OutputKind, path: Path) -> None:
    if path.exists() and path.is_dir() != kind.is_folder:
        raise InputError(
            f"{path} is a {'file' if kind.is_folder else 'folder'}, so {kind.flag} cannot write "
            "there. Move it, or choose another name for the output."
        )


def holds_input(output: Path, inputs: Iterable[str | os.PathLike[str]]) -> bool:
    """Whether an output's path is one of the inputs, or a folder above one."""
    target = output.resolve()
    return any(Path(name).resolve().is_relative_to(target) for name in inputs)


class Written(NamedTuple):
    """An output's checksums and facts, as ``.assoc.json`` keeps them."""

    checksums: dict[str, int]  # of each file with rows, by its name in the folder, or by ""
    facts: Any


class PendingOutput(NamedTuple):
    """An output whose rows are all computed, but not yet in their place."""

    kind: OutputKind
    write: Callable[[Path], Written]  # A second call with the same path does not write again.


@dataclass
class RowFiles:
    """The files of an output as they are written. However many, one is open at a time."""

    append: Callable[[int, bytes], None]  # compressed blocks, to the file with this number
    checksums: dict[str, int]  # whole once ``close`` has been called
    close: Callable[[], None]
    folder: Path  # where a folder's other files go, after that


@contextmanager
def row_files(kind: OutputKind, path: Path, names: Sequence[str]) -> Iterator[RowFiles]:
    """Open an output, which replaces the one at ``path`` only once it is complete."""
    checksums = dict.fromkeys(names, 0)
    with _staged(kind, path, names) as (folder, write, flush):

        def append(number: int, blocks: bytes) -> None:
            checksums[names[number]] = zlib.crc32(blocks, checksums[names[number]])
            write(number, blocks)

        def close() -> None:
            for number in range(len(names)):
                append(number, bgzf.END)
            flush()

        yield RowFiles(append, checksums, close, folder)


@contextmanager
def _staged(
    kind: OutputKind, path: Path, names: Sequence[str]
) -> Iterator[tuple[Path, Callable[[int, bytes], object], Callable[[], None]]]:
    if not kind.is_folder:
        with atomic_file(path) as file:
            yield path.parent, lambda _, blocks: file.write(blocks), file.flush
        return
    staging = _staging(path)
    shutil.rmtree(staging, ignore_errors=True)
    try:
        staging.mkdir()
        buffers = _Buffers([staging / name for name in names])
        yield staging, buffers.write, buffers.sync
        remove_output(kind, path, spares_staging=True)
        if path.exists():  # It holds files of the user's own.
            marker = kind.own_files(staging)[:1]
            for one in sorted(staging.iterdir(), key=lambda one: one.name in marker):
                shutil.move(one, path / one.name)
        else:
            staging.replace(path)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _staging(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


class _Buffers:
    """Many files that grow in turn, through one buffer."""

    def __init__(self, paths: list[Path]) -> None:
        self._paths, self._held, self._size = paths, [list[bytes]() for _ in paths], 0

    def write(self, number: int, blocks: bytes) -> None:
        self._held[number].append(blocks)
        self._size += len(blocks)
        if self._size > _BUFFER_BYTES:
            self._flush(syncs=False)

    def sync(self) -> None:
        self._flush(syncs=True)

    def _flush(self, syncs: bool) -> None:
        for path, held in zip(self._paths, self._held, strict=True):
            if held:
                with path.open("ab") as file:
                    file.writelines(held)
                    if syncs:
                        file.flush()
                        os.fsync(file.fileno())
                held.clear()
        self._size = 0


def remove_output(kind: OutputKind, path: Path, spares_staging: bool = False) -> bool:
    """Remove what an earlier run wrote there, and nothing else. Say whether there was any."""
    if not kind.is_folder:
        was_there = path.is_file()
        if was_there:
            path.unlink()
        return was_there
    if not spares_staging:
        shutil.rmtree(_staging(path), ignore_errors=True)
    names = kind.own_files(path) if path.is_dir() else []
    for name in names:
        (path / name).unlink(missing_ok=True)
    if names:
        with suppress(OSError):
            path.rmdir()
    return bool(names)
