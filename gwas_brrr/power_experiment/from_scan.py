"""Take the regions of a power experiment from an earlier scan."""

import logging
from pathlib import Path
from typing import Any

import pandas as pd

from gwas_brrr import defaults, limits
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.results.table import (
    CONTROL,
    finish_table,
    read_scan_rows,
    sort_column,
    sorted_by,
    threshold,
)
from gwas_brrr.results.verdicts import too_few_permutations
from gwas_brrr.variants.dosages import DosageReader
from gwas_brrr.variants.regions import Region

log = logging.getLogger(__name__)


def top_of_scan(
    path: Path, count: int, flags: dict[str, Any]
) -> tuple[dict[str, Any], pd.DataFrame]:
    """``flags``, changed to ask for the best regions of an ``.assoc.tsv`` file; and those rows.

    With a source of regions among them, the scan gives only names: a set of variants has no other
    way back to its members.
    """
    if "gene" in flags:
        raise InputError("Both --gene and --from-scan choose the regions. Give one of them.")
    column, table = sort_column(flags.get("sort_by")), finish_table(read_scan_rows(path))
    top = sorted_by(table[table[column].notna()], column).head(count)
    if top.empty:
        raise InputError(
            f"{path} has no region with a {column}. Choose another --sort-by, or name regions with "
            "--gene instead."
        )
    log.info(
        "The top regions of %s, ranked by %s (--sort-by): %s.",
        path,
        column,
        listing(top["region"], 20),
    )
    if CONTROL in table:
        log.warning("%s is a negative control (--shuffle), so these were picked by chance.", path)
    n_permutations = flags.get("permutations", defaults.POWER_PERMUTATIONS)
    if n_permutations > 0 and (shortfall := too_few_permutations(n_permutations, threshold(table))):
        log.warning(
            "%s The best regions of any scan pass fewer, with or without an effect.", shortfall
        )
    if "regions" in flags or "tile_kb" in flags:
        return flags | {"gene": list(top["region"])}, top
    if flags.get("flank_kb"):
        raise InputError(f"The regions of {path} already hold their flanks. Leave out --flank-kb.")
    return flags | {"regions": top}, top


def compare_with_scan(dosages: DosageReader, regions: list[Region], scanned: pd.DataFrame) -> None:
    """Warn where a region does not have the SNPs that it had in the scan."""
    for region in regions:
        before = scanned.loc[scanned["region"] == region.name, "n_snps"].tolist()
        now = len(dosages.read(region.variants[: limits.REGION_SNPS]).variants)
        if before and now not in before:
            log.warning(
                "%s has %d SNPs here but had %d in the scan, so this is another test. Repeat the "
                "scan's filters; if it used sets of variant IDs, give its --regions too.",
                region.name,
                now,
                before[0],
            )
