"""What a finished table says about itself: its hits, its inflation, and reasons for doubt."""

import logging
import math

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc, chdtri

from gwas_brrr.checks import listing
from gwas_brrr.stats.tails import SMALLEST_P

log = logging.getLogger(__name__)

FEWEST_FOR_INFLATION = 10
_MEDIAN_CHI_SQUARE = float(chdtri(1, 0.5))
_MEDIAN_SD = 2.33  # Of the inflation factor, times the root of the number of independent regions.


def threshold(table: pd.DataFrame) -> float:
    """Bonferroni's, at 0.05 over the tested regions."""
    return 0.05 / max(int((table["status"] == "ok").sum()), 1)


def inflation(p_values: "pd.Series[float]") -> float:
    known = p_values.dropna()
    return float(chdtri(1, known.median())) / _MEDIAN_CHI_SQUARE if len(known) else math.nan


def is_inflated(table: pd.DataFrame) -> bool:
    """More than chance allows for this many regions, and more than is harmless."""
    n_tested = int(table["p_brrr"].notna().sum())
    limit = 1 + max(0.15, 3 * _MEDIAN_SD / math.sqrt(max(n_tested, 1)))
    return n_tested >= FEWEST_FOR_INFLATION and inflation(table["p_brrr"]) > limit


def contradicted(table: pd.DataFrame) -> pd.DataFrame:
    """Regions whose permutations are threefold off p_brrr, and further than chance would be."""
    permuted = table[table["n_perm"] > 0]
    n_done, p = permuted["n_perm"].to_numpy(), permuted["p_brrr"].to_numpy()
    count = np.rint(permuted["p_perm"].to_numpy() * (n_done + 1)) - 1
    too_small = (count > 3 * p * n_done) & (bdtrc(count - 1, n_done, p) < 1e-4)
    too_large = (3 * count < p * n_done) & (bdtr(count, n_done, p) < 1e-4)
    doubted: pd.DataFrame = permuted[too_small | too_large]
    return doubted


def log_verdicts(table: pd.DataFrame, used_kinship: bool) -> None:
    untested = table.loc[table["status"] != "ok", "status"].value_counts().sort_index()
    if len(untested):
        is_trouble = any(
            str(status).startswith(("failed", "too_many")) for status in untested.index
        )
        reasons = ", ".join(f"{count:,} {status}" for status, count in untested.items())
        log.log(logging.WARNING if is_trouble else logging.INFO, "Regions not tested: %s.", reasons)
    if (table[["p_brrr", "p_factor", "lm_min_p", "cca_min_p"]] <= SMALLEST_P).any(axis=None):
        log.info("P-values below %g are given as that value.", SMALLEST_P)
    if is_inflated(table):
        log.warning(
            "The result is inflated: p_brrr has an inflation factor of %.2f, where 1 is expected. "
            "%s Many true signals in long-range LD also raise the factor.",
            inflation(table["p_brrr"]),
            "--kinship has adjusted for relatives; --pcs can adjust further for ancestry."
            if used_kinship
            else "Relatives or population structure do this: adjust with --kinship auto or --pcs.",
        )
    if len(doubted := contradicted(table)):
        log.warning(
            "Permutations contradict p_brrr for %d region(s): %s. Trust p_perm there. Outlying "
            "trait values with rare variants do this; use --transform rint, or raise --maf.",
            len(doubted),
            listing(doubted["region"]),
        )
