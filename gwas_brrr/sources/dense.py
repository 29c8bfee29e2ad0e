"""A region's statistics from the genotypes of every sample."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from gwas_brrr.arrays import (
    Bools,
    Floats,
    Floats32,
    Ints,
    Sparse,
    blocks,
    column_blocks,
    row_squares,
)
from gwas_brrr.cohort.adjusted import AdjustedCohort
from gwas_brrr.io.genotypes.calls import Calls
from gwas_brrr.relatedness.families import FamilyRotation
from gwas_brrr.relatedness.mixed_effects import MixedTraits
from gwas_brrr.relatedness.pedigree import Pedigree
from gwas_brrr.relatedness.variance_ratio import VarianceRatio, variance_ratio
from gwas_brrr.relatedness.whitening import Whitened
from gwas_brrr.sources.call_products import cross_of_calls, gram_of_calls
from gwas_brrr.sources.family_products import FamilyProducts
from gwas_brrr.sources.individuals import IndividualRows
from gwas_brrr.sources.source import RegionEvidence, Source
from gwas_brrr.stats.block_swaps import SwappedTraits
from gwas_brrr.stats.carriers.gram import CarrierGram
from gwas_brrr.stats.effects import LeadEffects, TraitRegression
from gwas_brrr.stats.guard.columns import EffectGuard
from gwas_brrr.stats.guard.shrinkage import Guard, SampleTraits
from gwas_brrr.stats.marginal.joint_models import Mapper
from gwas_brrr.stats.null_model import NullModel, PosteriorEffects, posterior_effects
from gwas_brrr.stats.products import gram_matrix, sparse_cross
from gwas_brrr.stats.region import MAX_EXACT, MIN_UNEXPLAINED, RegionStatistics
from gwas_brrr.stats.suite import Suite
from gwas_brrr.stats.traits import TraitSpectrum
from gwas_brrr.variants.dosages import DosageBlock
from gwas_brrr.variants.masks import MIN_CARRIERS, MaskRules
from gwas_brrr.variants.regions import Region

_FEW_CALLS = 2**20  # A judgement: a smaller region is too quick to gain from threads.
_Products = tuple[Floats, Floats] | None  # X'X and X'Q


class DenseSource(Source):
    """A cohort's genotypes and traits. With kinship, both are whitened alike."""

    shrunk_by: VarianceRatio | None = None

    def __init__(
        self,
        cohort: AdjustedCohort,
        rules: MaskRules,
        whitened: Whitened | None,
        equalised: Sequence[Ints] = (),
        relatives: Sparse | None = None,
    ) -> None:
        self._relatives = relatives
        self.is_whitened = whitened is not None
        # Groups of samples whose tested traits are scaled apart, and so are not the measured ones.
        self.equalised = equalised
        traits = whitened.traits if whitened else cohort.traits
        self.dosages = replace(cohort.dosages, max_maf=rules.cut_offs[0], mac=rules.mac)
        self._rules, self._space, self._measured = rules, cohort.space, cohort.measured
        self._relationship = whitened.relationship if whitened else None
        self._rotation = whitened.rotation if whitened else None
        self.traits = TraitSpectrum.of_columns(traits, cohort.space.dof)
        rank, basis = len(self.traits.to_traits), cohort.space.basis
        self._columns = np.empty((len(traits), rank + basis.shape[1] * (not whitened)), np.float32)
        for rows in blocks(*traits.shape):
            self._columns[rows, :rank] = traits[rows] @ self.traits.to_directions
        if not whitened:
            self._columns[:, rank:] = basis
        self._totals = self._columns.sum(axis=0, dtype=float)
        self._rank, self._basis = rank, np.ascontiguousarray(basis, dtype=np.float32)

    def variance_ratio(self, relatives: Sparse | Pedigree) -> VarianceRatio | None:
        assert self._rotation is not None
        return variance_ratio(self.sample_traits.rows, self._rotation, self.traits.dof, relatives)

    def shrink(self, ratio: VarianceRatio) -> None:
        """Scale the traits' directions, so that scores vary no more than is promised."""
        assert "_families" not in vars(self)  # It holds the traits' totals.
        self.shrunk_by, shrinkage = ratio, ratio.power(-0.5)
        copies = [] if self._rotation is None else [self.sample_traits.rows]
        for columns in (self._columns[:, : self._rank], *copies):
            for rows in blocks(*columns.shape):
                columns[rows] = columns[rows] @ shrinkage

    @cached_property
    def sample_traits(self) -> SampleTraits:
        """The traits at the samples, with any whitening moved onto them, for the guard."""
        rows = self._columns[:, : self._rank]
        if self._rotation is not None:
            rows = _by_columns(self._rotation.to_samples, rows)
        return SampleTraits(rows, self._basis, self._relatives)

    @cached_property
    def _trait_rows(self) -> Floats32:
        """The traits' directions Q, (n, R), on rows that may be permuted."""
        if self._rotation is not None:
            return self._columns
        return _by_columns(self._space.reduce, self._columns[:, : self._rank])

    @cached_property
    def _unmixed_trait_rows(self) -> Floats32:
        if self._rotation is None or not self._rotation.mixes_samples:
            return self._trait_rows
        return _by_columns(self._rotation.unmixed, self._columns)

    @cached_property
    def _swapped(self) -> SwappedTraits:
        """The unmixed rows for permutations, which part relatives and so need no shrinking."""
        mixing = None if self.shrunk_by is None else self.shrunk_by.power(0.5)
        return SwappedTraits(self._unmixed_trait_rows, mixing)

    @cached_property
    def _families(self) -> FamilyProducts | None:
        if not isinstance(self._rotation, FamilyRotation):
            return None
        return FamilyProducts(self._rotation, self.sample_traits.rows, self._basis)

    def prepare(self, suite: Suite) -> None:
        _ = self.sample_traits.margin, self._trait_rows, self._families

    def prepare_permutations(self, seed: int) -> None:
        self._swapped.waves(next(self._swapped.rounds(seed, 1, 1)))

    def prepare_effects(self) -> None:
        self.regression.weighted_residuals(0)

    def read(self, region: Region) -> "DenseEvidence":
        if not self._rules.is_weighted:
            return self._evidence(self.dosages.read(region.variants))
        wanted, dropped = self._rules.wanted(region)
        block = self.dosages.read(wanted)
        frequencies = np.minimum(block.means, 2 - block.means) / 2
        weights = self._rules.weights(region, block.variants, frequencies)
        evidence = self._evidence(block.weighted(weights))
        evidence.dropped = evidence.dropped | dropped
        return evidence

    def read_plain(self, region: Region) -> "DenseEvidence":
        pool_mac = self._rules.pool_mac  # What is too rare to stand alone in a gene is left out.
        least = 0 if pool_mac is None else max(pool_mac + 1, MIN_CARRIERS)
        dosages = replace(self.dosages, mac=max(self.dosages.mac, least))
        return self._evidence(dosages.read(region.variants))

    def sparse_products(self, x: Sparse) -> tuple[CarrierGram, Floats]:
        """Compute X'X and X'Q for sparse genotypes, (P, N), which need not be centred."""
        if self._rotation is not None:
            return self._rotation.gram(x), sparse_cross(x, self.sample_traits.rows)
        both = sparse_cross(x, self._columns)
        return CarrierGram(x, both[:, self._rank :]), both[:, : self._rank]

    def _evidence(self, block: DosageBlock) -> "DenseEvidence":
        is_small = len(block.variants) <= min(MAX_EXACT, self.traits.dof)
        if is_small and self._rotation is None:
            return self._from_products(block)
        if is_small and self._families and len(block.variants):
            gram, cross, explained = self._families.of(block)
            kept = explained < (1 - MIN_UNEXPLAINED) * block.sums_of_squares
            return DenseEvidence(self, block, kept, (gram[np.ix_(kept, kept)], cross[kept]))
        explained = row_squares(block.values @ self._basis)
        kept = explained < (1 - MIN_UNEXPLAINED) * block.sums_of_squares
        evidence = DenseEvidence(self, block, kept)
        if is_small:
            x = evidence.individuals.x
            evidence.products = gram_matrix(x), (x @ self._columns).astype(np.float64)
        return evidence

    def counts(self, variants: Ints) -> Floats32:
        """Read allele counts as they are, (P, N), with NaN for a missing call."""
        return self.dosages.genotypes.read(variants, self.dosages.samples)

    def within(self, x: Floats32, group: int) -> Floats32:
        """Keep a SNP, (N,), in one of the ``equalised`` groups, which scale its effect apart."""
        rows, part = self.equalised[group], np.zeros_like(x)
        part[rows] = x[rows] - x[rows].mean()
        return part

    @cached_property
    def regression(self) -> TraitRegression:
        """Each trait's own model, for effects. Shrinking the scores only widens its errors."""
        if self._relationship is None:
            return self._measured
        to_traits = unshrunk = self.traits.to_traits
        if self.shrunk_by is not None:
            unshrunk = self.shrunk_by.power(0.5) @ to_traits
        inflation = np.sum(unshrunk**2, axis=0) / np.sum(to_traits**2, axis=0)
        return MixedTraits(self._measured, self._relationship, inflation)

    @cached_property
    def effect_guard(self) -> EffectGuard:
        return EffectGuard(self.regression, self._relatives)

    def lead_effects(
        self, x: Floats32, given: list[list[int]], each: Mapper = map, is_rare: bool = False
    ) -> list[LeadEffects]:
        """Estimate the effects of each row of counts, alone and ``given`` some others.

        P-values are guarded for rare alleles and among relatives. Otherwise they are PLINK's.
        """
        found = self.regression.leads(x, given, each)
        if not is_rare and self._relatives is None:
            return found
        guard = self.effect_guard
        return [guard.lead(one, x[[own, *given[own]]]) for own, one in enumerate(found)]

    def best_snp_r2(self, evidence: RegionEvidence) -> tuple[Floats, Ints]:
        r2, fit = super().best_snp_r2(evidence)[0], self._measured.fit
        if (is_altered := (fit.counts < len(self._basis)) | bool(self.equalised)).any():
            genotypes = evidence.genotypes
            assert genotypes is not None
            effects = self.regression.marginal(genotypes)
            t2 = np.nan_to_num((effects.betas / effects.errors) ** 2).max(axis=0)
            r2 = np.where(is_altered, t2 / (t2 + np.maximum(fit.dofs - 1, 1)), r2)
        return r2, fit.counts

    def individuals(self, genotypes: Floats32) -> IndividualRows:
        """Put centred genotypes, (P, N), on the traits' exchangeable rows."""
        rows = self._rotation.rows if self._rotation else self._space.reduce
        return IndividualRows(
            rows(genotypes), self._trait_rows, self.traits, self.shrunk_by, self._swapped
        )

    def to_samples(self, rows: Floats32) -> Floats32:
        """Apply the transpose of that map, from (P, n) to (P, N)."""
        return self._rotation.to_samples(rows) if self._rotation else self._space.expand(rows)

    def unmixed(self, rows: IndividualRows) -> IndividualRows:
        """Rotate to rows that are each close to one sample."""
        if self._rotation is None or not self._rotation.mixes_samples:
            return rows
        return replace(rows, x=self._rotation.unmixed(rows.x), trait_rows=self._unmixed_trait_rows)

    def _from_products(self, block: DosageBlock) -> "DenseEvidence":
        """Take the covariates out of the small products, which is far cheaper than out of X."""
        gram, both = self._products(block)
        cross, covariates = both[:, : self._rank], both[:, self._rank :]
        squares = block.sums_of_squares - np.einsum("ij,ij->i", covariates, covariates)
        kept = squares > MIN_UNEXPLAINED * block.sums_of_squares
        gram -= covariates @ covariates.T
        if not kept.all():
            gram, cross, squares = gram[np.ix_(kept, kept)], cross[kept], squares[kept]
        np.fill_diagonal(gram, squares)  # These were summed in double precision.
        evidence = DenseEvidence(self, block, kept, (gram, cross))
        evidence.on_basis = covariates[kept]
        return evidence

    def _products(self, block: DosageBlock) -> tuple[Floats, Floats]:
        """Compute X'X, and X' times the traits' directions and any covariates."""
        if not isinstance(calls := block.stored, Calls):
            return gram_matrix(block.values), (block.values @ self._columns).astype(np.float64)
        gram = gram_of_calls(calls, block.means)
        both = cross_of_calls(calls, block.means, gram, self._columns, self._totals)
        if (weights := block.weights) is None:
            return gram, both
        return gram * np.outer(weights, weights), both * weights[:, None]


