"""The table of a rare-variant scan's masks."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.cells import read_rows, unescape_formula
from gwas_brrr.results.rows import ScanRow, p_columns
from gwas_brrr.results.table import PLACE, as_printed, labelled
from gwas_brrr.stats.registry import with_new_tests
from gwas_brrr.variants.masks import MIN_CARRIERS, MaskCounts

log = logging.getLogger(__name__)

MASK_COLUMNS = with_new_tests((
    *PLACE, *MaskCounts._fields, "p_omnibus", "p_burden", "p_skat", "p_multi_snp", "p_one_snp",
    "p_brrr", "p_factor", "p_lm", "p_cca", "p_combined", "lead_snp", "top_trait", "status",
))  # fmt: skip
_TEXTS = ("region", "chrom", "mask", "lead_snp", "top_trait", "status")
_STATUSES = ("ok", "no_variants", "too_few_carriers")
_COUNTS = ("start", "end", "n_variants", "n_pooled", "n_carriers")


def mask_row(counts: MaskCounts, tests: dict[str, Any] | None) -> dict[str, Any]:
    """Build a mask's row. ``tests`` holds its results by column name, if it was tested."""
    if tests:
        names = {name: tests[name] for name in ("lead_snp", "top_trait")}
        return counts._asdict() | p_columns(tests["p"]) | names | {"status": "ok"}
    status = "too_few_carriers" if counts.n_carriers < MIN_CARRIERS else "all_variants_filtered"
    return counts._asdict() | {"status": status if counts.n_variants else "no_variants"}


def masks_table(rows: Sequence[ScanRow], table: pd.DataFrame) -> pd.DataFrame:
    """Tabulate the masks in the order of the scan's ``table``, and log their counts."""
    cells = [row.place._asdict() | mask for row in rows for mask in row.masks]
    masks = in_order(_typed(pd.DataFrame(cells, columns=list(MASK_COLUMNS), dtype=object)), table)
    counts = masks["status"].value_counts()
    log.info(
        "Of %s masks, counted for each gene and cut-off, %s are tested, %s are empty and %s have "
        "fewer than %d carriers.",
        *(f"{n:,}" for n in (len(masks), *(counts.get(s, 0) for s in _STATUSES))),
        MIN_CARRIERS,
    )
    return masks


def in_order(masks: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    regions = pd.MultiIndex.from_frame(table[PLACE])
    numbers = regions.get_indexer(pd.MultiIndex.from_frame(masks[PLACE]))
    return labelled(masks.iloc[np.argsort(numbers, kind="stable")].reset_index(drop=True), table)


def read_masks_table(path: Path, n_rows: int) -> pd.DataFrame:
    """Read a ``.masks.tsv`` file to which its scan wrote ``n_rows``."""
    header, *rows = [cells for _, cells in read_rows(path)] or [[]]
    try:
        if len(rows) != n_rows or any(len(cells) != len(header) for cells in rows):
            raise ValueError("cut short")
        frame = pd.DataFrame(rows, columns=header, dtype=object)[list(MASK_COLUMNS)]
        numbers = [name for name in MASK_COLUMNS if name not in _TEXTS]
        frame[numbers] = frame[numbers].where(frame[numbers] != "NA", np.nan)
        frame[list(_TEXTS)] = frame[list(_TEXTS)].map(unescape_formula).astype(object)
        frame.loc[frame["status"] != "ok", ["lead_snp", "top_trait"]] = None
        return _typed(frame)
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{path} is not the table of {n_rows:,} masks that its scan wrote. Copy the file "
            "again, or repeat that scan."
        ) from error


def _typed(frame: pd.DataFrame) -> pd.DataFrame:
    for name in frame.columns.difference(list(_TEXTS)):
        values = frame[name].to_numpy().astype(np.int64 if name in _COUNTS else float)
        frame[name] = values if name in _COUNTS else as_printed(values)
    return frame
