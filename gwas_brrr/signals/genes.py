"""Conditional analysis of a rare-variant scan, where a signal is a whole gene."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array, diags, vstack

from gwas_brrr.arrays import Bools, Floats, Sparse
from gwas_brrr.io.variant_table import VariantTable
from gwas_brrr.parallel import map_in_batches
from gwas_brrr.results.rows import Place
from gwas_brrr.results.signals import (
    ChromosomeSignals,
    CredibleSet,
    GeneDetails,
    Signal,
    TraitEffects,
)
from gwas_brrr.signals.search import require_same_test
from gwas_brrr.signals.sharing import WORTH_FORKS
from gwas_brrr.signals.task import SUGGESTIVE, SignalTask
from gwas_brrr.sources.rare import CarrierSource, GeneEvidence, MaskEvidence
from gwas_brrr.stats.effects import LeadEffects, SnpEffects
from gwas_brrr.stats.fine_mapping import causal_probabilities, credible_set, log_bayes_factors
from gwas_brrr.stats.rare_tests import BurdenTest
from gwas_brrr.stats.region import MAX_EXACT
from gwas_brrr.stats.suite import Suite, join_masks
from gwas_brrr.variants.masks import MIN_CARRIERS, MaskCounts, places_in
from gwas_brrr.variants.regions import Region

# Condition above this induced chi-square: a judgement, the mean of a null one.
_MIN_INFLUENCE = 1.0
_MAX_JOINT = 20  # other genes' leads, and as many of their variants: a judgement, of time
_MAX_GIVEN = 200  # columns of a signal that has over a thousand: a judgement, of time and of power


class _Tested(NamedTuple):
    """A gene's test, conditional on any other genes."""

    region: Region  # without the variants that it shares with them
    given: list[Sparse]
    gene: GeneEvidence
    p: float
    best: int = 0  # the index of its best mask
    lead: int = 0  # the index of that mask's lead column

    @property
    def mask(self) -> MaskEvidence:
        return self.gene.parts[self.best]

    @property
    def counts(self) -> MaskCounts:
        return next(counts for counts, part in self.gene.masks if part == self.best)


@dataclass
class _Choice:
    region: Region  # whole
    tested: _Tested
    p_omnibus: float
    columns: Sparse  # those of its best mask, as they were read
    strengths: Floats  # of each column and then of the burden: twice the log Bayes factor
    members: list[Place] = field(default_factory=list)

    @property
    def lead(self) -> int:
        """The number of its lead column; one past the last is the burden."""
        mask, lead = self.tested.mask, self.tested.lead
        return len(mask.columns) if mask.is_private(lead) else lead

    @cached_property
    def with_burden(self) -> Sparse:
        """The columns, and then their sum."""
        return _with_sum(self.columns)

    def induced(self, others: Sparse) -> Sparse:
        """Return the chi-square, (P + 1, Q), that each column or the burden induces in others."""
        is_strong = self.strengths > 0
        strengths = csr_array(diags(self.strengths)).tocsc()[:, is_strong]
        return csr_array(strengths @ _r2(self.with_burden[is_strong], others))

    def covariates_for(self, gene: GeneEvidence) -> Sparse:
        """Return the columns to condition a gene on: all, but for a signal with thousands.

        Those could explain any gene. Its burden stands for all but the ones that matter most.
        """
        if self.columns.shape[0] <= MAX_EXACT:
            return self.columns
        linkage = np.asarray(_r2(self.columns, _tested_columns(gene)).sum(axis=1)).ravel()
        expected = (1 + np.maximum(self.strengths[:-1], 0)) * linkage
        chosen = np.argsort(-expected, kind="stable")[:_MAX_GIVEN]
        return self.with_burden[np.append(chosen, len(expected))]

    def alleles(self, column: int) -> Sparse:
        """Return a column or the burden, (1, N), in copies of a minor allele of average weight."""
        return self.with_burden[[column]] / self.tested.mask.weight(column)

    def credible(self, table: VariantTable) -> tuple[list[str], CredibleSet]:
        """Name and describe the columns of the credible set, for a signal of one variant."""
        factors = self.strengths[:-1] / 2
        chosen = credible_set(factors)
        snps = self.tested.mask.described(chosen.tolist(), table)
        r2 = _r2(self.columns[chosen], self.alleles(self.lead)).toarray()[:, 0]
        correlations = np.sqrt(r2.clip(max=1))
        details = CredibleSet.of(snps, causal_probabilities(factors)[chosen], correlations)
        return [snp.name for snp in snps], details