def _by_columns(convert: Callable[[Floats32], Floats32], columns: Floats32) -> Floats32:
    """Convert a few columns at a time, as rows, so that a biobank needs no whole copies."""
    converted = None
    for part in column_blocks(columns.shape):
        rows = convert(np.ascontiguousarray(columns[:, part].T))
        if converted is None:
            converted = np.empty((rows.shape[1], columns.shape[1]), dtype=np.float32)
        converted[:, part] = rows.T
    assert converted is not None
    return converted


class DenseEvidence(RegionEvidence):
    """The SNPs of ``block`` that the covariates do not explain."""

    on_basis: Floats | None = None  # X' times the covariates' basis, if ``products`` came by it

    def __init__(
        self, source: DenseSource, block: DosageBlock, kept: Bools, products: _Products = None
    ) -> None:
        self.products = products  # unless the region is large
        self._source, self.block = source, block.select(kept)
        self.variants, self.is_small = self.block.variants, math.prod(block.shape) < _FEW_CALLS
        self.dropped = block.dropped_counts(len(self.variants))
        self.has_plain_variants = block.weights is None

    @cached_property
    def statistics(self) -> RegionStatistics:
        if self.products:
            return RegionStatistics.from_products(*self.products)
        return self.individuals.statistics

    @cached_property
    def individuals(self) -> IndividualRows:
        return self._source.individuals(self.block.values)

    @property
    def genotypes(self) -> Floats32:
        return self.block.values

    @property
    def allele_counts(self) -> Floats:
        block = self.block
        assert block.missing is not None
        return np.array([block.means / 2, (1 - block.missing) * block.shape[1]])

    @cached_property
    def unmixed_individuals(self) -> IndividualRows:
        rows = self._source.unmixed(self.individuals)
        return replace(rows, known=self.statistics) if self.products else rows

    def effects(self, null: NullModel) -> PosteriorEffects:
        if self.products:
            effects = posterior_effects(self.statistics, self.products[0].__matmul__, null)
        else:
            effects = self.individuals.effects(null)
        weights = self.block.weights
        return effects if weights is None else effects.per_allele(weights)

    @cached_property
    def guard(self) -> Guard:
        return Guard(self.block, self._source.sample_traits)
