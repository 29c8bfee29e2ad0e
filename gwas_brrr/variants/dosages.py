"""Blocks of genotypes after the frequency and missingness filters, centred and imputed."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.genotypes.calls import Calls
from gwas_brrr.kernels.jit import kernel, summing_kernel
from gwas_brrr.options.data import DataOptions
from gwas_brrr.variants.imputation_quality import POORLY_IMPUTED, InfoFilter, has_dosages

log = logging.getLogger(__name__)

_UNCALLED = "too many missing calls (--geno)"
# A singleton among a million samples has a sum of squares near 1; rounding leaves far less.
_MIN_SUM_OF_SQUARES = 1e-4
_SLACK = 1e-12  # A frequency exactly on a threshold passes, as in PLINK, whatever the rounding.
_FEW_COPIES = 1e-6  # that slack for the allele count in a million samples
_POWERS = np.arange(3.0) ** np.arange(3)[:, None]  # of the counts 0, 1 and 2


@dataclass(frozen=True)
class DosageBlock:
    """The variants of a block that passed the filters."""

    stored: Calls | Floats32  # hard calls stay as bits; dosages are centred
    variants: Ints  # rows of the genotype file
    means: Floats  # mean count of the effect allele
    sums_of_squares: Floats  # of ``values``
    dropped: dict[str, int]  # reason -> number of variants
    weights: Floats | None = None
    missing: Floats | None = None  # each variant's share of missing calls

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape

    @cached_property
    def values(self) -> Floats32:
        """The centred and weighted dosages, (variants, samples), with 0 for a missing call."""
        if isinstance(self.stored, Calls) or self.weights is not None:
            return self[np.arange(len(self.variants))]
        return self.stored

    def __getitem__(self, rows: Ints | Bools) -> Floats32:
        """Copy these rows of ``values``, without making the others."""
        block = self.stored[rows]
        if isinstance(block, Calls):
            levels = np.arange(4, dtype=np.float32) - self.means[rows, None].astype(np.float32)
            levels[:, 3] = 0
            block = block.as_values(levels)
        if self.weights is not None:
            block *= self.weights[rows, None].astype(np.float32)
        return block

    def select(self, kept: Bools) -> "DosageBlock":
        if kept.all():
            return self
        weights = None if self.weights is None else self.weights[kept]
        facts = self.variants[kept], self.means[kept], self.sums_of_squares[kept]
        missing = None if self.missing is None else self.missing[kept]
        return DosageBlock(self.stored[kept], *facts, self.dropped, weights, missing)

    def weighted(self, weights: Floats) -> "DosageBlock":
        return replace(self, sums_of_squares=self.sums_of_squares * weights**2, weights=weights)

    def dropped_counts(self, n_used: int) -> dict[str, int]:
        """Count dropped variants by reason, given that the covariates leave ``n_used``."""
        n_explained = len(self.variants) - n_used
        return self.dropped | ({"explained by the covariates": n_explained} if n_explained else {})


@dataclass(frozen=True)
class DosageReader:
    """A reader of one set of samples, which judges the filters on those samples."""

    genotypes: Genotypes
    samples: Ints
    maf: float
    geno: float
    max_maf: float = 0.5
    mac: float = 0
    info: InfoFilter | None = None

    @classmethod
    def of(cls, genotypes: Genotypes, samples: Ints, options: DataOptions) -> "DosageReader":
        """Make a reader with the filters ``--maf``, ``--geno`` and ``--min-info``."""
        info = InfoFilter.of(genotypes, samples, options.min_info) if options.min_info else None
        return cls(genotypes, samples, options.maf, options.geno, info=info)

    @property
    def id_list(self) -> list[str]:
        """The samples' FIDs, and then their IIDs."""
        ids = self.genotypes.samples.iloc[self.samples]
        return [*ids["fid"].tolist(), *ids["iid"].tolist()]

    def unfiltered(self) -> "DosageReader":
        return replace(self, maf=0.0, geno=1.0, info=None)

    def read(self, variants: Ints) -> DosageBlock:
        stored = self.genotypes.read_compact(variants, self.samples)
        is_dosage = np.zeros(len(variants), dtype=bool)
        if isinstance(stored, Calls):
            n_called, total, total_squares = _POWERS @ stored.tallies.T
            means, missing = total / np.maximum(n_called, 1), 1 - n_called / stored.n_samples
            squares = total_squares - total * means
        else:
            is_dosage = has_dosages(stored) if self.info else is_dosage
            means, missing, squares = np.empty((3, len(variants)))
            _centre(stored, means, missing, squares)
        kept, dropped = self.passing(variants, means, missing, squares, is_dosage)
        return DosageBlock(stored, variants, means, squares, dropped, None, missing).select(kept)

    def passing(
        self, variants: Ints, means: Floats, missing: Floats, squares: Floats, is_dosage: Bools
    ) -> tuple[Bools, dict[str, int]]:
        """Filter by mean dosage, missing rate and centred sum of squares; count the losses."""
        minor = np.minimum(means, 2 - means)
        faults = {
            _UNCALLED: missing > self.geno + _SLACK,
            "too rare (--maf)": minor / 2 < self.maf - _SLACK,
            "no variation": squares < _MIN_SUM_OF_SQUARES,
            "too rare (--mac)": minor * (1 - missing) * len(self.samples) < self.mac - _FEW_COPIES,
            "too common (--max-maf)": ~is_at_most(minor / 2, self.max_maf),
        }
        if self.info:
            variances = squares / np.maximum((1 - missing) * len(self.samples), 1)
            faults[POORLY_IMPUTED] = self.info.fails(variants, means, variances, is_dosage)
        failed = np.array(list(faults.values()))
        kept = np.asarray(~failed.any(axis=0))
        if kept.all():
            return kept, {}
        counts = np.bincount(failed.argmax(axis=0)[~kept]).tolist()  # by the first reason
        return kept, {reason: n for reason, n in zip(faults, counts, strict=False) if n}