def find_gene_signals(
    task: SignalTask, source: CarrierSource, suite: Suite, table: VariantTable
) -> ChromosomeSignals:
    """Go from the best gene down; one is a new signal if it passes given the earlier ones."""
    search, level = _GeneSearch(source, suite), task.threshold
    choices: list[_Choice] = []
    misses = [p for p in task.p_values if p >= level]
    hits = sorted(task.scanned, key=lambda one: one.p)[: task.n_significant]
    workers = task.workers if len(hits) >= WORTH_FORKS else task.workers._replace(forks=False)
    tests = map_in_batches(lambda hit: search.test(hit.region, []), hits, workers.cores)
    for (region, p_omnibus, *_), alone in zip(hits, tests, strict=True):
        require_same_test(region, p_omnibus, alone.p)
        tested, owner = search.given(alone, choices)
        if owner and tested.p >= level:
            misses.append(tested.p)
            owner.members.append(Place.of(region))
        else:
            choices.append(search.choice(region, tested, p_omnibus))
    while True:  # A later gene may explain an earlier one.
        retests = [search.given_others(one, choices) for one in choices]
        weakest = max(range(len(choices)), key=lambda number: retests[number][0])
        p, owner = retests[weakest]
        if owner is None or p < level:
            break
        misses.append(p)
        owner.members += choices.pop(weakest).members

    def signal(number: int) -> Signal:
        others = choices[:number] + choices[number + 1 :]
        return search.signal(choices[number], retests[number][0], others, level, table)

    source.prepare_effects()
    signals = workers.map(signal, range(len(choices)))
    holds_up_to = min([*misses, max(level, SUGGESTIVE)])
    return ChromosomeSignals(task.regions[0].chromosome, level, holds_up_to, signals)


