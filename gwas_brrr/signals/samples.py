"""Retest regions and estimate effects, from the genotypes of every sample."""

import numpy as np

from gwas_brrr.signals.linked import Given, LinkedRegions
from gwas_brrr.sources.dense import DenseSource
from gwas_brrr.stats.effects import LeadEffects
from gwas_brrr.stats.suite import Suite
from gwas_brrr.variants.regions import Region


class SampleRegions(LinkedRegions):
    def __init__(self, source: DenseSource, suite: Suite, regions: list[Region]) -> None:
        super().__init__(source, suite, regions)
        self._cohort = source

    def frequency(self, variant: int) -> float:
        return float(np.nanmean(self._cohort.counts(np.array([variant])), dtype=float)) / 2

    def effects(self, given: dict[int, Given]) -> list[LeadEffects]:
        numbers = {lead: number for number, lead in enumerate(given)}
        others = [[numbers[variant] for variant in one] for one in given.values()]
        return self._cohort.regression.leads(self._cohort.counts(np.array(list(given))), others)
