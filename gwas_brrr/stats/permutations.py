"""Permute traits among samples. Data set 0 is the observed one; data set b has permutation b."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints, Sparse
from gwas_brrr.model.compress import SINGLE_TOLERANCE, decompose
from gwas_brrr.parallel import stream
from gwas_brrr.stats.products import drawn_cross, sparse_gram
from gwas_brrr.stats.region import RegionStatistics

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

    def draws(self, n_rows: int, count: int) -> Iterator[Ints]:
        """Draw partners for ``count`` rows, in batches of (data sets, count), from data set 1 on.

        Several data sets take their partners from one draw without replacement, which is quicker.
        """
        rng = np.random.default_rng(stream(self.seed, "permute", *self.identity))
        together = min(n_rows // count, _PER_STREAM)
        for first in range(1, self.stop, _PER_STREAM):
            size = min(_PER_STREAM, self.stop - first)
            shapes = [(min(together, size - done), count) for done in range(0, size, together)]
            yield np.vstack([rng.choice(n_rows, shape, replace=False) for shape in shapes])

    def products(self, left: Floats32, right: Floats32) -> Iterator[Floats]:
        """Yield each data set's ``left @ right[order]``, in batches of (rows, sets, columns)."""
        n_rows, n_columns = right.shape
        most = _BATCH_VALUES * (4 if len(left) > _MANY_ROWS else 1)
        size = max(1, min(_PER_STREAM, most // (max(left.shape) * n_columns)))
        orders = self.orders(n_rows)
        while batch := list(islice(orders, size)):
            shuffled = right.take(np.array(batch).T, axis=0).reshape(n_rows, -1)
            yield (left @ shuffled).astype(np.float64).reshape(len(left), len(batch), n_columns)

    def rotated_products(self, left: Floats32, right: Floats32) -> Iterator[Floats]:
        """Yield ``products`` from data set 0 on, ten times as fast, with other permutations.

        One random order is cut into blocks, and each rotation of the blocks is a data set. These
        pair no row with the same partner twice, and a Fourier transform gives them all at once.
        The few rows left over keep their partner within an order, so small studies do without.
        """
        (n_left, n_rows), n_columns, turns = left.shape, right.shape[1], _PER_STREAM
        if n_rows < 30 * turns or n_left * n_columns > _BATCH_VALUES // 8:
            yield from self.products(left, right)
            return
        from scipy.fft import irfft, rfft  # Slow to load, and small studies never get here.

        yield (left @ right).astype(np.float64)[:, None]
        cut = n_rows - n_rows % turns
        waves = np.ascontiguousarray(
            rfft(left[:, :cut].reshape(n_left, turns, -1), axis=1).conj().swapaxes(0, 1)
        )
        orders = replace(self, start=1).orders(n_rows)
        for first in range(1, self.stop, turns):
            shuffled = right[next(orders)]
            blocks = rfft(shuffled[:cut].reshape(turns, -1, n_columns), axis=0)
            products = irfft(waves @ blocks, turns, axis=0) + left[:, cut:] @ shuffled[cut:]
            yield products[: self.stop - first].astype(np.float64).swapaxes(0, 1)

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


class CarrierDraws(NamedTuple):
    """The traits that carriers are drawn from."""

    rows: Floats32  # (N, R), with a mean of 0
    scale: Floats  # (R, R): gives a random row uncorrelated entries with the variance 1 / n

    @classmethod
    def of(cls, rows: Floats32, dof: int) -> "CarrierDraws":
        covariance = (rows.T @ rows).astype(float) / (len(rows) - 1)
        return cls(np.ascontiguousarray(rows), _inverse_root(covariance) / np.sqrt(dof))

    def along(self, directions: Floats) -> "CarrierDraws":
        """Shorten the rows, for a test that sees only the span of ``directions``, (R, S)."""
        basis = np.linalg.qr(directions)[0]
        return CarrierDraws(self.rows @ (self.scale @ basis).astype(np.float32), basis.T)


def carrier_batches(
    masks: Sequence[tuple[RegionStatistics, Sparse]], draws: CarrierDraws, sets: Permutations
) -> Iterator[list[RegionStatistics]]:
    """Yield every mask's statistics in each data set from the observed one on, in batches.

    A mask is its observed statistics and its columns X, (P, N). Drawn traits are not free of the
    covariates, so X'Y is whitened by X's own centred products, and then given the observed LD.
    """
    n_samples = len(draws.rows)
    carriers = np.unique(np.concatenate([x.indices for _, x in masks]))
    columns, turns = [x[:, carriers] for _, x in masks], []
    for (region, _), x in zip(masks, columns, strict=True):
        sums = np.asarray(x.sum(axis=1, dtype=float)).ravel()
        gram = sparse_gram(x) - np.outer(sums, sums) / n_samples
        turn = (region.loadings / np.sqrt(region.eigenvalues)).T @ _inverse_root(gram)
        turns.append(turn.astype(np.float32))
    yield [replace(one, cross=one.cross[None], projected=one.projected[None]) for one, _ in masks]
    for partners in sets.draws(n_samples, len(carriers)):
        drawn = (drawn_cross(x, draws.rows, partners) for x in columns)
        projected = [
            (turn @ xy).astype(float) @ draws.scale for turn, xy in zip(turns, drawn, strict=True)
        ]
        yield [
            replace(region, cross=region.to_snps(rows), projected=rows)
            for (region, _), rows in zip(masks, projected, strict=True)
        ]


def _inverse_root(gram: Floats) -> Floats:
    spectrum = decompose(gram, len(gram), SINGLE_TOLERANCE)
    return spectrum.weights @ spectrum.basis.T
