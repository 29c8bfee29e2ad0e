"""Retest the regions of one chromosome, conditional on any of their SNPs."""

from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Set
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints
from gwas_brrr.sources.individuals import IndividualRows
from gwas_brrr.sources.source import RegionEvidence, Source
from gwas_brrr.stats.conditioning import Conditioning
from gwas_brrr.stats.effects import LeadEffects
from gwas_brrr.stats.fine_mapping import log_bayes_factors
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.suite import RegionTests, Suite
from gwas_brrr.variants.regions import Region

Given = tuple[int, ...]  # SNPs, as rows of the variant table; a negative one leaves out a sample

_CACHED_CALLS = 2**27  # Two copies in single precision make 1 GB; beyond it regions are read again.
_MIN_INFLUENCE = (
    0.5  # Condition above this induced chi-square: a judgement, of time against accuracy.
)
_MIN_CHI2 = 25.0  # A lead counts as at least this chi-square: a judgement, about genome-wide level.
N_CLOSEST = 8  # leads to condition on even without LD: a judgement, of time against completeness
# Joint effects take so many leads. Judgements of time, and of the degrees of freedom lost.
_MAX_JOINT = 40
_ROWS_PER_LEAD = 20
_ADJACENT = 50_000  # base pairs: a judgement, about the span of a block of LD


def are_adjacent(first: Region, second: Region) -> bool:
    return max(first.start, second.start) - min(first.end, second.end) <= _ADJACENT


class Retest(NamedTuple):
    p: float  # of the omnibus
    p_single: float  # the least of the tests that look for one SNP
    lead: int  # a row of the variant table

    @classmethod
    def of(cls, tests: RegionTests, variants: Ints) -> "Retest":
        p_single = np.nanmin([tests.p["one_snp"], tests.p["lm"], tests.p["cca"]])
        return cls(tests.p["omnibus"], float(p_single), int(variants[tests.lead_snp]))


class KnownSnp(NamedTuple):
    """A SNP that tests can condition on."""

    row: Floats32  # (n,), as the tests see it
    samples: Floats32 | None  # (N,), as the guard sees it
    cross: Floats  # (R,)
    square: float


