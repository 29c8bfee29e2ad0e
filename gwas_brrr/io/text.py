"""Read text files in any compression, encoding and line ending, as numbered lines."""

import codecs
import errno
import gzip
import io
import logging
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import IO, Any, TypeAlias

from gwas_brrr import limits
from gwas_brrr.checks import suggest
from gwas_brrr.errors import InputError

log = logging.getLogger(__name__)

FilePath: TypeAlias = str | PathLike[str]

BED_MAGIC = b"\x6c\x1b\x01"
ZIP_MAGIC = b"PK\x03\x04"
GZIP_MAGIC = b"\x1f\x8b"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_KINDS = {
    BED_MAGIC: "a PLINK genotype .bed file",
    b"\x6c\x1b\x00": "a sample-major PLINK .bed file",
    b"\x6c\x1b": "a PLINK 2 .pgen file",
    ZIP_MAGIC: "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an old Excel .xls workbook",
    GZIP_MAGIC: "a gzip archive",
    b"BZh91AY": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"%PDF": "a PDF document",
}
_BLOCK_CHARACTERS = 2**20  # a judgement: fewer reads against less text in memory
# As in pyproject.toml. Naming the packages works however gwas-brrr itself was installed.
EXTRAS = {
    "arviz": ("arviz>=0.18,<1",),
    "bgen": ("bgen>=1.10", "deflate>=0.9", "zstandard>=0.22"),
    "cluster": ("dask[distributed]>=2024.1",),
    "pgen": ("pgenlib>=0.90", "zstandard>=0.22"),
    "vcf": ("cyvcf2>=0.31.4", "zstandard>=0.22"),
}


def require_file(path: FilePath) -> Path:
    path = Path(path)
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the path of a file.")
        if not path.exists():
            near = [other.name for other in path.parent.glob("*")]
            raise InputError(f"{path} does not exist. Check the path.{suggest(path.name, near)}")
        if not path.is_file():
            raise InputError(f"{path} is a pipe or a device. Save its content to a file first.")
    except OSError as error:
        raise unreadable(path, error) from error
    return path


def unreadable(path: Path, error: OSError) -> Exception:
    if is_out_of_files(error):
        return OSError(error.errno, error.strerror, str(path))
    return InputError(f"{path} cannot be read ({error.strerror}). Check its path and permissions.")


def damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path} is damaged or cut short ({cause}). Copy or download it again.")


def too_large(path: Path) -> InputError:
    return InputError(
        f"{path} holds more than {limits.TEXT_BYTES / 2**30:g} GiB of text, which is the limit. "
        "Keep only the rows and columns that you need."
    )


def is_out_of_files(error: Exception) -> bool:
    """Whether the system refused one more open file, which says nothing about the file."""
    return isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE)


def first_bytes(path: Path, count: int = 4096) -> bytes:
    try:
        with require_file(path).open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise unreadable(path, error) from error


def binary_kind(head: bytes) -> str | None:
    """Name the binary format of a file that starts with ``head``; None if it is no known one."""
    return next((kind for magic, kind in _KINDS.items() if head.startswith(magic)), None)


def numbered_lines(path: FilePath) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank, with their 1-based numbers."""
    for first, lines in line_blocks(path):
        for number, line in enumerate(lines, first):
            if line and not line.isspace():
                yield number, line


def line_blocks(path: FilePath) -> Iterator[tuple[int, list[str]]]:
    """Yield blocks of whole lines, each with the number of its first line."""
    path = Path(path)
    number, size, pending, has_warned = 1, 0, "", False
    with open_text(path) as file:
        while block := file.read(_BLOCK_CHARACTERS):
            size += len(block)
            if size > limits.TEXT_BYTES:
                raise too_large(path)
            if "\0" in block:
                raise InputError(f"{path} holds binary data. Give a text file, or save it as one.")
            if not block.isascii():
                block, was_legacy = _repair(block)
                if was_legacy and not has_warned:
                    advice = "If names look wrong, save it as UTF-8."
                    log.warning("%s is not UTF-8, so it is read as Latin-1. %s", path, advice)
                    has_warned = True
            lines = (pending + block).split("\n")
            if len(lines[0]) > limits.LINE_CHARACTERS:
                raise InputError(
                    f"{path}, line {number}, is longer than the limit of "
                    f"{limits.LINE_CHARACTERS:,} characters. Check that it is the right file."
                )
            pending = lines.pop()
            yield number, lines
            number += len(lines)
    yield number, [pending]


_LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") for byte in range(128, 256)}
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b"))  # for str.translate


def _repair(text: str) -> tuple[str, bool]:
    """Read the bytes that were not UTF-8 as Windows-1252, and remove invisible marks."""
    repaired = text.translate(_LEGACY)
    return repaired.translate(INVISIBLE), repaired != text


@contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    head = first_bytes(path)
    require_whole_bgzip(path, head)
    opener: Any = gzip.open if head.startswith(GZIP_MAGIC) else open
    if head.startswith(_ZSTD_MAGIC):
        try:
            from gwas_brrr.io.zstd import open_zstd
        except ImportError:
            raise missing_extra(f"Reading {path}", "pgen") from None
        opener = open_zstd
    try:
        with opener(path, "rb") as file:
            head = file.read(4096)
        if kind := binary_kind(head):
            raise InputError(
                f"{path} seems to be {kind}, where a text file is expected. Check the order of "
                "your files, or save this one as text."
            )
        with opener(path, "rb") as file:
            yield io.TextIOWrapper(file, _encoding(head), errors="surrogateescape")
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        if is_out_of_files(error):
            raise
        raise damaged(path, error) from error


def require_whole_bgzip(path: Path, head: bytes) -> None:
    """Refuse a truncated bgzip file. It is valid gzip, so only the empty last block tells."""
    if not head.startswith(GZIP_MAGIC) or head[12:14] != b"BC":
        return
    with path.open("rb") as file:
        file.seek(-4, io.SEEK_END)
        if any(file.read()):  # The size of the last block's content.
            raise InputError(
                f"{path} is cut short: it lacks bgzip's closing block. Copy or download it again."
            )


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[high::2].count(0) > len(head) / 3 and 0 not in head[low::2]:
            return encoding
    return "utf-8"


def missing_extra(purpose: str, extra: str) -> InputError:
    packages = " ".join(f'"{name}"' for name in EXTRAS[extra])
    return InputError(
        f"{purpose} needs the '{extra}' extra, which is not installed. Run: pip install {packages} "
        f'(or, in the gwas-brrr source folder, pip install ".[{extra}]")'
    )
