"""The LD behind a scan of summary statistics: a panel of genotypes, or a matrix."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Ints, blocks, row_squares
from gwas_brrr.cohort.sample_ids import canonical_order
from gwas_brrr.cohort.tables import wanted_samples
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.sumstats.ld_matrix import LdMatrix
from gwas_brrr.io.variant_table import VariantTable
from gwas_brrr.options.data import DataOptions
from gwas_brrr.variants.dosages import DosageBlock, DosageReader

log = logging.getLogger(__name__)

SMALL_PANEL = 200  # the fewest samples that the tests' error rates were measured with
ASSUMED_SAMPLES = 300  # behind a matrix; about one population group of 1000 Genomes
_FEWEST_SAMPLES = 10  # Below this, a correlation says next to nothing.
_LEAST_CALLED = 0.5  # A judgement: from fewer shared samples, LD is not scaled up further.
_VARIANCE = 0.4  # of a SNP with a frequency near 0.3


class Panel(ABC):
    """A source of LD: each SNP has a row, and the rows' products are the SNPs' covariances."""

    table: VariantTable
    samples: Ints | None = None  # None for a matrix, which does not say who is behind it
    id_list: Sequence[str] = ()
    size: int  # A row's sum of squares is its SNP's variance times this.
    maf = 0.0
    least_noise = 0.0  # the variance of an error in r that even the study's own LD has

    @abstractmethod
    def read(self, variants: Ints, is_filtered: bool = True) -> DosageBlock:
        """Read the rows of those variants that vary, and that pass any --maf and --geno."""

    @abstractmethod
    def moments(self, variant: int) -> tuple[float, float]:
        """Return the effect allele's frequency, NaN if unknown, and the variance of its count."""

    def called_share(self, variants: Ints, others: Ints) -> Floats:
        """Return the share of each variant's called samples that each other one has too, (P, C).

        A missing call takes the mean, so a product of two rows is that share of the true one.
        """
        return np.ones((len(variants), len(others)))


class GenotypePanel(Panel):
    def __init__(self, genotypes: Genotypes, options: DataOptions) -> None:
        samples = canonical_order(genotypes, wanted_samples(genotypes, options))
        if len(samples) < _FEWEST_SAMPLES:
            raise InputError(
                f"The panel {genotypes.source} has {len(samples)} sample(s), too few to measure "
                f"LD. Give one of {SMALL_PANEL} or more."
            )
        self.table, self.samples = genotypes, samples
        self.size, self.maf = len(samples), options.maf
        self._dosages = DosageReader.of(genotypes, samples, options)
        self.id_list = self._dosages.id_list

    def read(self, variants: Ints, is_filtered: bool = True) -> DosageBlock:
        return (self._dosages if is_filtered else self._dosages.unfiltered()).read(variants)

    def moments(self, variant: int) -> tuple[float, float]:
        counts = self._dosages.genotypes.read(np.array([variant]), self._dosages.samples)
        mean, variance = np.nanmean(counts, dtype=float), np.nanvar(counts, dtype=float, ddof=1)
        return float(mean / 2), float(variance)

    def called_share(self, variants: Ints, others: Ints) -> Floats:
        lost = np.zeros((len(variants), len(others)))
        if (gaps := self._uncalled(others)).any():
            for rows in blocks(len(variants), self.size):
                is_called = ~self._uncalled(variants[rows])
                lost[rows] = np.transpose([is_called[:, one].sum(axis=1) for one in gaps])
                lost[rows] /= is_called.sum(axis=1, keepdims=True)
        return np.maximum(1 - lost, _LEAST_CALLED)

    def _uncalled(self, variants: Ints) -> Bools:
        rows, places = np.unique(variants, return_inverse=True)
        return np.isnan(self._dosages.genotypes.read(rows, self._dosages.samples))[places]


class MatrixPanel(Panel):
    """An LD matrix as a panel: the rows of its root, scaled to the variance of a common SNP."""

    def __init__(self, matrix: LdMatrix, options: DataOptions) -> None:
        if options.keep is not None or options.remove is not None:
            log.warning("keep and remove are ignored, as an LD matrix has no samples.")
        # It takes more samples than its rank to give a matrix; twice as many is a judgement.
        self.table, self.size, self._scales = matrix, 2 * matrix.root.shape[1], matrix.scales
        lengths = matrix.scales / matrix.scales.max() * np.sqrt(_VARIANCE * self.size)
        self._rows = (matrix.root * lengths[:, None]).astype(np.float32)
        if matrix.was_mended:  # No one set of samples has such an LD.
            self.least_noise = 1 / ASSUMED_SAMPLES

    def read(self, variants: Ints, is_filtered: bool = True) -> DosageBlock:
        rows = self._rows[variants]
        return DosageBlock(rows, variants, np.ones(len(rows)), row_squares(rows), {})

    def moments(self, variant: int) -> tuple[float, float]:
        return np.nan, float(self._scales[variant] ** 2)
