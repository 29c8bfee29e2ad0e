"""A study that is known only by its summary statistics."""

from dataclasses import dataclass

import pandas as pd

from gwas_brrr import limits
from gwas_brrr.cohort.dosages import DosageBlock, DosageReader
from gwas_brrr.cohort.summaries import MatchedSummaries
from gwas_brrr.io.genotypes import Genotypes
from gwas_brrr.io.ld_matrix import ASSUMED_SAMPLES, LdMatrix
from gwas_brrr.sources.facts import TraitFacts
from gwas_brrr.sources.source import Sources
from gwas_brrr.sources.summary import SummarySource
from gwas_brrr.sources.summary_null import summary_null

# Traits that share few samples lack the lighter tails of a finite study. With so many degrees of
# freedom, the tests take the z-scores as normal, which holds for any overlap.
_ENDLESS = 10**8
_SAME_SIZE = 0.02


@dataclass(frozen=True)
class SummarySources(Sources):
    only: SummarySource

    @classmethod
    def prepare(
        cls,
        summaries: MatchedSummaries,
        panel: DosageReader,
        correlation: pd.DataFrame | None,
        is_in_sample: bool,
        conditions: DosageBlock | None,
    ) -> "SummarySources":
        fewest, most = float(summaries.n_samples.min()), float(summaries.n_samples.max())
        n_panel: float = len(panel.samples)
        if isinstance(panel.genotypes, LdMatrix):
            n_panel = most if is_in_sample else ASSUMED_SAMPLES
        dof, noise = _ENDLESS, 1 / n_panel + 1 / fewest
        if is_in_sample:  # The smaller set of samples is part of the larger.
            fewest, most = min(fewest, n_panel), max(most, n_panel)
            dof, noise = round(most) - 1, (1 / fewest - 1 / most) * (1 - fewest / most > _SAME_SIZE)
        if isinstance(panel.genotypes, LdMatrix) and panel.genotypes.was_mended:
            noise = max(noise, 1 / ASSUMED_SAMPLES)  # No one set of samples has such an LD.
        null = summary_null(summaries, panel, correlation, dof, is_in_sample)
        return cls(SummarySource(summaries, panel, *null, is_in_sample, noise, conditions))

    @property
    def n_samples(self) -> int:
        return round(self.only.summaries.most_samples)

    @property
    def trait_names(self) -> tuple[str, ...]:
        return self.only.summaries.trait_names

    @property
    def genotypes(self) -> Genotypes:
        return self.only.panel.genotypes

    def source(self, group: int) -> tuple[SummarySource, TraitFacts]:
        traits = self.only.traits
        return self.only, TraitFacts(cca_rank=traits.cca_rank, has_cca=traits.has_cca, n_negative=0)

    def can_hold(self, n_snps: int) -> bool:
        n_calls = n_snps * len(self.only.panel.samples)
        return super().can_hold(n_snps) and n_calls <= limits.REGION_CALLS
