"""Genotypes as a linear operator, which reads one block of SNPs at a time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Floats32
from gwas_brrr.io.genotypes.calls import WORD
from gwas_brrr.mixture.dense_blocks import Block, Changes
from gwas_brrr.mixture.store import GenotypeStore
from gwas_brrr.parallel import map_threads

_MAX_PARTS = 64  # of the samples, each summed alone; so also the most threads
_PART_CELLS = 2**17  # samples x traits, whose residuals stay in the cache between the products
_PART_SAMPLES = 4096  # A judgement: so that threads can share a few traits too.
_ROUNDING = 1e-4  # Single precision can leave this share of a SNP that the covariates explain.


class BlockLd(NamedTuple):
    """The cross-products within a block, once the covariates are regressed out of its SNPs."""

    gram: Floats32  # (SNPs, SNPs); zero for a SNP that the covariates explain
    overlap: Floats  # (SNPs, covariates): X'Q, for the covariates' orthonormal basis Q


class GenotypeOperator:
    """X, (N, P), with zeros in the rows of the samples that are not ``used``.

    No result depends on ``threads``, as the samples are always summed in the same parts.
    """

    def __init__(self, store: GenotypeStore, threads: int, used: Bools | None = None) -> None:
        self._store, self._threads = store, threads
        self.n_samples, self.n_snps = store.n_samples, store.bounds[-1]
        self.used = np.ones(self.n_samples, dtype=bool) if used is None else used
        self.slices = [slice(*pair) for pair in pairwise(store.bounds)]

    def times(self, effects: Floats32) -> Floats32:
        """Return X ``effects``, (N, K)."""
        negated = np.zeros((self.n_samples, effects.shape[1]), dtype=np.float32)

        def add_up(parts: list[slice]) -> None:
            for number, snps in enumerate(self.slices):
                if len(rows := np.flatnonzero(effects[snps].any(axis=1))):
                    block, changes = self._store.read(number), Changes(rows, effects[snps][rows])
                    for part in parts:
                        block.subtract(changes, self.used, negated, negated[:0], part)

        list(map_threads(add_up, self._shares(effects.shape[1]), self._threads))
        return np.negative(negated, out=negated)

    def sweep(
        self,
        residuals: Floats32,
        shared: Floats32,
        respond: Callable[[int, Floats], tuple[Changes, Changes]],
    ) -> None:
        """For each block in turn, take from R the changes that ``respond(b, X_b'R)`` gives.

        The first of those, to the shared effects, are also added to ``shared``. The second are to
        one-trait effects.
        """
        pending: tuple[Block, Changes, Changes] | None = None
        mine, *others = shares = self._shares(residuals.shape[1])

        def settle(part: slice) -> None:
            if pending and len(pending[1].snps):
                pending[0].subtract(pending[1], self.used, residuals, shared, part)
            if pending and len(pending[2].snps):
                pending[0].subtract_sparse(pending[2], self.used, residuals, part)

        def advance(block: Block, parts: list[slice]) -> list[Floats]:
            sums = []
            for part in parts:  # Both products at once, so that threads meet once a block.
                settle(part)
                sums.append(block.partial_cross(residuals, part))
            return sums

        with ThreadPoolExecutor(len(shares)) as pool:
            coming = pool.submit(self._store.read, 0) if others else None
            for number in range(len(self.slices)):
                block = coming.result() if coming else self._store.read(number)
                helpers = [pool.submit(advance, block, parts) for parts in others]
                total, *rest = chain(advance(block, mine), *(one.result() for one in helpers))
                if coming and number + 1 < len(self.slices):  # While only this thread works.
                    coming = pool.submit(self._store.read, number + 1)
                for sums in rest:
                    total += sums
                pending = block, *respond(number, block.cross(total))
        for part in chain(*shares):
            settle(part)

    def block_ld(self, basis: Floats) -> list[BlockLd]:
        """Compute each block's LD, given an orthonormal basis of the covariates, (N, terms)."""
        covariates, parts = basis.astype(np.float32), self._parts(basis.shape[1])

        def measure(number: int) -> BlockLd:
            block = self._store.read(number)
            overlap = block.cross(np.sum([block.partial_cross(covariates, p) for p in parts], 0))
            gram = block.gram(self.used)
            squares = gram.diagonal().copy()
            gram -= overlap @ overlap.T
            varies = gram.diagonal() > _ROUNDING * squares
            return BlockLd((gram * np.outer(varies, varies)).astype(np.float32), overlap)

        return list(map_threads(measure, range(len(self.slices)), self._threads))

    def _parts(self, n_columns: int) -> list[slice]:
        """Cut the samples into equal parts. Their number is a power of two, to share out evenly."""
        n_words, size = -(-self.n_samples // WORD), min(_PART_CELLS // n_columns, _PART_SAMPLES)
        count = min(2 ** (max(self.n_samples - 1, 0) // size).bit_length(), _MAX_PARTS, n_words)
        bounds = (min(n_words * i // count * WORD, self.n_samples) for i in range(count + 1))
        return [slice(*pair) for pair in pairwise(bounds)]

    def _shares(self, n_columns: int) -> list[list[slice]]:
        """Deal the parts out to the threads."""
        parts = self._parts(n_columns)
        count = min(self._threads, len(parts))
        return [
            parts[len(parts) * i // count : len(parts) * (i + 1) // count] for i in range(count)
        ]
