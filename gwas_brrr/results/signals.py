"""Independent signals and significant genes, and their tables."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gwas_brrr.arrays import Floats
from gwas_brrr.results.cohorts import CohortEffects, with_cohorts
from gwas_brrr.results.rows import Place
from gwas_brrr.results.table import places
from gwas_brrr.sources.source import Snp

LOCI_COLUMNS = (
    "signal", "chrom", "start", "end", "lead_region", "lead_snp", "lead_pos", "p_omnibus",
    "p_conditional", "n_regions", "credible_snps", "top_traits",
)  # fmt: skip
_BY_TRAIT = ("trait", "beta", "se", "p", "n", "beta_joint", "se_joint", "p_joint")
EFFECT_COLUMNS = ("signal", "snp", "effect_allele", "other_allele", "frequency", *_BY_TRAIT)
BURDEN_COLUMNS = ("signal", "region", "mask", "max_maf", "n_carriers", *_BY_TRAIT)
CREDIBLE_COLUMNS = (
    "signal", "snp", "chrom", "pos", "probability", "effect_allele", "other_allele", "r_lead",
)  # fmt: skip
N_PLOTTED = 8  # a judgement: signals shown against the report's size
_N_TOP_TRAITS = 5  # a judgement: what fits a cell


class TraitEffects(NamedTuple):
    """The effects on each trait, as plain values for JSON; NaN where there is none."""

    betas: list[float]
    errors: list[float]
    p_values: list[float]

    @classmethod
    def of(cls, *columns: ArrayLike) -> "TraitEffects":
        """Convert arrays, or lists from JSON, which has null for NaN."""
        return cls._make(np.array(column, dtype=float).tolist() for column in columns)

    @property
    def z_scores(self) -> Floats:
        """The z-scores; 0 for a trait without an effect, as where its file lacks the SNP."""
        return np.asarray(np.nan_to_num(np.divide(self.betas, self.errors)))


@dataclass(frozen=True, kw_only=True)
class GeneDetails:
    """A significant gene's best mask, as plain values for JSON. None is an individual's."""

    mask: str
    max_maf: float
    n_carriers: int
    # For each variant:
    positions: list[int]
    copies: list[float]
    categories: list[str]
    p_values: list[float | None]  # None for a pooled one
    p_pooled: float | None
    # The burden, for each trait, per copy of a minor allele of average weight:
    betas: list[float]
    errors: list[float]
    trait_p_values: list[float]
    p_burden: float
    strongest: str | None  # the best of the variants that are tested on their own
    p_without: float | None  # the gene's p_omnibus given that variant
    threshold: float
    joint: TraitEffects | None = None  # the burden's, given the other signals

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "GeneDetails":
        return cls(**stored | _typed(stored, "betas", "errors", "trait_p_values"))

    @property
    def marginal(self) -> TraitEffects:
        return TraitEffects(self.betas, self.errors, self.trait_p_values)

    @property
    def is_one_variant(self) -> bool:
        """Whether the gene is no longer significant without its strongest variant."""
        return self.p_without is not None and self.p_without >= self.threshold


class LocalPlot(NamedTuple):
    """The SNPs around a signal, the lead first."""

    positions: list[int]
    log10_factors: list[float]  # Bayes factors, given the other signals
    r2: list[float]  # with the lead


class CredibleSet(NamedTuple):
    """The details of a signal's ``credible_snps``, in their order."""

    positions: list[int]
    probabilities: list[float]  # of being the causal SNP, if there is one
    effect_alleles: list[str]
    other_alleles: list[str]
    correlations: list[float]  # of the effect allele with the lead's

    @classmethod
    def of(cls, snps: list[Snp], probabilities: Floats, correlations: Floats) -> "CredibleSet":
        _, positions, effect_alleles, other_alleles = map(list, zip(*snps, strict=True))
        rounded = np.round(correlations, 4).tolist()
        return cls(positions, probabilities.tolist(), effect_alleles, other_alleles, rounded)


@dataclass(frozen=True, kw_only=True)
class Signal:
    """An independent association signal, as plain values for JSON."""

    lead_region: Place
    members: list[Place]  # the significant regions that it explains best
    lead_snp: str
    lead_pos: int
    effect_allele: str
    other_allele: str
    frequency: float
    p_omnibus: float  # of the lead region
    p_conditional: float  # the same, given the chromosome's other signals
    log_bayes_factor: float
    n_snps: int  # that it took to explain it; more than 1 for a gene with many weak SNPs
    credible_snps: list[str]
    betas: list[float]  # of the lead SNP on each trait
    errors: list[float]
    p_values: list[float]
    plot: LocalPlot | None
    gene: GeneDetails | None = None  # in a scan of rare variants
    ld_mismatch: bool | None = None  # whether the z-scores contradict the LD; None for genotypes
    # Release 0.2.0 stored none of these, and its effects counted filled cells.
    counts: list[int] | None = None  # each trait's samples
    joint: TraitEffects | None = None  # the lead's effects given the other signals
    credible: CredibleSet | None = None
    by_cohort: CohortEffects | None = None  # in a meta-analysis

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"gene": self.gene and vars(self.gene)}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Signal":
        typed: dict[str, Any] = {
            "lead_region": Place(*stored["lead_region"]),
            "members": [Place(*place) for place in stored["members"]],
            "plot": stored["plot"] and LocalPlot(*stored["plot"]),
            "gene": stored.get("gene") and GeneDetails.from_json(stored["gene"]),
            "credible": stored.get("credible") and CredibleSet(*stored["credible"]),
            "by_cohort": stored.get("by_cohort") and CohortEffects.from_json(stored["by_cohort"]),
        }
        numbers = _typed(stored, "frequency", "log_bayes_factor", "betas", "errors", "p_values")
        return cls(**(stored | typed | numbers))

    @property
    def is_outdated(self) -> bool:
        return self.joint is None

    @property
    def rank_key(self) -> tuple[float, float, Place]:
        return self.p_conditional, -self.log_bayes_factor, self.lead_region

    @property
    def regions(self) -> set[Place]:
        """Its members and its lead region, which may be a member of another signal."""
        return {self.lead_region, *self.members}

    @property
    def marginal(self) -> TraitEffects:
        return TraitEffects(self.betas, self.errors, self.p_values)

    @property
    def effects(self) -> TraitEffects:
        """The effects that say which traits it moves: the joint ones, unless none were stored."""
        return self.joint or self.marginal

    def top_traits(self, traits: list[str]) -> list[str]:
        """Name the strongest trait, and the next few that pass Bonferroni's threshold."""
        first, *rest = np.argsort(-np.abs(self.effects.z_scores), kind="stable")[:_N_TOP_TRAITS]
        passing = [k for k in rest if self.effects.p_values[k] < 0.05 / len(traits)]
        return [traits[k] for k in (first, *passing)]


