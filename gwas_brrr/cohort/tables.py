"""Load a table of samples for one set of genotypes, whatever form it comes in."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from gwas_brrr.cohort.id_columns import choose_layout
from gwas_brrr.errors import InputError
from gwas_brrr.io.frames import read_array, read_frame
from gwas_brrr.io.tables import SampleTable, TableFile, TableSource


def load_table(
    source: TableSource,
    genotyped: pd.DataFrame,
    role: str,
    missing_codes: Sequence[str] = (),
    categories: Collection[str] = (),
) -> SampleTable:
    """Read a file, a DataFrame or an array. ``role`` is the option's name, such as ``pheno``.

    The columns named in ``categories`` keep their spelling, so that 1.1 and 1.10 stay apart.
    """
    if isinstance(source, pd.DataFrame | pd.Series):
        return read_frame(pd.DataFrame(source), role, missing_codes, categories)
    if isinstance(source, np.ndarray):
        return _in_genotype_order(read_array(source, role, missing_codes, categories), genotyped)
    file = TableFile(Path(source))
    table = SampleTable(str(source), None, [], {})
    if file.head:
        table = file.read(choose_layout(file, genotyped), role, missing_codes, categories)
    # Quality control writes an empty list when nobody fails.
    if not table.iids and role != "remove":
        raise InputError(f"{file.path} is empty: it has no samples. Give a row for each sample.")
    return table


def _in_genotype_order(table: SampleTable, genotyped: pd.DataFrame) -> SampleTable:
    if len(table.iids) != len(genotyped):
        raise InputError(
            f"{table.source} has {len(table.iids):,} rows for {len(genotyped):,} genotyped "
            "samples. Give one row for each, in their order, or a DataFrame with an IID column."
        )
    return replace(table, fids=list(genotyped["fid"]), iids=list(genotyped["iid"]))