@dataclass(frozen=True)
class _GeneSearch:
    source: CarrierSource
    suite: Suite

    @property
    def _burden(self) -> BurdenTest:
        return cast(BurdenTest, self.suite.tests["burden"])

    def test(self, region: Region, given: list[Sparse]) -> _Tested:
        gene = self.source.read(region, given)
        if not gene.parts:
            return _Tested(region, given, gene, 1.0)
        tests, best = join_masks([self.suite.run(p.statistics, p.guard) for p in gene.parts])
        return _Tested(region, given, gene, tests.p["omnibus"], best, tests.lead_snp)

    def given(self, gene: _Tested, choices: list[_Choice]) -> tuple[_Tested, _Choice | None]:
        """Retest a gene given the signals in LD with it, and name the most influential of them."""
        columns = _tested_columns(gene.gene) if choices else None
        induced = [_influence(one, gene.gene, columns) for one in choices]
        linked = [c for c, chi2 in zip(choices, induced, strict=True) if chi2 > _MIN_INFLUENCE]
        if not linked:
            return gene, None
        shared = np.concatenate([one.tested.mask.variants for one in linked])
        region = gene.region.without(shared)
        given = [*gene.given, *(one.covariates_for(gene.gene) for one in linked)]
        return self.test(region, given), choices[int(np.argmax(induced))]

    def choice(self, region: Region, tested: _Tested, p_omnibus: float) -> _Choice:
        mask = tested.mask
        columns = mask.mixing @ mask.block.imputed
        strengths = 2 * self._log_factors(mask)
        return _Choice(region, tested, p_omnibus, columns, strengths, [Place.of(tested.region)])

    def given_others(self, choice: _Choice, choices: list[_Choice]) -> tuple[float, _Choice | None]:
        """Return a signal's p-value given the others, and the most influential of them, if any."""
        tested = choice.tested
        whole = self.test(tested.region, []) if tested.given else tested
        again, owner = self.given(whole, [one for one in choices if one is not choice])
        return again.p if owner else choice.p_omnibus, owner

    def signal(
        self,
        choice: _Choice,
        p_conditional: float,
        others: list[_Choice],
        level: float,
        table: VariantTable,
    ) -> Signal:
        tested, mask, lead = choice.tested, choice.tested.mask, choice.lead
        (snp,), members = mask.described([lead], table), mask.members(lead)
        effects = burden = self._effects(choice, len(mask.columns), others)
        frequencies, whole = mask.block.frequencies[members], self._whole(choice)
        if whole is not choice:  # On its own, the burden has the shared variants too.
            own = whole.tested.mask
            alone = self._effects(whole, len(own.columns), []).marginal
            effects = burden = burden._replace(marginal=alone)
            if lead == len(mask.columns):
                frequencies = own.block.frequencies[own.members(len(own.columns))]
        if lead < len(mask.columns):
            effects = self._effects(choice, lead, others)
        details = self._details(tested, whole.tested.counts, burden, level, table)
        is_one = len(members) == 1 and details.is_one_variant
        names, credible = choice.credible(table) if is_one else ([], None)
        return Signal(
            lead_region=Place.of(tested.region),
            members=choice.members,
            lead_snp=snp.name,
            lead_pos=snp.position,
            effect_allele=snp.effect_allele,
            other_allele=snp.other_allele,
            frequency=float(frequencies.sum()),
            p_omnibus=choice.p_omnibus,
            p_conditional=p_conditional,
            log_bayes_factor=float(choice.strengths.max() / 2),
            n_snps=1 if is_one else len(mask.variants),
            credible_snps=names,
            credible=credible,
            betas=effects.marginal.betas.tolist(),
            errors=effects.marginal.errors.tolist(),
            p_values=effects.marginal.p_values.tolist(),
            counts=effects.marginal.counts.tolist(),
            joint=TraitEffects.of(*effects.joint[:3]),
            plot=None,
            gene=details,
        )

    def _whole(self, choice: _Choice) -> _Choice:
        """Return the signal's mask with any variants that it left to other signals."""
        if len(choice.region.variants) == len(choice.tested.region.variants):
            return choice
        gene, own = self.source.read(choice.region, []), choice.tested.counts
        for part in gene.parts_named(own.mask, own.max_maf):
            if part is not None:
                tested = _Tested(choice.region, [], gene, choice.p_omnibus, part)
                return self.choice(choice.region, tested, choice.p_omnibus)
        return choice

    def _details(
        self,
        tested: _Tested,
        counts: MaskCounts,
        burden: LeadEffects,
        level: float,
        table: VariantTable,
    ) -> GeneDetails:
        mask, region = tested.mask, tested.region
        block, n_columns = mask.block, len(mask.columns)
        members = mask.members(n_columns)
        shown = np.flatnonzero([not mask.is_private(n) for n in range(n_columns)])
        found = self._burden.of_columns(shown, mask.statistics, mask.guard)
        p_values = dict(zip(shown.tolist(), found, strict=True))
        unpooled = {n: p for n, p in p_values.items() if len(mask.columns[n]) == 1}
        by_member = {int(mask.columns[n][0]): p for n, p in unpooled.items()}
        strongest = p_without = None
        if unpooled:
            column = min(unpooled, key=unpooled.__getitem__)
            strongest, rows = mask.name(column, table), mask.columns[column]
            given = [*tested.given, block.imputed[rows]]
            p_without = self._rough_p(region.without(block.variants[rows]), given)
        places = places_in(region, block.variants)[members].tolist()
        return GeneDetails(
            mask=counts.mask,
            max_maf=counts.max_maf,
            n_carriers=counts.n_carriers,
            positions=table.variants["pos"].to_numpy()[block.variants[members]].tolist(),
            copies=block.copies[members].round(1).tolist(),
            categories=[region.categories[n] for n in places] if region.categories else [],
            p_values=[by_member.get(member) for member in members.tolist()],
            p_pooled=p_values.get(n_columns - 1) if len(mask.columns[-1]) > 1 else None,
            betas=burden.marginal.betas.tolist(),
            errors=burden.marginal.errors.tolist(),
            trait_p_values=burden.marginal.p_values.tolist(),
            p_burden=self._burden.outcome(mask.statistics, mask.guard).p,
            strongest=strongest,
            p_without=p_without,
            threshold=level,
            joint=TraitEffects.of(*burden.joint[:3]),
        )

    def _rough_p(self, region: Region, given: list[Sparse]) -> float:
        """Test a gene for its description alone, where a large one is not worth decomposing."""
        parts = self.source.read(region, given).parts
        runs = [self.suite.run(part.rough_statistics, part.guard) for part in parts]
        return join_masks(runs)[0].p["omnibus"] if runs else 1.0

    def _effects(self, choice: _Choice, column: int, others: list[_Choice]) -> LeadEffects:
        """Regress the traits on one column, or on the burden, alone and given the other signals."""
        mask, dense, own = choice.tested.mask, self.source.dense, choice.alleles(column)
        x = vstack([own, *_covariates(own, others)]).toarray().astype(np.float32)
        (effects,) = dense.lead_effects(x, [list(range(1, len(x)))], is_rare=True)
        # In fewer carriers, an effect would show individuals' values.
        carriers = mask.block.carriers(mask.members(column))
        is_private = dense.regression.measured.count_among(carriers) < MIN_CARRIERS
        return LeadEffects(hidden(effects.marginal, is_private), hidden(effects.joint, is_private))

    def _log_factors(self, mask: MaskEvidence) -> Floats:
        """Return the log Bayes factor of each column, and then of the burden."""
        region, traits = mask.statistics, self.source.traits
        both = region, region.burden()
        return log_bayes_factors(np.vstack([one.z_scores(traits.dof) for one in both]), traits)


