"""Retest regions from the genotypes of every sample, which are kept as they are stored."""

import math
from dataclasses import replace
from itertools import compress, islice
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints
from gwas_brrr.io.genotypes.calls import Calls
from gwas_brrr.signals.caches import Recent, memoised
from gwas_brrr.signals.ld import PackedSnps, row_products
from gwas_brrr.signals.linked import Given, KnownSnp, LinkedRegions, Retest
from gwas_brrr.signals.task import SignalTask
from gwas_brrr.sources.dense import DenseSource
from gwas_brrr.stats.conditioning import Conditioning
from gwas_brrr.stats.effects import centred
from gwas_brrr.stats.guard.shrinkage import Guard
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.suite import Suite
from gwas_brrr.stats.tails import SMALLEST_P
from gwas_brrr.variants.dosages import DosageBlock

_AS_PRINTED = 1e-4  # Two p-values this close are the same but for the table's rounding.
_SLIGHT_R2 = 0.05  # A judgement: with less, a SNP keeps its skewness and kurtosis to a tenth.
_LATEST_BYTES = 2**23  # of products with given SNPs: a judgement, enough for one signal's steps
_CLOSEST = 3  # given SNPs that get partial terms: a judgement, of time
_LEFT = 1.0  # the chi-square that missing calls may leave without one: the mean of a null one
_PARTS = 2**32  # more than the groups and variants of any study
_ROWS_PER_TERM = 10  # at least: a judgement, of the degrees of freedom lost
_CONSTANT = 1e-3  # Such a term's sum of squares is rounding; one carrier gives about 1.
_DEEPER = 1.25  # A judgement: up to this multiple of a log p-value, the guard sees the same tail.


class _Outline(NamedTuple):
    """What is kept of every region."""

    variants: Ints
    squares: Floats
    weights: Floats | None
    on_basis: Floats | None  # X' times the covariates' basis, if that gives the LD of bits


class _Products(NamedTuple):
    """A region's X'Q, with X'X; or if it is large, with its statistics."""

    outline: _Outline
    cross: Floats
    gram: Floats | None
    statistics: RegionStatistics | None


