"""The interfaces between a scan and its sources of evidence."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from gwas_brrr import limits
from gwas_brrr.arrays import Bools, Floats, Floats32, Ints, Sparse
from gwas_brrr.io.variant_table import VariantTable
from gwas_brrr.relatedness.kinship import WHOLE_GENOME
from gwas_brrr.sources.facts import SourceFacts
from gwas_brrr.sources.individuals import IndividualRows
from gwas_brrr.stats.guard.shrinkage import Guard
from gwas_brrr.stats.null_model import NullModel, PosteriorEffects
from gwas_brrr.stats.permutations import Permutations
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.snp_tests import pair_r2
from gwas_brrr.stats.suite import Suite
from gwas_brrr.stats.traits import TraitSpectrum
from gwas_brrr.variants.masks import MaskCounts
from gwas_brrr.variants.regions import Region


class Snp(NamedTuple):
    """The name, position and alleles of a column of a region's statistics."""

    name: str
    position: int
    effect_allele: str
    other_allele: str

    @classmethod
    def listed(cls, table: VariantTable, variants: Ints) -> list["Snp"]:
        listed = table.variants.iloc[variants]
        fields = (listed[name].tolist() for name in ("pos", "effect_allele", "other_allele"))
        return list(map(cls, table.labels[variants], *fields))


class RegionEvidence(ABC):
    """A source's data for one region."""

    variants: Ints  # the P rows of the variant table that are tested; there may be none
    dropped: dict[str, int]  # the number of the others, by reason
    masks: Sequence[tuple[MaskCounts, int | None]] = ()  # each with its number in ``parts``
    is_small = False  # whether even its guard has little to read
    has_plain_variants = False  # whether each column is one variant, and all that pass are there

    @property
    @abstractmethod
    def statistics(self) -> RegionStatistics:
        """The input of the tests."""

    @property
    def parts(self) -> Sequence["RegionEvidence"]:
        """The parts, such as masks, that are tested apart and then joined."""
        return [self] if len(self.variants) else []

    @property
    def guard(self) -> Guard | None:
        """The tail correction for traits that are not normal, if the source has one."""
        return None

    @property
    def genotypes(self) -> Floats32 | Sparse | None:
        """The tested columns at the samples, (P, N), if the source has samples."""
        return None

    @property
    def allele_counts(self) -> Floats | None:
        """Each column's effect allele frequency and samples, (2, P), if it is one variant."""
        return None

    @property
    def individuals(self) -> IndividualRows | None:
        """The rows that permutations, chains and fitted effects need, if the source has them."""
        return None

    @property
    def unmixed_individuals(self) -> IndividualRows | None:
        """Those rows, each close to one sample, so that an outlier stays one."""
        return self.individuals

    def name(self, column: int, table: VariantTable) -> str:
        return str(table.labels[self.variants[column]])

    def snps(self, table: VariantTable) -> list[Snp]:
        return Snp.listed(table, self.variants)

    def effects(self, null: NullModel) -> PosteriorEffects | None:
        return self.individuals.effects(null) if self.individuals else None

    def permuted(
        self, test: str, suite: Suite, sets: Permutations, p: float
    ) -> Iterator[Floats] | None:
        """Return each data set's ``brrr`` or ``omnibus`` score, in batches; larger is stronger.

        ``p`` is that test's p-value in the scan.
        """
        if self.individuals is None:
            return None
        if test == "brrr" and not self.individuals.is_large:
            return self.individuals.excess_ptve(suite.null, sets)
        unmixed = self.unmixed_individuals
        assert unmixed is not None
        if test == "brrr" and unmixed.swaps:
            return unmixed.swaps.excess_ptve(suite.null, sets)
        return unmixed.omnibus_log_p(suite, self.guard, sets, p)


class Source(ABC):
    """The evidence of regions against one set of traits. Safe to call from threads."""

    traits: TraitSpectrum

    @abstractmethod
    def read(self, region: Region) -> RegionEvidence: ...

    def has_results(self, variants: Ints) -> Bools | None:
        """Whether each trait has each variant, (P, K); None if none can be lacking."""
        return None

    def read_plain(self, region: Region) -> RegionEvidence:
        """Read variants to test each alone: without weights, masks or pooling."""
        return self.read(region)

    def best_snp_r2(self, evidence: RegionEvidence) -> tuple[Floats, Ints | None]:
        """Return each trait's r2 with its best SNP of the region, and its samples if known."""
        return pair_r2(evidence.statistics, self.traits).max(axis=0), None

    def suite(self, fit_null: Callable[[], NullModel]) -> Suite:
        """Build the tests that suit this kind of evidence. ``fit_null`` runs BRRR's chains."""
        return Suite(self.traits, fit_null())

    def prepare_effects(self) -> None:  # noqa: B027
        """Fit each trait's own model, which the effects of all leads share."""

    def prepare(self, suite: Suite) -> None:  # noqa: B027
        """Make the arrays with a row for each sample that wait for their first use."""

    def prepare_permutations(self, seed: int) -> None:  # noqa: B027
        """Make those that only permutations need."""


class Sources(ABC):
    """A study, ready to be scanned. It travels to cluster workers, which make its sources."""

    @property
    @abstractmethod
    def n_samples(self) -> int: ...

    @property
    @abstractmethod
    def trait_names(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def table(self) -> VariantTable: ...

    @abstractmethod
    def source(self, group: int) -> tuple[Source, SourceFacts]: ...

    @property
    def is_loco(self) -> bool:
        """Whether each chromosome has its own LOCO source."""
        return False

    def group(self, region: Region) -> int:
        """Return the region's group, as for LOCO; the regions of one group share a source."""
        return WHOLE_GENOME

    def obstacle(self, region: Region) -> str | None:
        """Return the status of a region that cannot even be read."""
        if not len(region.variants):
            return "no_variants" if region.chromosome else "chromosome_not_genotyped"
        return None if self.can_hold(len(region.variants)) else "too_many_variants"

    def can_hold(self, n_snps: int) -> bool:
        return n_snps <= limits.REGION_SNPS

    def has_structure(self) -> bool | None:
        """Whether relatives or ancestry move the traits; None if that cannot be judged."""
        return None
