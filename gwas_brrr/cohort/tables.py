"""Load trait and covariate tables and sample lists, from files, DataFrames or arrays."""

import logging
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Bools
from gwas_brrr.checks import listing, suggest
from gwas_brrr.cohort.id_columns import choose_layout, fewest_variables, require_one_id_name
from gwas_brrr.cohort.sample_ids import match_samples
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.tables.cells import cell_text
from gwas_brrr.io.tables.frames import frame_names, read_array, read_frame
from gwas_brrr.io.tables.layout import find_column
from gwas_brrr.io.tables.samples import SampleTable, TableFile, TableSource
from gwas_brrr.io.tables.transposed import TransposedLayout, read_transposed
from gwas_brrr.options.data import DataOptions, Names, SampleList, split_names

log = logging.getLogger(__name__)

_MAX_FILES = 100  # A judgement: only so many items of a list are tried as file names.


def load_table(
    source: TableSource,
    genotyped: pd.DataFrame,
    role: str,
    missing_codes: Sequence[str] = (),
    categories: Collection[str] = (),
    id_name: Names = None,
    threads: int = 1,
    check_count: Callable[[int, str], None] | None = None,
) -> SampleTable:
    """Read a file, a DataFrame or an array. ``role`` is the option's name, such as ``pheno``.

    The columns named in ``categories`` keep their spelling, so that 1.1 and 1.10 stay apart.
    ``check_count`` gets a file's least number of variables and its name, before it is all read.
    """
    wanted = split_names(id_name)
    if isinstance(source, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(source)
        if find_column(frame_names(frame), wanted) is None:
            require_one_id_name(f"The {role} table", list(map(str, frame.columns)))
        return read_frame(frame, role, missing_codes, categories, wanted)
    if isinstance(source, np.ndarray):
        return _in_genotype_order(read_array(source, role, missing_codes, categories), genotyped)
    file = TableFile(Path(source))
    if check_count:
        check_count(fewest_variables(file, genotyped), str(file.path))
    layout = choose_layout(file, genotyped, wanted) if file.head else None
    if isinstance(layout, TransposedLayout):
        return read_transposed(file, layout, role, missing_codes, categories, check_count)
    table = SampleTable(str(file.path), None, [], {})
    if layout:
        table = file.read(layout, role, missing_codes, categories, threads)
    # Quality control writes an empty list when nobody fails.
    if not table.iids and role != "remove":
        raise InputError(f"{file.path} is empty: it has no samples. Give a row for each sample.")
    return table


def require_id_names(id_name: Names, tables: Sequence[SampleTable]) -> None:
    """Refuse an ``--id-name`` that no table has; some tables may lack it."""
    wanted = split_names(id_name)
    if wanted and find_column([table.id_name for table in tables], wanted) is None:
        known = [name for table in tables for name in (table.id_name, *table.columns) if name]
        raise InputError(
            f"No column of {' or '.join(table.source for table in tables)} is named "
            f"{listing(wanted)} (--id-name).{suggest(wanted[0], known)} Choose from "
            f"{listing(known)}."
        )


def _in_genotype_order(table: SampleTable, genotyped: pd.DataFrame) -> SampleTable:
    if len(table.iids) != len(genotyped):
        raise InputError(
            f"{table.source} has {len(table.iids):,} rows for {len(genotyped):,} genotyped "
            "samples. Give one row for each, in their order, or a DataFrame with an IID column."
        )
    return SampleTable.of_samples(table.source, genotyped, table.columns)


def wanted_samples(genotypes: Genotypes, options: DataOptions) -> Bools:
    """Flag the genotyped samples that pass ``--keep`` and ``--remove``, joining several lists."""
    wanted = np.ones(len(genotypes.samples), dtype=bool)
    for name, source in (("keep", options.keep), ("remove", options.remove)):
        if source is None:
            continue
        tables = _sample_lists(genotypes, source, name, options.id_name)
        rows = [match_samples(genotypes, table, is_list=True) for table in tables]
        listed = np.max(rows, axis=0) >= 0
        wanted &= listed if name == "keep" else ~listed
        if not wanted.any():
            raise InputError(
                f"No sample is left after --{name} ({tables[0].source}). It lists "
                f"{listing(tables[0].iids, 3)}; the genotypes have "
                f"{listing(genotypes.samples['iid'], 3)}. Check the list."
            )
        log.info("--%s leaves %s samples.", name, f"{wanted.sum():,}")
    return wanted


def _sample_lists(
    genotypes: Genotypes, source: SampleList, role: str, id_name: Names
) -> list[SampleTable]:
    def load(one: TableSource) -> SampleTable:
        return load_table(one, genotypes.samples, role, id_name=id_name)

    if isinstance(source, np.ndarray) and source.ndim == 2:
        source = pd.DataFrame(source[:, :2]).set_axis(["FID", "IID"][-source.shape[1] :], axis=1)
    if isinstance(source, pd.DataFrame) and source.shape[1] == 1:
        is_plain = source.index.name is None and pd.api.types.is_integer_dtype(source.index)
        source = source.set_axis(["IID"], axis=1) if is_plain else source
    if isinstance(source, str | PathLike | pd.DataFrame):
        return [load(source)]
    items: list[Any] = list(source)
    known = set(genotypes.samples["iid"])
    if any(isinstance(item, bool | np.bool_) for item in items):
        raise InputError(
            f"{role} takes sample IDs, not True and False. Give the IDs of those meant."
        )
    if any(_is_file(item, known) for item in items[:_MAX_FILES]):
        return [load(item) for item in items]
    ids = SampleTable(f"The {role} list", None, [cell_text(item) for item in items], {})
    if items and all(isinstance(item, tuple) and len(item) == 2 for item in items):
        fids, iids = ([cell_text(pair[place]) for pair in items] for place in (0, 1))
        ids = replace(ids, fids=fids, iids=iids)
    return [ids]


def _is_file(item: object, iids: set[str]) -> bool:
    if isinstance(item, str):
        return item not in iids and Path(item).is_file()
    return isinstance(item, PathLike)
