"""Compute X'R for a block of hard calls from their bits, visiting only the samples that differ.

With many traits that is faster than BLAS, and more so for rare alleles and strong LD.
"""

from dataclasses import dataclass

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints
from gwas_brrr.io.genotypes.calls import WORD, Calls, Planes
from gwas_brrr.kernels.instructions import keep_compact
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.kernels.lanes import WIDTH32, load, store
from gwas_brrr.mixture.dense_blocks import Block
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
