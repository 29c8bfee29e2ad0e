"""The one matcher of sample IDs."""

import logging
from collections import Counter
from collections.abc import Sequence
from os import PathLike

import numpy as np

from gwas_brrr.arrays import Bools, Ints
from gwas_brrr.checks import listing
from gwas_brrr.cohort.options import DataOptions, IdList
from gwas_brrr.cohort.tables import load_table
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes import Genotypes
from gwas_brrr.io.tables import SampleTable

log = logging.getLogger(__name__)


def match_samples(genotypes: Genotypes, table: SampleTable, is_list: bool = False) -> Ints:
    """Each genotyped sample's row in ``table``, or -1.

    A plain list of samples may repeat itself, and need not match anyone.
    """
    fids, iids = list(genotypes.samples["fid"]), list(genotypes.samples["iid"])
    ours: Sequence[tuple[str, ...]]
    theirs: Sequence[tuple[str, ...]]
    if table.fids and _are_families(table.fids, table.iids) and _are_families(fids, iids):
        ours = list(zip(fids, iids, strict=True))
        theirs = list(zip(table.fids, table.iids, strict=True))
    else:
        ours, theirs = [(iid,) for iid in iids], [(iid,) for iid in table.iids]
        _require_unique_iids(genotypes, table)

    row_of: dict[tuple[str, ...], int] = {}
    for row, key in enumerate(theirs):
        if row_of.setdefault(key, row) != row and not is_list:
            raise InputError(
                f"{table.source} has the sample {' '.join(key)} twice, on "
                f"{table.place(row_of[key])} and {table.place(row)}. Keep one row for each sample."
            )
    rows = np.array([row_of.get(key, -1) for key in ours], dtype=np.int64)
    n_matched = int(np.count_nonzero(rows >= 0))
    if not n_matched and not is_list:
        raise InputError(
            f"{table.source} and {genotypes.source} have no sample in common. The first has "
            f"{listing(map(' '.join, theirs[:3]))}; the second has "
            f"{listing(map(' '.join, ours[:3]))}. Make the IDs agree; they are compared as text."
        )
    is_few = n_matched < (len(row_of) if is_list else max(len(row_of), len(ours))) / 2
    log.log(
        logging.WARNING if is_few else logging.INFO,
        "%s: %s%s of its %s samples are among the %s genotyped (matched on %s).",
        table.source,
        "only " if is_few else "",
        f"{n_matched:,}",
        f"{len(row_of):,}",
        f"{len(ours):,}",
        "FID and IID" if len(ours[0]) == 2 else "IID",
    )
    return rows


def _are_families(fids: Sequence[str], iids: Sequence[str]) -> bool:
    """False for placeholders: all zero or missing, or a copy of the IIDs."""
    return any(fid not in ("0", "", "NA", ".", iid) for fid, iid in zip(fids, iids, strict=True))


def _require_unique_iids(genotypes: Genotypes, table: SampleTable) -> None:
    counts = Counter(genotypes.samples["iid"])
    if shared := [iid for iid in table.iids if counts[iid] > 1]:
        raise InputError(
            f"{table.source} gives no family IDs, and the IID {shared[0]} belongs to several "
            f"samples in {genotypes.source}. Add the FID column."
        )


def wanted_samples(genotypes: Genotypes, options: DataOptions) -> Bools:
    """Which genotyped samples pass ``--keep`` and ``--remove``."""
    wanted = np.ones(len(genotypes.samples), dtype=bool)
    for name, source in (("keep", options.keep), ("remove", options.remove)):
        if source is None:
            continue
        table = _sample_list(genotypes, source, name)
        listed = match_samples(genotypes, table, is_list=True) >= 0
        wanted &= listed if name == "keep" else ~listed
        if not wanted.any():
            raise InputError(
                f"No sample is left after --{name} ({table.source}). It lists "
                f"{listing(table.iids, 3)}; the genotypes have "
                f"{listing(genotypes.samples['iid'], 3)}. Check the list."
            )
        log.info("--%s leaves %s samples.", name, f"{wanted.sum():,}")
    return wanted


def _sample_list(genotypes: Genotypes, source: IdList, name: str) -> SampleTable:
    if isinstance(source, str | PathLike):
        return load_table(source, genotypes.samples, name)
    return SampleTable(f"The {name} list", None, [str(iid) for iid in source], {})


def canonical_order(genotypes: Genotypes, wanted: Bools) -> Ints:
    """The wanted samples' rows, in an order that no file's row order affects."""
    keys = list(zip(genotypes.samples["iid"], genotypes.samples["fid"], strict=True))
    return np.array(sorted(np.flatnonzero(wanted), key=keys.__getitem__), dtype=np.int64)
