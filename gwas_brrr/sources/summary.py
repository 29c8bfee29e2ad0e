"""Compute a region's statistics from the traits' z-scores and a panel's LD."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from gwas_brrr import limits
from gwas_brrr.arrays import Bools, Floats, Floats32, Ints, blocks, row_squares
from gwas_brrr.io.variant_table import VariantTable
from gwas_brrr.sources.facts import SourceFacts
from gwas_brrr.sources.source import RegionEvidence, Source, Sources
from gwas_brrr.stats.conditioning import Conditioning
from gwas_brrr.stats.effects import LeadEffects, SnpEffects, least_squares
from gwas_brrr.stats.marginal.to_joint import joint_from_marginal
from gwas_brrr.stats.null_model import NullModel
from gwas_brrr.stats.region import MIN_UNEXPLAINED, RegionStatistics, find_directions
from gwas_brrr.stats.suite import Suite
from gwas_brrr.stats.traits import TraitSpectrum
from gwas_brrr.sumstats.corrections import damped, expected_z, relative_shares
from gwas_brrr.sumstats.covariance import FlooredSpectrum
from gwas_brrr.sumstats.matching import MatchedSummaries
from gwas_brrr.sumstats.meta.analysis import MetaAnalysis
from gwas_brrr.sumstats.null import ENDLESS, summary_null
from gwas_brrr.sumstats.panel import ASSUMED_SAMPLES, Panel
from gwas_brrr.sumstats.uneven import FAINT_SLOPE, SnpScores, may_differ, residual_z
from gwas_brrr.sumstats.z_scores import USUAL, residual_dof
from gwas_brrr.variants.dosages import DosageBlock
from gwas_brrr.variants.regions import Region

_NEARLY_EVEN = 0.9  # The in-sample tests compare SNPs in LD, which filled z-scores would upset.
_NOISE_MARGIN = 2.0  # Rare alleles make an error of LD larger than normal theory says.
_UNSEEN_HAPLOTYPES = 4.0  # that may part two SNPs in a panel's worth of the study, unseen by it
_LD_REACH = 1_000_000  # Further apart, a panel's LD is mostly chance, and conditioning adds noise.
_FAR_R2 = 0.2  # the least r2 that counts beyond that reach
_CHANCE_LD = 40.0  # Such an r2 must also be this many times its noise: over six standard errors.
_CHANCE_LD_THAT_FITS = 16.0  # Four do, if the z-scores bear the LD out.
_SAME_SIZE = 0.02  # a judgement: sample sizes this close are of the same people


class SnpRows(NamedTuple):
    """SNPs with their LD and their z-scores, in the form that individuals' data would give."""

    variants: Ints  # (P,)
    x: Floats32  # (P, m): the panel's centred genotypes
    cross: Floats  # (P, R): X'Q

    @classmethod
    def joined(cls, parts: Iterable["SnpRows"]) -> "SnpRows":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: Ints | Bools) -> "SnpRows":
        return SnpRows(self.variants[which], self.x[which], self.cross[which])


class SummaryEvidence(RegionEvidence):
    has_plain_variants = True
    by_trait: Floats | None = None  # (P, K): the z-scores for lm, if the rows hold whitened ones

    def __init__(
        self,
        snps: SnpRows,
        dropped: dict[str, int],
        is_in_sample: bool,
        allele_counts: Callable[[], Floats] = lambda: np.empty((2, 0)),
    ) -> None:
        self._allele_counts = allele_counts
        self.rows, self.variants, self._is_in_sample = snps, snps.variants, is_in_sample
        self.dropped = {reason: n for reason, n in dropped.items() if n}

    @property
    def allele_counts(self) -> Floats:
        return self._allele_counts()

    @cached_property
    def statistics(self) -> RegionStatistics:
        """The statistics within the span of the panel's rows; rough in a panel's huge regions."""
        _, x, cross = self.rows
        directions = find_directions(x, self._is_in_sample)
        loadings, values = directions.loadings, directions.eigenvalues
        projected = loadings.T @ cross / values[: directions.n_exact, None]
        if directions.n_exact < len(values):
            projected = np.vstack([projected, (cross - loadings @ projected) / np.sqrt(values[-1])])
        squares, dofs = row_squares(x), directions.dofs
        pairs = None if self.by_trait is None else self.by_trait * np.sqrt(squares)[:, None]
        return RegionStatistics(cross, squares, values, dofs, loadings, projected, pairs=pairs)


