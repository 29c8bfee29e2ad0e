"""A gene's statistics from lists of its carriers, at a cost that does not grow with the samples."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from hashlib import blake2b
from itertools import compress

import numpy as np
from scipy.sparse import csr_array, vstack

from gwas_brrr.arrays import Floats, Ints, Sparse
from gwas_brrr.io.variant_table import VariantTable
from gwas_brrr.model.compress import SINGLE_TOLERANCE, decompose
from gwas_brrr.sources.dense import DenseSource
from gwas_brrr.sources.individuals import IndividualRows
from gwas_brrr.sources.source import RegionEvidence, Snp, Source
from gwas_brrr.stats.carriers.directions import MAX_DECOMPOSED, gene_statistics
from gwas_brrr.stats.carriers.gram import CarrierGram, sparse_squares
from gwas_brrr.stats.carriers.permutations import CarrierDraws, carrier_batches
from gwas_brrr.stats.guard.carriers import CarrierGuard
from gwas_brrr.stats.null_model import NullModel, PosteriorEffects, posterior_effects
from gwas_brrr.stats.permutations import Permutations
from gwas_brrr.stats.region import MAX_EXACT, MIN_UNEXPLAINED, RegionStatistics
from gwas_brrr.stats.suite import Suite, permuted_log_p
from gwas_brrr.variants.carriers import CarrierBlock, CarrierReader
from gwas_brrr.variants.masks import MIN_CARRIERS, MaskRules, VariantSet, has_major_annotation
from gwas_brrr.variants.regions import Region

POOLED, BURDEN = "pooled", "burden"
_PRINTED = 1e-5  # the relative error of a MAF cut-off that is read back from a table
_REMEMBERED = 3  # large masks, of up to 200 MB each; a judgement
_MAX_FILLED = 2**23  # entries that conditioning may add to a mask; a judgement, of memory


class CarrierSource(Source):
    """A source of rare variants, which takes traits, covariates and any kinship from ``dense``."""

    def __init__(self, dense: DenseSource, rules: MaskRules) -> None:
        self.dense, self.traits, self._rules = dense, dense.traits, rules
        self._reader = CarrierReader(dense.dosages)
        self._factor_draws: CarrierDraws | None = None
        self._recent: list[tuple[bytes, RegionStatistics]] = []

    @cached_property
    def draws(self) -> CarrierDraws:
        return CarrierDraws.of(self.dense.sample_traits.rows, self.traits.dof)

    def factor_draws(self, null: NullModel) -> CarrierDraws:
        """Return the draws along the null model's factors; a source has only one such model."""
        self._factor_draws = self._factor_draws or self.draws.along(null.to_factors)
        return self._factor_draws

    def suite(self, fit_null: Callable[[], NullModel]) -> Suite:
        return Suite(self.traits, fit_null(), is_rare=True)

    def prepare(self, suite: Suite) -> None:
        _ = self.dense.sample_traits.margin, self.factor_draws(suite.null)

    def prepare_effects(self) -> None:
        self.dense.prepare_effects()

    def read_plain(self, region: Region) -> RegionEvidence:
        return self.dense.read_plain(region)

    def best_snp_r2(self, evidence: RegionEvidence) -> tuple[Floats, Ints]:
        return self.dense.best_snp_r2(evidence)

    def decomposed(self, gram: CarrierGram, cross: Floats) -> RegionStatistics:
        """Return a mask's statistics. Its effects and its signal reuse those of a large one."""
        if len(gram) <= MAX_EXACT:
            return gene_statistics(gram, cross, self.traits.dof, MAX_DECOMPOSED)
        key = blake2b(cross.tobytes() + gram.diagonal.tobytes()).digest()
        if (known := dict(self._recent).get(key)) is None:
            known = gene_statistics(gram, cross, self.traits.dof, MAX_DECOMPOSED)
            self._recent = [(key, known), *self._recent][:_REMEMBERED]
        return known

    def read(self, region: Region, given: Sequence[Sparse] = ()) -> "GeneEvidence":
        """Read a gene's masks, conditioned on the further columns, (C, N), in ``given``."""
        wanted, dropped = self._rules.wanted(region)
        block = self._reader.read(wanted)
        sets, masks = self._rules.variant_sets(region, block)
        parts = [MaskEvidence(self, region.name, block, one, given) for one in sets]
        numbers = np.cumsum([len(part.columns) > 0 for part in parts]) - 1
        gene = GeneEvidence(self, block, [part for part in parts if part.columns])
        gene.masks = [
            (counts, int(numbers[n]) if n is not None and parts[n].columns else None)
            for counts, n in masks
        ]
        in_sets = {member for one in sets for member in one.members.tolist()}
        major = set(np.flatnonzero(has_major_annotation(region, block)).tolist())
        more = {
            "from their categories' masks, as the annotated allele is the major one": len(major),
            f"in no mask with {MIN_CARRIERS} carriers": len(block.variants) - len(in_sets | major),
            "explained by the covariates": len(in_sets) - len(gene.variants),
        }
        gene.dropped = dropped | block.dropped | {why: n for why, n in more.items() if n}
        return gene


