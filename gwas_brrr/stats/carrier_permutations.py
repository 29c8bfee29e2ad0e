"""Permute a rare gene's traits by drawing partners for its carriers alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, Ints, Sparse
from gwas_brrr.model.compress import SINGLE_TOLERANCE, decompose
from gwas_brrr.parallel import stream
from gwas_brrr.stats.permutations import Permutations
from gwas_brrr.stats.products import drawn_cross, sparse_gram
from gwas_brrr.stats.region import RegionStatistics

_PER_BATCH = 50  # A judgement: work wasted when permuting stops early against the calls' overhead.


def drawn_partners(sets: Permutations, n_rows: int, count: int) -> Iterator[Ints]:
    """Draw partners for ``count`` rows, in batches of (data sets, count), from data set 1 on.

    Several data sets take their partners from one draw without replacement, which is quicker.
    """
    rng = np.random.default_rng(stream(sets.seed, "permute", *sets.identity))
    together = min(n_rows // count, _PER_BATCH)
    for first in range(1, sets.stop, _PER_BATCH):
        size = min(_PER_BATCH, sets.stop - first)
        shapes = [(min(together, size - done), count) for done in range(0, size, together)]
        yield np.vstack([rng.choice(n_rows, shape, replace=False) for shape in shapes])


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
    for partners in drawn_partners(sets, n_samples, len(carriers)):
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
