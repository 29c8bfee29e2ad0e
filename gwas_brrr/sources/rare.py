"""A gene's statistics from lists of its carriers, at a cost that does not grow with the samples."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import compress

import numpy as np
from scipy.sparse import csr_array, vstack

from gwas_brrr.arrays import Floats, Ints, Sparse
from gwas_brrr.io.variant_table import VariantTable
from gwas_brrr.model.compress import SINGLE_TOLERANCE, decompose
from gwas_brrr.sources.dense import DenseSource
from gwas_brrr.sources.individuals import IndividualRows
from gwas_brrr.sources.source import RegionEvidence, Snp, Source
from gwas_brrr.stats.carrier_permutations import CarrierDraws, carrier_batches
from gwas_brrr.stats.guard.shrinkage import CarrierGuard
from gwas_brrr.stats.null_model import NullModel, PosteriorEffects, posterior_effects
from gwas_brrr.stats.permutations import Permutations
from gwas_brrr.stats.region import MIN_UNEXPLAINED, RegionStatistics
from gwas_brrr.stats.suite import Suite, permuted_log_p
from gwas_brrr.variants.carriers import CarrierBlock, CarrierReader
from gwas_brrr.variants.masks import MIN_CARRIERS, MaskRules, VariantSet, has_major_annotation
from gwas_brrr.variants.regions import Region

POOLED, BURDEN = "pooled", "burden"


class CarrierSource(Source):
    """A source of rare variants, which takes traits, covariates and any kinship from ``dense``."""

    def __init__(self, dense: DenseSource, rules: MaskRules) -> None:
        self.dense, self.traits, self._rules = dense, dense.traits, rules
        self._reader = CarrierReader(dense.dosages)
        self._factor_draws: CarrierDraws | None = None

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

    def read_plain(self, region: Region) -> RegionEvidence:
        return self.dense.read_plain(region)

    def best_snp_r2(self, evidence: RegionEvidence) -> tuple[Floats, Ints]:
        return self.dense.best_snp_r2(evidence)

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
        raw_squares = np.add.reduceat(x.data.astype(float) ** 2, x.indptr[:-1])
        if given:
            x = self._free_of(csr_array(vstack(given)), x)
        gram, cross = source.dense.sparse_products(x)
        kept = gram.diagonal() > MIN_UNEXPLAINED * raw_squares
        if not kept.all():
            x, mixing, gram, cross = x[kept], mixing[kept], gram[np.ix_(kept, kept)], cross[kept]
        self.x: Sparse = x  # (P, N), not centred
        self.mixing, self._gram, self._cross = mixing, gram, cross
        # Each column's variants, by their number in the block.
        self.columns: list[Ints] = list(compress(variants.columns, kept))
        self.variants, self.dropped = block.variants[mixing.indices], {}

    def _free_of(self, others: Sparse, x: Sparse) -> Sparse:
        gram = self._source.dense.sparse_products(csr_array(vstack([others, x])))[0]
        split = others.shape[0]
        lengths = np.sqrt(gram.diagonal()[:split])[:, None]
        whiten = decompose(gram[:split, :split] / lengths / lengths.T, split, SINGLE_TOLERANCE)
        to_basis = whiten.weights / lengths
        slopes = gram[split:, :split] @ to_basis @ to_basis.T
        return x - csr_array(slopes.astype(np.float32)) @ others

    @cached_property
    def statistics(self) -> RegionStatistics:
        return RegionStatistics.from_products(self._gram, self._cross)

    @property
    def genotypes(self) -> Sparse:
        return self.x

    @cached_property
    def guard(self) -> CarrierGuard:
        return CarrierGuard(self.x, self._source.dense.sample_traits)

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
        return [self.snp(column, table) for column in range(len(self.columns))]

    def snp(self, column: int, table: VariantTable) -> Snp:
        """Describe a column by its minor allele; several variants stand at their middle one."""
        members = self.members(column)
        middle = members[len(members) // 2]
        _, position, *alleles = Snp.listed(table, self.block.variants[[middle]])[0]
        minor, major = alleles[:: -1 if self.block.is_minor_other[middle] else 1]
        alleles = [minor, major] if len(members) == 1 else ["minor", "major"]
        return Snp(self.name(column, table), position, *alleles)

    def members(self, column: int) -> Ints:
        """Return the variants of a column or of the burden, by their number in the block."""
        is_burden = column == len(self.columns)
        return np.sort(self.mixing.indices).astype(int) if is_burden else self.columns[column]

    def weight(self, column: int) -> float:
        """Return the mean weight of a minor allele in the column."""
        members = self.members(column)
        return float(np.average(self.weights[members], weights=self.block.copies[members]))

    def is_private(self, column: int) -> bool:
        """Whether its effects would show individuals' values."""
        return self.block.n_carriers(self.members(column)) < MIN_CARRIERS

    def effects(self, null: NullModel) -> PosteriorEffects | None:
        columns = range(len(self.columns))
        if any(map(self.is_private, columns)):
            return None
        effects = posterior_effects(self.statistics, self._gram.__matmul__, null)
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

    def permuted(self, test: str, suite: Suite, sets: Permutations, p: float) -> Iterator[Floats]:
        masks = [(part.statistics, part.mixing @ self.block.called) for part in self._parts]
        source = self._source
        draws = source.factor_draws(suite.null) if test == "brrr" else source.draws
        batches = carrier_batches(masks, draws, sets)
        return permuted_log_p(test, suite, [(m.statistics, m.guard) for m in self._parts], batches)
