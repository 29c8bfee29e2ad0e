"""A scan's genomic inflation factor, and which cause the evidence supports."""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from gwas_brrr.checks import listing
from gwas_brrr.io.chromosomes import chromosome_key
from gwas_brrr.results.record import ScanRecord
from gwas_brrr.results.table import CONTROL, reported_test, threshold

_FEWEST = 10  # regions: a judgement, as the median of fewer says nothing
_MEDIAN_CHI_SQUARE = float(chdtri(1, 0.5))
_MEDIAN_SD = 2.33  # lambda's sd times the root of the number of regions, from a median's variance
_HARMLESS = 0.15  # above 1: a judgement, of missed inflation against needless warnings
_DEFLATED = 0.1  # A judgement: the median p-value is then above 0.83.
_CIS_SPAN = 2_000_000  # base pairs: the usual megabase on each side of a gene
_FEWEST_LOCI = 3  # A judgement: fewer show no pattern.
_MOSTLY = 2 / 3  # A judgement, which allows for a few trans effects.
# The names that PLINK, EIGENSOFT, GCTA and UK Biobank give to components, and their like.
_COMPONENT = re.compile(
    r"(pca?|component|eigenvec(tor)?|\bev|mds|^c)[ _.-]?\d|22009", re.IGNORECASE
)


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
    has_structure = record.has_structure
    tested, name = _along_genome(table), f"p_{reported_test(table)}"
    if len(tested) < _FEWEST:
        return Inflation("There are too few regions to judge the inflation factor.")
    factor = f"inflation factor of {name} is {inflation_factor(tested['p']):.2f}"
    if not _is_high(tested["p"]):
        if inflation_factor(tested["p"]) < _DEFLATED:
            return Inflation(f"The {factor}, so far below 1 that the tests may miss true effects.")
        if inflation_factor(tested["p"]) <= 1 + _HARMLESS:
            return Inflation(f"The {factor}, which shows no inflation.")
        return Inflation(f"The {factor}, which chance can give with {len(tested):,} regions.")
    if CONTROL in table:
        return Inflation(f"The {factor}. Shuffled traits have no structure: try another --seed.")
    if causes := _known_causes(record):
        causes += [_reading(record, are_local=False).text] if has_structure else []
        return Inflation(f"The result is inflated: the {factor}. {' '.join(causes)}", True)
    away = _away_from_hits(tested, threshold(table))
    if _FEWEST <= len(away) < len(tested):
        factor += f", and {inflation_factor(away):.2f} away from the significant regions"
        if not _is_high(away) and not has_structure:
            return Inflation(f"The {factor}, so the excess comes from those and their LD.")
    reading, is_doubt = _reading(record, are_local := _are_local(table))
    is_adjusted = (
        record.settings.is_summary or record.settings.has_kinship or _has_components(record)
    )
    is_suspect = not is_adjusted if has_structure is None else has_structure
    opening = "The result is inflated: the" if is_suspect and not are_local else "The"
    return Inflation(f"{opening} {factor}. {reading} {_checks(record)}", is_doubt)


def _known_causes(record: ScanRecord) -> list[str]:
    """Describe the faults that the scan found and did not correct."""
    causes = []
    if record.n_duplicates:
        causes.append(
            f"{record.n_duplicates:,} sample(s) look like duplicates, which can explain that. "
            "Drop them with --remove, or allow for them with --kinship."
        )
    if record.unequal_variance and record.settings.ignores_unequal_variance:
        causes.append(
            "Groups differ in the variance of both traits and genotypes, which can explain that. "
            "Leave out --ignore-unequal-variance."
        )
    return causes


def _reading(record: ScanRecord, are_local: bool) -> Inflation:
    """Say what the evidence on relatives and structure makes of the excess."""
    settings, has_structure = record.settings, record.has_structure
    many = "many weak true effects, spread by LD"
    local = "Most hits are on a trait with no hit elsewhere, which suits true cis effects. "
    local = local if are_local else ""
    if settings.is_summary:
        causes = f"{many}, or structure that the GWAS left in; summary statistics cannot tell which"
        return Inflation(f"{local}The excess can be {causes}.", not are_local)
    if settings.ignores_shared_environment:
        cure = "Leave out --ignore-shared-environment to tell which"
        return Inflation(f"{local}That can be a shared environment or {many}. {cure}.", True)
    if settings.has_kinship or has_structure is False:
        return Inflation(local.strip() or f"It can come from {many}, but that is not shown.")
    has_components = _has_components(record)
    cures = "--kinship auto" if has_components else "--kinship auto or --pcs"
    if has_structure:
        return Inflation(
            f"{local}Different chromosomes predict the traits alike, which points to relatives or "
            f"population structure{' that the components leave' if has_components else ''}, and "
            f"not only to true signals in long-range LD. Adjust with {cures}.",
            True,
        )
    if are_local:
        return Inflation(local.strip())
    if has_components:
        return Inflation(
            "Principal components are among the covariates. Without several chromosomes' "
            "genotypes, relatives cannot be told from many true signals; if there may be "
            "relatives, adjust with --kinship.",
            True,
        )
    return Inflation(
        "Without several chromosomes' genotypes, relatives or population structure cannot be told "
        f"from many true signals in long-range LD. Adjust with {cures}.",
        True,
    )


def _has_components(record: ScanRecord) -> bool:
    return bool(record.settings.pcs) or any(map(_COMPONENT.search, record.checked_covariates or ()))


def _checks(record: ScanRecord) -> str:
    """Name the causes of false inflation that the scan ruled out, and those that it did not."""
    settings, done, left = record.settings, [], []
    if settings.is_summary:
        return (
            "Not checked: relatives, duplicated samples or groups of unequal variance in the GWAS, "
            "and differences in its samples that the files do not show."
        )
    if settings.has_kinship:
        done.append("relatives, by --kinship")
    elif record.has_structure is False:
        done.append("structure that the chromosomes share")
    elif record.has_structure is None:
        left.append("relatives and population structure")
    (left if record.n_duplicates is None else done).append("duplicated samples")
    if record.checked_covariates:
        done.append(f"unequal variance by {listing(record.checked_covariates)}")
    if record.checked_covariates is None:
        left.append("groups of unequal variance")
    left.append("batches, sites or ancestries that are not among the covariates")
    left.append("genotyping errors that go with the traits")
    checked = f"Ruled out or allowed for: {'; '.join(done)}. " if done else ""
    return f"{checked}Not checked: {'; '.join(left)}."


def _are_local(table: pd.DataFrame) -> bool:
    """Whether most hits are on traits whose hits all lie together. Confounding is everywhere."""
    hits = table[table[f"p_{reported_test(table)}"] < threshold(table)]
    by_trait = hits[hits["p_lm"] < threshold(table)].groupby("top_trait")  # Else it says little.
    gaps = by_trait["start"].max() - by_trait["end"].min()
    is_local = (by_trait["chrom"].nunique() == 1) & (gaps <= _CIS_SPAN)
    places = by_trait[["chrom", "start"]].first()[is_local]
    n_loci = len(places.assign(start=places["start"] // _CIS_SPAN).drop_duplicates())
    return n_loci >= _FEWEST_LOCI and bool(by_trait.size()[is_local].sum() > _MOSTLY * len(hits))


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
