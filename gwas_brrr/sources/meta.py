"""Compute a region's statistics from several cohorts' z-scores and a panel's LD."""

import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from gwas_brrr.arrays import Bools, Floats, Ints, blocks, row_squares
from gwas_brrr.sources.summary import (
    ConditionedSnps,
    SnpRows,
    SummaryEvidence,
    SummarySource,
    SummarySources,
    ld_terms,
)
from gwas_brrr.stats.effects import SnpEffects
from gwas_brrr.stats.region import MIN_UNEXPLAINED
from gwas_brrr.stats.tails import SMALLEST_P
from gwas_brrr.sumstats.corrections import damped
from gwas_brrr.sumstats.frequencies import minor_frequencies
from gwas_brrr.sumstats.matching import MatchedSummaries
from gwas_brrr.sumstats.meta.analysis import MetaAnalysis, normalised_weights
from gwas_brrr.sumstats.meta.whitening import whitened
from gwas_brrr.sumstats.panel import Panel
from gwas_brrr.sumstats.z_scores import USUAL
from gwas_brrr.variants.dosages import DosageBlock
from gwas_brrr.variants.regions import Region

log = logging.getLogger(__name__)

_NEARLY_WHOLE = 0.9  # of a combined cohort's samples; missing calls take no more, by default
_MOST_UNEVEN = 0.1  # of the SNPs; a judgement: to lose more costs more than BRRR's tests gain


class _Combined(NamedTuple):
    """Some SNPs' combined z-scores, and what each cohort adds to them."""

    z: Floats  # (P, K); 0 where no cohort has a result
    weights: Floats  # (C, P, K)
    shares: Floats  # (C, P, K)
    sizes: Floats  # (P, K): the samples of all cohorts


