"""One chromosome's tested SNPs and burdens in this cohort, from samples or from summary files."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints
from gwas_brrr.replication import statuses
from gwas_brrr.replication.discovery import Burden
from gwas_brrr.signals.genes import hidden
from gwas_brrr.sources.dense import DenseSource
from gwas_brrr.sources.rare import CarrierSource, MaskEvidence
from gwas_brrr.sources.summary import SnpRows, SummaryEvidence, SummarySource
from gwas_brrr.stats.base import RegionTest
from gwas_brrr.stats.effects import (
    LeadEffects,
    SnpEffects,
    centred,
    pseudo_inverse,
)
from gwas_brrr.stats.guard.columns import PairGuard
from gwas_brrr.stats.guard.shrinkage import Guard
from gwas_brrr.stats.region import MIN_UNEXPLAINED
from gwas_brrr.stats.suite import Suite
from gwas_brrr.stats.tails import SMALLEST_P
from gwas_brrr.stats.traits import TraitSpectrum
from gwas_brrr.variants.masks import MIN_CARRIERS
from gwas_brrr.variants.regions import Region

_CHANCE_LD = 25.0  # n r2 that unlinked SNPs do not reach: five standard errors, squared
_ROWS_PER_TERM = 10  # at least: a judgement, of the degrees of freedom lost
_MIN_CALLED = 0.5  # A judgement: other leads' missing calls drop samples while this share is left.


class Score(NamedTuple):
    p: float  # one-sided
    p_any_direction: float


class _Unshared(NamedTuple):
    """A burden less the variants of stronger genes, as in the discovery's joint effects."""

    counts: Floats32
    is_private: Bools


class Evidence(ABC):
    """Columns of genotypes, which go by the order in which they were added."""

    missing_share = 0.0  # of the traits' cells, if their correlation does not allow for it

    def __init__(self, suite: Suite) -> None:
        self._suite = suite
        self._rows: list[Floats32] = []  # whose products are the columns' LD
        self.frequencies: list[float] = []
        self.sizes: list[int] = []

    @abstractmethod
    def add_variant(self, variant: int) -> str | None:
        """Add a row of the variant table, or return the status that says why it cannot be."""

    def add_burden(self, gene: Region, burden: Burden) -> str | None:
        return statuses.NEEDS_RARE

    def reserve(self, gene: Region, burden: Burden) -> None:
        """Keep a gene's variants out of later genes' joint effects."""
        return

    def correlations(self) -> Floats:
        """Return the columns' LD, as signed correlations."""
        rows = np.array(self._rows)
        gram = (rows @ rows.T).astype(float)
        return np.asarray(gram / np.sqrt(np.outer(gram.diagonal(), gram.diagonal())))

    @abstractmethod
    def effects(self, given: list[list[int]]) -> list[LeadEffects]:
        """Estimate each column's effects on the traits, alone and given some of the others."""

    @abstractmethod
    def test(self, own: int, given: list[int], weights: Floats, offset: float) -> Score | None:
        """Test whether a column raises the weighted sum of the traits by over ``offset`` errors.

        Returns None if the ``given`` columns explain it.
        """

    def _add(self, row: Floats32, frequency: float, size: int) -> str | None:
        limit = (1 - MIN_UNEXPLAINED) * float(row @ row)
        if any(float(row @ other) ** 2 > limit * float(other @ other) for other in self._rows):
            return statuses.COLLINEAR
        self._rows.append(row)
        self.frequencies.append(frequency)
        self.sizes.append(size)
        return None