def _typed(stored: dict[str, Any], *names: str) -> dict[str, Any]:
    """Read these numbers and the joint effects from JSON, which has null for NaN."""
    joint = stored.get("joint") and TraitEffects.of(*stored["joint"])
    return {name: np.array(stored[name], dtype=float).tolist() for name in names} | {"joint": joint}


@dataclass(frozen=True)
class ChromosomeSignals:
    chromosome: str
    threshold: float
    holds_up_to: float  # Any threshold from the one used to this one gives the same signals.
    signals: list[Signal]

    @property
    def is_outdated(self) -> bool:
        return any(signal.is_outdated for signal in self.signals)

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"signals": [signal.to_json() for signal in self.signals]}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "ChromosomeSignals":
        signals = list(map(Signal.from_json, stored["signals"]))
        return cls(stored["chromosome"], stored["threshold"], stored["holds_up_to"], signals)


def in_rank_order(signals: list[Signal]) -> list[Signal]:
    """Sort the signals, strongest first, which numbers them. Only the first keep their plots."""
    ranked = sorted(signals, key=lambda one: one.rank_key)
    return [one if n < N_PLOTTED else replace(one, plot=None) for n, one in enumerate(ranked)]


def with_signals(table: pd.DataFrame, signals: list[Signal]) -> pd.DataFrame:
    """Fill the table's ``signal`` column. A shared lead region gets the stronger signal."""
    numbers = {place: n for n, signal in enumerate(signals, 1) for place in signal.members}
    numbers |= {signal.lead_region: n for n, signal in reversed(list(enumerate(signals, 1)))}
    return table.assign(signal=np.array(list(map(numbers.get, places(table))), dtype=float))


def loci_table(signals: list[Signal], traits: list[str], is_summary: bool = False) -> pd.DataFrame:
    rows = [
        (
            number,
            one.lead_region.chrom,
            min(place.start for place in one.regions),
            max(place.end for place in one.regions),
            one.lead_region.region,
            one.lead_snp,
            one.lead_pos,
            one.p_omnibus,
            one.p_conditional,
            len(one.regions),
            ",".join(one.credible_snps) or None,
            ",".join(one.top_traits(traits)),
        )
        for number, one in enumerate(signals, 1)
    ]
    table = pd.DataFrame(rows, columns=list(LOCI_COLUMNS))
    if is_summary:
        table["ld_mismatch"] = ["yes" if one.ld_mismatch else "no" for one in signals]
    return table


def credible_table(signals: list[Signal]) -> pd.DataFrame:
    """Tabulate each SNP of each credible set. Of a set from release 0.2.0, only names are known."""
    rows = []
    for number, one in enumerate(signals, 1):
        unknown = [[None] * len(one.credible_snps)] * len(CredibleSet._fields)
        snps = zip(one.credible_snps, *(one.credible or unknown), strict=True)
        rows += [(number, snp, one.lead_region.chrom, *cells) for snp, *cells in snps]
    types = {"pos": "Int64", "probability": "float64", "r_lead": "float64"}
    return pd.DataFrame(rows, columns=list(CREDIBLE_COLUMNS)).astype(types)


def burden_effects_table(signals: list[Signal], traits: list[str]) -> pd.DataFrame:
    rows = [
        (number, one.lead_region.region, gene.mask, gene.max_maf, gene.n_carriers, *effect)
        for number, one in enumerate(signals, 1)
        if (gene := one.gene)
        for effect in _by_trait(traits, gene.marginal, one.counts, gene.joint)
    ]
    return pd.DataFrame(rows, columns=list(BURDEN_COLUMNS)).astype({"n": "Int64"})


def lead_effects_table(
    signals: list[Signal], traits: list[str], cohorts: list[str] | None = None
) -> pd.DataFrame:
    rows = [
        (number, one.lead_snp, one.effect_allele, one.other_allele, one.frequency, *effect)
        for number, one in enumerate(signals, 1)
        for effect in _by_trait(traits, one.marginal, one.counts, one.joint)
    ]
    table = pd.DataFrame(rows, columns=list(EFFECT_COLUMNS)).astype({"n": "Int64"})
    return with_cohorts(table, [one.by_cohort for one in signals], cohorts) if cohorts else table


def _by_trait(
    traits: list[str], marginal: TraitEffects, counts: list[int] | None, joint: TraitEffects | None
) -> Iterator[tuple[Any, ...]]:
    unknown = [math.nan] * len(traits)
    return zip(traits, *marginal, counts or unknown, *(joint or [unknown] * 3), strict=True)
