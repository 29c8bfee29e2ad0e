"""Compute what needs individual-level data: permutations, chains and fitted effects."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, row_squares
from gwas_brrr.model.chains import Posterior, run_chains
from gwas_brrr.model.compress import compress
from gwas_brrr.model.settings import ModelSettings
from gwas_brrr.relatedness.variance_ratio import VarianceRatio
from gwas_brrr.sources.swapped import SwappedRegion
from gwas_brrr.stats.base import Outcome
from gwas_brrr.stats.block_swaps import SwappedTraits
from gwas_brrr.stats.carriers.directions import LeadingDirections
from gwas_brrr.stats.carriers.gram import CarrierGram
from gwas_brrr.stats.guard.shrinkage import Guard
from gwas_brrr.stats.null_model import NullModel, PosteriorEffects, posterior_effects
from gwas_brrr.stats.permutations import Permutations
from gwas_brrr.stats.region import LdDirections, RegionStatistics, find_directions
from gwas_brrr.stats.suite import Suite, permuted_log_p
from gwas_brrr.stats.traits import TraitSpectrum

# Below both sizes, independent permutations are quick enough. Judgements.
_MANY_ROWS = 1500
_MANY_PRODUCTS = 2**22  # SNPs times traits times rows
# With more of a score's variance in a large region's small eigenvalues, their two moments give too
# light a tail. Measured: 1.08 times too many rejections at 1e-6 with 0.18, and 3.2 with 0.55.
_SLIGHT_REST = 0.1


@dataclass
class IndividualRows:
    """One region's genotypes and the traits, on n rows that are exchangeable under the null."""

    x: Floats32  # (P, n): X'
    trait_rows: Floats32  # (n, R): Q
    traits: TraitSpectrum
    shrunk_by: VarianceRatio | None = None  # what ``trait_rows`` were corrected for
    swapped: SwappedTraits | None = None  # the same rows before that, which all regions share
    known: RegionStatistics | None = None  # the region's statistics as scanned, if all are exact

    @cached_property
    def directions(self) -> LdDirections:
        """The directions of LD; in weak LD, with four moments of the small eigenvalues."""
        rough, (n_snps, n_rows) = find_directions(self.x), self.x.shape
        variances = rough.eigenvalues**2 * rough.dofs
        if variances[rough.n_exact :].sum() <= _SLIGHT_REST * variances.sum():
            return rough
        del rough  # It is as large as the genotypes.
        fine = LeadingDirections.of(CarrierGram(self.x, np.empty((n_snps, 0))), n_rows, n_rows)
        fields = fine.eigenvalues, fine.dofs, fine.projected(self.x), fine.loadings
        return LdDirections(*fields, fine.null_scales)

    @cached_property
    def exact_directions(self) -> LdDirections:
        rough = self.directions
        return rough if rough.n_exact == len(rough.dofs) else find_directions(self.x, exact=True)

    @cached_property
    def statistics(self) -> RegionStatistics:
        """The region's statistics, without the P x P matrix X'X if that is too large."""
        directions, q = self.directions, self.trait_rows
        return RegionStatistics(
            cross=(self.x @ q).astype(np.float64),
            squares=row_squares(self.x),
            eigenvalues=directions.eigenvalues,
            dofs=directions.dofs,
            loadings=directions.loadings,
            projected=(directions.vectors @ q).astype(np.float64),
            null_scales=directions.null_scales,
        )

    def effects(self, null: NullModel) -> PosteriorEffects:
        def times_gram(effects: Floats) -> Floats:
            return (self.x @ (self.x.T @ effects.astype(np.float32))).astype(np.float64)

        return posterior_effects(self.statistics, times_gram, null)

    def ptve_floor(self, null: NullModel) -> float:
        """Return the part of PTVE that is the same in every permutation."""
        return null.floor(self.directions.eigenvalues, self.directions.dofs)

    def excess_ptve(self, null: NullModel, sets: Permutations) -> Iterator[Floats]:
        """Yield the closed-form PTVE above its floor for each data set, in batches."""
        gains = null.gains(self.directions.eigenvalues, self.directions.dofs)
        for scores in self._permuted(sets, self.directions, null.to_factors):
            yield null.excess(gains, scores)

    def outcomes(
        self, suite: Suite, test: str, guard: Guard | None, sets: Permutations
    ) -> Iterator[Outcome]:
        """Yield one test's outcome in each data set."""
        for batch in self._batches(sets):
            for region in batch.unbatched(range(len(batch.cross))):
                yield suite.test(test, region, guard)

    def omnibus_log_p(
        self, suite: Suite, guard: Guard | None, sets: Permutations, scanned_p: float
    ) -> Iterator[Floats]:
        """Yield each data set's -log p_omnibus, in batches; 0 if surely below the observed."""
        if (swaps := self.swaps) is None:
            batches = ([one] for one in self._batches(sets))
            return permuted_log_p("omnibus", suite, [(self.statistics, guard)], batches)
        batches = ([one] for one in swaps.batches(self.traits, sets))
        return permuted_log_p("omnibus", suite, [(swaps.observed, guard)], batches, scanned_p)

    @property
    def is_large(self) -> bool:
        """Whether a scan permutes by swapping blocks, as independent permutations take long."""
        n_products = self.x.size * len(self.traits.squares)
        return self.swapped is not None and (
            self.x.shape[1] >= _MANY_ROWS or n_products >= _MANY_PRODUCTS
        )

    @cached_property
    def swaps(self) -> SwappedRegion | None:
        if not self.is_large:
            return None
        assert self.swapped is not None
        if (known := self.known) is None:
            vectors = np.ascontiguousarray(self.directions.vectors.T)
            return SwappedRegion(self.statistics, self.x, vectors, self.swapped)
        vectors = self.x.T @ (known.loadings / known.eigenvalues).astype(np.float32)
        return SwappedRegion(known, self.x, vectors, self.swapped)

    def posteriors(self, settings: ModelSettings, sets: Permutations) -> Iterator[Posterior]:
        """Run full chains on each data set."""
        directions, traits = self.exact_directions, self.traits
        batches = self._permuted(sets, directions)
        data_sets = (projected for batch in batches for projected in batch.transpose(1, 0, 2))
        for number, projected in enumerate(data_sets, sets.start):
            rows = projected @ traits.to_traits
            data = compress(directions.eigenvalues, rows, traits.gram, traits.dof)
            yield run_chains(data, settings, sets.chain_seed(number))

    def _permuted(
        self, sets: Permutations, directions: LdDirections, mixing: Floats | None = None
    ) -> Iterator[Floats]:
        """Multiply the directions by each data set's traits, or by their ``mixing``, (R, S).

        Permuting parts relatives, so only the observed data set needs its traits shrunk.
        """

        def mixed(rows: Floats32) -> Floats32:
            return rows if mixing is None else rows @ mixing.astype(np.float32)

        if self.shrunk_by is None:
            yield from sets.products(directions.vectors, mixed(self.trait_rows))
            return
        unshrunk = mixed(self.trait_rows @ self.shrunk_by.power(0.5))
        for number, batch in enumerate(sets.products(directions.vectors, unshrunk)):
            if number == sets.start == 0:
                batch[:, 0] = mixed(directions.vectors @ self.trait_rows)
            yield batch

    def _batches(self, sets: Permutations) -> Iterator[RegionStatistics]:
        observed = self.statistics
        for products in self._permuted(sets, self.directions):
            projected = np.ascontiguousarray(products.transpose(1, 0, 2))
            yield replace(observed, cross=observed.to_snps(projected), projected=projected)
