"""Multiply by a block of hard calls from their bits, visiting only the samples that differ.

With many traits that is faster than BLAS, and more so for rare alleles and strong LD.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints
from gwas_brrr.io.genotypes.calls import CALLED, HOMOZYGOUS, NONE, WORD, Calls, Planes
from gwas_brrr.kernels.instructions import keep_compact, lowest_bit
from gwas_brrr.kernels.jit import inlined, kernel
from gwas_brrr.kernels.lanes import WIDTH32, load, load_row, store, store_row
from gwas_brrr.mixture.dense_blocks import Block, Changes
from gwas_brrr.sources.call_products import Bases, aligned, gram_of_calls, sum_differences

_FEWEST_TRAITS = 16  # Measured: with fewer, most lanes are idle, and BLAS is faster.


@dataclass(frozen=True)
class CallBlock(Block):
    bases: Bases
    scales: Floats

    def partial_cross(self, columns: Floats32, part: slice) -> Floats:
        if columns.shape[1] < _FEWEST_TRAITS:
            return super().partial_cross(columns, part)
        return _differences(self.codes, *self.bases, columns, part.start, part.stop)

    def cross(self, sums: Floats) -> Floats:
        if sums.shape[1] < _FEWEST_TRAITS:
            return sums
        return self.bases.complete(sums[:-1], sums[-1]) * self.scales[:, None]

    def subtract(
        self, changes: Changes, used: Bools, residuals: Floats32, gains: Floats32, part: slice
    ) -> None:
        if residuals.shape[1] < _FEWEST_TRAITS:
            super().subtract(changes, used, residuals, gains, part)
        else:
            start, stop = part.start, part.stop
            _subtract(self.codes, self.levels, *changes, used, residuals, gains, start, stop)

    def gram(self, used: Bools) -> Floats:
        bits = np.packbits(np.pad(used, (0, -len(used) % WORD)), bitorder="little")
        calls = Calls(self.codes & bits.view(np.uint64), len(used))
        gram = gram_of_calls(calls, self.bases.shifts + 1)
        return np.asarray(gram * np.outer(self.scales, self.scales))


@kernel
def _differences(
    planes: Planes,
    bases: Ints,
    signs: Ints,
    shifts: Floats,
    columns: Floats32,
    start: int,
    stop: int,
) -> Floats:
    """Return each SNP's sum of differences from its base, and last the columns' totals."""
    keep_compact()
    n_snps, n_columns = len(planes), columns.shape[1]
    tile, sums = aligned(WORD, WIDTH32), aligned(n_snps + 1, -(-n_columns // WIDTH32) * WIDTH32)
    words = start // WORD, -(-stop // WORD)
    sum_differences(planes, words[0], words[1], bases, signs, shifts, columns, tile, sums)
    for first in range(0, n_columns, WIDTH32):
        total = load(sums, n_snps, first)
        for i in range(start, stop):
            total += load(columns, i, first)
        store(sums, n_snps, first, total)
    out = np.empty((n_snps + 1, n_columns))
    for row in range(n_snps + 1):
        for k in range(n_columns):
            out[row, k] = sums[row, k]
    return out


@kernel
def _subtract(
    planes: Planes,
    levels: Floats32,
    snps: Ints,
    effects: Floats32,
    used: Bools,
    residuals: Floats32,
    gains: Floats32,
    start: int,
    stop: int,
) -> None:
    """Give all samples the effects of the commoner homozygotes, and then mend the others."""
    keep_compact()
    tile = aligned(WORD, WIDTH32)
    zeros = load_row(tile, 0)
    for word in range(start // WORD, -(-stop // WORD)):
        size = min(stop - word * WORD, WORD)
        present = ~np.uint64(0) >> np.uint64(WORD - size)
        for first in range(0, residuals.shape[1], WIDTH32):
            common = zeros
            for row in range(len(snps)):
                snp, effect = snps[row], load(effects, row, first)
                homozygous, none = planes[snp, HOMOZYGOUS, word], planes[snp, NONE, word]
                usual, other, others = levels[snp, 0], levels[snp, 2], homozygous ^ none
                if abs(other) < abs(usual):
                    usual, other, others = other, usual, none
                called = planes[snp, CALLED, word]
                common += usual * effect
                _add(tile, called & ~homozygous, (levels[snp, 1] - usual) * effect)
                _add(tile, others, (other - usual) * effect)
                _add(tile, present & ~called, -usual * effect)
            for i in range(size):
                sample, fitted = word * WORD + i, common + load_row(tile, i)
                store_row(tile, i, zeros)
                if used[sample]:
                    store(residuals, sample, first, load(residuals, sample, first) - fitted)
                    if len(gains):
                        store(gains, sample, first, load(gains, sample, first) + fitted)


@inlined
def _add(tile: Floats32, samples: np.uint64, values: Any) -> None:
    while samples:
        store_row(tile, lowest_bit(samples), load_row(tile, lowest_bit(samples)) + values)
        samples &= samples - np.uint64(1)
