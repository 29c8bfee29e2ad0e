"""Permute traits among samples. Data set 0 is the observed one; data set b has permutation b."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints
from gwas_brrr.parallel import stream

_PER_STREAM = 50  # Tasks can start at any multiple of this without replaying what came before.
_BATCH_VALUES = 2**20  # A judgement: memory against the calls' overhead.
_MANY_ROWS = 200  # These take longer to read than a batch does, so batches are made larger.
# Scores this close to the observed one are ties that single precision has told apart.
_TIE = 1e-5
# With this many exceedances a p-value is known to about a fifth, and more permutations add little.
ENOUGH_EXCEEDANCES = 20


@dataclass(frozen=True)
class Permutations:
    """The data sets from ``start`` to before ``stop``. One seed and identity give one sequence."""

    seed: int
    identity: tuple[object, ...]
    start: int
    stop: int

    def orders(self, n_rows: int) -> Iterator[Ints]:
        """Yield each data set's order of the traits' rows."""
        for first in range(self.start - self.start % _PER_STREAM, self.stop, _PER_STREAM):
            rng = np.random.default_rng(stream(self.seed, "permute", *self.identity, first))
            for number in range(first, min(first + _PER_STREAM, self.stop)):
                order = rng.permutation(n_rows) if number else np.arange(n_rows)
                if number >= self.start:
                    yield order

    def products(self, left: Floats32, right: Floats32) -> Iterator[Floats]:
        """Yield each data set's ``left @ right[order]``, in batches of (rows, sets, columns)."""
        n_rows, n_columns = right.shape
        most = _BATCH_VALUES * (4 if len(left) > _MANY_ROWS else 1)
        size = max(1, min(_PER_STREAM, most // (max(left.shape) * n_columns)))
        orders = self.orders(n_rows)
        while batch := list(islice(orders, size)):
            shuffled = right.take(np.array(batch).T, axis=0).reshape(n_rows, -1)
            yield (left @ shuffled).astype(np.float64).reshape(len(left), len(batch), n_columns)

    def chain_seed(self, number: int) -> np.random.SeedSequence:
        """Return the seed of the chains that are run on data set ``number``."""
        return stream(self.seed, *self.identity, number)


def exceeds(observed: float, null_scores: Floats) -> Bools:
    """Whether each permuted score is at least the observed one. Ties count against it."""
    return null_scores >= observed * (1 - _TIE)


def permutation_p(n_exceeding: int, n_permutations: int) -> float:
    """Return (b + 1) / (B + 1), where b of B permuted scores reach the observed one."""
    return (n_exceeding + 1) / (n_permutations + 1)


def sequential_p(batches: Iterator[Floats]) -> tuple[float, int]:
    """Return the p-value and the permutations used, from scores that begin with the observed one.

    Stopping at a set number of exceedances keeps the p-value valid (Besag and Clifford's rule).
    """
    observed, n_exceeding, n_done = None, 0, 0
    for scores in batches:
        if observed is None:
            observed, scores = float(scores[0]), scores[1:]
        hits = np.flatnonzero(exceeds(observed, scores))
        if n_exceeding + len(hits) >= ENOUGH_EXCEEDANCES:
            n_done += int(hits[ENOUGH_EXCEEDANCES - n_exceeding - 1]) + 1
            return permutation_p(ENOUGH_EXCEEDANCES, n_done), n_done
        n_exceeding, n_done = n_exceeding + len(hits), n_done + len(scores)
    return permutation_p(n_exceeding, n_done), n_done
