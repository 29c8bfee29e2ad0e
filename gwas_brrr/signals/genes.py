"""Conditional analysis of a rare-variant scan, where a signal is a whole gene."""

from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array, vstack

from gwas_brrr.arrays import Floats, Sparse
from gwas_brrr.io.variant_table import VariantTable
from gwas_brrr.results.rows import Place
from gwas_brrr.results.signals import ChromosomeSignals, GeneDetails, Signal
from gwas_brrr.signals.search import SUGGESTIVE, SignalTask, require_same_test
from gwas_brrr.sources.rare import CarrierSource, GeneEvidence, MaskEvidence
from gwas_brrr.stats.fine_mapping import SnpEffects, credible_set, log_bayes_factors
from gwas_brrr.stats.rare_tests import BurdenTest
from gwas_brrr.stats.suite import Suite, join_masks
from gwas_brrr.variants.masks import places_in
from gwas_brrr.variants.regions import Region

_MIN_INFLUENCE = (
    1.0  # Condition above this induced chi-square: a judgement, the mean of a null one.
)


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


@dataclass
class _Choice:
    tested: _Tested
    p_omnibus: float
    columns: Sparse  # those of its best mask, as they were read
    strengths: Floats  # of each column and then of the burden: twice the log Bayes factor
    members: list[Place] = field(default_factory=list)