class SampleProducts(LinkedRegions):
    """A cohort's regions. LD is x' W g, for centred genotypes and the tests' weighting W."""

    def __init__(self, source: DenseSource, suite: Suite, task: SignalTask) -> None:
        super().__init__(source, suite, task, source.traits.dof)
        self._cohort, self._latest = source, Recent(_LATEST_BYTES)

    @memoised
    def run_test(self, number: int, given: Given, is_guarded: bool) -> Retest:
        if is_guarded and given and (plain := self._without_guard(number, given)):
            return plain
        (variants, *_), cross, gram, region = self._read(number)
        guard = Guard(self._block(number), self._cohort.sample_traits) if is_guarded else None
        if not given:
            region = region or RegionStatistics.from_products(np.asarray(gram), cross)
            return Retest.of(self._suite.run(region, guard), variants)
        conditioning = self._conditioning(given)
        kept, shared = self._overlap(self._whole(number), given)
        if not kept.any():
            return Retest(1.0, 1.0, int(variants[0]))
        if region and region.has_all_loadings:
            gram = region.loadings @ region.loadings.T
            np.fill_diagonal(gram, region.squares)
        if gram is None:
            region = self._large_statistics(number, given, conditioning, kept, shared)
        else:
            region = conditioning.statistics(gram[np.ix_(kept, kept)], cross[kept], shared)
        guard = guard and guard.given(np.array(list(map(self._residuals, given))), kept)
        tests = self._suite.with_pairs_of(conditioning.traits).run(region, guard)
        return Retest.of(tests, variants[kept])

    def partial_terms(self, number: int, lead: int, given: Given) -> Given:
        """List the closest SNPs in each equalised group, and ``lead`` where they have no call."""
        groups, terms = range(len(self._cohort.equalised)), []
        for snp in self._by_influence(number, given)[:_CLOSEST] if given else ():
            home, row = self._home(snp)
            missing = self._missing(home)
            if missing is not None and missing[row] * self.influence(number, [snp])[0] > _LEFT:
                terms.append(self._term(lead, len(groups) + snp))
            terms += [self._term(snp, group) for group in groups]
        varying = (term for term in terms if self._snp(term).square > _CONSTANT)
        return tuple(islice(varying, self.dof // _ROWS_PER_TERM))

    def _term(self, snp: int, part: int) -> int:
        """Number a SNP in a part of the samples: a group, or after those, another SNP's gaps."""
        return -1 - self._n_samples - (snp * _PARTS + part)

    def _in_part(self, term: int) -> Floats32:
        (snp, part), cohort = divmod(-1 - self._n_samples - term, _PARTS), self._cohort
        x = centred(cohort.counts(np.array([snp])))[0].astype(np.float32)
        if (other := part - len(cohort.equalised)) < 0:
            return cohort.within(x, part)
        return np.asarray(x * np.isnan(cohort.counts(np.array([other]))[0]))

    @memoised
    def _missing(self, number: int) -> Floats | None:
        return self._block(number).missing

    def _without_guard(self, number: int, given: Given) -> Retest | None:
        """Retest a region unguarded, if the guard would leave the result as it is.

        It did so in the scan, and SNPs in slight LD leave the genotypes' shape alone.
        """
        scanned = self.scanned.get(number)
        if not scanned or scanned.p <= SMALLEST_P or min(given) < 0:
            return None
        if self.r2(number, given).sum(axis=1).max() > _SLIGHT_R2:
            return None
        alone = self.run_test(number, (), False)
        pairs = zip(alone[:2], scanned[:2], strict=True)
        if not all(math.isclose(*pair, rel_tol=_AS_PRINTED) for pair in pairs):
            return None
        test = self.run_test(number, given, False)
        return test if test.p > scanned.p**_DEEPER else None

    def _large_statistics(
        self, number: int, given: Given, conditioning: Conditioning, kept: Bools, shared: Floats
    ) -> RegionStatistics:
        """Condition a region without its X'X."""
        x, others = self._block(number)[kept], np.array(list(map(self._residuals, given)))
        x -= (shared @ conditioning.to_basis.T).astype(np.float32) @ others
        region = self._cohort.individuals(x).statistics
        cross, projected = map(conditioning.rescaled, (region.cross, region.projected))
        return replace(region, cross=cross, projected=projected)

    def _read(self, number: int) -> _Products:
        def read() -> _Products:
            evidence = self._cohort.read(self.regions[number])
            block = replace(evidence.block)  # without any expanded values
            self._genotypes.add(("block", number), block)
            if evidence.products:
                (gram, cross), region = evidence.products, None
                squares, cross = gram.diagonal().copy(), np.ascontiguousarray(cross)
            else:
                gram, region = None, evidence.statistics
                squares, cross = region.squares, region.cross
            is_packed = isinstance(block.stored, Calls) and block.weights is None
            on_basis = evidence.on_basis if is_packed else None
            outline = _Outline(block.variants, squares, block.weights, on_basis)
            return _Products(outline, cross, gram, region)

        return self.products.get(number, read)

    @memoised
    def _facts(self, number: int) -> _Outline:
        return self._read(number).outline

    def _outline(self, number: int) -> tuple[Ints, Floats]:
        return self._facts(number)[:2]

    def _cross(self, number: int) -> Floats:
        return self._read(number).cross

    def _block(self, number: int) -> DosageBlock:
        """Return the region's genotypes, which are far quicker to read than its products."""
        variants, _, weights, _ = self._facts(number)

        def read() -> DosageBlock:
            block = self._cohort.dosages.read(variants)
            return block if weights is None else block.weighted(weights)

        return self._genotypes.get(("block", number), read)

    def _values(self, number: int) -> Floats32:
        block = self._block(number)
        if isinstance(block.stored, np.ndarray) and block.weights is None:
            return block.stored
        return self._genotypes.get(("values", number), lambda: replace(block).values)

    def _packed(self, number: int) -> PackedSnps:
        block, on_basis = self._block(number), self._facts(number).on_basis
        assert isinstance(block.stored, Calls)
        assert on_basis is not None
        assert block.missing is not None
        return PackedSnps(block.stored.planes, block.means, block.missing > 0, on_basis)

    def _packed_snps(self, given: Given) -> PackedSnps:
        if len(given) > 1:
            parts = (self._packed_snps((variant,)) for variant in given)
            return self._latest.get(given, lambda: PackedSnps.joined(list(parts)))

        def taken() -> PackedSnps:
            number, row = self._home(given[0])
            return self._packed(number).take(np.array([row]))

        return self._by_snp.get(given, taken)

    @memoised
    def _is_packed(self, variant: int) -> bool:
        return variant >= 0 and self._facts(self._home(variant)[0]).on_basis is not None

    def _products(self, number: int, given: Given) -> Floats:
        return self._latest.get((number, given), lambda: self._multiplied(number, given))

    def _multiplied(self, number: int, given: Given) -> Floats:
        is_packed = self._facts(number).on_basis is not None
        by_bits = [is_packed and self._is_packed(variant) for variant in given]
        if all(by_bits):
            return self._packed(number).products(self._packed_snps(given), self._n_samples)
        products = np.empty((len(self.variants(number)), len(given)))
        if any(by_bits):
            products[:, by_bits] = self._multiplied(number, tuple(compress(given, by_bits)))
        by_rows = np.logical_not(by_bits)
        rows = list(map(self._weighted, compress(given, by_rows)))
        products[:, by_rows] = row_products(self._values(number), rows)
        return products

    def _gram(self, given: Given) -> Floats:
        if all(map(self._is_packed, given)):
            packed = self._packed_snps(given)
            gram = packed.products(packed, self._n_samples)
        else:
            residuals = np.array(list(map(self._residuals, given)), dtype=float)
            gram = residuals @ np.array(list(map(self._weighted, given)), dtype=float).T
        return (gram + gram.T) / 2

    @property
    def _n_samples(self) -> int:
        return len(self._cohort.dosages.samples)

    @memoised
    def _snp(self, variant: int) -> KnownSnp:
        if variant >= 0:
            return super()._snp(variant)
        rows, is_sample = self._cohort.sample_traits.rows, variant >= -self._n_samples
        cross = rows[-1 - variant] if is_sample else self._residuals(variant) @ rows
        return KnownSnp(cross.astype(float), float(self._gram((variant,))[0, 0]))

    def _residuals(self, variant: int) -> Floats32:
        """Return a SNP free of the covariates, (N,). One that leaves a sample out is its alone."""

        def made() -> Floats32:
            traits = self._cohort.sample_traits
            if variant < -self._n_samples:
                x = self._in_part(variant)
                return np.asarray(x - traits.basis @ (x @ traits.basis), dtype=np.float32)
            if variant < 0:
                column: Floats32 = -traits.basis @ traits.basis[-1 - variant]
                column[-1 - variant] += 1
                return column
            number, row = self._home(variant)
            return np.asarray(Guard(self._block(number), traits).residuals(np.array([row]))[0])

        return self._by_snp.get(("residuals", variant), made)

    def _weighted(self, variant: int) -> Floats32:
        """Return W g, (N,). Without kinship, that is the SNP's residuals."""
        if not self._cohort.is_whitened:
            return self._residuals(variant)

        def made() -> Floats32:
            rows = self._cohort.individuals(self._residuals(variant)[None].copy()).x
            return np.ascontiguousarray(self._cohort.to_samples(rows)[0])

        return self._by_snp.get(("weighted", variant), made)
