"""A scan's genomic inflation factor, and which cause the evidence supports."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from gwas_brrr.io.chromosomes import chromosome_key
from gwas_brrr.results.record import ScanRecord
from gwas_brrr.results.table import CONTROL, reported_test, threshold

_FEWEST = 10  # regions: a judgement, as the median of fewer says nothing
_MEDIAN_CHI_SQUARE = float(chdtri(1, 0.5))
_MEDIAN_SD = 2.33  # lambda's sd times the root of the number of regions, from a median's variance
_HARMLESS = 0.15  # above 1: a judgement, of missed inflation against needless warnings


class Inflation(NamedTuple):
    text: str
    is_doubt: bool = False


def inflation_factor(p_values: "pd.Series[float]") -> float:
    """Compute lambda: the median chi-square over its value by chance."""
    known = p_values.dropna()
    return float(chdtri(1, known.median())) / _MEDIAN_CHI_SQUARE if len(known) else math.nan


def is_inflated(table: pd.DataFrame) -> bool:
    """Whether lambda, over all tested regions, exceeds both chance and what is harmless."""
    return _is_high(_along_genome(table)["p"])


def judge_inflation(table: pd.DataFrame, record: ScanRecord) -> Inflation:
    """Interpret the inflation factor. No advice names an option that is already on."""
    settings, has_structure = record.settings, record.has_structure
    tested, name = _along_genome(table), f"p_{reported_test(table)}"
    if len(tested) < _FEWEST:
        return Inflation("There are too few regions to judge the inflation factor.")
    factor = f"inflation factor of {name} is {inflation_factor(tested['p']):.2f}"
    if not _is_high(tested["p"]):
        if inflation_factor(tested["p"]) <= 1 + _HARMLESS:
            return Inflation(f"The {factor}, which shows no inflation.")
        return Inflation(f"The {factor}, which chance can give with {len(tested):,} regions.")
    if CONTROL in table:
        return Inflation(f"The {factor}. Shuffled traits have no structure: try another --seed.")
    away = _away_from_hits(tested, threshold(table))
    if _FEWEST <= len(away) < len(tested):
        factor += f", and {inflation_factor(away):.2f} away from the significant regions"
        if not _is_high(away) and not has_structure:
            return Inflation(f"The {factor}, so the excess comes from those and their LD.")
    many = "many weak true effects, spread by LD"
    if settings.is_summary:
        causes = f"{many}, or structure that the GWAS left in; summary statistics cannot tell which"
        return Inflation(f"The result is inflated: the {factor}. That means {causes}.", True)
    if settings.ignores_shared_environment:
        cure = "Leave out --ignore-shared-environment to tell which"
        return Inflation(f"The {factor}. That means a shared environment or {many}. {cure}.", True)
    if settings.has_kinship:
        return Inflation(f"The {factor}. --kinship allows for relatives, so this points to {many}.")
    if has_structure is False:
        return Inflation(
            f"The {factor}. The chromosomes share no structure, which points to {many}."
        )
    cures = "--kinship auto" if settings.pcs else "--kinship auto or --pcs"
    reading = (
        "Different chromosomes predict the traits alike, which points to relatives or population "
        "structure, and not only to true signals in long-range LD"
        if has_structure
        else "Without several chromosomes' genotypes, relatives or population structure cannot be "
        "told from many true signals in long-range LD"
    )
    return Inflation(f"The result is inflated: the {factor}. {reading}. Adjust with {cures}.", True)


def _along_genome(table: pd.DataFrame) -> pd.DataFrame:
    tested = table[table["status"] == "ok"]
    keys = tested["chrom"].map({label: chromosome_key(label) for label in set(tested["chrom"])})
    middles, p_values = (tested["start"] + tested["end"]) / 2, tested[f"p_{reported_test(table)}"]
    places = pd.DataFrame({"chrom": keys, "middle": middles, "p": p_values})
    return places.sort_values(["chrom", "middle", "p"], ignore_index=True)


def _away_from_hits(tested: pd.DataFrame, level: float) -> "pd.Series[float]":
    """Select the half of the regions furthest from a hit, and all chromosomes without one."""
    hits = tested["middle"].where(tested["p"] < level).groupby(tested["chrom"])
    gaps = np.fmin(tested["middle"] - hits.ffill(), hits.bfill() - tested["middle"])
    distances = np.nan_to_num(np.asarray(gaps), nan=1e30)
    away: pd.Series[float] = tested["p"][(distances >= np.median(distances)) & (distances > 0)]
    return away


def _is_high(p_values: "pd.Series[float]") -> bool:
    """Whether lambda is too high. Regions in LD count as fewer, by their ranks' correlation."""
    if len(p_values) < _FEWEST:
        return False
    ranks = p_values.rank().to_numpy() - (len(p_values) + 1) / 2
    together = min(max(ranks[1:] @ ranks[:-1] / max(ranks @ ranks, 1.0), 0.0), 0.9)
    n_independent = len(ranks) * (1 - together) / (1 + together)
    by_chance = 3 * _MEDIAN_SD / math.sqrt(n_independent)
    return inflation_factor(p_values) > 1 + max(_HARMLESS, by_chance)