def _influence(choice: _Choice, gene: GeneEvidence, columns: Sparse) -> float:
    """Bound the chi-square that a signal induces, through LD, in one of a gene's ``columns``."""
    if len(np.intersect1d(choice.tested.mask.variants, gene.variants)):
        return float(max(choice.strengths.max(), 0) + 2 * _MIN_INFLUENCE)
    return float(choice.induced(columns).sum(axis=0).max())


def _tested_columns(gene: GeneEvidence) -> Sparse:
    return csr_array(vstack([_with_sum(part.x) for part in gene.parts]))


def _r2(first: Sparse, second: Sparse) -> Sparse:
    """Compute the LD of rare alleles, which need no centring."""
    squares = [np.asarray(x.multiply(x).sum(axis=1)).ravel() for x in (first, second)]
    pairs = (first @ second.T).tocoo()
    pairs.data = pairs.data**2 / (squares[0][pairs.row] * squares[1][pairs.col])
    return csr_array(pairs)


def _covariates(own: Sparse, others: list[_Choice]) -> list[Sparse]:
    """Choose the other signals' leads, and any more of their columns that reach ``own`` by LD."""
    leads, further = [], []
    for other in others:
        induced = other.induced(own).toarray()[:, 0]
        leads.append((induced[other.lead], other, other.lead))
        linked = np.flatnonzero(induced > _MIN_INFLUENCE).tolist()
        further += [(induced[column], other, column) for column in linked if column != other.lead]
    strongest = (sorted(part, key=lambda one: -one[0])[:_MAX_JOINT] for part in (leads, further))
    return [other.alleles(column) for part in strongest for _, other, column in part]


def hidden(effects: SnpEffects, traits: Bools) -> SnpEffects:
    """Blank these traits' effects."""
    betas, errors, p_values = (np.where(traits, np.nan, part) for part in effects[:3])
    return SnpEffects(betas, errors, p_values, effects.counts)


def _with_sum(columns: Sparse) -> Sparse:
    return csr_array(vstack([columns, csr_array(np.ones((1, columns.shape[0]), "f4")) @ columns]))