@dataclass(kw_only=True)
class MetaSource(SummarySource):
    """Combined z-scores. With the cohorts' own LD, they are tested as those of one cohort are."""

    meta: MetaAnalysis

    def read(self, region: Region) -> SummaryEvidence:
        evidence = super().read(region)
        if self.is_in_sample or self.conditions or not len(variants := evidence.variants):
            return evidence
        z, shares = self.summaries.at(variants)
        if self.meta.overlaps.any():
            z = self._combined(variants).z
        evidence.by_trait = self._damped(z, variants, shares)
        return evidence

    def _allele_counts(self, variants: Ints, read: Ints, means: Floats) -> Floats:
        """Give each variant's frequency and samples in the trait that has the most."""
        combined = self.meta.combined(variants)
        cells = np.arange(len(variants)), np.nanargmax(combined.sizes, axis=1)
        return np.array([combined.frequencies[cells], combined.sizes[cells]])

    def snp_effects(self, variant: int) -> tuple[float, SnpEffects]:
        """Combine the cohorts' effects by inverse variance, in the files' units.

        A lone combined folder is reported as one study is, so in standard deviations.
        """
        if len(self.meta.cohorts) == 1:
            return super().snp_effects(variant)
        betas, errors, sizes, _ = (row[0] for row in self.meta.combined(np.array([variant])))
        return self.panel.moments(variant)[0], self._effects(variant, betas, errors, sizes)

    def cohort_effects(self, variant: int) -> dict[str, SnpEffects]:
        if len(self.meta.cohorts) == 1:
            return {}
        results = self.meta.results(np.array([variant]))
        precisions = np.where(results.precisions > 0, results.precisions, np.nan)[:, 0]
        betas = np.where(np.isnan(precisions), np.nan, results.betas[:, 0])
        rows = zip(self.meta.cohorts, betas, precisions**-0.5, results.sizes[:, 0], strict=True)
        return {cohort.name: self._effects(variant, *row) for cohort, *row in rows}

    @property
    def trait_sds(self) -> Floats:
        units = self.meta.units
        return np.where(units.is_from_z | (len(self.meta.cohorts) == 1), 1.0, units.true_sds)

    def _shared(self, variants: Ints, effects: SnpEffects) -> Floats | None:
        """Within a cohort, the SNP with fewer samples is taken to have some of the other's."""
        if len(self.meta.cohorts) == 1:
            return super()._shared(variants, effects)
        sizes = self.meta.results(variants).sizes.swapaxes(1, 2)  # (C, K, L)
        return np.asarray(np.minimum(sizes[:, :, None], sizes[..., None]).sum(axis=0))

    def _effects(self, variant: int, betas: Floats, errors: Floats, sizes: Floats) -> SnpEffects:
        frequency, variance = self.panel.moments(variant)
        # Effects from z-scores alone are in standard deviations, whatever the inbreeding.
        factor = np.sqrt(2 * frequency * (1 - frequency) / variance)
        factors = np.where(self.meta.units.is_from_z, factor, 1)
        p_values = np.maximum(2 * ndtr(-np.abs(betas / errors)), SMALLEST_P)
        counts = np.rint(np.nan_to_num(sizes)).astype(np.int64)
        return SnpEffects(betas * factors, errors * factors, p_values, counts)

    def conditioned(
        self, snps: SnpRows, given: SnpRows, least_doubt: float = 0.0
    ) -> ConditionedSnps:
        """Condition the combined z-scores themselves, and whiten what is left of them.

        A SNP that rests on other cohorts than the given ones keeps more noise than its LD says.
        """
        if self.is_in_sample:
            return super().conditioned(snps, given, least_doubt)
        if self.conditions:
            snps, given = self._with_conditions(snps, given, self.conditions)
        conditioning, shared, x = self._regressed(snps.x, given)
        squares, lengths = row_squares(snps.x), np.sqrt(row_squares(given.x))
        left = np.maximum(row_squares(x), 1e-12 * squares)
        slopes = shared @ conditioning.to_basis.T * lengths / np.sqrt(squares)[:, None]
        spare = (left + self._doubt(squares, least_doubt)) / squares
        loadings = given.x.astype(float) @ given.x.T @ conditioning.to_basis / lengths[:, None]
        others, z = self._combined(given.variants), np.empty((len(x), len(self.traits.to_traits)))
        for rows in blocks(len(x), others.weights.size):
            own = self._combined(snps.variants[rows])
            residuals, is_known, weights = _residuals(
                own, others, slopes[rows], loadings, spare[rows]
            )
            z[rows] = self._whitened(snps.variants[rows], residuals, is_known, weights, own.shares)
        cross = conditioning.rescaled(z * np.sqrt(left)[:, None])
        is_kept = left > MIN_UNEXPLAINED * squares
        return ConditionedSnps(SnpRows(snps.variants, x, cross), left, is_kept, conditioning.traits)

    def _rows(self, block: DosageBlock) -> SnpRows:
        if self.is_in_sample:
            return super()._rows(block)
        z = np.empty((len(block.variants), len(self.traits.to_traits)))
        for rows in blocks(len(z), self.meta.sizes.size):
            own = self._combined(variants := block.variants[rows])
            weights = own.weights[:, :, None]
            z[rows] = self._whitened(variants, own.z, own.sizes > 0, weights, own.shares)
        return SnpRows(
            block.variants, block.values, z * np.sqrt(row_squares(block.values))[:, None]
        )

    def _combined(self, variants: Ints) -> _Combined:
        results = self.meta.results(variants)
        weights = normalised_weights(results.information)
        z = np.sum(weights * results.z, axis=0)
        if self.meta.overlaps.any():
            added = np.einsum("cd,cjk,djk->jk", self.meta.overlaps, weights, weights)
            z /= np.sqrt(1 + added.max(axis=1, keepdims=True))
        return _Combined(z, weights, results.shares, results.sizes.sum(axis=0))

    def _whitened(
        self, variants: Ints, z: Floats, is_known: Bools, weights: Floats, shares: Floats
    ) -> Floats:
        """Return X'Q for SNPs of unit length, (P, R), as if each had the usual covariance."""
        # An unknown trait is filled as if all of its cohorts had it.
        meta, usual = self.meta, np.zeros_like(weights[:, :1])
        usual[:, 0, 0] = meta.usual_weights
        weights = np.where(is_known[:, None], weights, usual)
        z, shares = self._damped(z, variants, self.summaries.at(variants)[1]), shares.copy()
        for number, (cohort, own) in enumerate(zip(meta.cohorts, meta.columns, strict=True)):
            if (whole := cohort.whole_shares) is not None:
                # Whichever of its cohorts a SNP lacks, the scores vary no more than with all.
                kept = np.minimum(shares[number][:, own] / whole, 1)
                weights[number][:, :, own] /= np.sqrt(np.where(kept > 0, kept, 1))[:, None]
                shares[number] = USUAL
        root = np.sqrt(self.traits.dof)
        basis = self.traits.to_directions * root
        return np.asarray(whitened(z, is_known, weights, shares, meta.covariances, basis) / root)

    def _damped(self, z: Floats, variants: Ints, shares: Floats) -> Floats:
        """Damp by each trait's own copies of the minor allele, as its cohorts may be few."""
        minor = minor_frequencies(self.summaries.frequencies[variants, None])
        shares = np.where(shares > 0, shares, shares.max(axis=1, keepdims=True))
        return damped(z, 2 * minor * shares / USUAL * self.summaries.n_samples, self.damping)


