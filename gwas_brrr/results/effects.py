"""A region's posterior mean effects under BRRR, by SNP, trait and factor."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.results.rows import Place
from gwas_brrr.results.table import top_regions
from gwas_brrr.sources.source import Snp
from gwas_brrr.stats.null_model import PosteriorEffects


@dataclass(frozen=True)
class RegionEffects:
    """A region's fitted effects, in trait standard deviations, as plain lists for JSON."""

    region: str
    chrom: str
    start: int
    end: int
    snps: list[str]
    positions: list[int]
    effect_alleles: list[str]
    other_alleles: list[str]
    snp_shares: list[float]  # of the fitted variance; they sum to 1, and LD can make one negative
    on_factors: list[list[float]]  # (P, S) per copy of the effect allele
    loadings: list[list[float]]  # (S, K)
    factor_shares: list[float]
    variance_explained: list[float]  # of each trait, by the posterior mean effects
    best_snp_r2: list[float]  # of each trait, by least squares on its best SNP
    counts: list[int] | None = None  # each trait's samples; None if filled cells counted too

    @classmethod
    def of(
        cls,
        place: Place,
        snps: list[Snp],
        effects: PosteriorEffects,
        loadings: Floats,
        best_snp_r2: Floats,
        counts: Ints | None,
    ) -> "RegionEffects":
        names, positions, effect_alleles, other_alleles = map(list, zip(*snps, strict=True))
        return cls(
            *place,
            *(names, positions, effect_alleles, other_alleles),
            effects.snp_shares.tolist(),
            effects.on_factors.tolist(),
            loadings.tolist(),
            effects.factor_shares.tolist(),
            effects.variance_explained.tolist(),
            best_snp_r2.tolist(),
            None if counts is None else counts.tolist(),
        )

    @property
    def place(self) -> Place:
        return Place(self.region, self.chrom, self.start, self.end)


def leading_effects(effects: list[RegionEffects], table: pd.DataFrame) -> list[RegionEffects]:
    """Select the effects of the table's top regions, in its order."""
    by_place = {one.place: one for one in effects}
    return [by_place[place] for place in top_regions(table) if place in by_place]


def snp_effects_table(effects: list[RegionEffects], traits: list[str]) -> pd.DataFrame:
    """Tabulate each SNP of each region, with a ``beta_`` column for each trait."""
    columns = ["region", "chrom", "snp", "pos", "effect_allele", "other_allele", "share"]
    columns += [f"beta_{trait}" for trait in traits]
    rows = []
    for one in effects:
        snps = one.snps, one.positions, one.effect_alleles, one.other_alleles, one.snp_shares
        betas = (np.array(one.on_factors) @ one.loadings).T.tolist()
        rows += [(one.region, one.chrom, *cells) for cells in zip(*snps, *betas, strict=True)]
    return pd.DataFrame(rows, columns=columns)


def trait_effects_table(effects: list[RegionEffects], traits: list[str]) -> pd.DataFrame:
    """Tabulate each trait of each region, with its loading on the factor most involved."""
    rows = []
    for one in effects:
        factor = int(np.argmax(one.factor_shares))
        values = traits, one.variance_explained, one.best_snp_r2, one.loadings[factor]
        rows += [(one.region, one.chrom, *row, factor + 1) for row in zip(*values, strict=True)]
    columns = ["region", "chrom", "trait", "variance_explained", "best_snp_r2", "loading", "factor"]
    counts = [one.counts[k] if one.counts else None for one in effects for k in range(len(traits))]
    return pd.DataFrame(rows, columns=columns).assign(n=pd.array(counts, dtype="Int64"))
