"""What a finished table says about itself: its hits, its inflation, and reasons for doubt."""

import logging
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import bdtrc, chdtri

from gwas_brrr.checks import listing
from gwas_brrr.stats import omnibus
from gwas_brrr.stats.tails import SMALLEST_P

log = logging.getLogger(__name__)

FEWEST_FOR_INFLATION = 10
_MEDIAN_CHI_SQUARE = float(chdtri(1, 0.5))
_MEDIAN_SD = 2.33  # Of the inflation factor, times the root of the number of independent regions.
_PERMUTED = {"omnibus": ("p_perm_omnibus", "n_perm_omnibus"), "brrr": ("p_perm", "n_perm")}


def threshold(table: pd.DataFrame) -> float:
    """Bonferroni's, at 0.05 over the tested regions."""
    return 0.05 / max(int((table["status"] == "ok").sum()), 1)


def reported_test(table: pd.DataFrame) -> str:
    """``omnibus``, unless some rows come from release 0.1.0, which did not have it."""
    return (
        "combined" if (table["p_omnibus"].isna() & (table["status"] == "ok")).any() else "omnibus"
    )


def carriers(table: pd.DataFrame) -> "pd.Series[str]":
    """For each row, the test that adds most to p_omnibus: the one with the least p / weight."""
    known = table[table["p_omnibus"].notna()]
    shares = pd.DataFrame({test: known[f"p_{test}"] / w for test, w in omnibus.WEIGHTS.items()})
    return shares.idxmin(axis=1).astype(object).reindex(table.index)


def inflation(p_values: "pd.Series[float]") -> float:
    known = p_values.dropna()
    return float(chdtri(1, known.median())) / _MEDIAN_CHI_SQUARE if len(known) else math.nan


def is_inflated(table: pd.DataFrame) -> bool:
    """More than chance allows for this many regions, and more than is harmless."""
    n_tested = int(table["p_brrr"].notna().sum())
    limit = 1 + max(0.15, 3 * _MEDIAN_SD / math.sqrt(max(n_tested, 1)))
    return n_tested >= FEWEST_FOR_INFLATION and inflation(table["p_brrr"]) > limit


def permuted(table: pd.DataFrame, test: str) -> pd.DataFrame:
    """The rows whose p-value of ``omnibus`` or ``brrr`` was checked by permutation."""
    return table[table[_PERMUTED[test][0]].notna()]


def contradicted(table: pd.DataFrame, test: str) -> pd.DataFrame:
    """Rows whose permutations show the p-value threefold too small, and by more than chance."""
    rows = permuted(table, test)
    p_perm, n_done = (rows[name].to_numpy(dtype=float) for name in _PERMUTED[test])
    p, count = rows[f"p_{test}"].to_numpy(), np.rint(p_perm * (n_done + 1)) - 1
    is_unlikely = bdtrc(count - 1, n_done.astype(int), p) < 1e-4 / max(len(rows), 1)
    doubted: pd.DataFrame = rows[(count > 3 * p * n_done) & is_unlikely]
    return doubted


def too_few_permutations(n_permutations: int, level: float) -> str:
    """A sentence if so many permutations cannot reach ``level``; else nothing."""
    needed = math.ceil(1 / level - 1e-6)
    if n_permutations >= needed:
        return ""
    return (
        f"{n_permutations:,} permutations are too few to confirm a hit at the scan's threshold of "
        f"{level:.2g}: they give no p-value below {1 / (n_permutations + 1):.2g}. That takes at "
        f"least --permutations {needed}."
    )


def permutation_limit(table: pd.DataFrame) -> str:
    """What the permutations of the table's hits cannot show, if anything."""
    rows, level = permuted(table, "omnibus"), threshold(table)
    counts = rows.loc[rows["p_omnibus"] < level, "n_perm_omnibus"]
    return too_few_permutations(int(counts.max()), level) if len(counts) else ""


def log_verdicts(table: pd.DataFrame, flags: Mapping[str, str]) -> None:
    """``flags`` is the scan's fingerprint, so that no advice names what is already on."""
    untested = table.loc[table["status"] != "ok", "status"].value_counts().sort_index()
    if len(untested):
        is_trouble = any(
            str(status).startswith(("failed", "too_many")) for status in untested.index
        )
        reasons = ", ".join(f"{count:,} {status}" for status, count in untested.items())
        log.log(logging.WARNING if is_trouble else logging.INFO, "Regions not tested: %s.", reasons)
    if (table.filter(regex="^p_|_p$") <= SMALLEST_P).any(axis=None):
        log.info("P-values below %g are given as that value.", SMALLEST_P)
    if reported_test(table) != "omnibus":
        log.warning(
            "%s region(s) were tested by release 0.1.0. They have no p_omnibus, so p_combined is "
            "reported, and their p-values can be far too small if the traits have sums, ratios or "
            "many zeros. Repeat that scan.",
            f"{table['p_brrr'].count() - table['p_omnibus'].count():,}",
        )
    if is_inflated(table):
        log.warning(
            "The result is inflated: p_brrr has an inflation factor of %.2f, where 1 is expected. "
            "%sMany true signals in long-range LD also raise the factor.",
            inflation(table["p_brrr"]),
            _relatedness_advice(flags),
        )
    for test, (column, _) in _PERMUTED.items():
        if len(doubted := contradicted(table, test)):
            log.warning(
                "Permutations contradict p_%s for %d region(s): %s. Trust %s there, and look for "
                "outlying samples in %s.%s",
                test,
                len(doubted),
                listing(doubted["region"]),
                column,
                listing(doubted["top_trait"].unique()),
                " --transform rint tames them." * (flags.get("--transform") == "none"),
            )


def _relatedness_advice(flags: Mapping[str, str]) -> str:
    cures = ["--kinship auto"] * (flags.get("--kinship", "None") == "None")
    cures += ["--pcs"] * (flags.get("--pcs", "0") == "0")
    if not cures:
        return ""
    return f"Relatives or population structure do this: adjust with {' or '.join(cures)}. "