class SampleEvidence(Evidence):
    """Evidence from individuals' genotypes and traits."""

    def __init__(self, source: DenseSource | CarrierSource, suite: Suite) -> None:
        super().__init__(suite)
        self._carriers = source if isinstance(source, CarrierSource) else None
        self._dense = source.dense if isinstance(source, CarrierSource) else source
        self._counts: list[Floats32] = []  # NaN for a missing call
        self._private: list[Bools] = []  # the traits with too few carriers of a rare allele
        self._in_burdens: set[int] = set()  # variants
        self._unshared: dict[int, _Unshared] = {}
        self._measured = self._dense.regression.measured
        self.missing_share = 1 - float(self._measured.fit.counts.mean()) / len(self._measured.basis)

    def add_variant(self, variant: int) -> str | None:
        # A lead that is commoner here than the cut-off for rare variants is still the same variant.
        reader, variants = replace(self._dense.dosages, max_maf=0.5), np.array([variant])
        if not len(reader.read(variants).variants):
            return statuses.FILTERED
        (counts,) = self._dense.counts(variants)
        return self._add_counts(counts, float(np.nanmean(counts, dtype=float)) / 2)

    def add_burden(self, gene: Region, burden: Burden) -> str | None:
        mask = self._mask(gene, burden)
        return mask if isinstance(mask, str) else self._add_mask(mask)

    def reserve(self, gene: Region, burden: Burden) -> None:
        if not isinstance(mask := self._mask(gene, burden), str):
            self._in_burdens.update(mask.variants.tolist())

    def _mask(self, gene: Region, burden: Burden) -> MaskEvidence | str:
        if self._carriers is None:
            return statuses.NEEDS_RARE
        evidence = self._carriers.read(gene)
        for part in evidence.parts_named(burden.mask, burden.max_maf):
            return statuses.FILTERED if part is None else evidence.parts[part]
        return statuses.NO_MASK

    def _add_mask(self, mask: MaskEvidence) -> str | None:
        block = mask.block

        def burden(members: Ints) -> tuple[Floats32, Ints]:
            total = mask.weights[members] @ block.imputed[members] / mask.mean_weight(members)
            return total.astype(np.float32), block.carriers(members)

        members = mask.members(len(mask.columns))
        own = members[~np.isin(block.variants[members], list(self._in_burdens))]
        if len(block.carriers(own)) < MIN_CARRIERS:
            return statuses.FILTERED
        counts, carriers = burden(members)
        if obstacle := self._add_counts(counts, math.nan, carriers):
            return obstacle
        if len(own) < len(members):
            counts, carriers = burden(own)
            self._unshared[len(self._counts) - 1] = _Unshared(counts, self._is_private(carriers))
        self._in_burdens.update(mask.variants.tolist())
        return None

    def _is_private(self, carriers: Ints) -> Bools:
        """Mark the traits with so few carriers that an effect would show individuals' values."""
        return self._measured.count_among(carriers) < MIN_CARRIERS

    def _add_counts(
        self, counts: Floats32, frequency: float, carriers: Ints | None = None
    ) -> str | None:
        if carriers is None:
            carriers = np.flatnonzero((2 - counts if frequency > 0.5 else counts) > 0)
        if self._carriers and len(carriers) < MIN_CARRIERS:
            return statuses.FILTERED
        x = centred(counts[None]).astype(np.float32)
        explained = x @ self._measured.basis
        if np.sum(explained**2) > (1 - MIN_UNEXPLAINED) * np.sum(x**2):
            return statuses.COLLINEAR
        size = int(np.count_nonzero(~np.isnan(counts)))
        if not (obstacle := self._add(self._dense.individuals(x).x[0], frequency, size)):
            self._counts.append(counts)
            self._private.append(self._is_private(carriers))
        return obstacle

    def effects(self, given: list[list[int]]) -> list[LeadEffects]:
        is_rare = self._carriers is not None
        x = np.array([self._joint_counts(own) for own in range(len(given))])
        found = self._dense.lead_effects(x, given, is_rare=is_rare)
        if not is_rare:
            return found
        shown = []
        for own, (one, is_private) in enumerate(zip(found, self._private, strict=True)):
            marginal, joint = one.marginal, hidden(one.joint, is_private)
            if part := self._unshared.get(own):
                (whole,) = self._dense.lead_effects(self._counts[own][None], [[]], is_rare=True)
                marginal, joint = whole.marginal, hidden(joint, part.is_private)
            shown.append(LeadEffects(hidden(marginal, is_private), joint))
        return shown

    def _joint_counts(self, own: int) -> Floats32:
        return part.counts if (part := self._unshared.get(own)) else self._counts[own]

    def test(self, own: int, given: list[int], weights: Floats, offset: float) -> Score | None:
        dense, x = self._dense, self._called_together(own, given)
        rows, dof = dense.individuals(x), dense.traits.dof - len(x) + 1
        along = dense.traits.to_traits @ weights
        along = (along / np.linalg.norm(along)).astype(np.float32)
        # The tested column and the weighted trait are freed of the given columns.
        pair = np.array([rows.x[0], rows.trait_rows @ along], dtype=float)
        others = rows.x[1:].astype(float)
        gram, cross = others @ others.T, others @ pair.T
        slopes = pseudo_inverse(gram, gram.diagonal())[0] @ cross if given else cross
        left = pair - slopes.T @ others
        if not left[0] @ left[0] > MIN_UNEXPLAINED * (pair[0] @ pair[0]):
            return None
        # The trait counts as of length 1, so that one which was shrunk for its variance stays so.
        unexplained = max(1 - float(cross[:, 1] @ slopes[:, 1]), 1e-12)
        r = float(left[0] @ left[1]) / math.sqrt(left[0] @ left[0] * unexplained)
        t, p = _one_sided(r, dof, offset)

        guard = Guard((x[:1] - slopes[:, 0] @ x[1:]).astype(np.float32), dense.sample_traits)
        if p < RegionTest.guarded_below:
            trait = dense.to_samples(left[1:].astype(np.float32))[0]
            (column,) = guard.residuals(np.array([0]))
            p = PairGuard.of(column, trait, dof, guard.traits.relatives).p_value(t, 2 * p) / 2
        statistics = replace(rows, x=left[:1].astype(np.float32)).statistics
        return Score(p, self._suite.test("omnibus", statistics, guard).p)

    def _called_together(self, own: int, given: list[int]) -> Floats32:
        """Centre the columns, without the samples in which one in LD with the first is uncalled.

        There the mean would leave that signal's effect for the first column to take up. So would
        one slope, where groups' traits are scaled apart: such a column gets a term for each.
        """
        columns = map(self._joint_counts, (own, *given)) if given else [self._counts[own]]
        counts, row = np.array(list(columns)), self._rows[own]
        dropped, linked = np.isnan(counts[0]), [0]
        for place, other in enumerate((self._rows[n] for n in given), 1):
            r2 = float(row @ other) ** 2 / float(row @ row) / float(other @ other)
            both = dropped | np.isnan(counts[place])
            if r2 * len(row) > _CHANCE_LD and np.mean(~both) >= _MIN_CALLED:
                dropped = both
                linked.append(place)
        counts[np.ix_(linked, dropped)] = np.nan
        x, groups = centred(counts).astype(np.float32), range(len(self._dense.equalised))
        terms = (self._dense.within(x[place], group) for place in linked[1:] for group in groups)
        return np.vstack([x, *islice(filter(np.any, terms), len(row) // _ROWS_PER_TERM)])


class SummaryFileEvidence(Evidence):
    """Evidence from summary statistics and a panel's LD."""

    def __init__(self, source: SummarySource, suite: Suite) -> None:
        super().__init__(suite)
        self._source = source
        self._snps: list[SummaryEvidence] = []
        self._alone = cache(self._in_sds)

    def add_variant(self, variant: int) -> str | None:
        evidence = self._source.read(Region("", "", 0, 0, np.array([variant]), ""))
        if not len(evidence.variants):
            return statuses.FILTERED if self._source.summaries.is_used[variant] else statuses.ABSENT
        frequency, effects = self._source.snp_effects(variant)
        if not (obstacle := self._add(evidence.rows.x[0], frequency, int(effects.counts.max()))):
            self._snps.append(evidence)
        return obstacle

    def _in_sds(self, variant: int) -> SnpEffects:
        effects, sds = self._source.snp_effects(variant)[1], self._source.trait_sds
        return effects._replace(betas=effects.betas / sds, errors=effects.errors / sds)

    def correlations(self) -> Floats:
        """Return the columns' LD, with 0 where it cannot be told from the panel's noise."""
        r, every = super().correlations(), self._joined(list(range(len(self._snps))))
        is_near = np.array([self._source.may_be_linked(one.rows, every) for one in self._snps])
        return np.asarray(r * (is_near | (r**2 > _CHANCE_LD * self._source.ld_noise)))

    def effects(self, given: list[list[int]]) -> list[LeadEffects]:
        models = (self._joined([own, *others]) for own, others in enumerate(given))
        return [self._source.lead_effects(snps, self._alone) for snps in models]

    def test(self, own: int, given: list[int], weights: Floats, offset: float) -> Score | None:
        evidence, suite = self._snps[own], self._suite
        traits: TraitSpectrum = self._source.traits
        if given:
            left = self._source.conditioned(evidence.rows, self._joined(given))
            if not left.is_kept[0]:
                return None
            evidence = SummaryEvidence(left.snps, {}, self._source.is_in_sample)
            traits, suite = left.traits, suite.with_pairs_of(left.traits)
        along, region = traits.to_traits @ weights, evidence.statistics
        r = region.cross[0] @ along / math.sqrt(region.squares[0] * (along @ along))
        return Score(_one_sided(float(r), traits.dof, offset)[1], suite.test("omnibus", region).p)

    def _joined(self, numbers: list[int]) -> SnpRows:
        return SnpRows.joined(self._snps[number].rows for number in numbers)


def _one_sided(r: float, dof: int, offset: float) -> tuple[float, float]:
    """Return a partial correlation's t statistic, less ``offset``, and its upper tail."""
    t = r * math.sqrt((dof - 1) / max(1 - r**2, 1e-12)) - offset
    return t, max(float(stdtr(dof - 1, -t)), SMALLEST_P)
