"""Hard calls as bit planes, which give allele counts and products far faster than floats do."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Bools, Floats32, Ints
from gwas_brrr.kernels.instructions import bits_of_bytes, count_bits, keep_compact
from gwas_brrr.kernels.jit import inlined, kernel

Planes: TypeAlias = NDArray[np.uint64]
Bytes: TypeAlias = NDArray[np.uint8]

HOMOZYGOUS, NONE, CALLED = range(3)  # NONE is for calls without the effect allele.
WORD = 64
_TWO, _MISSING, _ONE, _ZERO = range(4)  # the codes of a .bed file


@dataclass(frozen=True)
class Calls:
    """Bit-packed hard calls. Sample i is bit i % 64 of word i // 64; padding bits are 0."""

    planes: Planes  # (variants, 3, words)
    n_samples: int

    @classmethod
    def of_bed(cls, packed: Bytes, samples: Ints) -> "Calls":
        """Convert .bed rows, one for each variant. ``samples`` must lie within a row."""
        calls = cls.empty(len(packed), len(samples))
        _from_bed(packed, samples.astype(np.uint32), calls.planes)
        return calls

    @classmethod
    def of_counts(cls, counts: Floats32) -> "Calls | None":
        """Pack (variants, samples) counts, NaN where missing. None if any is a dosage."""
        calls = cls.empty(*counts.shape)
        return calls if _from_counts(counts, calls.planes) else None

    @classmethod
    def empty(cls, n_variants: int, n_samples: int) -> "Calls":
        return cls(np.empty((n_variants, 3, -(-n_samples // WORD)), dtype=np.uint64), n_samples)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.planes), self.n_samples

    def __getitem__(self, variants: Ints | Bools) -> "Calls":
        return Calls(self.planes[variants], self.n_samples)

    @cached_property
    def tallies(self) -> Ints:
        """The numbers of calls with 0, 1 and 2 effect alleles, (variants, 3)."""
        tallies = np.empty((len(self.planes), 3), dtype=np.int64)
        _tally(self.planes, tallies)
        return tallies

    def as_values(self, levels: Floats32) -> Floats32:
        """Expand to (variants, samples), given (variants, 4) values for 0, 1, 2 and missing."""
        values = np.empty(self.shape, dtype=np.float32)
        _to_values(self.planes.view(np.uint32), levels, values)
        return values

    def as_counts(self) -> Floats32:
        levels = np.array([0, 1, 2, np.nan], dtype=np.float32)
        return self.as_values(np.tile(levels, (len(self.planes), 1)))


@kernel
def _from_bed(packed: Bytes, samples: NDArray[np.uint32], planes: Planes) -> None:
    """Fill the planes from .bed rows, four variants a byte, as choosing the samples is slow."""
    words = np.empty(packed.shape[1], dtype=np.uint32)
    codes, chosen = words.view(np.uint8), np.empty(planes.shape[2] * WORD, dtype=np.uint8)
    for i in range(len(samples), len(chosen)):
        chosen[i] = _MISSING * 0x55
    for first in range(0, len(packed), 4):
        size = min(len(packed) - first, 4)
        for i in range(len(words)):
            words[i] = 0
        for variant in range(size):
            row = packed[first + variant]
            for i in range(len(words)):  # Spread each byte's four calls over four bytes.
                byte = np.uint32(row[i])
                words[i] |= (
                    (byte | byte << 6 | byte << 12 | byte << 18) & 0x03030303
                ) << 2 * variant
        for i in range(len(samples)):
            chosen[i] = codes[samples[i]]
        for variant in range(size):
            _set_planes(planes, first + variant, chosen, 2 * variant)


@kernel
def _from_counts(counts: Floats32, planes: Planes) -> bool:
    codes = np.empty(planes.shape[2] * WORD, dtype=np.uint8)
    for i in range(counts.shape[1], len(codes)):
        codes[i] = _MISSING
    for variant in range(len(counts)):
        row, has_dosages = counts[variant], False
        for i in range(len(row)):
            is_zero, is_one, is_two = row[i] == 0, row[i] == 1, row[i] == 2
            codes[i] = _ZERO if is_zero else _ONE if is_one else _TWO if is_two else _MISSING
            has_dosages |= (row[i] == row[i]) & ~(is_zero | is_one | is_two)
        if has_dosages:
            return False
        _set_planes(planes, variant, codes, 0)
    return True


@inlined
def _set_planes(planes: Planes, variant: int, codes: Bytes, shift: int) -> None:
    for word in range(planes.shape[2]):
        low = bits_of_bytes(codes, word * WORD, shift)
        high = bits_of_bytes(codes, word * WORD, shift + 1)
        planes[variant, HOMOZYGOUS, word] = ~(low ^ high)
        planes[variant, NONE, word] = low & high
        planes[variant, CALLED, word] = ~low | high


@kernel
def _tally(planes: Planes, tallies: Ints) -> None:
    keep_compact()
    for variant in range(len(planes)):
        homozygous = none = called = 0
        for word in range(planes.shape[2]):
            homozygous += count_bits(planes[variant, HOMOZYGOUS, word])
            none += count_bits(planes[variant, NONE, word])
            called += count_bits(planes[variant, CALLED, word])
        tallies[variant, 0], tallies[variant, 1] = none, called - homozygous
        tallies[variant, 2] = homozygous - none


@kernel
def _to_values(halves: NDArray[np.uint32], levels: Floats32, values: Floats32) -> None:
    for variant in range(len(values)):
        zero, one = levels[variant, 0], levels[variant, 1]
        two, missing = levels[variant, 2], levels[variant, 3]
        for start in range(0, values.shape[1], 32):
            out, half = values[variant, start : start + 32], start // 32
            homozygous, none = halves[variant, HOMOZYGOUS, half], halves[variant, NONE, half]
            called = halves[variant, CALLED, half]
            for i in range(len(out)):
                bit = np.uint32(np.uint32(1) << np.uint32(i))
                value = one if called & bit else missing
                value = two if homozygous & bit else value
                out[i] = zero if none & bit else value
