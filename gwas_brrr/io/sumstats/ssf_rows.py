"""Format rows of GWAS-SSF, the GWAS Catalog's standard, at a small part of a microsecond each."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.kernels.jit import inlined, kernel

_COLUMNS = (
    "chromosome base_pair_location effect_allele other_allele beta standard_error "
    "effect_allele_frequency p_value rsid n"
)
_MARKER = "marker"  # the genotypes' own IDs, as the standard allows only rsIDs in its column
_MISSING = "#NA"
_RSID = re.compile(r"rs[0-9]+")
_BASES = re.compile(r"[ACGTacgt]+")
_DIGITS = 6  # as in PLINK; a z-score is then within five millionths of itself
_SMALLEST, _LARGEST = 1e-300, 1e300  # so that scaling to those digits cannot overflow
_ROOM = 96  # bytes for a row's numbers, with an exponent of any size
_POWERS = 10.0 ** np.arange(-308, 309)
_TAB, _MINUS, _POINT, _ZERO, _EXPONENT = b"\t-.0e"

Bytes = NDArray[np.uint8]


class TraitRows(NamedTuple):
    """P variants' results for K traits, each (P, K)."""

    betas: Floats
    errors: Floats
    frequencies: Floats  # NaN if unknown
    log_p: Floats  # natural logarithms
    counts: Ints
    is_written: Bools


def header(has_markers: bool) -> bytes:
    return "\t".join(_COLUMNS.split() + [_MARKER] * has_markers).encode() + b"\n"


def needs_markers(ids: "pd.Series[str]") -> bool:
    """Whether any variant has an ID that ``rsid`` cannot hold."""
    return not bool((ids.str.fullmatch(_RSID.pattern) | (ids == ".")).all())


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
                at = _put_float(text, at, value)
            else:
                at = _copy(text, at, shared, edges[-1], len(shared))
            text[at] = _TAB
            at += 1
        log10 = log_p[row] / math.log(10)
        power = math.floor(log10)
        scaled = math.exp((log10 - power + _DIGITS - 1) * math.log(10))
        at = _put_scaled(text, at, int(scaled + 0.5), power)
        text[at] = _TAB
        at = _copy(text, at + 1, shared, edges[3 * row + 1], edges[3 * row + 2])
        at = _put_whole(text, at, counts[row])
        at = _copy(text, at, shared, edges[3 * row + 2], edges[3 * row + 3])
    return at


@inlined
def _copy(text: Bytes, at: int, source: Bytes, start: int, stop: int) -> int:
    for step in range(stop - start):
        text[np.uint64(at + step)] = source[np.uint64(start + step)]
    return at + stop - start


@kernel
def _put_float(text: Bytes, at: int, value: float) -> int:
    size = min(abs(value), _LARGEST)
    if size < _SMALLEST:
        text[at] = _ZERO
        return at + 1
    text[at] = _MINUS
    power = math.floor(math.log10(size))
    digits = int(size * _POWERS[len(_POWERS) // 2 + _DIGITS - 1 - power] + 0.5)
    return _put_scaled(text, at + (value < 0), digits, power)


@kernel
def _put_scaled(text: Bytes, at: int, digits: int, power: int) -> int:
    """Write a number's leading digits, of which the first counts 10^power, much as %g does."""
    if digits >= 10**_DIGITS:  # Rounding carried over.
        digits, power = digits // 10, power + 1
    is_plain = -5 < power < _DIGITS
    n_whole = power + 1 if is_plain else 1  # digits before the point
    n_places = _DIGITS - n_whole
    rest = np.uint32(digits)
    while n_places and rest % np.uint32(10) == 0:
        rest, n_places = rest // np.uint32(10), n_places - 1
    point = at + max(n_whole, 1)
    end = point + n_places + (n_places > 0)
    for place in range(end - 1, at - 1, -1):
        if place == point:
            text[np.uint64(place)] = _POINT
        else:
            text[np.uint64(place)] = _ZERO + rest % np.uint32(10)
            rest = rest // np.uint32(10)
    if is_plain:
        return end
    text[end], text[end + 1] = _EXPONENT, _MINUS
    return _put_whole(text, end + 1 + (power < 0), abs(power))


@kernel
def _put_whole(text: Bytes, at: int, number: int) -> int:
    end, rest = at + 1, number // 10
    while rest:
        end, rest = end + 1, rest // 10
    for place in range(end - 1, at - 1, -1):
        text[place] = _ZERO + number % 10
        number //= 10
    return end
