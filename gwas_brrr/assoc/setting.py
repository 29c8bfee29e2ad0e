"""A prepared cohort with its kinship: everything that is shared by the tests of all regions."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from gwas_brrr import limits
from gwas_brrr.arrays import Ints
from gwas_brrr.assoc.frame import Frame
from gwas_brrr.assoc.methods import RegionData
from gwas_brrr.assoc.null_model import NullModel
from gwas_brrr.assoc.options import AssociationOptions
from gwas_brrr.assoc.permutations import Shuffler
from gwas_brrr.cohort.adjusted import AdjustedCohort, adjust_cohort
from gwas_brrr.cohort.dosages import DosageBlock
from gwas_brrr.cohort.kinship import WHOLE_GENOME, Kinship, load_kinship
from gwas_brrr.cohort.markers import RelatednessMarkers
from gwas_brrr.cohort.matched import MatchedCohort, require_samples
from gwas_brrr.cohort.regions import Region
from gwas_brrr.cohort.whitening import whiten
from gwas_brrr.model.settings import ModelSettings
from gwas_brrr.parallel import stream

log = logging.getLogger(__name__)

# A statistic's excess kurtosis is about the traits' divided by the copies of the rarer allele.
# Beyond this, a few outlying samples who share an allele by chance look significant.
_HEAVY_TAILS = 0.2
_DISAGREEMENT = 0.1


@dataclass(frozen=True)
class FrameFacts:
    """What the user is told about a frame. Plain values, so that it is stored as JSON."""

    cca_rank: int
    has_cca: bool
    kurtosis: float
    disagreement: float
    heritabilities: list[float] | None
    n_negative: int


@dataclass(frozen=True)
class Setting:
    cohort: AdjustedCohort
    kinship: Kinship | None
    model: ModelSettings
    seed: int

    @classmethod
    def prepare(
        cls, study: MatchedCohort, options: AssociationOptions, model: ModelSettings, threads: int
    ) -> "Setting":
        kinship = None
        if options.kinship is not None:
            kinship = load_kinship(options.kinship, study.dosages, threads)
        if options.pcs:
            require_samples(study.n_samples, 1 + options.pcs, study.source)
            components = RelatednessMarkers.of(study.dosages).principal_components(
                options.pcs, threads
            )
            study = replace(study, covariates=np.hstack([study.covariates, components]))
        return cls(
            adjust_cohort(study, options.transform, options.seed), kinship, model, options.seed
        )

    @property
    def leaves_chromosomes_out(self) -> bool:
        return bool(self.kinship and self.kinship.groups)

    def group(self, region: Region) -> int:
        """Regions of one group share a frame."""
        return self.kinship.group(region.chromosome) if self.kinship else WHOLE_GENOME

    def fit(self, group: int, threads: int) -> tuple[Frame, NullModel, FrameFacts]:
        whitened = None
        if self.kinship:
            whitened = whiten(self.cohort, self.kinship.matrix(group), self.kinship.source)
        frame = Frame(self.cohort, whitened)
        traits = frame.traits
        null = NullModel.sample(traits, self.model, stream(self.seed, "null", group), threads)
        fourth = np.square(np.square(frame.directions[:, : traits.cca_rank])).sum(
            axis=0, dtype=float
        )
        facts = FrameFacts(
            traits.cca_rank,
            traits.has_cca,
            float(fourth.max() * traits.dof - 3),
            null.disagreement,
            whitened.heritabilities.tolist() if whitened else None,
            whitened.n_negative if whitened else 0,
        )
        return frame, null, facts

    def obstacle(self, region: Region) -> str | None:
        """Why the region cannot even be read, as a status."""
        n_snps, n_samples = len(region.variants), len(self.cohort.traits)
        if not n_snps:
            return "no_variants" if region.chromosome else "chromosome_not_genotyped"
        if n_snps > limits.REGION_SNPS or n_snps * n_samples > limits.REGION_CALLS:
            return "too_many_variants"
        return None

    def region_data(
        self, region: Region, block: DosageBlock, frame: Frame, *labels: object
    ) -> tuple[RegionData, Ints]:
        """The region's data, and the variants in it. ``labels`` set its permutations apart."""
        x, kept = frame.rows(block)
        shuffler = Shuffler(self.seed, (*region.identity, *labels))
        return RegionData(x, frame.directions, frame.traits, shuffler), block.variants[kept]


def log_frames(
    facts: list[FrameFacts], trait_names: tuple[str, ...], fewest_copies: float
) -> dict[str, float]:
    """Say what the frames showed, and return each trait's heritability, if it was estimated."""
    if not facts:
        return {}
    first, n_traits = facts[0], len(trait_names)
    if not first.has_cca:
        log.warning(
            "CCA is NA: %d traits need more samples than that, beyond the covariates. The other "
            "tests are unaffected.",
            n_traits,
        )
    elif first.cca_rank < n_traits:
        log.info("The %d traits span %d dimensions; CCA uses those.", n_traits, first.cca_rank)
    kurtosis = max(one.kurtosis for one in facts)
    if kurtosis > max(2.0, _HEAVY_TAILS * fewest_copies):
        log.warning(
            "A combination of the traits has heavy tails (excess kurtosis %.0f), so p-values may "
            "be too small for rare variants, above all p_cca and with it p_combined. Use "
            "--transform rint, leave out traits computed from others, raise --maf, or check hits "
            "with gwas-brrr power.",
            kurtosis,
        )
    if (disagreement := max(one.disagreement for one in facts)) > _DISAGREEMENT:
        log.warning(
            "The chains for the latent factors have not converged (they differ by %.0f%%). "
            "P-values stay valid, but PTVE and power vary with the seed. Raise --iterations.",
            100 * disagreement,
        )
    if n_negative := max(one.n_negative for one in facts):
        log.info("Raised %d slightly negative eigenvalue(s) of the kinship to zero.", n_negative)
    estimates = [one.heritabilities for one in facts if one.heritabilities]
    if not estimates:
        return {}
    heritabilities = dict(zip(trait_names, np.mean(estimates, axis=0).tolist(), strict=True))
    log.info("Heritability: %s.", ", ".join(f"{k} {h2:.2f}" for k, h2 in heritabilities.items()))
    return heritabilities