class ConditionedSnps(NamedTuple):
    """SNP statistics after regressing out the conditioning SNPs."""

    snps: SnpRows
    squares: Floats  # (P,) of the rows that are left
    is_kept: Bools  # whether they keep enough variance to be tested
    traits: TraitSpectrum


@dataclass
class SummarySource(Source):
    """Matched z-scores with the LD of a panel."""

    summaries: MatchedSummaries
    panel: Panel
    traits: FlooredSpectrum
    damping: float
    is_in_sample: bool
    ld_noise: float  # the variance of the gap between the panel's and the study's r, near r = 0
    conditions: DosageBlock | None = None
    _missing: dict[int, float] = field(default_factory=dict, init=False)  # shares of calls

    def read(self, region: Region) -> SummaryEvidence:
        variants = region.variants[self.summaries.is_used[region.variants]]
        dropped = {"without results in most traits": len(region.variants) - len(variants)}
        if self.is_in_sample:
            is_even = relative_shares(self.summaries.at(variants)[1]).min(axis=1) >= _NEARLY_EVEN
            if self.summaries.is_inferred is not None:
                is_even &= ~self.summaries.is_inferred[variants]
            dropped["that some traits lack in all or many samples"] = int(np.sum(~is_even))
            variants = variants[is_even]
        if not len(variants):
            nothing = SnpRows(variants, np.empty((0, 0), np.float32), np.empty((0, 0)))
            return SummaryEvidence(nothing, dropped, False)
        block = self.panel.read(variants)
        snps = self._rows(block)
        if self.conditions and len(snps.variants):
            given = self._rows(self.conditions)
            if len((given := given.take(self.may_be_linked(snps, given))).variants):
                left = self.conditioned(snps, given)
                snps = left.snps.take(left.is_kept)
        dropped |= block.dropped_counts(len(snps.variants))
        counts = partial(self._allele_counts, snps.variants, block.variants, block.means)
        return SummaryEvidence(snps, dropped, self.is_in_sample, counts)

    def _allele_counts(self, variants: Ints, read: Ints, means: Floats) -> Floats:
        """Give the panel's frequencies, and each variant's most samples in any trait."""
        frequencies = means[np.isin(read, variants)] / 2
        if self.panel.samples is None:
            frequencies[:] = np.nan
        sizes = self.summaries.at(variants)[1] / USUAL * self.summaries.n_samples
        return np.array([frequencies, sizes.max(axis=1)])

    def suite(self, fit_null: Callable[[], NullModel]) -> Suite:
        if self.is_in_sample:
            return super().suite(fit_null)
        return Suite(self.traits, has_panel_ld=True)

    def snp_effects(self, variant: int) -> tuple[float, SnpEffects]:
        """Estimate effects from z and the panel's variance of the SNP; NaN where z is missing."""
        frequency, variance = self.panel.moments(variant)
        (z,), (shares,) = self.summaries.at(np.array([variant]))
        dofs = residual_dof(shares, self.summaries.n_samples) + 1
        z[shares == 0] = np.nan
        counts, squares = np.where(shares > 0, np.rint(dofs) + 1, 0), dofs * variance
        return frequency, least_squares(np.sqrt(squares) * z, squares, dofs, np.rint(dofs), counts)

    def lead_effects(self, snps: SnpRows, alone: Callable[[int], SnpEffects]) -> LeadEffects:
        """Estimate the first SNP's effects given any conditions, and given the other SNPs too.

        ``alone`` gives what ``snp_effects`` does, which the caller may have kept.
        """
        n_leads = len(snps.variants)
        if self.conditions:
            snps, fixed = self._plain_rows(snps.variants), self._rows(self.conditions)
            snps = SnpRows.joined([snps, fixed.take(self.may_be_linked(snps, fixed))])

        def given(rows: SnpRows) -> SnpEffects:
            effects = SnpEffects.stacked(list(map(alone, rows.variants.tolist())))
            if len(rows.variants) == 1:
                return effects.row(0)
            ld, shared = self._ld(rows), self._shared(rows.variants, effects)
            # A SNP's effect on a trait that lacks it could be any size.
            is_unknown = (np.abs(ld[0]) > FAINT_SLOPE) @ np.isnan(effects.betas)
            effects.betas[0, is_unknown] = np.nan
            return joint_from_marginal(effects, ld, self.ld_noise, shared)

        conditional = snps.take(np.r_[0, n_leads : len(snps.variants)])
        return LeadEffects(given(conditional), given(snps))

    def _ld(self, snps: SnpRows) -> Floats:
        """Return the SNPs' correlations, as they would be without missing calls."""
        x, shares = snps.x.astype(float), self.panel.called_share(snps.variants, snps.variants)
        gram = x @ x.T / np.sqrt(shares * shares.T)
        return np.asarray(np.clip(gram / np.sqrt(np.outer(*[gram.diagonal()] * 2)), -1, 1))

    def _with_uncalled(self, snps: SnpRows, given: SnpRows) -> Floats | None:
        """Predict X'Q from the given SNPs, if it matters that they act where they have no call."""
        rows, strengths = given.variants, np.sum(given.cross**2, axis=1) / row_squares(given.x)
        if new := sorted(set(rows.tolist()) - self._missing.keys()):
            missing = self.panel.read(np.array(new), False).missing
            self._missing |= zip(
                new, np.zeros(len(new)) if missing is None else missing, strict=True
            )
        if np.max([self._missing[row] for row in rows.tolist()] * strengths) * self.traits.dof < 1:
            return None
        both, others = SnpRows.joined([given, snps]), given.x.astype(float)
        products = both.x @ others.T / self.panel.called_share(both.variants, rows)
        slopes = np.linalg.lstsq(products[: len(rows)], given.cross, 1e-5)[0]
        return np.asarray(products[len(rows) :] @ slopes)

    def _shared(self, variants: Ints, effects: SnpEffects) -> Floats | None:
        """Count the samples that each two SNPs are sure to share, (K, L, L), if they may differ."""
        if not self._may_differ(variants, variants).any():
            return None
        counts = effects.counts.T
        whole = self.summaries.whole_shares / USUAL * self.summaries.n_samples
        whole = np.maximum(whole, counts.max(axis=1))[:, None, None]
        least = np.maximum(counts[:, None] + counts[:, :, None] - whole, 0)
        return np.where(np.eye(len(variants), dtype=bool), counts[:, None], least)

    @property
    def has_own_calls(self) -> bool:
        return self.is_in_sample and self.panel.samples is not None

    def shared_samples(self, variants: Ints, other: int) -> tuple[Floats, Floats]:
        """Return the share of each variant's samples that ``other`` has too, and the reverse.

        Without the study's calls, the smaller set is taken to lie within the larger.
        """
        one, called_share = np.array([other]), self.panel.called_share
        if self.has_own_calls:
            return called_share(variants, one)[:, 0], called_share(one, variants)[0]
        (z, ours), (their_z, theirs) = map(self.summaries.at, (variants, one))
        weights = np.maximum(z**2, their_z**2) + 1e-9  # Only the traits with effects matter.
        shares = np.minimum(ours, theirs), ours, theirs
        both, ours, theirs = (np.sum(weights * np.maximum(n, 1), axis=1) for n in shares)
        return both / ours, both / theirs

    @property
    def trait_sds(self) -> Floats:
        """The traits' standard deviations, in the units of the effects."""
        return np.ones(len(self.summaries.trait_names))

    def has_results(self, variants: Ints) -> Bools:
        return self.summaries.at(variants)[1] > 0

    def cohort_effects(self, variant: int) -> dict[str, SnpEffects]:
        """Return each cohort's effects by its name, if several were combined."""
        return {}

    def may_be_linked(self, snps: SnpRows, others: SnpRows) -> Bools:
        """Whether each of ``others`` can be in LD with any of ``snps`` in the study, (C,)."""
        ours, theirs = (np.sqrt(row_squares(one.x))[:, None] for one in (snps, others))
        r = snps.x @ others.x.T / ours / theirs.T
        scores = snps.cross / ours, others.cross / theirs
        return self.may_be_linked_by(snps.variants, others.variants, r, scores)

    def may_be_linked_by(
        self, variants: Ints, others: Ints, r: Floats, scores: tuple[Floats, Floats]
    ) -> Bools:
        """Whether each of ``others`` can be in LD with any variant, by the panel's r, (P, C).

        ``scores`` is X'Q for unit lengths, of the variants and of the others. Weak LD from afar may
        be the panel's own structure, so it counts only if the z-scores fit it better than none.
        """
        if not self.ld_noise:
            return np.ones(len(others), dtype=bool)
        chromosomes, positions = self._places
        gaps = np.abs(positions[variants, None] - positions[others]).min(axis=0)
        (ours, theirs), r2 = scores, r**2
        gains = np.einsum("cs,cs->c", 2 * r.T @ ours - r2.sum(axis=0)[:, None] * theirs, theirs)
        is_strong = r2.max(axis=0) > max(_FAR_R2, _CHANCE_LD * self.ld_noise)
        is_strong |= (r2.max(axis=0) > _CHANCE_LD_THAT_FITS * self.ld_noise) & (gains > 0)
        is_along = np.isin(chromosomes[others], chromosomes[variants])
        return np.asarray(is_along & ((gaps <= _LD_REACH) | is_strong))

    def conditioned(
        self, snps: SnpRows, given: SnpRows, least_doubt: float = 0.0
    ) -> ConditionedSnps:
        """Condition ``snps`` on ``given``, and shrink their z-scores for the panel's error in LD.

        ``least_doubt`` is a share of each SNP's variance that the study may have beyond the panel.
        """
        fixed = self.conditions
        if fixed and self._may_differ(snps.variants, given.variants, fixed.variants).any():
            snps, given = self._with_conditions(snps, given, fixed)
        (conditioning, shared, x), squares = self._regressed(snps.x, given), row_squares(snps.x)
        left = np.maximum(row_squares(x), 1e-12 * squares)
        explained = self._as_seen(conditioning.explained(shared), snps.variants, given.variants)
        if self.is_in_sample and (whole := self._with_uncalled(snps, given)) is not None:
            explained = whole
        spare = left + self._doubt(squares, least_doubt)
        cross = conditioning.rescaled(snps.cross - explained) * np.sqrt(left / spare)[:, None]
        if len(uneven := np.flatnonzero(self._may_differ(snps.variants, given.variants))):
            slopes = shared[uneven] @ conditioning.to_basis.T / np.sqrt(squares[uneven, None])
            z = self._residual_z(snps.variants[uneven], given, slopes, (spare / squares)[uneven])
            products = z * np.sqrt(left[uneven, None]) @ self.traits.to_directions
            cross[uneven] = conditioning.rescaled(products)
        is_kept = left > MIN_UNEXPLAINED * squares
        return ConditionedSnps(SnpRows(snps.variants, x, cross), left, is_kept, conditioning.traits)

    @property
    def is_revised(self) -> bool:
        """Whether release 0.2.0 may have given the regions other p-values."""
        if not self.conditions or self.is_in_sample:
            return self.summaries.is_revised
        used = np.flatnonzero(self.summaries.is_used)
        parts = (used[rows] for rows in blocks(len(used), len(self.summaries.z)))
        given = self.conditions.variants
        return self.summaries.is_revised or any(self._may_differ(one, given).any() for one in parts)

    def _may_differ(self, variants: Ints, *given: Ints) -> Bools:
        """Whether each SNP may rest on other samples than the given ones, unknown to the LD."""
        if self.is_in_sample:
            return np.zeros(len(variants), dtype=bool)
        shares, theirs = (self.summaries.at(one)[1] for one in (variants, np.hstack(given)))
        return may_differ(shares, theirs, self.summaries.whole_shares)

    def _residual_z(self, variants: Ints, given: SnpRows, slopes: Floats, spare: Floats) -> Floats:
        """Condition the files' z-scores. ``slopes`` regresses SNPs of unit length on ``given``."""
        others, whole = SnpScores(*self.summaries.at(given.variants)), self.summaries.whole_shares
        lengths, z = np.sqrt(row_squares(given.x)), np.empty((len(variants), len(whole)))
        ld, slopes = given.x @ given.x.T / np.outer(lengths, lengths), slopes * lengths
        for rows in blocks(len(z), others.z.size):
            own = SnpScores(*self.summaries.at(variants[rows]))
            z[rows] = residual_z(
                own, others, whole, slopes[rows], ld, spare[rows], self._covariance
            )
        return damped(z, self.summaries.allele_counts(variants), self.damping)

    def _with_conditions(
        self, snps: SnpRows, given: SnpRows, conditions: DosageBlock
    ) -> tuple[SnpRows, SnpRows]:
        """Read anew rows that may be conditional already, and add the conditions to ``given``."""
        plain, fixed = self._plain_rows(snps.variants), self._rows(conditions)
        linked = fixed.variants[self.may_be_linked(plain, fixed)]
        return plain, self._plain_rows(np.union1d(given.variants, linked))

    def _plain_rows(self, variants: Ints) -> SnpRows:
        rows = self._rows(self.panel.read(np.unique(variants), False))
        return rows.take(np.searchsorted(rows.variants, variants))

    def _regressed(self, x: Floats32, given: SnpRows) -> tuple[Conditioning, Floats, Floats32]:
        """Regress the panel's rows on ``given``. Return the regression, X'Z and the residuals."""
        others = given.x.astype(float)
        noise = _NOISE_MARGIN * self.ld_noise
        conditioning = Conditioning(others @ others.T, given.cross, self.traits, noise)
        shared = x @ others.T @ conditioning.to_basis
        fitted = shared @ conditioning.to_basis.T @ others
        return conditioning, shared, x - fitted.astype(np.float32)

    def _doubt(self, squares: Floats, least: float) -> Floats:
        """Return the sum of squares that each SNP may keep in the study, but not in the panel."""
        return _UNSEEN_HAPLOTYPES * self.ld_noise * self.panel.size + least * squares

    def _as_seen(self, cross: Floats, variants: Ints, given: Ints) -> Floats:
        """Predict ``cross`` in the samples and traits that have each SNP."""
        if self.is_in_sample:
            return cross
        shares, theirs = self.summaries.at(variants)[1], self.summaries.at(given)[1].max(axis=1)
        by_trait = cross @ self.traits.to_traits * np.sqrt(shares / (theirs.mean() or USUAL))
        return expected_z(by_trait, shares, self._covariance) @ self.traits.to_directions

    def _rows(self, block: DosageBlock) -> SnpRows:
        z, shares = self.summaries.at(block.variants)
        if len(z) and not self.is_in_sample:
            z = expected_z(z, shares, self._covariance)
        if self.damping:
            z = damped(z, self.summaries.allele_counts(block.variants), self.damping)
        cross = z * np.sqrt(row_squares(block.values))[:, None] @ self.traits.to_directions
        return SnpRows(block.variants, block.values, cross)

    @cached_property
    def _covariance(self) -> Floats:
        return self.traits.gram / self.traits.dof

    @cached_property
    def _places(self) -> tuple[Ints, Ints]:
        variants = self.panel.table.variants
        return variants["chrom"].factorize()[0], variants["pos"].to_numpy()


