"""Format rows of GWAS-SSF, the GWAS Catalog's standard, in compiled code."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.io.digits import Bytes, put_exponential, put_float, put_whole
from gwas_brrr.kernels.jit import inlined, kernel

_COLUMNS = (
    "chromosome base_pair_location effect_allele other_allele beta standard_error "
    "effect_allele_frequency p_value rsid n"
)
_MARKER = "marker"  # the genotypes' own IDs, as the standard allows only rsIDs in its column
_MISSING = "#NA"
_RSID = re.compile(r"rs[0-9]+")
_BASES = re.compile(r"[ACGTacgt]+")
_ROOM = 96  # bytes for a row's numbers, with an exponent of any size
_TAB = ord("\t")


class TraitRows(NamedTuple):
    """P variants' results for K traits, each (P, K)."""

    betas: Floats
    errors: Floats
    frequencies: Floats  # NaN if unknown
    log_p: Floats  # natural logarithms
    counts: Ints
    is_written: Bools


def header(has_markers: bool) -> bytes:
    names = [*_COLUMNS.split(), _MARKER] if has_markers else _COLUMNS.split()
    return "\t".join(names).encode() + b"\n"


def needs_markers(ids: "pd.Series[str]") -> bool:
    """Whether any variant has an ID that ``rsid`` cannot hold."""
    return not bool((ids.str.fullmatch(_RSID.pattern) | (ids == ".")).all())


def with_marker(line: bytes) -> bytes:
    """Give a line without a marker its rsID as one."""
    return b"%s\t%s" % (line, line.rsplit(b"\t", 2)[1])


def is_standard(variants: pd.DataFrame) -> Bools:
    """Whether each variant has a position and alleles that the standard accepts."""
    alleles = zip(
        variants["effect_allele"].tolist(), variants["other_allele"].tolist(), strict=True
    )
    are_bases = [bool(_BASES.fullmatch(one) and _BASES.fullmatch(other)) for one, other in alleles]
    return np.asarray(np.array(are_bases, dtype=bool) & (variants["pos"].to_numpy() > 0))


def trait_texts(
    chromosome: str, variants: pd.DataFrame, markers: Sequence[str] | None, rows: TraitRows
) -> Iterator[bytes]:
    """Yield each trait's lines, for these rows of a variant table."""
    columns = (variants[name].tolist() for name in ("pos", "effect_allele", "other_allele", "id"))
    ends = ["\n"] * len(variants) if markers is None else [f"\t{one}\n" for one in markers]
    cells = []
    for position, effect, other, name, end in zip(*columns, ends, strict=True):
        rsid = name if _RSID.fullmatch(name) else _MISSING
        place = f"{chromosome}\t{position}\t{effect}\t{other}\t"
        cells += [place.encode(), f"{rsid}\t".encode(), end.encode()]
    edges = np.cumsum([0, *map(len, cells)], dtype=np.int64)
    shared = np.frombuffer(b"".join([*cells, _MISSING.encode()]), np.uint8)
    text = np.empty(len(shared) + _ROOM * len(variants), np.uint8)
    for trait in zip(*(np.ascontiguousarray(part.T) for part in rows), strict=True):
        yield text[: _format(shared, edges, text, *trait)].tobytes()


@kernel
def _format(
    shared: Bytes,
    edges: Ints,
    text: Bytes,
    betas: Floats,
    errors: Floats,
    frequencies: Floats,
    log_p: Floats,
    counts: Ints,
    is_written: Bools,
) -> int:
    """Write rows, and return their length. ``shared`` has three cells for each, and then #NA."""
    at = 0
    for row in range(len(betas)):
        if not is_written[row]:
            continue
        at = _copy(text, at, shared, edges[3 * row], edges[3 * row + 1])
        for value in (betas[row], errors[row], frequencies[row]):
            if math.isfinite(value):
                at = put_float(text, at, value)
            else:
                at = _copy(text, at, shared, edges[-1], len(shared))
            text[at] = _TAB
            at += 1
        at = put_exponential(text, at, log_p[row])
        text[at] = _TAB
        at = _copy(text, at + 1, shared, edges[3 * row + 1], edges[3 * row + 2])
        at = put_whole(text, at, counts[row])
        at = _copy(text, at, shared, edges[3 * row + 2], edges[3 * row + 3])
    return at


@inlined
def _copy(text: Bytes, at: int, source: Bytes, start: int, stop: int) -> int:
    for step in range(stop - start):
        text[np.uint64(at + step)] = source[np.uint64(start + step)]
    return at + stop - start
