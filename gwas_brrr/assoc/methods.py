"""Each method's score for one region, on the observed and the permuted traits. Larger is better."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwas_brrr.arrays import Floats, Singles
from gwas_brrr.assoc.baselines import canonical_r2, pair_r2
from gwas_brrr.assoc.directions import Directions, find_directions
from gwas_brrr.assoc.frame import TraitSpace, row_squares
from gwas_brrr.assoc.null_model import NullModel
from gwas_brrr.assoc.permutations import Shuffler
from gwas_brrr.model.chains import Posterior, run_chains
from gwas_brrr.model.compress import compress
from gwas_brrr.model.settings import ModelSettings
from gwas_brrr.parallel import stream


@dataclass
class RegionData:
    """Methods yield the data sets from ``start`` to ``stop``; data set 0 is the observed one."""

    x: Singles  # (P, dof)
    trait_directions: Singles  # (dof, rank)
    traits: TraitSpace
    shuffler: Shuffler

    @cached_property
    def directions(self) -> Directions:
        return find_directions(self.x)

    @cached_property
    def exact_directions(self) -> Directions:
        rough = self.directions
        return rough if rough.n_exact == len(rough.dofs) else find_directions(self.x, exact=True)

    def factor_scores(self, null: NullModel) -> Singles:
        return self.trait_directions @ null.to_factors.astype(np.float32)

    def gains(self, null: NullModel) -> Floats:
        return null.gains(self.directions.eigenvalues, self.directions.dofs)

    def excess_ptve(self, null: NullModel, start: int, stop: int) -> Iterator[Floats]:
        """The closed-form PTVE above its floor."""
        gains, vectors = self.gains(null), self.directions.vectors
        for scores in self.shuffler.products(vectors, self.factor_scores(null), start, stop):
            yield null.excess(gains, scores)

    def best_r2(self, method: str, start: int, stop: int) -> Iterator[Floats]:
        """The largest R-squared, which gives the smallest p-value, of ``lm`` or ``cca``."""
        squares = row_squares(self.x)
        for cross in self.shuffler.products(self.x, self.trait_directions, start, stop):
            if method == "lm":
                yield pair_r2(self.traits, cross, squares).max(axis=(0, 2))
            else:
                yield canonical_r2(self.traits, cross, squares).max(axis=0)

    def posteriors(self, settings: ModelSettings, start: int, stop: int) -> Iterator[Posterior]:
        directions, traits, shuffler = self.exact_directions, self.traits, self.shuffler
        batches = shuffler.products(directions.vectors, self.trait_directions, start, stop)
        data_sets = (projected for batch in batches for projected in batch.transpose(1, 0, 2))
        for number, projected in enumerate(data_sets, start):
            rows = projected @ traits.to_traits
            data = compress(directions.eigenvalues, rows, traits.gram, traits.dof)
            yield run_chains(data, settings, stream(shuffler.seed, *shuffler.identity, number))
