"""Multiply genotypes by many permutations of the traits, at about the cost of one product.

Genotypes and traits are put in a random order and cut into T blocks, a power of two. Data set t
then pairs the genotypes' block i with the traits' block i XOR t, and all T products are one
Walsh-Hadamard convolution. The rows that are left over form pieces of T / 2, T / 4, ... rows, which
are swapped among themselves in the same way.

In the first round both sides have the same order. Its permutations are then a group, with the
observed data set as t = 0, which makes the test exact although a piece's rows have few partners
(Hemerik and Goeman, 2018). In further rounds each side has its own order.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Floats, Floats32, Ints, blocks
from gwas_brrr.kernels.instructions import keep_compact, prefetch
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.kernels.lanes import WIDTH32, load, load_row, store
from gwas_brrr.parallel import stream

_FEWEST_ROWS = 8  # in a block. With fewer, the products take less time than their transform.
_MOST_BLOCKS = 1024  # One round then gives the default number of permutations.
_MOST_VALUES = 2**23  # of one round's products, 32 MB; a larger region takes more rounds
_AHEAD = 8  # Rows to prefetch. A judgement: about the latency of memory.


class Round(NamedTuple):
    """The data sets that come from one order of the genotypes and one of the traits."""

    seed: int
    is_first: bool
    left_order: Ints
    right_order: Ints
    n_sets: int
    kept: slice  # those that count


class SwappedTraits:
    """The traits' rows, (n, R), times any ``mixing``. Their first round serves all regions."""

    def __init__(self, rows: Floats32, mixing: Floats | Floats32 | None = None) -> None:
        self._rows, self._mixing = rows, None if mixing is None else mixing.astype(np.float32)
        self._first: dict[int, Floats32] = {}  # by seed
        self._mixtures: dict[str, SwappedTraits] = {}
        n_blocks = min(_power_of_two(len(rows) // _FEWEST_ROWS), _MOST_BLOCKS)
        self._slots, self._is_repeat = _layout(len(rows), n_blocks)

    @property
    def block_rows(self) -> int:
        return int(self._slots.shape[1])

    def mixed(self, name: str, mixing: Floats) -> "SwappedTraits":
        """Return the traits times ``mixing``, (R, S), which are made once."""
        if name not in self._mixtures:
            whole = mixing if self._mixing is None else self._mixing @ mixing
            self._mixtures[name] = SwappedTraits(self._rows @ whole.astype(np.float32))
        return self._mixtures[name]

    def rounds(self, seed: int, n_permutations: int, n_values: int) -> Iterator[Round]:
        """Yield rounds for so many permutations, each of which has ``n_values`` products."""
        n_sets = min(len(self._slots), _power_of_two(_MOST_VALUES // n_values))
        rng, n_rows = np.random.default_rng(stream(seed, "swaps")), len(self._rows)
        for first in range(0, n_permutations + 1, n_sets):
            order = rng.permutation(n_rows)
            kept = slice(0 if first else 1, min(n_sets, n_permutations + 1 - first))
            other = rng.permutation(n_rows) if first else order
            yield Round(seed, not first, order, other, n_sets, kept)

    def left_waves(self, left: Floats32, turn: Round) -> Floats32:
        """Transform the genotypes' side, (n, D), to (data sets, rows, D)."""
        waves = left.take(turn.left_order[self._slots], axis=0)
        waves[self._is_repeat] = 0
        waves *= np.float32(1 / len(waves))
        return _transformed(waves).reshape(turn.n_sets, -1, left.shape[1])

    def waves(self, turn: Round) -> Floats32:
        """Transform the traits, to (data sets, rows, R)."""
        waves = self._first.get(turn.seed) if turn.is_first else None
        if waves is None:
            waves = _transformed(self._rows.take(turn.right_order[self._slots], axis=0))
            if self._mixing is not None:
                rows = waves.reshape(-1, waves.shape[2])
                for some in blocks(*rows.shape):
                    rows[some] = rows[some] @ self._mixing
            if turn.is_first:
                self._first[turn.seed] = waves
        return waves.reshape(turn.n_sets, -1, waves.shape[2])


def swapped_products(left: Floats32, right: Floats32, turn: Round) -> NDArray[Any]:
    """Return a round's products, (data sets, D, R) in single precision, from both sides' waves.

    With fewer data sets than blocks, only the leading bits of a block's number are swapped. The
    transform over the others is orthogonal, and cancels in the product.
    """
    return _transformed(left.swapaxes(1, 2) @ right)[turn.kept]


def _power_of_two(most: int) -> int:
    """Round down to a power of two, of at least 2."""
    return 1 << max(most.bit_length() - 1, 1)


def _layout(n_rows: int, n_blocks: int) -> tuple[Ints, Ints]:
    """Give each block its rows, (T, rows in a block), and mark the slots that repeat a row.

    A piece of m left-over rows takes one slot in each block, with each row in T / m of them. On the
    genotypes' side the repeats are zero.
    """
    start, numbers = n_rows - n_rows % n_blocks, np.arange(n_blocks)
    slots = np.arange(start).reshape(n_blocks, -1)
    while start < n_rows:
        size = min(_power_of_two(n_rows - start), n_rows - start)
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
            for line in range(first, first + WIDTH32 + 16, 16):
                prefetch(values, row + _AHEAD, line)
            store(tile, row, 0, load(values, row, first))
        gap = 1
        while 4 * gap <= len(values):  # Two steps at a time halve the trips to the cache.
            for start in range(0, len(values), 4 * gap):
                for row in range(start, start + gap):
                    a, b = load_row(tile, row), load_row(tile, row + gap)
                    c, d = load_row(tile, row + 2 * gap), load_row(tile, row + 3 * gap)
                    a, b, c, d = a + b, a - b, c + d, c - d
                    store(tile, row, 0, a + c)
                    store(tile, row + gap, 0, b + d)
                    store(tile, row + 2 * gap, 0, a - c)
                    store(tile, row + 3 * gap, 0, b - d)
            gap *= 4
        for row in range(gap if gap < len(values) else 0):
            a, b = load_row(tile, row), load_row(tile, row + gap)
            store(tile, row, 0, a + b)
            store(tile, row + gap, 0, a - b)
        for row in range(len(values)):
            store(values, row, first, load_row(tile, row))
