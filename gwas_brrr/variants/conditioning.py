"""Find the SNPs that a scan is conditioned on."""

import logging
from collections.abc import Callable

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Ints
from gwas_brrr.checks import listing, suggest
from gwas_brrr.errors import InputError
from gwas_brrr.io.variant_table import VariantTable
from gwas_brrr.options.data import split_names
from gwas_brrr.options.scan import ScanOptions
from gwas_brrr.variants.dosages import DosageBlock
from gwas_brrr.variants.index import listed_ids

log = logging.getLogger(__name__)

_FEW_MISSING = 0.01  # A judgement: with fewer, only a chi-square of thousands leaves a hit.


def conditioning_snps(
    table: VariantTable, read: Callable[[Ints], DosageBlock], options: ScanOptions
) -> DosageBlock | None:
    """Read the SNPs of ``--condition``, which may be any in the table, whatever the filters."""
    if options.condition is None and options.condition_list is None:
        return None
    named, id_list = split_names(options.condition), options.condition_list
    wanted = {*named, *(() if id_list is None else listed_ids(id_list, table))}
    ids, labels = table.variants["id"].to_numpy(), table.labels
    rows = np.flatnonzero(pd.Index(ids).isin(wanted) | pd.Index(labels).isin(wanted))
    absent = wanted - {*ids[rows], *labels[rows]}
    if fatal := [name for name in named if name in absent] or ([] if len(rows) else sorted(absent)):
        raise InputError(
            f"{table.source} has no variant {listing(fatal, 3)} to condition on."
            f"{suggest(fatal[0], labels[:5000])} Its IDs look like {listing(labels[:3])}."
        )
    if not wanted:
        raise InputError("--condition and --condition-list name no variant. List one ID a line.")
    if shared := [row for row in rows if labels[row] not in wanted]:
        raise InputError(
            f"{ids[shared[0]]} names several variants of {table.source}, so it cannot be "
            f"conditioned on. Name the one that you mean, such as {labels[shared[0]]}."
        )
    if absent:
        log.warning("Not genotyped, so not conditioned on: %s.", listing(sorted(absent), 20))
    block = read(rows)
    if constant := sorted(set(rows) - set(block.variants)):
        log.warning(
            "Constant in these samples, so not conditioned on: %s.", listing(labels[constant])
        )
    log.info(
        "Conditioning on %d SNP(s): %s.", len(block.variants), listing(labels[block.variants], 50)
    )
    return block


def warn_of_uncalled(table: VariantTable, snps: DosageBlock) -> None:
    if snps.missing is not None and (is_gappy := snps.missing > _FEW_MISSING).any():
        log.warning(
            "Up to %.1f%% of the calls of %s are missing, and take the mean. That share of a "
            "signal is not conditioned on, and can show at its proxies. Impute the calls, or leave "
            "those samples out with --remove.",
            *(100 * snps.missing.max(), listing(table.labels[snps.variants[is_gappy]])),
        )