def _residuals(
    own: _Combined, others: _Combined, slopes: Floats, loadings: Floats, spare: Floats
) -> tuple[Floats, Bools, Floats]:
    """Regress P SNPs' z-scores on G others'; return what is left, where known, and its weights.

    ``slopes``, (P, G), is the regression of the standardised genotypes, ``spare`` the variance that
    it leaves, and ``loadings``, (G, T), a root of the others' LD. An effect's z-score grows with
    the root of N. Noise cancels only as far as both SNPs take it from the same cohorts.
    """
    is_known = (own.sizes > 0) & (others.sizes > 0).all(axis=0)
    growth = np.sqrt(own.sizes[:, None] / np.maximum(others.sizes, 1))  # (P, G, K)
    residuals = own.z - np.einsum("jg,jgk,gk->jk", slopes, growth, others.z)
    gaps = own.weights[:, :, None] - growth * others.weights[:, None]  # (C, P, G, K)
    unshared = loadings.T @ (slopes[:, :, None] * gaps)
    # Within a cohort, the SNP with fewer samples is taken to have some of the other's.
    mine, theirs = own.shares.max(axis=2)[:, :, None], others.shares.max(axis=2)[:, None]
    lost = np.where(mine * theirs > 0, np.abs(mine - theirs) / np.maximum(theirs, 1), 0)
    variances = spare + np.sum(np.minimum(slopes**2, 1) * lost, axis=2)
    noise = own.weights * np.sqrt(variances)[:, :, None]
    return residuals, is_known, np.concatenate([noise[:, :, None], unshared], axis=2)


def with_own_ld(meta: MetaAnalysis, summaries: MatchedSummaries) -> MatchedSummaries | None:
    """Mark the SNPs that lack a cohort; None if the pooled genotypes are no one's own LD."""
    is_uneven = np.zeros(len(summaries.frequencies), dtype=bool)
    for cohort in meta.cohorts:
        is_uneven |= cohort.shares.min(axis=0) == 0
        if (whole := cohort.whole_shares) is not None:
            for shares, least in zip(cohort.shares, _NEARLY_WHOLE * whole, strict=True):
                is_uneven |= shares < least
        if cohort.is_inferred is not None:
            is_uneven |= cohort.is_inferred
    sizes = summaries.n_samples
    is_nested = any(cohort.whole_shares is not None for cohort in meta.cohorts)
    if not meta.sizes.all() or (is_nested and sizes.min() < _NEARLY_WHOLE * sizes.max()):
        reason = "the traits rest on different samples"
    elif meta.overlaps.any():
        reason = "the cohorts share samples"
    elif (share := is_uneven[summaries.is_used].mean()) > _MOST_UNEVEN:
        reason = f"{share:.0%} of the variants lack a cohort"
    else:
        return replace(summaries, is_inferred=is_uneven)
    log.warning(
        "--ld-in-sample is ignored, as %s. The genotypes serve as a panel, which is valid.", reason
    )
    return None


def meta_sources(
    meta: MetaAnalysis,
    summaries: MatchedSummaries,
    panel: Panel,
    is_in_sample: bool,
    conditions: DosageBlock | None,
) -> SummarySources:
    dof, noise = ld_terms(summaries, panel, is_in_sample)
    damping = max(cohort.null.damping for cohort in meta.cohorts)
    shared = summaries, panel, meta.spectrum(dof), damping, is_in_sample, noise, conditions
    return SummarySources(MetaSource(*shared, meta=meta), meta)
