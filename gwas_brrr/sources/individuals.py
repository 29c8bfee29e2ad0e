"""What only individuals' rows can give: scores on permuted traits, chains and fitted effects."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwas_brrr.arrays import Floats, Singles
from gwas_brrr.model.chains import Posterior, run_chains
from gwas_brrr.model.compress import compress
from gwas_brrr.model.settings import ModelSettings
from gwas_brrr.stats.baselines import canonical_r2, pair_r2
from gwas_brrr.stats.directions import Directions, find_directions, row_squares
from gwas_brrr.stats.null_model import NullModel
from gwas_brrr.stats.permutations import DataSets
from gwas_brrr.stats.posterior_effects import PosteriorEffects, posterior_effects
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.traits import TraitSpectrum


@dataclass
class IndividualRows:
    """One region's genotypes and the traits, on n rows that are exchangeable under the null."""

    x: Singles  # (P, n): X'
    trait_rows: Singles  # (n, R): Q
    traits: TraitSpectrum

    @cached_property
    def directions(self) -> Directions:
        return find_directions(self.x)

    @cached_property
    def exact_directions(self) -> Directions:
        rough = self.directions
        return rough if rough.n_exact == len(rough.dofs) else find_directions(self.x, exact=True)

    def statistics(self) -> RegionStatistics:
        """The region's statistics, without the P x P matrix X'X if that is too large."""
        directions = self.directions
        cross, projected = (
            (rows @ self.trait_rows).astype(np.float64) for rows in (self.x, directions.vectors)
        )
        return RegionStatistics(
            cross, row_squares(self.x), directions.eigenvalues, directions.dofs, projected
        )

    def effects(self, null: NullModel) -> PosteriorEffects:
        return posterior_effects(self.x, self.directions, self._factor_scores(null), null)

    def ptve_floor(self, null: NullModel) -> float:
        """The part of PTVE that is the same in every data set."""
        return null.floor(self._gains(null), self.directions.dofs)

    def excess_ptve(self, null: NullModel, sets: DataSets) -> Iterator[Floats]:
        """The closed-form PTVE above its floor, for each data set, in batches."""
        gains = self._gains(null)
        for scores in sets.products(self.directions.vectors, self._factor_scores(null)):
            yield null.excess(gains, scores)

    def best_r2(self, method: str, sets: DataSets) -> Iterator[Floats]:
        """The largest R-squared of ``lm`` or ``cca``, for each data set, in batches."""
        squares = row_squares(self.x)
        for cross in sets.products(self.x, self.trait_rows):
            if method == "lm":
                yield pair_r2(self.traits, cross, squares).max(axis=(0, 2))
            else:
                yield canonical_r2(self.traits, cross, squares).max(axis=0)

    def posteriors(self, settings: ModelSettings, sets: DataSets) -> Iterator[Posterior]:
        """Full chains on each data set."""
        directions, traits = self.exact_directions, self.traits
        batches = sets.products(directions.vectors, self.trait_rows)
        data_sets = (projected for batch in batches for projected in batch.transpose(1, 0, 2))
        for number, projected in enumerate(data_sets, sets.start):
            rows = projected @ traits.to_traits
            data = compress(directions.eigenvalues, rows, traits.gram, traits.dof)
            yield run_chains(data, settings, sets.chain_seed(number))

    def _factor_scores(self, null: NullModel) -> Singles:
        return self.trait_rows @ null.to_factors.astype(np.float32)

    def _gains(self, null: NullModel) -> Floats:
        return null.gains(self.directions.eigenvalues, self.directions.dofs)
