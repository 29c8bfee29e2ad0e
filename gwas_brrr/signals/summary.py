"""Retest regions conditional on any of their SNPs, from summary statistics."""

from functools import cache

import numpy as np
from scipy.special import chdtrc

from gwas_brrr.arrays import Floats, Floats32, Ints, row_squares
from gwas_brrr.signals.caches import memoised
from gwas_brrr.signals.ld import row_products
from gwas_brrr.signals.linked import N_CLOSEST, Given, LinkedRegions, Retest, Snps
from gwas_brrr.signals.task import SignalTask
from gwas_brrr.sources.summary import ConditionedSnps, SnpRows, SummaryEvidence, SummarySource
from gwas_brrr.stats.effects import LeadEffects
from gwas_brrr.stats.fine_mapping import log_bayes_factors, pooled_z
from gwas_brrr.stats.marginal.joint_models import Mapper
from gwas_brrr.stats.suite import Suite
from gwas_brrr.stats.tails import SMALLEST_P

# A SNP with this r2 to the lead must show the lead's effects. With the study's own LD, a second
# causal SNP can be told from the first much closer up.
_CLOSE_R2 = 0.5  # a judgement, like the five below: missed mismatches against false flags
_CLOSE_R2_IN_SAMPLE = 0.9
_CONTRADICTED = 1e-6  # a proxy's p-value given the lead
_MIN_LD_ERROR = 0.01  # the least error that the LD is taken to have
_MAX_FURTHER_SNPS = 3  # further causal SNPs that may account for a contradiction
_AS_STRONG = 0.7  # such a SNP's share of the proxy's log p-value


