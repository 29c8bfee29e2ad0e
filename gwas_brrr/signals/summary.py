"""Retest regions conditional on any of their SNPs, from summary statistics."""

from collections.abc import Set

import numpy as np
from scipy.special import chdtrc

from gwas_brrr.arrays import Floats, Floats32
from gwas_brrr.signals.linked import N_CLOSEST, Given, LinkedRegions, Retest
from gwas_brrr.sources.summary import ConditionedSnps, SnpRows, SummaryEvidence, SummarySource
from gwas_brrr.stats.effects import LeadEffects, SnpEffects, joint_from_marginal
from gwas_brrr.stats.fine_mapping import log_bayes_factors
from gwas_brrr.stats.suite import Suite
from gwas_brrr.stats.tails import SMALLEST_P
from gwas_brrr.variants.regions import Region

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

    def __init__(self, source: SummarySource, suite: Suite, regions: list[Region]) -> None:
        super().__init__(source, suite, regions)
        self._summaries, self.n_rows = source, source.panel.size
        self._is_linked: dict[tuple[int, int], bool] = {}

    def r2(self, number: int, variant: int) -> Floats:
        """Return the LD with a remembered SNP, or 0 where the panel's can only be chance."""
        if (number, variant) not in self._is_linked:
            verdict = self._summaries.may_be_linked(self._joined([number]), self._given((variant,)))
            self._is_linked[number, variant] = bool(verdict[0])
        return super().r2(number, variant) * self._is_linked[number, variant]

    def most_relevant(self, number: int, variants: Set[int], count: int = N_CLOSEST) -> Given:
        return super().most_relevant(number, variants, 0 if self._summaries.ld_noise else count)

    def frequency(self, variant: int) -> float:
        return self._summaries.snp_effects(variant)[0]

    def effects(self, given: dict[int, Given]) -> list[LeadEffects]:
        marginal, found = {lead: self._summaries.snp_effects(lead)[1] for lead in given}, []
        for lead, others in given.items():
            joint, snps = marginal[lead], (lead, *others)
            if others:
                correlations = np.corrcoef(self._given(snps).x.astype(float))
                alone = SnpEffects.stacked([marginal[snp] for snp in snps])
                joint = joint_from_marginal(alone, correlations, self._summaries.ld_noise)
            found.append(LeadEffects(marginal[lead], joint, self._summaries.cohort_effects(lead)))
        return found

    def log_bayes_factors(self, numbers: list[int], given: Given) -> Floats:
        if not given:
            return super().log_bayes_factors(numbers, given)
        left = self._summaries.conditioned(self._joined(numbers), self._given(given))
        return np.where(left.is_kept, log_bayes_factors(self._z_scores(left), left.traits), -np.inf)

    def contradicts(self, numbers: list[int], lead: int, given: Given) -> bool:
        """Whether a close proxy keeps a strong z-score given the lead, beyond the panel's error.

        A further causal SNP outside the proxies may account for that instead.
        """
        snps = self._joined(numbers)
        homes = np.repeat(numbers, [len(self.variants(number)) for number in numbers])
        close = _CLOSE_R2_IN_SAMPLE if self._summaries.is_in_sample else _CLOSE_R2
        is_close = np.concatenate([self.r2(number, lead) for number in numbers]) >= close
        given = (*given, lead)
        for _ in range(_MAX_FURTHER_SNPS + 1):
            left = self._summaries.conditioned(snps, self._given(given), _MIN_LD_ERROR)
            p_values = self._p_values(left, lead)
            if (worst := p_values[is_close].min(initial=1.0)) > _CONTRADICTED:
                return False
            best = int(np.where(is_close, np.inf, p_values).argmin())
            if is_close[best] or p_values[best] > worst**_AS_STRONG:
                break
            self.remember(int(homes[best]), int(snps.variants[best]))
            given = (*given, int(snps.variants[best]))
        return True

    def _p_values(self, left: ConditionedSnps, lead: int) -> Floats:
        """Return each SNP's least p-value: in any direction, along the lead's, and by trait."""
        rank, z = left.traits.cca_rank, self._z_scores(left)
        by_trait = (z @ left.traits.to_traits) ** 2 / self.dof
        single = by_trait.shape[1] * chdtrc(1, by_trait.max(axis=1))
        z, along = z[:, :rank], self._snps[lead].cross[:rank]
        overall = chdtrc(rank, np.sum(z**2, axis=1))
        aligned = chdtrc(1, (z @ along) ** 2 / max(float(along @ along), SMALLEST_P))
        return np.asarray(np.maximum(np.min([overall, aligned, single], axis=0), SMALLEST_P))

    def _retest(self, number: int, given: Given, is_guarded: bool) -> Retest:
        if not given:
            return super()._retest(number, given, is_guarded)
        left = self._summaries.conditioned(self._joined([number]), self._given(given))
        if not left.is_kept.any():
            return Retest(1.0, 1.0, int(left.snps.variants[0]))
        snps = left.snps.take(left.is_kept)
        region = SummaryEvidence(snps, {}, self._summaries.is_in_sample).statistics
        return Retest.of(self._suite.with_pairs_of(left.traits).run(region), snps.variants)

    def _z_scores(self, left: ConditionedSnps) -> Floats:
        return np.asarray(left.snps.cross * np.sqrt(self.dof / left.squares)[:, None])

    def _given(self, given: Given) -> SnpRows:
        snps = [self._snps[variant] for variant in given]
        rows, cross = np.array([one.row for one in snps]), np.array([one.cross for one in snps])
        return SnpRows(np.array(given), rows, cross)

    def _joined(self, numbers: list[int]) -> SnpRows:
        rows = [self._snp_rows(number) for number in numbers]
        return SnpRows._make(map(np.concatenate, zip(*rows, strict=True))) if rows[1:] else rows[0]

    def _x(self, number: int) -> Floats32:
        return self._snp_rows(number).x

    def _snp_rows(self, number: int) -> SnpRows:
        evidence = self._evidence(number)
        assert isinstance(evidence, SummaryEvidence)
        return evidence.rows
