"""Draw the missing trait cells, given each sample's other residuals."""

from typing import NamedTuple, Self

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints
from gwas_brrr.kernels.instructions import keep_compact
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.model.products import inverse_cholesky


class Gaps(NamedTuple):
    """The missing cells, sample by sample. Samples that lack the same traits are neighbours."""

    rows: Ints
    columns: Ints
    starts: Ints  # of each sample's cells, and then their number
    is_new: Bools  # Whether a sample lacks other traits than the one before it.

    @classmethod
    def of(cls, missing: Bools) -> Self:
        samples = np.flatnonzero(missing.any(axis=1))
        samples = samples[np.lexsort(np.packbits(missing[samples], axis=1).T)]
        patterns = missing[samples]
        places, columns = np.divmod(np.flatnonzero(patterns), missing.shape[1])
        is_new = np.append(True, (patterns[1:] != patterns[:-1]).any(axis=1))
        return cls(samples[places], columns, np.append(0, np.cumsum(patterns.sum(axis=1))), is_new)


@kernel
def draw_cells(
    gaps: Gaps, precision: Floats, noise: Floats, residuals: Floats32, cells: Floats
) -> None:
    """Redraw the missing ``cells`` and their residuals, with a standard normal ``noise`` each."""
    keep_compact()
    factor, pull, white = np.empty((0, 0)), np.empty(len(precision)), np.empty(len(precision))
    for sample in range(len(gaps.starts) - 1):
        first, stop = gaps.starts[sample], gaps.starts[sample + 1]
        row, traits, size = residuals[gaps.rows[first]], gaps.columns[first:stop], stop - first
        if gaps.is_new[sample]:
            block = np.empty((size, size))
            for a in range(size):
                for b in range(size):
                    block[a, b] = precision[traits[a], traits[b]]
            factor = inverse_cholesky(block)
        for a in range(size):
            total = 0.0
            for k in range(len(row)):
                total -= precision[traits[a], k] * row[k]
            pull[a], total = total, noise[first + a]
            for b in range(a + 1):
                total += factor[a, b] * pull[b]
            white[a] = total
        for a in range(size):
            step = 0.0
            for b in range(a, size):
                step += factor[b, a] * white[b]
            row[traits[a]] += step
            cells[first + a] += step