def is_at_most(frequencies: Floats, limit: float) -> Bools:
    return frequencies <= limit + _SLACK


def describe_dropped(counts: Mapping[str, int]) -> str:
    """Describe the counts for the log, as in ``12 too rare (--maf), 3 no variation``."""
    return ", ".join(f"{count:,} {reason}" for reason, count in sorted(counts.items()))


def warn_of_missing_calls(dropped: Mapping[str, int], n_kept: int) -> None:
    """Warn if ``--geno`` drops more variants than are left."""
    if (n_lost := dropped.get(_UNCALLED, 0)) > n_kept:
        log.warning(
            "--geno drops %s variants for missing calls, and only %s are used. If samples were "
            "called apart and then merged, those without an allele are missing there: call them "
            "jointly, or merge with bcftools merge --missing-to-ref. Otherwise raise --geno.",
            *(f"{n_lost:,}", f"{n_kept:,}"),
        )


@kernel
def _centre(values: Floats32, means: Floats, missing: Floats, squares: Floats) -> None:
    n_samples = values.shape[1]
    for variant in range(values.shape[0]):
        row = values[variant]
        total, total_squares, called = _moments(row)
        mean = total / max(called, 1)
        means[variant] = mean
        missing[variant] = 1.0 - called / n_samples
        squares[variant] = total_squares - total * mean
        shift = np.float32(mean)
        for sample in range(n_samples):
            row[sample] = row[sample] - shift if row[sample] == row[sample] else np.float32(0.0)


@summing_kernel
def _moments(row: Floats32) -> tuple[float, float, int]:
    total, total_squares, called = 0.0, 0.0, 0
    for sample in range(len(row)):
        is_called = row[sample] == row[sample]
        count = np.float64(row[sample]) if is_called else 0.0
        total += count
        total_squares += count * count
        called += is_called
    return total, total_squares, called
