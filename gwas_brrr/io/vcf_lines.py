"""Check a VCF file's lines for the faults that htslib misreads, or on which cyvcf2 crashes."""

import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gwas_brrr.errors import InputError
from gwas_brrr.io.text import first_bytes

_CONTIG = re.compile(rb"##contig=<(?:.*,)?ID=([^,>]+)")
_DOSAGE_FIELDS = {b"DS", b"HDS", b"GP"}
_FORMAT = 8  # its column


class Lines(NamedTuple):
    n_records: int | None = None  # Only blank lines follow them. A BCF file has no lines.
    undeclared: tuple[str, ...] = ()  # the chromosomes that the header lacks


def check_lines(path: Path) -> Lines:
    """Of a file whose header htslib accepts."""
    opener: Any = gzip.open if first_bytes(path).startswith(b"\x1f\x8b") else open
    try:
        with opener(path, "rb") as file:
            if file.read(3) == b"BCF":
                return Lines()
            return _checked(path, enumerate(map(bytes.rstrip, file), 1))
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(
            f"{path} is damaged or cut short ({error}). Copy or download it again."
        ) from error


def _checked(path: Path, lines: Iterator[tuple[int, bytes]]) -> Lines:
    declared, width, header = set(), 0, 0
    for number, line in lines:
        if contig := _CONTIG.match(line):
            declared.add(contig[1])
        if line.startswith(b"#CHROM"):
            width, header = line.count(b"\t") + 1, number
            break
    last, used = header, set()
    for number, line in lines:
        if not line:
            continue
        if number > last + 1:
            raise InputError(f"{path}, line {last + 1}, is blank. Delete it.")
        if fault := _fault(line, width):
            raise InputError(f"{path}, line {number}, {fault}.")
        last = number
        used.add(line[: line.index(b"\t")])
    undeclared = sorted(name.decode(errors="replace") for name in used - declared)
    return Lines(last - header, tuple(undeclared))


def _fault(line: bytes, width: int) -> str | None:
    if line.startswith(b"#"):
        return "is a header or a comment among the records. Join files with bcftools concat"
    letters = np.frombuffer(line, np.uint8)
    is_tab = letters == ord("\t")
    if (count := np.count_nonzero(is_tab) + 1) != width:
        return (
            f"has {count:,} column(s) between tabs, where the header has {width:,}. Repair it, or "
            "copy the file again if it is cut short"
        )
    is_joint = is_tab | (letters == ord(":"))
    if is_joint[-1] or (is_joint[1:] & is_joint[:-1]).any():
        keys, *samples = (cell.split(b":") for cell in line.split(b"\t")[_FORMAT:])
        for at, key in enumerate(keys):
            if key in _DOSAGE_FIELDS and any(own[at : at + 1] == [b""] for own in samples):
                return f"has an empty {key.decode()}. Write a dot for a missing value"
    return None
