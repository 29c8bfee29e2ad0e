"""Prepare a cohort's sources: a single one, or one for each LOCO group."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from gwas_brrr import limits
from gwas_brrr.arrays import Floats, Sparse
from gwas_brrr.cohort.adjusted import AdjustedCohort, adjust_cohort
from gwas_brrr.cohort.matched import MatchedCohort, require_samples
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.options.scan import AdjustmentOptions
from gwas_brrr.relatedness.kinship import WHOLE_GENOME, Kinship, load_kinship
from gwas_brrr.relatedness.markers import RelatednessMarkers, has_structure
from gwas_brrr.relatedness.pedigree import Pedigree
from gwas_brrr.relatedness.variance_ratio import VarianceRatio
from gwas_brrr.relatedness.whitening import Whitened
from gwas_brrr.sources.dense import DenseSource
from gwas_brrr.sources.facts import SourceFacts
from gwas_brrr.sources.rare import CarrierSource
from gwas_brrr.sources.source import Source, Sources
from gwas_brrr.sources.unequal_variance import Equaliser, UnequalVariance
from gwas_brrr.stages import begin_stage
from gwas_brrr.stats.traits import TraitSpectrum
from gwas_brrr.variants.masks import MaskRules
from gwas_brrr.variants.regions import Region

log = logging.getLogger(__name__)

_SEX_LINKED = WHOLE_GENOME - 1  # the group of sex chromosomes whose traits are mapped otherwise


@dataclass(frozen=True)
class SharedEnvironment:
    """The inflation of scores by a shared environment, estimated for each source."""

    relatives: Sparse
    pedigree: Pedigree | None  # if the model has a term for litters
    is_ignored: bool

    @staticmethod
    def of(
        cohort: AdjustedCohort, kinship: Kinship, equaliser: Equaliser | None, is_ignored: bool
    ) -> "SharedEnvironment":
        pedigree = kinship.litters.pedigree if kinship.litters else None
        local = SharedEnvironment(kinship.relatives.matrix, pedigree, is_ignored)
        if kinship.relatives.is_complete or not kinship.groups:
            return local
        whitened: Whitened | None = kinship.whiten(cohort, WHOLE_GENOME)
        if equaliser:
            cohort, whitened = equaliser.applied(cohort, whitened)
        whole = DenseSource(cohort, MaskRules(), whitened)
        ratio, directions = local.ratio_of(whole), whole.traits.to_directions
        return _GenomeWide(local.relatives, pedigree, is_ignored, ratio, directions)

    def ratio_of(self, source: DenseSource) -> VarianceRatio | None:
        """Return the variance ratio of the source's scores, if they need shrinking."""
        ratio = source.variance_ratio(self.relatives)
        if ratio and ratio.is_beyond_chance:
            return ratio
        # An environment is then known to be there, and related litters may share it.
        return source.variance_ratio(self.pedigree) if self.pedigree else None


@dataclass(frozen=True)
class _GenomeWide(SharedEnvironment):
    """A variance ratio that is estimated once, under the whole genome's GRM.

    Where everyone is related, a left-out chromosome's true effects would pass for an environment.
    """

    ratio: VarianceRatio | None
    to_directions: Floats  # (K, R): the directions that ``ratio`` is in

    def ratio_of(self, source: DenseSource) -> VarianceRatio | None:
        if self.ratio is None:
            return None
        # The two whitenings differ little, so the nearest rotation matches their directions.
        overlap = source.traits.to_traits @ self.to_directions
        left, _, right = np.linalg.svd(overlap, full_matrices=False)
        return self.ratio._replace(directions=left @ right @ self.ratio.directions)


