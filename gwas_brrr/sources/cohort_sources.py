"""The sources of one cohort: a single one, or one for each chromosome that kinship leaves out."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from gwas_brrr import defaults, limits
from gwas_brrr.cohort.adjusted import AdjustedCohort, adjust_cohort
from gwas_brrr.cohort.kinship import WHOLE_GENOME, Kinship, load_kinship
from gwas_brrr.cohort.markers import RelatednessMarkers
from gwas_brrr.cohort.masks import MaskRules
from gwas_brrr.cohort.matched import MatchedCohort, require_samples
from gwas_brrr.cohort.regions import Region
from gwas_brrr.io.genotypes import Genotypes
from gwas_brrr.io.text import FilePath
from gwas_brrr.sources.carriers import CarrierSource
from gwas_brrr.sources.dense import DenseSource
from gwas_brrr.sources.facts import TraitFacts
from gwas_brrr.sources.shared_environment import SharedEnvironment
from gwas_brrr.sources.source import Source, Sources
from gwas_brrr.sources.structure import has_structure
from gwas_brrr.stats.traits import TraitSpectrum

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class AdjustmentOptions:
    """How the traits are made ready for testing. Fields are named after the flags."""

    transform: str = "rint"
    kinship: FilePath | None = None
    ignore_shared_environment: bool = False
    pcs: int = 0
    seed: int = defaults.SEED


@dataclass(frozen=True)
class CohortSources(Sources):
    cohort: AdjustedCohort
    kinship: Kinship | None
    rules: MaskRules
    environment: SharedEnvironment | None  # with ``kinship``

    @classmethod
    def prepare(
        cls,
        matched: MatchedCohort,
        options: AdjustmentOptions,
        threads: int,
        rules: MaskRules | None = None,
        shuffle: bool = False,
    ) -> "CohortSources":
        kinship = None
        if options.kinship is not None:
            kinship = load_kinship(options.kinship, matched.dosages, threads)
        if options.pcs:
            require_samples(matched.n_samples, 1 + options.pcs, matched.source)
            markers = RelatednessMarkers.of(matched.dosages)
            components = markers.principal_components(options.pcs, threads)
            matched = replace(matched, covariates=np.hstack([matched.covariates, components]))
        cohort = adjust_cohort(matched, options.transform, options.seed, threads)
        if shuffle:
            cohort = cohort.shuffled(options.seed)
            log.info(
                "Negative control (--shuffle): the adjusted traits are shuffled among samples."
            )
        environment = None
        if kinship:
            if not options.ignore_shared_environment:
                kinship = kinship.with_litters(cohort)
            kinship = kinship.fitted_to(cohort)
            environment = SharedEnvironment.of(cohort, kinship, options.ignore_shared_environment)
        return cls(cohort, kinship, rules or MaskRules(), environment)

    @property
    def n_samples(self) -> int:
        return len(self.cohort.traits)

    @property
    def trait_names(self) -> tuple[str, ...]:
        return self.cohort.trait_names

    @property
    def genotypes(self) -> Genotypes:
        return self.cohort.dosages.genotypes

    @property
    def leaves_chromosomes_out(self) -> bool:
        return bool(self.kinship and self.kinship.groups)

    def group(self, region: Region) -> int:
        return self.kinship.group(region.chromosome) if self.kinship else WHOLE_GENOME

    def source(self, group: int) -> tuple[Source, TraitFacts]:
        """Under a dense kinship this is costly."""
        whitened = None
        if self.kinship:
            whitened = self.kinship.whiten(self.cohort, group)
            if litters := self.kinship.litters:
                whitened = replace(whitened, heritabilities=litters.heritabilities)
        dense = DenseSource(self.cohort, self.rules, whitened)
        ratio = self.environment.allow_for(dense) if self.environment else None
        source = CarrierSource(dense, self.rules) if self.rules.is_rare else dense
        traits, is_shrunk = source.traits, dense.shrunk_by is not None
        return source, TraitFacts(
            cca_rank=traits.cca_rank,
            has_cca=traits.has_cca,
            heritabilities=whitened.heritabilities.tolist() if whitened else None,
            n_negative=whitened.n_negative if whitened else 0,
            variance_ratio=ratio.mean(is_shrunk) if ratio else 1.0,
            is_shrunk=is_shrunk,
        )

    def can_hold(self, n_snps: int) -> bool:
        fits = super().can_hold(n_snps) and n_snps * self.n_samples <= limits.REGION_CALLS
        return fits or self.rules.is_rare

    def has_structure(self, traits: TraitSpectrum) -> bool | None:
        return has_structure(self.cohort, traits)
