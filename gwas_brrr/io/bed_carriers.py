"""Lists of carriers straight from the bits of a .bed file, 32 samples at a time."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Bools, Ints, Singles
from gwas_brrr.instructions import count_bits
from gwas_brrr.io.bed_rows import read_rows
from gwas_brrr.io.carriers import NEGLIGIBLE, Carriers, Places, in_blocks
from gwas_brrr.jit import inlined, kernel

_BLOCK_BYTES = 2**20  # These stay in the processor's cache.
_SPAN = 16  # words, which are passed over together if they hold no carrier


def read_bed_carriers(path: Path, variants: Ints, places: Places) -> Carriers:
    width, used = (len(places) + 3) // 4, _used_bits(places)
    blocks, parts = in_blocks(variants, width, _BLOCK_BYTES), []
    packed = np.empty(len(blocks[0]) * width + 8 * len(used), dtype=np.uint8)
    for block in blocks:
        read_rows(path, block, width, packed)
        parts.append(_listed(packed, len(block), used, places))
    return Carriers.joined(parts)


def _used_bits(places: Places) -> NDArray[np.uint64]:
    """The lower of each used sample's two bits, in whole spans."""
    bits = np.zeros(-(-len(places) // (32 * _SPAN)) * 32 * _SPAN, dtype="<u2")
    bits[: len(places)] = places >= 0
    return np.packbits(bits.view(np.uint8), bitorder="little").view(np.uint64)


@kernel
def _listed(
    packed: NDArray[np.uint8], n_variants: int, used: NDArray[np.uint64], places: Places
) -> tuple[Ints, NDArray[np.int32], Singles, Bools, Ints]:
    """The fields of ``Carriers``. As a number, a call is 0 for two effect alleles, 2 for one, 3 for
    none and 1 if it is missing.
    """
    lengths, n_missing = np.zeros(n_variants, np.int64), np.zeros(n_variants, np.int64)
    lists_other = np.zeros(n_variants, np.bool_)
    samples, counts, size = np.empty(4096, np.int32), np.empty(4096, np.float32), 0
    width, one, n_used = (len(places) + 3) // 4, np.uint64(1), 0
    for word in used:
        n_used += count_bits(word)
    marks, busy = np.empty(len(used), np.uint64), np.empty(len(used) + 1, np.uint32)
    for variant in range(n_variants):
        row = packed[variant * width : variant * width + 8 * len(used)].view(np.uint64)
        balance, first, absent = 0, size, 0
        for sample in range(0, len(places), 1 + len(places) // 32):
            code = row[sample // 32] >> np.uint64(2 * (sample % 32)) & np.uint64(3)
            balance += (code == 0) - (code == 3)
        lists_other[variant] = balance > 0
        # Shifted by ``carried``, a word's changes from the usual show the carriers.
        usual, carried = (np.uint64(0), one) if balance > 0 else (~np.uint64(0), np.uint64(0))
        other, n_carriers = one - carried, 0
        for i in range(len(used)):
            changes = row[i] ^ usual
            marks[i] = changes >> carried & used[i]
            n_carriers += count_bits(marks[i])
            absent += count_bits(changes >> other & used[i] & ~marks[i])
        n_missing[variant] = absent
        if absent and 2 * n_carriers * absent >= NEGLIGIBLE * n_used * (n_used - absent):
            n_carriers += absent
            for i in range(len(used)):
                marks[i] |= (row[i] ^ usual) >> other & used[i]
        if size + n_carriers > len(samples):
            samples, counts = _longer(samples, n_carriers), _longer(counts, n_carriers)
        for number in range(_find_busy(marks, busy, n_carriers)):
            i = busy[number]
            changes, bits = row[i] ^ usual, marks[i]
            while bits:
                rest = bits & (bits - one)
                samples[size] = places[32 * i + count_bits((bits ^ rest) - one) // 2]
                copies = np.float32(2 if changes >> other & (bits ^ rest) else 1)
                counts[size] = copies if changes >> carried & (bits ^ rest) else np.float32(np.nan)
                bits, size = rest, size + 1
        lengths[variant] = size - first
    return lengths, samples[:size], counts[:size], lists_other, n_missing


@inlined
def _find_busy(marks: NDArray[np.uint64], busy: NDArray[np.uint32], n_marks: int) -> int:
    """Put the numbers of the words that are not 0 into ``busy``, and count them."""
    count, is_sparse = np.uint32(0), n_marks * _SPAN < len(marks) // 4
    for start in range(0, len(marks), _SPAN):
        if is_sparse:
            found = np.uint64(0)
            for i in range(_SPAN):
                found |= marks[np.uint32(start + i)]
            if not found:
                continue
        for i in range(_SPAN):  # No branch, as none could be foreseen.
            busy[count] = start + i
            count = np.uint32(count + (marks[np.uint32(start + i)] != 0))
    return int(count)


@inlined
def _longer(values: NDArray[Any], more: int) -> NDArray[Any]:
    longer = np.empty(2 * len(values) + more, values.dtype)
    for i in range(len(values)):
        longer[i] = values[i]
    return longer