class LinkedRegions(ABC):
    """Conditional tests of regions, which go by their index in ``regions`` and are read lazily."""

    checks_ld = False  # whether the LD comes from elsewhere, and so may be contradicted

    def __init__(self, source: Source, suite: Suite, regions: list[Region]) -> None:
        self._source, self._suite, self.regions = source, suite, regions
        self.dof = self.n_rows = source.traits.dof  # n_rows: the sample size of the LD
        self._cache: OrderedDict[int, RegionEvidence] = OrderedDict()
        self._known: dict[int, tuple[Ints, RegionStatistics]] = {}
        self._snps: dict[int, KnownSnp] = {}
        self._products: dict[tuple[int, int], Floats] = {}
        self._influences: dict[tuple[int, int], float] = {}
        self._links: dict[int, tuple[set[int], set[int]]] = {}  # SNPs judged, and those linked
        self._conditionings: dict[Given, Conditioning] = {}  # the latest only
        self._retests: dict[tuple[int, Given, bool], Retest] = {}

    def has_snps(self, number: int) -> bool:
        return len(self._evidence(number).variants) > 0

    def variants(self, number: int) -> Ints:
        return self._summary(number)[0]

    def remember(self, number: int, variant: int) -> None:
        """Keep this SNP of the region, so that tests can condition on it."""
        if variant not in self._snps:
            evidence, (variants, region) = self._evidence(number), self._summary(number)
            at = np.flatnonzero(variants == variant)[:1]
            row = self._x(number)[at][0]
            samples = evidence.guard.residuals(at)[0] if evidence.guard else None
            self._snps[variant] = KnownSnp(row, samples, region.cross[at[0]], region.squares[at[0]])

    def r2(self, number: int, variant: int) -> Floats:
        """Return the LD (r2) of the region's SNPs with a remembered one, (P,)."""
        squares = self._summary(number)[1].squares * self._snps[variant].square
        return np.asarray(np.minimum(self._product(number, variant) ** 2 / squares, 1.0))

    def correlations(self, number: int, variant: int) -> Floats:
        """Return that LD as signed correlations, (P,)."""
        squares = self._summary(number)[1].squares * self._snps[variant].square
        return np.asarray(np.clip(self._product(number, variant) / np.sqrt(squares), -1, 1))

    def partial_r2(self, numbers: list[int], variant: int, given: Given) -> Floats:
        """Return ``r2`` for several regions in turn, after regressing out the given SNPs."""
        conditioning, snp = self._conditioning(given), self._snps[variant]
        basis = np.array([self._snps[v].row @ snp.row for v in given]) @ conditioning.to_basis
        squares = self._stacked(numbers)[1]
        kept, shared = conditioning.overlap(squares, self._all_products(numbers, given))
        left = (squares[kept] - np.sum(shared**2, axis=1)) * (snp.square - basis @ basis)
        r2 = np.zeros(len(kept))
        r2[kept] = (self._all_products(numbers, (variant,))[kept, 0] - shared @ basis) ** 2 / left
        return r2

    def influence(self, number: int, variant: int) -> float:
        """Bound the chi-square that a SNP induces, through LD, in any SNP of the region."""
        if (number, variant) not in self._influences:
            snp = self._snps[variant]
            strength = max(
                self.dof * snp.cross @ snp.cross / snp.square - len(snp.cross), _MIN_CHI2
            )
            self._influences[number, variant] = float(self.r2(number, variant).max() * strength)
        return self._influences[number, variant]

    def linked(self, number: int, variants: Set[int]) -> Given:
        """Select the remembered ``variants`` that influence the region's test."""
        judged, links = self._links.setdefault(number, (set(), set()))
        links.update(v for v in variants - judged if self.influence(number, v) > _MIN_INFLUENCE)
        judged.update(variants)
        return tuple(sorted(links & variants))

    def most_relevant(self, number: int, variants: Set[int], count: int = N_CLOSEST) -> Given:
        """Select the linked ``variants``, and the few most influential in any case."""
        closest = self._by_influence(number, variants)[:count]
        return tuple(sorted({*closest, *self.linked(number, variants)}))

    def joined_with(self, number: int, variants: Set[int]) -> Given:
        """Select the leads that a lead's joint effects are given, the most influential first."""
        count = min(max(self.dof // _ROWS_PER_LEAD, N_CLOSEST), _MAX_JOINT)
        return self._by_influence(number, set(self.most_relevant(number, variants, count)))

    def _by_influence(self, number: int, variants: Set[int]) -> Given:
        return tuple(sorted(variants, key=lambda v: (-self.influence(number, v), v)))

    @abstractmethod
    def frequency(self, variant: int) -> float:
        """Return the frequency of the effect allele."""

    @abstractmethod
    def effects(self, given: dict[int, Given]) -> list[LeadEffects]:
        """Estimate each lead's effects on the traits, alone and given some of the other leads."""

    def retest(self, number: int, given: Given, is_guarded: bool = True) -> Retest:
        """Test a region given some SNPs. Unguarded is far quicker, but p can be too small."""
        key = number, given, is_guarded
        if key not in self._retests:
            self._retests[key] = self._retest(*key)
        return self._retests[key]

    def log_bayes_factors(self, numbers: list[int], given: Given) -> Floats:
        """Score each SNP of the regions in turn; minus infinity where the given SNPs explain it."""
        cross, squares = self._stacked(numbers)
        if not given:
            z = cross * np.sqrt(self.dof / squares)[:, None]
            return log_bayes_factors(z, self._source.traits)
        conditioning, factors = self._conditioning(given), np.full(len(squares), -np.inf)
        kept, shared = self._overlap(numbers, given)
        z = conditioning.z_scores(cross[kept], squares[kept], shared)
        factors[kept] = log_bayes_factors(z, conditioning.traits)
        return factors

    def contradicts(self, numbers: list[int], lead: int, given: Given) -> bool:
        """Whether the z-scores contradict the LD with ``lead``, which genotypes' never do."""
        return False

    def twins(self, number: int, variant: int) -> Bools:
        """Whether a few wrong calls could be all that parts each SNP from a remembered one."""
        return np.zeros(len(self.variants(number)), dtype=bool)

    def outliers(self, lead: int, given: Given, is_fitted: bool = True) -> Given:
        """Find the samples that could sway ``lead``, as further SNPs to condition on.

        They lie far out given those SNPs, and given ``lead`` too if it ``is_fitted``.
        """
        return ()

    def odd_calls(self, lead: int, proxies: Given) -> Given:
        """Find the few samples whose call the proxies contradict, as SNPs to condition on."""
        return ()

    def feels_miscalls(self, lead: int) -> bool:
        """Whether the SNP's effect is so large that a wrong call makes its sample an outlier."""
        return False

    def _overlap(self, numbers: list[int], given: Given) -> tuple[Bools, Floats]:
        """Find the SNPs that differ enough from the given ones to be tested, and their X'Z."""
        squares = np.hstack([self._summary(number)[1].squares for number in numbers])
        kept, shared = self._conditioning(given).overlap(
            squares, self._all_products(numbers, given)
        )
        is_new = np.ones(len(kept), dtype=bool)
        for variant in (v for v in given if v >= 0):
            is_new &= ~np.hstack([self.twins(number, variant) for number in numbers])
        return kept & is_new, shared[is_new[kept]]

    def _stacked(self, numbers: list[int]) -> tuple[Floats, Floats]:
        parts = [self._summary(number)[1] for number in numbers]
        return np.vstack([one.cross for one in parts]), np.hstack([one.squares for one in parts])

    def _retest(self, number: int, given: Given, is_guarded: bool) -> Retest:
        (variants, region), suite = self._summary(number), self._suite
        guard = self._evidence(number).guard if is_guarded else None
        if given:
            conditioning = self._conditioning(given)
            kept, shared = self._overlap([number], given)
            if not kept.any():
                return Retest(1.0, 1.0, int(variants[0]))
            if region.has_all_loadings:
                region = conditioning.statistics(region, kept, shared)
            else:
                rows, others = self._rows(number), np.array([self._snps[v].row for v in given])
                x = rows.x[kept] - (shared @ conditioning.to_basis.T).astype(np.float32) @ others
                region = IndividualRows(x, rows.trait_rows, rows.traits).statistics
                cross, projected = map(conditioning.rescaled, (region.cross, region.projected))
                region = replace(region, cross=cross, projected=projected)
            variants, suite = variants[kept], suite.with_pairs_of(conditioning.traits)
            guard = guard and guard.given(np.array([self._snps[v].samples for v in given]), kept)
        return Retest.of(suite.run(region, guard), variants)

    def _conditioning(self, given: Given) -> Conditioning:
        if given not in self._conditionings:
            rows = np.array([self._snps[variant].row for variant in given], dtype=np.float64)
            cross = np.array([self._snps[variant].cross for variant in given])
            self._conditionings = {given: Conditioning(rows @ rows.T, cross, self._source.traits)}
        return self._conditionings[given]

    def _all_products(self, numbers: list[int], given: Given) -> Floats:
        return np.column_stack([np.hstack([self._product(n, v) for n in numbers]) for v in given])

    def _product(self, number: int, variant: int) -> Floats:
        if (number, variant) not in self._products:
            product = self._x(number) @ self._snps[variant].row
            self._products[number, variant] = product.astype(np.float64)
        return self._products[number, variant]

    def _summary(self, number: int) -> tuple[Ints, RegionStatistics]:
        if number not in self._known:
            evidence = self._evidence(number)
            self._known[number] = evidence.variants, evidence.statistics
        return self._known[number]

    def _x(self, number: int) -> Floats32:
        return self._rows(number).x

    def _rows(self, number: int) -> IndividualRows:
        rows = self._evidence(number).individuals
        assert rows is not None
        return rows

    def _evidence(self, number: int) -> RegionEvidence:
        if number not in self._cache:
            while self.n_rows * sum(len(e.variants) for e in self._cache.values()) > _CACHED_CALLS:
                self._cache.popitem(last=False)
            self._cache[number] = self._source.read(self.regions[number])
        self._cache.move_to_end(number)
        return self._cache[number]
