"""Read a BGEN file's header, and index its variants by their byte offsets."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from bgen import BgenReader

from gwas_brrr.arrays import Ints
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.cache import Contents, prepared
from gwas_brrr.io.genotypes.plink_text import variant_frame
from gwas_brrr.io.text import binary_kind, damaged, first_bytes

log = logging.getLogger(__name__)

# As a .bgi file names them.
_COLUMNS = (
    "chromosome", "rsid", "position", "allele1", "allele2", "number_of_alleles",
    "file_start_position", "size_in_bytes",
)  # fmt: skip


@dataclass(frozen=True)
class Header:
    n_samples: int
    n_variants: int
    layout: int  # 1 in version 1.1; 2 in versions 1.2 and 1.3
    compression: str | None  # zlib or zstd
    first_variant: int  # its byte offset


def read_header(path: Path) -> tuple[Header, list[str] | None]:
    """Read the header, and the sample IDs if the file holds them."""
    head = first_bytes(path)
    if head[16:20] not in (b"bgen", bytes(4)):
        text = "text" if head.isascii() else "another kind of file"
        raise InputError(
            f"{path} does not start as a BGEN file does; it seems to be "
            f"{binary_kind(head) or (text if head else 'empty')}. Give --bgen a .bgen file."
        )
    with _opened(path) as reader:
        raw = reader.header
        if raw.layout not in (1, 2):
            raise InputError(
                f"{path} is not in version 1.1 to 1.3 of BGEN. Write it again with qctool."
            )
        if not raw.nsamples or not raw.nvariants:
            raise InputError(f"{path} is empty. Write the genotypes again.")
        header = Header(raw.nsamples, raw.nvariants, raw.layout, raw.compression, raw.offset + 4)
        return header, list(reader.samples) if raw.has_sample_ids else None


def read_index(path: Path, header: Header) -> tuple[pd.DataFrame, Ints]:
    """Read the variants and their blocks' byte bounds. The second allele is the effect allele."""
    columns = _from_bgi(path, header)
    columns = columns or prepared(path, "index", lambda _: _build_index(path, header))[1]
    chrom, ids, pos, first, second, counts, starts, sizes = (columns[name] for name in _COLUMNS)
    # A comma marks several alleles, as in a .pvar file. A .bgi file names only the first two.
    effect = [
        allele if count == 2 else f"{allele},..." if count > 2 else "."
        for allele, count in zip(second, counts, strict=True)
    ]
    labels = {label: label or "0" for label in set(chrom)}
    chrom, ids = list(map(labels.__getitem__, chrom)), [name or "." for name in ids]
    bounds = np.array([*starts, starts[-1] + sizes[-1]], dtype=np.int64)
    return variant_frame(chrom, ids, pos, effect, first), bounds


def _from_bgi(path: Path, header: Header) -> Contents | None:
    index = path.with_name(f"{path.name}.bgi")
    if not index.is_file():
        return None
    try:
        address = f"{index.resolve().as_uri()}?mode=ro&immutable=1"
        with closing(sqlite3.connect(address, uri=True)) as database:
            query = f"SELECT {', '.join(_COLUMNS)} FROM Variant ORDER BY file_start_position"
            columns = _as_columns(database.execute(query).fetchall())
            if _covers(columns, path, header) and _has_same_start(database, path):
                log.info("%s: using its index in %s.", path, index)
                return columns
        fault = "it was made for another file, or for part of this one"
    except (sqlite3.Error, TypeError, ValueError) as error:
        fault = str(error)
    log.warning("%s is not used, as it does not fit %s (%s).", index, path.name, fault)
    return None


def _has_same_start(database: sqlite3.Connection, path: Path) -> bool:
    if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'Metadata'").fetchone():
        return True  # Early releases of bgenix keep no record of the file.
    starts = database.execute("SELECT first_1000_bytes FROM Metadata").fetchall()
    recorded = (start for (start,) in starts if isinstance(start, bytes))
    return all(first_bytes(path).startswith(start) for start in recorded)


def _covers(columns: Contents, path: Path, header: Header) -> bool:
    """Whether the index has the header's number of variants, end to end, up to the file's end."""
    starts, sizes = (np.array(columns[name], dtype=np.int64) for name in _COLUMNS[-2:])
    ends = np.append(header.first_variant, starts + sizes)
    is_whole = np.array_equal(ends, np.append(starts, path.stat().st_size))
    return is_whole and len(starts) == header.n_variants


def _build_index(path: Path, header: Header) -> Contents:
    rows = []
    with _opened(path) as reader:
        for variant in reader:
            alleles, start = variant.alleles, variant.fileoffset
            first, second = [*alleles, ".", "."][:2]
            named = variant.chrom, variant.rsid, variant.pos, first, second, len(alleles)
            rows.append((*named, start, variant.next_variant_offset - start))
    if not _covers(columns := _as_columns(rows), path, header):
        raise damaged(path, f"it does not end with the last of its {header.n_variants:,} variants")
    return columns


def _as_columns(rows: list[tuple[Any, ...]]) -> Contents:
    return {name: [row[place] for row in rows] for place, name in enumerate(_COLUMNS)}


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    # The library logs through the root logger, which would then print every line of ours again.
    root, placeholder = logging.getLogger(), logging.NullHandler()
    root.addHandler(placeholder)
    try:
        with BgenReader(str(path.absolute()), delay_parsing=True) as reader:
            yield reader
    except (ValueError, IndexError, RuntimeError, MemoryError, KeyError) as error:
        raise damaged(path, error) from error
    finally:
        root.removeHandler(placeholder)