@dataclass(frozen=True)
class CohortSources(Sources):
    cohort: AdjustedCohort
    kinship: Kinship | None
    rules: MaskRules
    environment: SharedEnvironment | None  # with ``kinship``
    variance: UnequalVariance

    @classmethod
    def prepare(
        cls,
        matched: MatchedCohort,
        options: AdjustmentOptions,
        threads: int,
        rules: MaskRules | None = None,
        shuffle: bool = False,
        chromosomes: Collection[str] | None = None,
    ) -> "CohortSources":
        """Adjust the cohort, for a scan of these ``chromosomes`` or of any."""
        kinship, components, rules = None, np.empty((matched.n_samples, 0)), rules or MaskRules()
        if options.kinship is not None:
            begin_stage("preparing the kinship")
            kinship = load_kinship(options.kinship, matched.dosages, threads)
        if options.pcs:
            require_samples(matched.n_samples, 1 + options.pcs, matched.source)
            markers = RelatednessMarkers.of(matched.dosages)
            components = markers.principal_components(options.pcs, threads)
            matched = replace(matched, covariates=np.hstack([matched.covariates, components]))
        begin_stage("adjusting the traits")
        cohort = adjust_cohort(matched, options.transform, options.seed, threads)
        if shuffle:
            cohort = cohort.shuffled(options.seed)
            log.info(
                "Negative control (--shuffle): the adjusted traits are shuffled among samples."
            )
        is_ignored = options.ignore_unequal_variance
        variance = UnequalVariance.find(matched, components, cohort, rules, chromosomes, is_ignored)
        variance.log(cohort.trait_names)
        environment = None
        if kinship:
            if not options.ignore_shared_environment:
                kinship = kinship.with_litters(cohort)
            kinship = kinship.fitted_to(cohort)
            equaliser = variance.equaliser(is_sex_linked=False)
            environment = SharedEnvironment.of(
                cohort, kinship, equaliser, options.ignore_shared_environment
            )
        return cls(cohort, kinship, rules, environment, variance)

    @property
    def n_samples(self) -> int:
        return len(self.cohort.traits)

    @property
    def trait_names(self) -> tuple[str, ...]:
        return self.cohort.trait_names

    @property
    def table(self) -> Genotypes:
        return self.cohort.dosages.genotypes

    @property
    def is_loco(self) -> bool:
        return bool(self.kinship and self.kinship.groups)

    def group(self, region: Region) -> int:
        group = self.kinship.group(region.chromosome) if self.kinship else WHOLE_GENOME
        is_apart = region.chromosome in self.variance.sex_linked and group == WHOLE_GENOME
        return _SEX_LINKED if is_apart else group

    def source(self, group: int) -> tuple[Source, SourceFacts]:
        """Build the group's source, which is costly under a dense GRM."""
        whitened = None
        if self.kinship:
            whitened = self.kinship.whiten(self.cohort, group)
            if litters := self.kinship.litters:
                whitened = replace(whitened, heritabilities=litters.heritabilities)
        dense, ratio = self._dense(whitened, self._equaliser(group))
        source = CarrierSource(dense, self.rules) if self.rules.is_rare else dense
        traits = source.traits
        is_shrunk = bool(ratio and self.environment and not self.environment.is_ignored)
        return source, SourceFacts(
            cca_rank=traits.cca_rank,
            has_cca=traits.has_cca,
            heritabilities=whitened.heritabilities.tolist() if whitened else None,
            n_negative=whitened.n_negative if whitened else 0,
            variance_ratio=ratio.mean(is_shrunk) if ratio else 1.0,
            is_shrunk=is_shrunk,
        )

    def _equaliser(self, group: int) -> Equaliser | None:
        # A file without autosomes has LOCO groups of its sex chromosomes.
        members = self.kinship.members(group) if self.kinship else []
        is_sex_linked = group == _SEX_LINKED or not self.variance.sex_linked.isdisjoint(members)
        return self.variance.equaliser(is_sex_linked)

    def _dense(
        self, whitened: Whitened | None, equaliser: Equaliser | None
    ) -> tuple[DenseSource, VarianceRatio | None]:
        """Build a source with every correction, and return the shared environment's ratio too."""
        cohort, environment = self.cohort, self.environment
        if equaliser:
            cohort, whitened = equaliser.applied(cohort, whitened)
        relatives = environment.relatives if environment else None
        groups = equaliser.groups if equaliser else []
        dense = DenseSource(cohort, self.rules, whitened, groups, relatives)
        ratio = environment.ratio_of(dense) if environment else None
        shrinkage = None if environment and environment.is_ignored else ratio
        if equaliser and (bound := equaliser.ratio(dense.sample_traits.rows, dense.traits)):
            shrinkage = bound.times(shrinkage) if shrinkage else bound
        if shrinkage:
            dense.shrink(shrinkage)
        return dense, ratio

    def can_hold(self, n_snps: int) -> bool:
        fits = super().can_hold(n_snps) and n_snps * self.n_samples <= limits.REGION_CALLS
        return fits or self.rules.is_rare

    def has_structure(self) -> bool | None:
        cohort = self.cohort
        if equaliser := self._equaliser(WHOLE_GENOME):
            cohort = equaliser.applied(cohort, None)[0]
        return has_structure(cohort, TraitSpectrum.of_columns(cohort.traits, cohort.space.dof))