class MaskEvidence(RegionEvidence):
    """One set of a gene's variants, as those of its columns that the covariates do not explain."""

    is_small = True

    def __init__(
        self,
        source: CarrierSource,
        gene: str,
        block: CarrierBlock,
        variants: VariantSet,
        given: Sequence[Sparse],
    ) -> None:
        self._source, self._gene, self.block, self.weights = source, gene, block, variants.weights
        mixing = variants.mixing
        x = mixing @ block.imputed
        least = MIN_UNEXPLAINED * sparse_squares(x)
        gram, cross = source.dense.sparse_products(x)
        if given:
            x, gram, cross = self._free_of(csr_array(vstack(given)), x, gram, cross)
        if not (kept := gram.diagonal > least).all():
            x, mixing, gram, cross = x[kept], mixing[kept], gram[kept], cross[kept]
        self.x: Sparse = x  # (P, N), not centred
        self.mixing, self._gram, self._cross = mixing, gram, cross
        # Each column's variants, by their number in the block.
        self.columns: list[Ints] = list(compress(variants.columns, kept))
        self.variants, self.dropped = block.variants[mixing.indices], {}

    def _free_of(
        self, others: Sparse, x: Sparse, gram: CarrierGram, cross: Floats
    ) -> tuple[Sparse, CarrierGram, Floats]:
        """Regress ``others`` out of the columns and their products."""
        their_gram, their_cross = self._source.dense.sparse_products(others)
        lengths = np.sqrt(their_gram.diagonal)[:, None]
        correlations = their_gram.matrix() / lengths / lengths.T
        to_basis = decompose(correlations, len(lengths), SINGLE_TOLERANCE).weights / lengths
        shared = gram.with_others(their_gram) @ to_basis
        slopes = shared @ to_basis.T
        cross = cross - slopes @ their_cross
        if len(slopes) * (n_carriers := len(np.unique(others.indices))) > _MAX_FILLED:
            # Only the guard reads ``x``. Most slopes do nothing but centre it, and would fill it.
            sizes = np.abs(slopes) * lengths.T / np.sqrt(sparse_squares(x))[:, None]
            slopes[sizes < np.sort(sizes.max(axis=1))[-1 - _MAX_FILLED // n_carriers]] = 0
        return x - csr_array(slopes.astype(np.float32)) @ others, gram.without(shared), cross

    @cached_property
    def statistics(self) -> RegionStatistics:
        return self._source.decomposed(self._gram, self._cross)

    @property
    def rough_statistics(self) -> RegionStatistics:
        """The statistics with only the leading directions as soon as a common region has those."""
        return gene_statistics(self._gram, self._cross, self._source.traits.dof, MAX_EXACT)

    @property
    def genotypes(self) -> Sparse:
        return self.x

    @cached_property
    def guard(self) -> CarrierGuard:
        x = self.x  # Holding ``self`` would make a cycle, and keep its arrays from being freed.
        return CarrierGuard(lambda: x, self._source.dense.sample_traits)

    @cached_property
    def individuals(self) -> IndividualRows:
        rows = self.x.toarray()
        return self._source.dense.individuals(rows - rows.mean(axis=1, keepdims=True))

    def name(self, column: int, table: VariantTable) -> str:
        """Name a column; one past the last is the burden."""
        if column < len(self.columns) and len(self.columns[column]) == 1:
            return str(table.labels[self.block.variants[self.columns[column][0]]])
        return f"{self._gene}:{POOLED if column < len(self.columns) else BURDEN}"

    def snps(self, table: VariantTable) -> list[Snp]:
        return self.described(range(len(self.columns)), table)

    def described(self, columns: Sequence[int], table: VariantTable) -> list[Snp]:
        """Describe columns by their minor allele; several variants stand at their middle one."""
        members = [self.members(column) for column in columns]
        middles = np.array([own[len(own) // 2] for own in members], dtype=np.int64)
        listed, snps = Snp.listed(table, self.block.variants[middles]), []
        for column, own, middle, snp in zip(columns, members, middles, listed, strict=True):
            alleles = snp[2:][:: -1 if self.block.is_minor_other[middle] else 1]
            minor, major = alleles if len(own) == 1 else ("minor", "major")
            snps.append(Snp(self.name(column, table), snp.position, minor, major))
        return snps

    def members(self, column: int) -> Ints:
        """Return the variants of a column or of the burden, by their number in the block."""
        is_burden = column == len(self.columns)
        return np.sort(self.mixing.indices).astype(int) if is_burden else self.columns[column]

    def weight(self, column: int) -> float:
        """Return the mean weight of a minor allele in the column."""
        return self.mean_weight(self.members(column))

    def mean_weight(self, members: Ints) -> float:
        copies = self.block.copies[members]
        return float(self.weights[members] @ copies / copies.sum())

    def is_private(self, column: int) -> bool:
        """Whether its effects would show individuals' values."""
        return self.block.n_carriers(self.members(column)) < MIN_CARRIERS

    def effects(self, null: NullModel) -> PosteriorEffects | None:
        columns = range(len(self.columns))
        if any(map(self.is_private, columns)):
            return None
        effects = posterior_effects(self.statistics, self._gram.times, null)
        return effects.per_allele(np.array([self.weight(column) for column in columns]))


class GeneEvidence(RegionEvidence):
    """A gene's distinct masks."""

    def __init__(
        self, source: CarrierSource, block: CarrierBlock, parts: list[MaskEvidence]
    ) -> None:
        self._source, self.block, self._parts = source, block, parts
        self.variants = np.unique(np.hstack([block.variants[:0], *(p.variants for p in parts)]))

    @property
    def parts(self) -> list[MaskEvidence]:
        return self._parts

    @property
    def statistics(self) -> RegionStatistics:
        """The statistics of the largest mask."""
        return max(self._parts, key=lambda part: len(part.variants)).statistics

    def parts_named(self, mask: str, max_maf: float) -> list[int | None]:
        """List this mask's number in ``parts``: None if it is untested, and nothing if unknown."""
        return [
            part
            for counts, part in self.masks
            if counts.mask == mask and math.isclose(counts.max_maf, max_maf, rel_tol=_PRINTED)
        ]

    def permuted(self, test: str, suite: Suite, sets: Permutations, p: float) -> Iterator[Floats]:
        masks = [(part.statistics, part.mixing @ self.block.called) for part in self._parts]
        source = self._source
        draws = source.factor_draws(suite.null) if test == "brrr" else source.draws
        batches = carrier_batches(masks, draws, sets)
        observed = [(part.statistics, part.guard) for part in self._parts]
        return permuted_log_p(test, suite, observed, batches, p)
