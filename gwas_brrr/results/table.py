"""The table of a scan: its columns, order, ranks and q-values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats
from gwas_brrr.io.chromosomes import chromosome_order
from gwas_brrr.io.output import PRINTED
from gwas_brrr.results.rows import Place, ScanRow

# Every release has written these.
FIRST_COLUMNS = (
    "region", "chrom", "start", "end", "n_snps", "n_samples", "ptve", "ptve_null",
    "p_brrr", "p_factor", "p_lm", "p_cca", "p_combined", "q_combined",
    "rank_brrr", "rank_lm", "rank_cca", "lm_min_p", "cca_min_p", "top_snp", "top_trait",
    "p_perm", "n_perm", "status",
)  # fmt: skip
COLUMNS = FIRST_COLUMNS
TESTS = ("brrr", "factor", "lm", "cca", "combined")
PLACE = list(Place._fields)
TEXTS = ("region", "chrom", "top_snp", "top_trait", "status")
COUNTS = ("start", "end", "n_snps", "n_samples", "n_perm")
_N_TOP = 5  # By p_brrr, and again by p_combined.


def finish_table(rows: Sequence[ScanRow]) -> pd.DataFrame:
    """Order and rank the rows.

    Numbers are first rounded as they will be printed, so that merging printed shards gives the very
    table of a single run.
    """
    columns: dict[str, Any] = {}
    for name in COLUMNS:
        cells = [getattr(row, name, None) for row in rows]  # Ranks and q-values come below.
        if name in TEXTS:
            columns[name] = pd.Series(cells, dtype=object)
        elif name in COUNTS:
            columns[name] = np.array(cells, dtype=np.int64)
        else:
            columns[name] = _as_printed(np.array(cells, dtype=np.float64))
    table = pd.DataFrame(columns)
    table["q_combined"] = _as_printed(_q_values(table["p_combined"].to_numpy()))
    for test in ("brrr", "lm", "cca"):
        table[f"rank_{test}"] = table[f"p_{test}"].rank(method="min").astype("Int64")
    chromosomes = sorted(set(table["chrom"]), key=lambda label: (chromosome_order(label), label))
    keys = table.assign(
        weakness=table["ptve_null"] - table["ptve"],
        order=table["chrom"].map({label: number for number, label in enumerate(chromosomes)}),
    )
    order = keys.sort_values(["p_brrr", "weakness", "order", "start", "end", "region"]).index
    return table.loc[order].reset_index(drop=True)


def _as_printed(values: Floats) -> Floats:
    return np.array([PRINTED % value for value in values.tolist()], dtype=np.float64)


def _q_values(p_values: Floats) -> Floats:
    """Benjamini and Hochberg's, over the values that are not NaN."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    q_values = np.full(len(p_values), np.nan)
    scaled = p_values[order] * len(order) / np.arange(1, len(order) + 1)
    q_values[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return q_values


def top_regions(table: pd.DataFrame) -> list[Place]:
    """The places of the leading regions by p_brrr and by p_combined, in the table's order."""
    tested = table[table["status"] == "ok"]
    leaders = tested.index[:_N_TOP].union(tested["p_combined"].nsmallest(_N_TOP).index)
    return [Place(*cells) for cells in tested.loc[leaders, PLACE].itertuples(index=False)]
