"""Multiply genotypes by many permutations of the traits, at about the cost of one product.

The n rows are cut into T blocks, a power of two. The genotypes take one random order, and data set
t then pairs their block i with the traits' block i XOR t. These pair no row with the same partner
twice, and all T products are one Walsh-Hadamard convolution. The rows that are left over form
pieces of T / 2, T / 4, ... rows, which are swapped among themselves in the same way.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, Ints, blocks
from gwas_brrr.kernels.instructions import keep_compact
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.kernels.lanes import WIDTH32, load, load_row, store

_FEWEST_ROWS = 8  # in a block. With fewer, the products take less time than their transform.
_MOST_BLOCKS = 1024  # One order then gives the default number of permutations.
_MOST_VALUES = 2**23  # of one order's products, 32 MB; a larger region takes more orders


class SwappedTraits:
    """The traits' rows, (n, R), times any ``mixing``, transformed once for all regions."""

    def __init__(self, rows: Floats32, mixing: Floats32 | None = None) -> None:
        self._rows, self._mixing = rows, mixing
        self._mixtures: dict[str, Floats32] = {}
        n_blocks = min(_power_of_two(len(rows) // _FEWEST_ROWS), _MOST_BLOCKS)
        self._slots, self._is_repeat = _layout(len(rows), n_blocks)

    @property
    def block_rows(self) -> int:
        return int(self._slots.shape[1])

    @cached_property
    def waves(self) -> Floats32:
        """The transform of the blocks, (T, rows in a block, R)."""
        waves = self._rows[self._slots]
        if self._mixing is not None:
            rows = waves.reshape(-1, waves.shape[2])
            for some in blocks(*rows.shape):
                rows[some] = rows[some] @ self._mixing
        return _transformed(waves)

    def mixed(self, name: str, mixing: Floats) -> Floats32:
        """Return the ``waves`` of the traits times ``mixing``, (R, S), which are made once."""
        if name not in self._mixtures:
            mixed = self.waves.reshape(-1, len(mixing)) @ mixing.astype(np.float32)
            self._mixtures[name] = mixed.reshape(*self._slots.shape, -1)
        return self._mixtures[name]

    def n_sets(self, n_values: int) -> int:
        """Return the data sets that one order gives, if each has so many products."""
        return min(len(self._slots), _power_of_two(_MOST_VALUES // n_values))

    def waves_of(self, left: Floats32, orders: Iterator[Ints], n_sets: int) -> Iterator[Floats32]:
        """Transform ``left``, (D, n), in each order, for ``swapped_products``."""
        rows = np.zeros((left.shape[1] + 1, len(left)), np.float32)
        np.multiply(left.T, np.float32(1 / len(self._slots)), out=rows[:-1])
        for order in orders:
            chosen = np.where(self._is_repeat, len(order), order[self._slots])
            yield _transformed(rows.take(chosen, axis=0)).reshape(n_sets, -1, len(left))


def swapped_products(left: Floats32, right: Floats32) -> Floats32:
    """Return one order's products, (data sets, D, R), from the waves of its two sides.

    With fewer data sets than blocks, only the leading bits of a block's number are swapped. The
    transform over the others is orthogonal, and cancels in the product.
    """
    return _transformed(left.swapaxes(1, 2) @ right.reshape(len(left), -1, right.shape[2]))


def _power_of_two(most: int) -> int:
    return 1 << max(most.bit_length() - 1, 0)


def _layout(n_rows: int, n_blocks: int) -> tuple[Ints, Ints]:
    """Give each block its rows, (T, rows in a block), and mark the slots that repeat a row.

    A piece of m left-over rows takes one slot in each block, with each row in T / m of them. On the
    genotypes' side the repeats are zero.
    """
    start, numbers = n_rows - n_rows % n_blocks, np.arange(n_blocks)
    slots = np.arange(start).reshape(n_blocks, -1)
    while start < n_rows:
        size = _power_of_two(n_rows - start)
        slots = np.column_stack([slots, start + numbers * size // n_blocks])
        start += size
    return slots, np.diff(slots, axis=0, prepend=-1) == 0


def _transformed(values: Floats32) -> Floats32:
    """Apply the Walsh-Hadamard transform along the first axis, in place."""
    _hadamard(values.reshape(len(values), -1), np.empty((len(values), WIDTH32), np.float32))
    return values


@kernel
def _hadamard(values: Floats32, tile: Floats32) -> None:
    """Transform the columns a few at a time in ``tile``, which stays in the cache."""
    keep_compact()
    for first in range(0, values.shape[1], WIDTH32):
        for row in range(len(values)):
            store(tile, row, 0, load(values, row, first))
        gap = 1
        while gap < len(values):
            for start in range(0, len(values), 2 * gap):
                for row in range(start, start + gap):
                    upper, lower = load_row(tile, row), load_row(tile, row + gap)
                    store(tile, row, 0, upper + lower)
                    store(tile, row + gap, 0, upper - lower)
            gap *= 2
        for row in range(len(values)):
            store(values, row, first, load_row(tile, row))
