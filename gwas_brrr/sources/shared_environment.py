"""Where the scores' excess variance among relatives is measured, and that it is corrected."""

from dataclasses import dataclass

import numpy as np

from gwas_brrr.arrays import Floats, Sparse
from gwas_brrr.cohort.adjusted import AdjustedCohort
from gwas_brrr.cohort.kinship import WHOLE_GENOME, Kinship
from gwas_brrr.cohort.masks import MaskRules
from gwas_brrr.cohort.sibships import Pedigree
from gwas_brrr.sources.dense import DenseSource
from gwas_brrr.sources.variance_ratio import VarianceRatio


@dataclass(frozen=True)
class SharedEnvironment:
    """Measured on each source by itself."""

    relatives: Sparse
    pedigree: Pedigree | None  # if the model has a term for litters
    is_ignored: bool

    @staticmethod
    def of(cohort: AdjustedCohort, kinship: Kinship, is_ignored: bool) -> "SharedEnvironment":
        pedigree = kinship.litters.pedigree if kinship.litters else None
        own = SharedEnvironment(kinship.relatives.matrix, pedigree, is_ignored)
        if kinship.relatives.is_complete or not kinship.groups:
            return own
        whole = DenseSource(cohort, MaskRules(), kinship.whiten(cohort, WHOLE_GENOME))
        ratio, directions = own._ratio(whole), whole.traits.to_directions
        return _GenomeWide(own.relatives, pedigree, is_ignored, ratio, directions)

    def allow_for(self, source: DenseSource) -> VarianceRatio | None:
        """Shrink the source's scores. Returns their excess variance, if they need it."""
        ratio = self._ratio(source)
        if ratio and not self.is_ignored:
            source.shrink(ratio)
        return ratio

    def _ratio(self, source: DenseSource) -> VarianceRatio | None:
        ratio = source.variance_ratio(self.relatives)
        if ratio and ratio.is_beyond_chance:
            return ratio
        # An environment is then known to be there, and related litters may share it.
        return source.variance_ratio(self.pedigree) if self.pedigree else None


@dataclass(frozen=True)
class _GenomeWide(SharedEnvironment):
    """Measured once, under the whole genome's kinship.

    Where everyone is related, a left-out chromosome's true effects would pass for an environment.
    """

    ratio: VarianceRatio | None
    to_directions: Floats  # (K, R): the directions that ``ratio`` is in

    def _ratio(self, source: DenseSource) -> VarianceRatio | None:
        if self.ratio is None:
            return None
        # The two whitenings differ little, so the nearest rotation matches their directions.
        overlap = source.traits.to_traits @ self.to_directions
        left, _, right = np.linalg.svd(overlap, full_matrices=False)
        return self.ratio._replace(directions=left @ right @ self.ratio.directions)
