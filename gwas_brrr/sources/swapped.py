"""A large region's statistics in each permutation, from swapped blocks of samples."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gwas_brrr.arrays import Floats, Floats32
from gwas_brrr.stats.block_swaps import Round, SwappedTraits, swapped_products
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
    vectors: Floats32  # (n, D): the directions of ``observed``
    traits: SwappedTraits

    def excess_ptve(self, null: NullModel, sets: Permutations) -> Iterator[Floats]:
        """Yield the closed-form PTVE above its floor for each data set, in batches."""
        observed, factors = self.observed, self.traits.mixed("factors", null.to_factors)
        gains = null.gains(observed.eigenvalues, observed.dofs)
        yield null.excess(gains, (observed.projected @ null.to_factors)[:, None])
        for turn in factors.rounds(sets.seed, sets.stop - 1, gains.size):
            waves = factors.left_waves(self.vectors, turn)
            scores = swapped_products(waves, factors.waves(turn), turn)
            yield null.excess(gains, scores.swapaxes(0, 1))

    def batches(self, traits: TraitSpectrum, sets: Permutations) -> Iterator[RegionStatistics]:
        """Yield the statistics of the permuted data sets, in batches.

        Where blocks are short, swapping the SNPs too is cheaper than deriving their products.
        """
        observed, swapped = self.observed, self.traits
        swaps_snps = min(observed.projected.shape) > _SWAP_COST * swapped.block_rows
        x = np.ascontiguousarray(self.x.T) if swaps_snps else None
        size = max(_BATCH_VALUES // observed.cross.size, 1)
        n_values = observed.cross.size if swaps_snps else observed.projected.size
        for turn in swapped.rounds(sets.seed, sets.stop - 1, n_values):
            right = swapped.waves(turn)
            projected = swapped_products(swapped.left_waves(self.vectors, turn), right, turn)
            if x is None:
                for some in np.array_split(projected, -(-len(projected) // size)):
                    yield replace(observed, cross=observed.to_snps(some), projected=some)
            else:
                left = swapped.left_waves(x, turn)
                cross, best = swapped_products(left, right, turn), self._best_r2(left, traits, turn)
                yield replace(observed, cross=cross, projected=projected, best_r2=best)

    def _best_r2(self, left: Floats32, traits: TraitSpectrum, turn: Round) -> Floats:
        """Find each data set's highest squared correlation of a SNP with a trait."""
        right = self.traits.mixed("traits", traits.to_traits).waves(turn)
        size, highest = max(_BATCH_VALUES // (len(left) * len(traits.squares)), 1), []
        for first in range(0, left.shape[2], size):
            pairs = swapped_products(left[..., first : first + size], right, turn)
            highest.append(np.maximum(pairs.max(axis=2), -pairs.min(axis=2)))
        r2 = np.hstack(highest) ** 2 / (traits.dof * self.observed.squares)
        return np.asarray(r2.max(axis=1))