def ld_terms(summaries: MatchedSummaries, panel: Panel, is_in_sample: bool) -> tuple[int, float]:
    """Return the tests' degrees of freedom, and the variance of the panel's error in r."""
    fewest, most = float(summaries.n_samples.min()), float(summaries.n_samples.max())
    n_panel: float = panel.size
    if panel.samples is None:
        n_panel = most if is_in_sample else ASSUMED_SAMPLES
    dof, noise = ENDLESS, 1 / n_panel + 1 / fewest
    if is_in_sample:  # The smaller set of samples is part of the larger.
        fewest, most = min(fewest, n_panel), max(most, n_panel)
        dof = round(most) - 1
        noise = 1 / fewest - 1 / most if 1 - fewest / most > _SAME_SIZE else 0.0
    return dof, max(noise, panel.least_noise)


@dataclass(frozen=True)
class SummarySources(Sources):
    only: SummarySource
    meta: MetaAnalysis | None = None  # the files' own estimates, if they were kept

    @classmethod
    def prepare(
        cls,
        summaries: MatchedSummaries,
        panel: Panel,
        correlation: pd.DataFrame | None,
        is_in_sample: bool,
        conditions: DosageBlock | None,
    ) -> "SummarySources":
        dof, noise = ld_terms(summaries, panel, is_in_sample)
        null = summary_null(summaries, panel, correlation, dof, is_in_sample)
        return cls(SummarySource(summaries, panel, *null, is_in_sample, noise, conditions))

    @property
    def n_samples(self) -> int:
        return round(self.only.summaries.most_samples)

    @property
    def trait_names(self) -> tuple[str, ...]:
        return self.only.summaries.trait_names

    @property
    def table(self) -> VariantTable:
        return self.only.panel.table

    def source(self, group: int) -> tuple[SummarySource, SourceFacts]:
        traits = self.only.traits
        facts = SourceFacts(cca_rank=traits.cca_rank, has_cca=traits.has_cca, n_negative=0)
        return self.only, facts

    def can_hold(self, n_snps: int) -> bool:
        return super().can_hold(n_snps) and n_snps * self.only.panel.size <= limits.REGION_CALLS