def find_gene_signals(
    task: SignalTask, source: CarrierSource, suite: Suite, table: VariantTable
) -> ChromosomeSignals:
    """Go from the best gene down; one is a new signal if it passes given the earlier ones."""
    search, level = _GeneSearch(source, suite), task.threshold
    choices: list[_Choice] = []
    misses = [p for p in task.p_values if p >= level]
    for number in np.argsort(task.p_values, kind="stable")[: len(task.p_values) - len(misses)]:
        region, p_omnibus = task.regions[number], task.p_values[number]
        alone = search.test(region, [])
        require_same_test(region, p_omnibus, alone.p)
        tested, owner = search.given(alone, choices)
        if owner and tested.p >= level:
            misses.append(tested.p)
            owner.members.append(Place.of(region))
        else:
            choices.append(search.choice(tested, p_omnibus))
    signals = [search.signal(one, choices, level, table) for one in choices]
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
        induced = [self._influence(one, gene) for one in choices]
        linked = [c for c, chi2 in zip(choices, induced, strict=True) if chi2 > _MIN_INFLUENCE]
        if not linked:
            return gene, None
        shared = np.concatenate([one.tested.mask.variants for one in linked])
        region = gene.region.without(shared)
        given = [*gene.given, *(one.columns for one in linked)]
        return self.test(region, given), choices[int(np.argmax(induced))]

    def choice(self, tested: _Tested, p_omnibus: float) -> _Choice:
        mask = tested.mask
        columns = mask.mixing @ mask.block.imputed
        strengths = 2 * self._log_factors(mask)
        return _Choice(tested, p_omnibus, columns, strengths, [Place.of(tested.region)])

    def signal(
        self, choice: _Choice, choices: list[_Choice], level: float, table: VariantTable
    ) -> Signal:
        tested, mask = choice.tested, choice.tested.mask
        whole = self.test(tested.region, []) if tested.given else tested
        p_conditional = self.given(whole, [one for one in choices if one is not choice])[0].p
        lead = len(mask.columns) if mask.is_private(tested.lead) else tested.lead
        snp, members = mask.snp(lead, table), mask.members(lead)
        effects = self._effects(mask, lead)
        factors = choice.strengths[:-1] / 2
        credible = [mask.name(n, table) for n in credible_set(factors).tolist()]
        details = self._details(tested, level, table)
        is_one = len(members) == 1 and details.is_one_variant
        return Signal(
            lead_region=Place.of(tested.region),
            members=choice.members,
            lead_snp=snp.name,
            lead_pos=snp.position,
            effect_allele=snp.effect_allele,
            other_allele=snp.other_allele,
            frequency=float(mask.block.frequencies[members].sum()),
            p_omnibus=choice.p_omnibus,
            p_conditional=p_conditional if len(choices) > 1 else choice.p_omnibus,
            log_bayes_factor=float(choice.strengths.max() / 2),
            n_snps=1 if is_one else len(mask.variants),
            credible_snps=credible if is_one else [],
            betas=effects.betas.tolist(),
            errors=effects.errors.tolist(),
            p_values=effects.p_values.tolist(),
            plot=None,
            gene=details,
        )

    def _details(self, tested: _Tested, level: float, table: VariantTable) -> GeneDetails:
        mask, region = tested.mask, tested.region
        block, n_columns = mask.block, len(mask.columns)
        members, burden = mask.members(n_columns), self._effects(mask, n_columns)
        p_values = [
            None if mask.is_private(n) else self._burden.of_sum(unit, mask.statistics, mask.guard).p
            for n, unit in enumerate(np.eye(n_columns))
        ]
        unpooled = {n: p for n, p in enumerate(p_values) if p and len(mask.columns[n]) == 1}
        by_member = {int(mask.columns[n][0]): p for n, p in unpooled.items()}
        strongest = p_without = None
        if unpooled:
            column = min(unpooled, key=unpooled.__getitem__)
            strongest, rows = mask.name(column, table), mask.columns[column]
            given = [*tested.given, block.imputed[rows]]
            p_without = self.test(region.without(block.variants[rows]), given).p
        counts = next(counts for counts, part in tested.gene.masks if part == tested.best)
        places = places_in(region, block.variants)[members].tolist()
        return GeneDetails(
            mask=counts.mask,
            max_maf=counts.max_maf,
            n_carriers=counts.n_carriers,
            positions=table.variants["pos"].to_numpy()[block.variants[members]].tolist(),
            copies=block.copies[members].round(1).tolist(),
            categories=[region.categories[n] for n in places] if region.categories else [],
            p_values=[by_member.get(member) for member in members.tolist()],
            p_pooled=p_values[-1] if len(mask.columns[-1]) > 1 else None,
            betas=burden.betas.tolist(),
            errors=burden.errors.tolist(),
            trait_p_values=burden.p_values.tolist(),
            p_burden=self._burden.outcome(mask.statistics, mask.guard).p,
            strongest=strongest,
            p_without=p_without,
            threshold=level,
        )

    def _effects(self, mask: MaskEvidence, column: int) -> SnpEffects:
        """Regress the traits on one column, or on the burden, per copy of a minor allele."""
        n_columns = len(mask.columns)
        weights = np.ones(n_columns) if column == n_columns else np.eye(n_columns)[column]
        total = mask.statistics.summed(weights / mask.weight(column))
        effects = self.source.dense.column_effects(total.cross[0], float(total.squares[0]))
        p_values = self._burden.trait_p_values(weights, mask.statistics, mask.guard)
        return effects._replace(p_values=np.maximum(p_values, effects.p_values))

    def _log_factors(self, mask: MaskEvidence) -> Floats:
        """Return the log Bayes factor of each column, and then of the burden."""
        region, traits = mask.statistics, self.source.traits
        both = region, region.summed(np.ones(len(mask.columns)))
        return log_bayes_factors(np.vstack([one.z_scores(traits.dof) for one in both]), traits)

    def _influence(self, choice: _Choice, gene: _Tested) -> float:
        """Bound the chi-square that a signal induces, through LD, in one of a gene's columns."""
        strengths = np.maximum(choice.strengths, 0)
        if len(np.intersect1d(choice.tested.mask.variants, gene.gene.variants)):
            return float(strengths.max() + 2 * _MIN_INFLUENCE)
        given = _with_sum(choice.columns)
        tested_columns = csr_array(vstack([_with_sum(part.x) for part in gene.gene.parts]))
        squares = [np.asarray(x.multiply(x).sum(axis=1)).ravel() for x in (given, tested_columns)]
        r2 = (given @ tested_columns.T).toarray() ** 2 / np.outer(*squares)
        return float((strengths @ r2).max())


def _with_sum(columns: Sparse) -> Sparse:
    return csr_array(vstack([columns, csr_array(np.ones((1, columns.shape[0]), "f4")) @ columns]))
