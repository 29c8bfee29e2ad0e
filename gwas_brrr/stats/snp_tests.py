"""Tests that score single SNPs, and give the region Simes' p-value over them."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.tails import exponential_tilt
from gwas_brrr.stats.traits import TraitSpectrum


class SnpTilts(NamedTuple):
    """For k scores, how the null hypothesis is most easily bent so far that it gives them."""

    snps: Ints  # (k,)
    means: Floats  # (k, R): the SNP's z-scores, as far as they are then expected
    spreads: Floats  # (k,): the total variance of the bend around those means


class SnpTest(ABC):
    """Its m scores in a region have one null distribution, and larger is stronger."""

    traits: TraitSpectrum
    weights: Floats  # (R,) of the squared z-scores, as far as the score is a sum of those

    @abstractmethod
    def scores(self, region: RegionStatistics) -> Floats:
        """(..., m)."""

    @abstractmethod
    def simes(self, ascending: Floats) -> tuple[float, float, int]:
        """The smallest p-value, Simes' p-value, and how many of the top scores that rests on."""

    def best_scores(self, batch: RegionStatistics) -> Floats:
        """The highest score in each data set, to single precision."""
        return np.asarray(self.scores(batch).max(axis=1))

    def tilts(self, region: RegionStatistics, numbers: Ints) -> SnpTilts:
        """For the scores with these numbers. With tilt h, z_s is expected to be h w_s z_s."""
        z, ones = region.z_scores(self.traits.dof)[numbers], np.ones(len(self.weights))
        tilts = np.array([exponential_tilt(self.weights, ones, s) for s in z**2 @ self.weights])
        return SnpTilts(numbers, tilts[:, None] * self.weights * z, tilts * self.weights.sum())