class SummaryRegions(LinkedRegions):
    checks_ld = True

    def __init__(self, source: SummarySource, suite: Suite, task: SignalTask) -> None:
        super().__init__(source, suite, task, source.panel.size)
        self._summaries = source

    @property
    def has_chance_links(self) -> bool:
        return not self._summaries.ld_noise and super().has_chance_links

    def r2(self, number: int, given: Given) -> Floats:
        """Return the LD with these SNPs, or 0 where the panel's can only be chance."""
        if not self._summaries.ld_noise:
            return super().r2(number, given)
        (variants, squares), r = self._outline(number), self._correlations(number, given)
        theirs = np.array([cross / np.sqrt(square) for cross, square in map(self._snp, given)])
        scores = self._cross(number) / np.sqrt(squares)[:, None], theirs
        is_linked = self._summaries.may_be_linked_by(variants, np.array(given), r, scores)
        return np.asarray(np.minimum(r**2, 1.0) * is_linked)

    def most_relevant(self, number: int, variants: set[int], count: int = N_CLOSEST) -> Given:
        return super().most_relevant(number, variants, 0 if self._summaries.ld_noise else count)

    def frequency(self, variant: int) -> float:
        return self._summaries.snp_effects(variant)[0]

    def effects(self, given: dict[int, Given], each: Mapper) -> list[LeadEffects]:
        source, found = self._summaries, []
        alone = cache(lambda variant: source.snp_effects(variant)[1])
        for lead, others in given.items():
            effects = source.lead_effects(self._given((lead, *others)), alone)
            by_cohort = source.cohort_effects(lead)
            found.append(effects._replace(by_cohort=by_cohort, sds=source.trait_sds))
        return found

    def log_bayes_factors(self, snps: Snps, given: Given) -> Floats:
        if not given:
            return super().log_bayes_factors(snps, given)
        left = self._summaries.conditioned(self._joined(snps), self._given(given))
        return np.where(left.is_kept, log_bayes_factors(self._z_scores(left), left.traits), -np.inf)

    def pooled_odds(self, snps: Snps, lead: int, given: Given) -> Floats:
        source, odds = self._summaries, super().pooled_odds(snps, lead, given)
        ours, theirs = source.shared_samples(snps.variants, lead)
        if not len(uneven := np.flatnonzero(ours * theirs < 1)):
            return odds
        rows = SnpRows.joined([self._given((lead,)), self._joined(snps.take(uneven))])
        if given:
            left = source.conditioned(rows, self._given(given))
        else:
            squares = row_squares(rows.x)
            left = ConditionedSnps(rows, squares, squares > 0, source.traits)
        x, z = left.snps.x, self._z_scores(left)
        r = x[1:] @ x[0] / np.sqrt(left.squares[1:] * left.squares[0])
        overlap, ratio = np.sqrt(ours * theirs)[uneven], (ours / theirs)[uneven]
        # The study's own genotypes hold the mean where they have no call.
        r = np.clip(r / overlap if source.has_own_calls else r, -1, 1)
        as_own = pooled_z(z[1:], z[:1], r, r * overlap, ratio)
        as_lead = pooled_z(z[:1], z[1:], r, r * overlap, 1 / ratio)
        gaps = log_bayes_factors(as_own, left.traits) - log_bayes_factors(as_lead, left.traits)
        odds[uneven] = np.where(left.is_kept[1:] & left.is_kept[0], gaps, np.nan)
        return odds

    @memoised
    def contradicts(self, numbers: tuple[int, ...], lead: int, given: Given) -> bool:
        """Whether a close proxy keeps a strong z-score given the lead, beyond the panel's error.

        A further causal SNP outside the proxies may account for that instead.
        """
        snps = self._joined(around := self.snps(list(numbers)))
        close = _CLOSE_R2_IN_SAMPLE if self._summaries.is_in_sample else _CLOSE_R2
        is_close = self.r2_with(around, lead) >= close
        given = (*given, lead)
        for _ in range(_MAX_FURTHER_SNPS + 1):
            left = self._summaries.conditioned(snps, self._given(given), _MIN_LD_ERROR)
            p_values = self._p_values(left, lead)
            if (worst := p_values[is_close].min(initial=1.0)) > _CONTRADICTED:
                return False
            best = int(np.where(is_close, np.inf, p_values).argmin())
            if is_close[best] or p_values[best] > worst**_AS_STRONG:
                break
            given = (*given, int(snps.variants[best]))
        return True

    def _p_values(self, left: ConditionedSnps, lead: int) -> Floats:
        """Return each SNP's least p-value: in any direction, along the lead's, and by trait."""
        rank, z = left.traits.cca_rank, self._z_scores(left)
        by_trait = (z @ left.traits.to_traits) ** 2 / self.dof
        single = by_trait.shape[1] * chdtrc(1, by_trait.max(axis=1))
        z, along = z[:, :rank], self._snp(lead).cross[:rank]
        overall = chdtrc(rank, np.sum(z**2, axis=1))
        aligned = chdtrc(1, (z @ along) ** 2 / max(float(along @ along), SMALLEST_P))
        return np.asarray(np.maximum(np.min([overall, aligned, single], axis=0), SMALLEST_P))

    @memoised
    def run_test(self, number: int, given: Given, is_guarded: bool) -> Retest:
        if not given:
            evidence = self._summaries.read(self.regions[number])
            return Retest.of(self._suite.run(evidence.statistics), evidence.variants)
        left = self._summaries.conditioned(self._snp_rows(number), self._given(given))
        if not left.is_kept.any():
            return Retest(1.0, 1.0, int(left.snps.variants[0]))
        snps = left.snps.take(left.is_kept)
        region = SummaryEvidence(snps, {}, self._summaries.is_in_sample).statistics
        return Retest.of(self._suite.with_pairs_of(left.traits).run(region), snps.variants)

    def _z_scores(self, left: ConditionedSnps) -> Floats:
        return np.asarray(left.snps.cross * np.sqrt(self.dof / left.squares)[:, None])

    def _given(self, given: Given) -> SnpRows:
        cross = np.array([self._snp(variant).cross for variant in given])
        return SnpRows(np.array(given), np.array(list(map(self._row, given))), cross)

    def _joined(self, snps: Snps) -> SnpRows:
        parts = [(at, self._snp_rows(n).take(rows)) for n, at, rows in self._by_region(snps)]
        joined = SnpRows.joined(part for _, part in parts)
        return joined.take(np.argsort(np.concatenate([at for at, _ in parts])))

    @memoised
    def _outline(self, number: int) -> tuple[Ints, Floats]:
        rows = self._snp_rows(number)
        return rows.variants, row_squares(rows.x)

    def _cross(self, number: int) -> Floats:
        return self._snp_rows(number).cross

    def _products(self, number: int, given: Given) -> Floats:
        x = np.ascontiguousarray(self._snp_rows(number).x)
        return row_products(x, list(map(self._row, given)))

    def _gram(self, given: Given) -> Floats:
        rows = np.array(list(map(self._row, given)), dtype=float)
        return np.asarray(rows @ rows.T)

    def _row(self, variant: int) -> Floats32:
        number, row = self._home(variant)

        def copied() -> Floats32:
            return np.array(self._snp_rows(number).x[row])

        return self._by_snp.get(variant, copied)

    def _snp_rows(self, number: int) -> SnpRows:
        return self._genotypes.get(number, lambda: self._summaries.read(self.regions[number]).rows)
