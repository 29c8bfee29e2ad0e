"""What every source of evidence offers to a scan."""

from abc import ABC, abstractmethod

from gwas_brrr.arrays import Ints
from gwas_brrr.cohort.regions import Region
from gwas_brrr.sources.individuals import IndividualRows
from gwas_brrr.stats.fine_mapping import SnpEffects
from gwas_brrr.stats.guard import Guard
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.traits import TraitSpectrum


class RegionEvidence(ABC):
    """What a source knows of one region."""

    variants: Ints  # the P rows of the variant table that are tested; there may be none
    dropped: dict[str, int]  # the number of the others, by reason

    @property
    @abstractmethod
    def statistics(self) -> RegionStatistics:
        """What the tests take."""

    @property
    def guard(self) -> Guard | None:
        """What keeps small p-values true for traits that are not normal, if the source has it."""
        return None

    @property
    def individuals(self) -> IndividualRows | None:
        """The rows that permutations, chains and fitted effects need, if the source has them."""
        return None

    @property
    def unmixed_individuals(self) -> IndividualRows | None:
        """The same on rows that are each close to one sample, so that an outlier stays one."""
        return self.individuals


class Source(ABC):
    """Tests regions against one set of traits. Safe to call from threads."""

    traits: TraitSpectrum

    @abstractmethod
    def read(self, region: Region) -> RegionEvidence: ...

    @abstractmethod
    def snp_effects(self, variant: int) -> tuple[float, SnpEffects]:
        """The effect allele's frequency, and its effects in the traits' standard deviations."""
