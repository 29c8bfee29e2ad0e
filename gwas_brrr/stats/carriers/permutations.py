"""Permute a rare gene's traits by drawing partners for its carriers alone."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gwas_brrr.arrays import Floats, Floats32, Ints, Shorts, Sparse, blocks
from gwas_brrr.model.compress import SINGLE_TOLERANCE, decompose
from gwas_brrr.parallel import stream
from gwas_brrr.stats.carriers.directions import LeadingDirections
from gwas_brrr.stats.carriers.gram import CarrierGram
from gwas_brrr.stats.permutations import Permutations
from gwas_brrr.stats.products import drawn_cross
from gwas_brrr.stats.region import MAX_EXACT, RegionStatistics

_PER_BATCH = 50  # A judgement: work wasted when permuting stops early against the calls' overhead.
_N_LEADING = 32  # directions of a large gene. A judgement: they cost most of a permutation.
_BATCH_VALUES = 2**20  # in a large gene's products. A judgement, of memory.
_LARGEST_SHORT = 2**15 - 1

_Converter = Callable[[Floats32], RegionStatistics]  # of a batch of X'Y, (data sets, P, R)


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
    """The traits that carriers are drawn from.

    Fetching random rows from memory takes most of a permutation's time, so they have 16 bits. That
    rounds a value by under a thousandth of a standard deviation, unless one lies 65 of them out.
    """

    rows: Shorts  # (N, R), with a mean of 0
    scale: Floats  # (R, R): gives a random row uncorrelated entries with the variance 1 / n
    dof: int  # n

    @classmethod
    def of(cls, rows: Floats32, dof: int) -> "CarrierDraws":
        covariance = (rows.T @ rows).astype(float) / (len(rows) - 1)
        return cls._rounded(rows, _inverse_root(covariance) / np.sqrt(dof), dof)

    @classmethod
    def _rounded(cls, rows: Floats32, scale: Floats, dof: int) -> "CarrierDraws":
        largest = np.maximum(rows.max(axis=0), -rows.min(axis=0))
        units, shorts = np.maximum(largest, 1e-30) / _LARGEST_SHORT, np.empty(rows.shape, np.int16)
        for part in blocks(*rows.shape):
            shorts[part] = np.rint(rows[part] / units)
        return cls(shorts, units[:, None] * scale, dof)

    def scaled(self, products: Floats | Floats32) -> Floats:
        """Apply ``scale`` to a batch of products with the rows, in their own precision."""
        flat = products.reshape(-1, len(self.scale)) @ self.scale.astype(products.dtype)
        return np.asarray(flat.reshape(*products.shape[:-1], -1))

    def along(self, directions: Floats) -> "CarrierDraws":
        """Shorten the rows, for a test that sees only the span of ``directions``, (R, S)."""
        basis = np.linalg.qr(directions)[0]
        mixing = (self.scale @ basis).astype(np.float32)
        rows = np.vstack([self.rows[part] @ mixing for part in blocks(*self.rows.shape)])
        return self._rounded(rows, basis.T, self.dof)


def carrier_batches(
    masks: Sequence[tuple[RegionStatistics, Sparse]], draws: CarrierDraws, sets: Permutations
) -> Iterator[list[RegionStatistics]]:
    """Yield every mask's statistics in each permutation, in batches.

    A mask is its observed statistics and its columns X, (P, N).
    """
    is_carrier = np.zeros(len(draws.rows), dtype=bool)
    for _, x in masks:
        is_carrier[x.indices] = True
    numbers, n_carriers = np.cumsum(is_carrier) - 1, int(np.count_nonzero(is_carrier))
    columns = [
        csr_array((x.data, numbers[x.indices], x.indptr), (x.shape[0], n_carriers))
        for _, x in masks
    ]
    converters = [
        _with_own_ld(x, draws) if x.shape[0] > MAX_EXACT else _with_observed_ld(region, x, draws)
        for region, x in masks
    ]
    size = max(_BATCH_VALUES // sum(x.shape[0] * draws.scale.shape[1] for x in columns), 1)
    for partners in drawn_partners(sets, len(draws.rows), n_carriers):
        for first in range(0, len(partners), size):
            drawn = (drawn_cross(x, draws.rows, partners[first : first + size]) for x in columns)
            yield [convert(xy) for convert, xy in zip(converters, drawn, strict=True)]


def _with_observed_ld(region: RegionStatistics, x: Sparse, draws: CarrierDraws) -> _Converter:
    """Whiten X'Y by X's own centred products, and then give it the observed LD.

    The two differ, as drawn traits are not free of the covariates.
    """
    to_unit = _inverse_root(CarrierGram.centred(x).matrix())
    turn = ((region.loadings / np.sqrt(region.eigenvalues)).T @ to_unit).astype(np.float32)
    loadings = region.loadings.astype(np.float32)

    def convert(xy: Floats32) -> RegionStatistics:
        projected = turn @ xy
        cross = loadings @ projected
        return replace(region, cross=draws.scaled(cross), projected=draws.scaled(projected))

    return convert


def _with_own_ld(x: Sparse, draws: CarrierDraws) -> _Converter:
    """Test X'Y with X's own centred products, as a study without covariates would.

    Its p-values then compare with the observed one, and a large gene needs no P x P matrix. Drawn
    traits span N - 1 dimensions, where the tests assume n.
    """
    gram, spanned = CarrierGram.centred(x), len(draws.rows) - 1
    directions = LeadingDirections.of(gram, draws.dof, spanned, _N_LEADING)

    def convert(xy: Floats32) -> RegionStatistics:
        return directions.statistics(draws.scaled(xy), draws.scaled(directions.projected(xy)))

    return convert


def _inverse_root(gram: Floats) -> Floats:
    spectrum = decompose(gram, len(gram), SINGLE_TOLERANCE)
    return spectrum.weights @ spectrum.basis.T
