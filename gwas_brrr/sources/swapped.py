"""A large region's statistics in each permutation, from swapped blocks of samples."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gwas_brrr.arrays import Floats, Floats32
from gwas_brrr.stats.block_swaps import SwappedTraits, swapped_products
from gwas_brrr.stats.null_model import NullModel
from gwas_brrr.stats.permutations import Permutations
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.traits import TraitSpectrum

_BATCH_VALUES = 2**20  # A judgement: what stays in the cache, against the calls' overhead.
# A swapped product, with its transform, costs about as much as this many times a block's rows of
# terms in a plain one. Measured with 350 samples.
_SWAP_COST = 8


@dataclass(frozen=True)
class SwappedRegion:
    """A region's genotypes on the n rows of the ``traits``."""

    observed: RegionStatistics
    x: Floats32  # (P, n): X'
    vectors: Floats32  # (D, n): the directions of ``observed``
    traits: SwappedTraits

    def excess_ptve(self, null: NullModel, sets: Permutations) -> Iterator[Floats]:
        """Yield the closed-form PTVE above its floor for each data set, in batches."""
        observed, factors = self.observed, self.traits.mixed("factors", null.to_factors)
        gains = null.gains(observed.eigenvalues, observed.dofs)
        yield null.excess(gains, (observed.projected @ null.to_factors)[:, None])
        for waves, count in self._waves(self.vectors, sets, gains.size):
            yield null.excess(gains, swapped_products(waves, factors)[:count].swapaxes(0, 1))

    def batches(self, traits: TraitSpectrum, sets: Permutations) -> Iterator[RegionStatistics]:
        """Yield the statistics of every data set from the observed one on, in batches.

        Where blocks are short, swapping the SNPs too is cheaper than deriving their products.
        """
        observed, (n_directions, rank) = self.observed, self.observed.projected.shape
        yield replace(observed, cross=observed.cross[None], projected=observed.projected[None])
        swaps_snps = min(n_directions, rank) > _SWAP_COST * self.traits.block_rows
        left = np.vstack([self.vectors, self.x]) if swaps_snps else self.vectors
        size = max(_BATCH_VALUES // observed.cross.size, 1)
        for waves, count in self._waves(left, sets, len(left) * rank):
            products = swapped_products(waves, self.traits.waves)[:count]
            if swaps_snps:
                projected, cross = products[:, :n_directions], products[:, n_directions:]
                best = self._best_r2(waves[..., n_directions:], traits)[:count]
                yield replace(observed, cross=cross, projected=projected, best_r2=best)
                continue
            for projected in np.array_split(products, -(-count // size)):
                yield replace(observed, cross=observed.to_snps(projected), projected=projected)

    def _best_r2(self, waves: Floats32, traits: TraitSpectrum) -> Floats:
        """Find each data set's highest squared correlation of a SNP with a trait."""
        by_trait = self.traits.mixed("traits", traits.to_traits)
        size, highest = max(_BATCH_VALUES // (len(waves) * len(traits.squares)), 1), []
        for first in range(0, waves.shape[2], size):
            pairs = swapped_products(waves[..., first : first + size], by_trait)
            highest.append(np.maximum(pairs.max(axis=2), -pairs.min(axis=2)))
        r2 = np.hstack(highest) ** 2 / (traits.dof * self.observed.squares)
        return np.asarray(r2.max(axis=1))

    def _waves(
        self, left: Floats32, sets: Permutations, n_values: int
    ) -> Iterator[tuple[Floats32, int]]:
        """Yield the transform of ``left`` in each order, and how many of its data sets count."""
        n_sets, orders = self.traits.n_sets(n_values), replace(sets, start=1).orders(left.shape[1])
        counts = (min(n_sets, sets.stop - first) for first in range(1, sets.stop, n_sets))
        for count, waves in zip(counts, self.traits.waves_of(left, orders, n_sets), strict=False):
            yield waves, count
