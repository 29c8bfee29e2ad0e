"""Multiply by a block of genotypes with BLAS, a tile at a time that stays in the cache."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints
from gwas_brrr.io.genotypes.calls import CALLED, HOMOZYGOUS, NONE
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.kernels.lanes import WIDTH32, load, store

_STRETCH = 512  # samples; a block's tile then takes 256 kB, and larger ones measured no faster
_BITS = 32
_ROWS = WIDTH32  # of residuals, which stay in the nearest cache while their columns are walked


class Changes(NamedTuple):
    """Changes to the effects of some SNPs of a block."""

    snps: Ints
    effects: Floats32  # (those SNPs, K)


@dataclass(frozen=True)
class Block:
    """Consecutive SNPs, X, centred and scaled, with 0 for a missing call.

    The ``codes`` of hard calls are their bit planes, and ``levels`` are the values of 0, 1 and 2
    copies. Other codes are (SNPs, samples), and stand for level 0 + level 1 x code.
    Products take a ``part`` of the samples, which starts at a multiple of 64.
    """

    codes: NDArray[Any]
    levels: Floats32  # (SNPs, 3)

    def __len__(self) -> int:
        return len(self.levels)

    def partial_cross(self, columns: Floats32, part: slice) -> Floats:
        """Return what ``cross`` needs of these samples; the parts' results add up."""
        return _cross(self._words, self.levels, columns, part.start, part.stop)

    def cross(self, sums: Floats) -> Floats:
        """Return X'columns, given the sum of all parts' ``partial_cross``."""
        return sums

    def subtract(
        self, changes: Changes, used: Bools, residuals: Floats32, gains: Floats32, part: slice
    ) -> None:
        """Move X ``changes`` from the residuals to ``gains``, if any, in the samples used."""
        _subtract(self._words, self.levels, *changes, used, residuals, gains, part.start, part.stop)

    def subtract_sparse(
        self, changes: Changes, used: Bools, residuals: Floats32, part: slice
    ) -> None:
        """Subtract X ``changes`` that move a trait or two each, without touching the others."""
        _subtract_sparse(self._words, self.levels, *changes, used, residuals, part.start, part.stop)

    def gram(self, used: Bools) -> Floats:
        """Return X'X in the samples used."""
        gram, snps = np.zeros((len(self), len(self))), np.arange(len(self))
        room = np.empty(len(self) * 4 * _STRETCH, dtype=np.float32)
        for start in range(0, len(used), 4 * _STRETCH):
            mask = used[start : start + 4 * _STRETCH].astype(np.float32)
            tile = _tile(self._words, self.levels, snps, start, len(mask), room)
            tile *= mask
            gram += tile @ tile.T
        return gram

    @property
    def _words(self) -> NDArray[Any]:
        """The codes, with bits in words as wide as a float, which lets the loop vectorise."""
        return self.codes.view(np.uint32) if self.codes.ndim == 3 else self.codes


@kernel
def _tile(
    codes: NDArray[Any], levels: Floats32, snps: Ints, start: int, size: int, room: Floats32
) -> Floats32:
    """Return the values of ``snps`` in ``size`` samples from ``start`` on, held in ``room``."""
    tile = room[: len(snps) * size].reshape(len(snps), size)
    for row in range(len(snps)):
        snp = snps[row]
        a, b, c = levels[snp, 0], levels[snp, 1], levels[snp, 2]
        if codes.ndim == 3:
            for first in range(0, tile.shape[1], _BITS):
                word, out = np.uint64((start + first) // _BITS), tile[row, first : first + _BITS]
                homozygous, none = codes[snp, HOMOZYGOUS, word], codes[snp, NONE, word]
                called = codes[snp, CALLED, word]
                for i in range(len(out)):
                    bit = np.uint32(np.uint32(1) << np.uint32(i))
                    value = c if homozygous & bit else b if called & bit else np.float32(0)
                    out[i] = a if none & bit else value
        else:
            given, out = codes[snp, start : start + tile.shape[1]], tile[row]
            for i in range(len(out)):
                out[i] = a + b * np.float32(given[i])
    return tile


@kernel
def _cross(
    codes: NDArray[Any], levels: Floats32, columns: Floats32, start: int, stop: int
) -> Floats:
    snps, out = np.arange(len(levels)), np.zeros((len(levels), columns.shape[1]))
    room, part = np.empty(len(out) * _STRETCH, np.float32), np.empty(out.shape, np.float32)
    total, flat = out.ravel(), part.ravel()
    for first in range(start, stop, _STRETCH):
        size = min(_STRETCH, stop - first)
        tile = _tile(codes, levels, snps, first, size, room)
        np.dot(tile, columns[first : first + size], part)
        for i in range(len(total)):
            total[i] += flat[i]
    return out


@kernel
def _subtract(
    codes: NDArray[Any],
    levels: Floats32,
    snps: Ints,
    effects: Floats32,
    used: Bools,
    residuals: Floats32,
    gains: Floats32,
    start: int,
    stop: int,
) -> None:
    room = np.empty(len(snps) * _STRETCH, np.float32)
    fitted = np.empty((_STRETCH, residuals.shape[1]), np.float32)
    for first in range(start, stop, _STRETCH):
        size = min(_STRETCH, stop - first)
        tile = _tile(codes, levels, snps, first, size, room)
        np.dot(tile.T, effects, fitted[:size])
        for i in range(size):
            if not used[first + i]:
                for k in range(residuals.shape[1]):
                    fitted[i, k] = 0.0
        flat, out = fitted.ravel(), residuals[first : first + size].ravel()
        for i in range(len(out)):
            out[i] -= flat[i]
        out = gains[first : first + size].ravel()
        for i in range(len(out)):
            out[i] += flat[i]


@kernel
def _subtract_sparse(
    codes: NDArray[Any],
    levels: Floats32,
    snps: Ints,
    effects: Floats32,
    used: Bools,
    residuals: Floats32,
    start: int,
    stop: int,
) -> None:
    n_traits, entries = residuals.shape[1], np.empty(effects.size, np.int64)
    starts, count = np.zeros(n_traits + 1, np.int64), 0  # of each trait's entries
    for k in range(n_traits):
        for row in range(len(snps)):
            entries[count] = row
            count += effects[row, k] != 0
        starts[k + 1] = count
    room, fitted = np.empty(len(snps) * _STRETCH, np.float32), np.empty((1, _ROWS), np.float32)
    for first in range(start, stop, _STRETCH):
        size = min(_STRETCH, stop - first)
        tile = _tile(codes, levels, snps, first, size, room)
        for i in range(0, size, _ROWS):
            rows, is_used = residuals[first + i : min(first + i + _ROWS, stop)], used[first + i :]
            for k in range(n_traits):
                if starts[k] < starts[k + 1]:
                    total = np.float32(0) * load(tile, 0, i)
                    for row in entries[starts[k] : starts[k + 1]]:
                        total += effects[row, k] * load(tile, row, i)
                    store(fitted, 0, 0, total)
                    for j in range(len(rows)):
                        rows[j, k] -= fitted[0, j] * is_used[j]
