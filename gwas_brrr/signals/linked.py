"""Retest the regions of one chromosome, conditional on any of their SNPs."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import compress, filterfalse
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.signals.caches import Memo, Recent, memoised
from gwas_brrr.signals.task import SINGLE_SNP_TESTS, SignalTask
from gwas_brrr.sources.source import Source
from gwas_brrr.stats.conditioning import Conditioning
from gwas_brrr.stats.effects import LeadEffects
from gwas_brrr.stats.fine_mapping import log_bayes_factors
from gwas_brrr.stats.marginal.joint_models import Mapper
from gwas_brrr.stats.suite import RegionTests, Suite

# SNPs, as rows of the variant table. A negative number leaves out a sample, or is a partial term.
Given = tuple[int, ...]

# The caches are sized by these bytes, or in a biobank by so many SNPs in single precision; the rest
# is read again. Judgements: the neighbours of a signal should fit.
_CACHED_BYTES = 2**27
_CACHED_SNPS = 256
_MIN_INFLUENCE = 0.5  # Condition above this induced chi-square: a judgement, of time and accuracy.
_MIN_CHI2 = 25.0  # A lead counts as at least this chi-square: a judgement, about genome-wide level.
_CHANCE_CHI2 = 16.0  # n r2 that the best of a region's SNPs seldom reaches by chance
N_CLOSEST = 8  # leads to condition on even without LD: a judgement, of time against completeness
# Joint effects take so many leads. Judgements of time, and of the degrees of freedom lost.
_MAX_JOINT = 40
_ROWS_PER_LEAD = 20


class Retest(NamedTuple):
    p: float  # of the omnibus
    p_single: float  # the least of the tests that look for one SNP
    lead: int  # a row of the variant table

    @classmethod
    def of(cls, tests: RegionTests, variants: Ints) -> "Retest":
        p_single = np.nanmin([tests.p[test] for test in SINGLE_SNP_TESTS])
        return cls(tests.p["omnibus"], float(p_single), int(variants[tests.lead_snp]))


class KnownSnp(NamedTuple):
    """A SNP that tests can condition on."""

    cross: Floats  # (R,)
    square: float


class Snps(NamedTuple):
    """SNPs of several regions, each with the region that it is taken from."""

    variants: Ints
    regions: Ints
    rows: Ints  # in those regions

    def take(self, which: Ints | Bools) -> "Snps":
        return Snps(self.variants[which], self.regions[which], self.rows[which])


class LinkedRegions(ABC):
    """Conditional tests of regions, which go by their index in ``regions`` and are read lazily."""

    checks_ld = False  # whether the LD comes from elsewhere, and so may be contradicted

    def __init__(self, source: Source, suite: Suite, task: SignalTask, n_rows: int) -> None:
        self._source, self._suite, self.regions = source, suite, task.regions
        self.dof, self.n_rows = source.traits.dof, n_rows  # n_rows: the sample size of the LD
        self.p_values, self.rank = task.p_values, len(source.traits.to_traits)
        self.scanned: dict[int, Retest] = {}  # the tests that need not be run again
        self.memo: Memo = {}
        self.influences: dict[int, dict[int, float]] = defaultdict(dict)  # by region and SNP
        self.products = Recent(_CACHED_BYTES)  # regions' products with the traits and themselves
        self._genotypes = Recent(max(3 * _CACHED_BYTES // 2, _CACHED_SNPS * 4 * n_rows))
        self._by_snp = Recent(max(_CACHED_BYTES // 4, _CACHED_SNPS * 4 * n_rows))
        self._conditionings = Recent(_CACHED_BYTES // 4)
        self._spans = np.array([(one.variants.min(), one.variants.max()) for one in self.regions])

    @property
    def has_chance_links(self) -> bool:
        """Whether the samples are so few that distant signals are often linked by chance."""
        return _CHANCE_CHI2 / self.n_rows * _MIN_CHI2 > _MIN_INFLUENCE

    def variants(self, number: int) -> Ints:
        return self._outline(number)[0]

    def holders(self, variant: int) -> list[int]:
        """List the regions that hold a SNP, whether or not they test it."""
        spanning = np.flatnonzero((self._spans[:, 0] <= variant) & (variant <= self._spans[:, 1]))
        return [number for number in spanning.tolist() if variant in self.regions[number].variants]

    def snps(self, numbers: list[int]) -> Snps:
        """List the regions' SNPs in ascending order, each with the first region that holds it."""
        parts = [self.variants(number) for number in numbers]
        variants, first = np.unique(np.concatenate(parts), return_index=True)
        sizes = list(map(len, parts))
        rows = np.concatenate(list(map(np.arange, sizes)))
        return Snps(variants, np.repeat(numbers, sizes)[first], rows[first])

    def r2(self, number: int, given: Given) -> Floats:
        """Return the LD (r2) of the region's SNPs with these, (P, C)."""
        return np.minimum(self._correlations(number, given) ** 2, 1.0)

    def r2_with(self, snps: Snps, variant: int) -> Floats:
        r2 = np.empty(len(snps.variants))
        for number, places, rows in self._by_region(snps):
            r2[places] = self.r2(number, (variant,))[rows, 0]
        return r2

    def correlations(self, snps: Snps, variant: int) -> Floats:
        """Return that LD as signed correlations."""
        squares = self._squares(snps) * self._snp(variant).square
        return np.clip(self._all_products(snps, (variant,))[:, 0] / np.sqrt(squares), -1, 1)

    def partial_r2(self, snps: Snps, variant: int, given: Given) -> Floats:
        """Return ``r2_with``, after regressing out the given SNPs."""
        conditioning, squares = self._conditioning(given), self._squares(snps)
        basis = self._gram((variant, *given))[0, 1:] @ conditioning.to_basis
        products = self._all_products(snps, (variant, *given))
        kept, shared = conditioning.overlap(squares, products[:, 1:])
        left = squares[kept] - np.sum(shared**2, axis=1)
        left *= self._snp(variant).square - basis @ basis
        r2 = np.zeros(len(kept))
        r2[kept] = (products[kept, 0] - shared @ basis) ** 2 / left
        return r2

    def influence(self, number: int, variants: Collection[int]) -> list[float]:
        """Bound the chi-square that each SNP induces, through LD, in any SNP of the region."""
        known = self.influences[number]
        if new := tuple(filterfalse(known.__contains__, variants)):
            induced = self.r2(number, new).max(axis=0) * list(map(self._strength, new))
            known.update(zip(new, induced.tolist(), strict=True))
        return list(map(known.__getitem__, variants))

    def linked(self, number: int, variants: Collection[int]) -> Given:
        """Select the ``variants`` that influence the region's test."""
        are_linked = map(_MIN_INFLUENCE.__lt__, self.influence(number, variants))
        return tuple(sorted(compress(variants, are_linked)))

    def most_relevant(self, number: int, variants: set[int], count: int = N_CLOSEST) -> Given:
        """Select the linked ``variants``, and the few most influential in any case."""
        closest = self._by_influence(number, variants)[:count]
        return tuple(sorted({*closest, *self.linked(number, variants)}))

    def joined_with(self, number: int, variants: set[int]) -> Given:
        """Select the leads that a lead's joint effects are given, the most influential first."""
        count = min(max(self.dof // _ROWS_PER_LEAD, N_CLOSEST), _MAX_JOINT)
        return self._by_influence(number, self.most_relevant(number, variants, count))

    def _by_influence(self, number: int, variants: Collection[int]) -> Given:
        snps = np.fromiter(variants, np.int64)
        order = np.lexsort((snps, np.negative(self.influence(number, variants))))
        return tuple(snps[order].tolist())

    @abstractmethod
    def frequency(self, variant: int) -> float:
        """Return the frequency of the effect allele."""

    @abstractmethod
    def effects(self, given: dict[int, Given], each: Mapper) -> list[LeadEffects]:
        """Estimate each lead's effects on the traits, alone and given some of the other leads."""

    def retest(self, number: int, given: Given, is_guarded: bool = True) -> Retest:
        """Test a region given some SNPs. Unguarded is far quicker, but p can be too small."""
        known = self.scanned.get(number) if is_guarded and not given else None
        if known and known.lead in self.variants(number):
            return known
        return self.run_test(number, given, is_guarded)

    def has_tested(self, number: int, given: Given, is_guarded: bool) -> bool:
        return (self.run_test.__name__, (number, given, is_guarded)) in self.memo

    @abstractmethod
    def run_test(self, number: int, given: Given, is_guarded: bool) -> Retest:
        """Do as ``retest``, but take nothing from the scan. It is memoised."""

    def log_bayes_factors(self, snps: Snps, given: Given) -> Floats:
        """Score each SNP; minus infinity where the given SNPs explain it."""
        cross, squares = np.empty((len(snps.variants), self.rank)), self._squares(snps)
        for number, places, rows in self._by_region(snps):
            cross[places] = self._cross(number)[rows]
        overlap = self._overlap(snps, given) if given else None
        return self._log_factors(cross, squares, given, overlap)

    def _log_factors(
        self, cross: Floats, squares: Floats, given: Given, overlap: tuple[Bools, Floats] | None
    ) -> Floats:
        if overlap is None:
            z = cross * np.sqrt(self.dof / squares)[:, None]
            return log_bayes_factors(z, self._source.traits)
        conditioning, factors = self._conditioning(given), np.full(len(squares), -np.inf)
        kept, shared = overlap
        z = conditioning.z_scores(cross[kept], squares[kept], shared)
        factors[kept] = log_bayes_factors(z, conditioning.traits)
        return factors

    def contradicts(self, numbers: tuple[int, ...], lead: int, given: Given) -> bool:
        """Whether the z-scores contradict the LD with ``lead``, which genotypes' never do."""
        return False

    def twins(self, snps: Snps, given: Given, r2: Floats) -> Bools:
        """Whether a few wrong calls could be all that parts each SNP from a given one.

        ``r2`` is their LD, (P, C).
        """
        return np.zeros(len(r2), dtype=bool)

    def outliers(self, lead: int, given: Given, is_fitted: bool = True) -> Given:
        """Find the samples that could sway ``lead``, as further SNPs to condition on.

        They lie far out given those SNPs, and given ``lead`` too if it ``is_fitted``.
        """
        return ()

    def partial_terms(self, number: int, lead: int, given: Given) -> Given:
        """Return SNPs in parts of the samples, which take up what one slope on ``given`` leaves."""
        return ()

    def pooled_odds(self, snps: Snps, lead: int, given: Given) -> Floats:
        """Return the log odds against ``lead`` of SNPs with other samples than its; else NaN."""
        return np.full(len(snps.variants), np.nan)

    def odd_calls(self, lead: int, proxies: Given) -> Given:
        """Find the few samples whose call the proxies contradict, as SNPs to condition on."""
        return ()

    def feels_miscalls(self, lead: int) -> bool:
        """Whether the SNP's effect is so large that a wrong call makes its sample an outlier."""
        return False

    @abstractmethod
    def _outline(self, number: int) -> tuple[Ints, Floats]:
        """Return the region's tested SNPs, and their x'x."""

    @abstractmethod
    def _cross(self, number: int) -> Floats:
        """Return the region's X'Q, (P, R)."""

    @abstractmethod
    def _products(self, number: int, given: Given) -> Floats:
        """Return the region's X'G, (P, C). No column's rounding may depend on the others."""

    @abstractmethod
    def _gram(self, given: Given) -> Floats:
        """Return G'G, (C, C)."""

    @memoised
    def _home(self, variant: int) -> tuple[int, int]:
        """Find the best region that holds a SNP, and its row there."""
        return next(
            (number, row)
            for number in sorted(self.holders(variant), key=self.p_values.__getitem__)
            for row in np.flatnonzero(self.variants(number) == variant).tolist()
        )

    @memoised
    def _snp(self, variant: int) -> KnownSnp:
        number, row = self._home(variant)
        return KnownSnp(self._cross(number)[row].copy(), float(self._outline(number)[1][row]))

    @memoised
    def _strength(self, variant: int) -> float:
        cross, square = self._snp(variant)
        return max(float(self.dof * cross @ cross / square - len(cross)), _MIN_CHI2)

    def _correlations(self, number: int, given: Given) -> Floats:
        squares = np.outer(self._outline(number)[1], [self._snp(v).square for v in given])
        return np.asarray(self._products(number, given) / np.sqrt(squares))

    def _overlap(self, snps: Snps, given: Given) -> tuple[Bools, Floats]:
        """Find the SNPs that differ enough from the given ones to be tested, and their X'Z."""
        squares, products = self._squares(snps), self._all_products(snps, given)
        kept, shared = self._conditioning(given).overlap(squares, products)
        r2 = products**2 / np.outer(squares, [self._snp(v).square for v in given])
        is_new = ~self.twins(snps, given, r2 * kept[:, None])
        return kept & is_new, shared[is_new[kept]]

    def _conditioning(self, given: Given) -> Conditioning:
        def made() -> Conditioning:
            cross = np.array([self._snp(variant).cross for variant in given])
            return Conditioning(self._gram(given), cross, self._source.traits)

        return self._conditionings.get(given, made)

    def _whole(self, number: int) -> Snps:
        variants = self.variants(number)
        return Snps(variants, np.full(len(variants), number), np.arange(len(variants)))

    def _by_region(self, snps: Snps) -> Iterator[tuple[int, Ints, Ints]]:
        """Yield each region's number, its SNPs' places among ``snps``, and their rows in it."""
        for number in sorted(set(snps.regions.tolist())):
            (places,) = (snps.regions == number).nonzero()
            yield number, places, snps.rows[places]

    def _squares(self, snps: Snps) -> Floats:
        squares = np.empty(len(snps.variants))
        for number, places, rows in self._by_region(snps):
            squares[places] = self._outline(number)[1][rows]
        return squares

    def _all_products(self, snps: Snps, given: Given) -> Floats:
        products = np.empty((len(snps.variants), len(given)))
        for number, places, rows in self._by_region(snps):
            products[places] = self._products(number, given)[rows]
        return products
