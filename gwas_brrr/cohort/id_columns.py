"""Choose, among the possible readings of a table, the one that identifies its samples."""

import logging
from dataclasses import replace

import pandas as pd

from gwas_brrr.io.table_layout import Layout, possible_layouts
from gwas_brrr.io.tables import TableFile

log = logging.getLogger(__name__)


def choose_layout(file: TableFile, genotyped: pd.DataFrame) -> Layout:
    iids = set(genotyped["iid"])
    layouts = possible_layouts(file.head)
    layout = next(one for one in layouts if not _skips_a_sample(one, file.head, iids))
    if layout.iid is not None:
        return layout
    data = file.head[layout.first_row :]
    fid, iid = (0, 1) if layout.names[1:] and _has_two_ids(data, genotyped) else (None, 0)
    fid = None if layout.has_header and not layout.names[0] else fid
    also = "" if fid is None else ", and column 1 as FID"
    log.info("%s names no ID column; reading column %d as IID%s.", file.path, iid + 1, also)
    return replace(layout, fid=fid, iid=iid)


def _skips_a_sample(layout: Layout, rows: list[list[str]], iids: set[str]) -> bool:
    """Whether a row that it takes as a title or a header starts with a genotyped sample."""
    if layout.iid is not None:
        skipped = [cells for cells in rows[: layout.n_titles] if len(cells) == len(layout.names)]
    else:
        skipped = [c for c in rows[: layout.first_row] if len(c) in (1, len(layout.names))]
    return any(iids.intersection(cells[:2]) for cells in skipped)


def _has_two_ids(data: list[list[str]], genotyped: pd.DataFrame) -> bool:
    """With numeric IDs, family or row numbers match too; so a second column that matches wins."""
    iids = set(genotyped["iid"])
    pairs = set(zip(genotyped["fid"], genotyped["iid"], strict=True))
    enough = len({cells[0] for cells in data} & iids) / 2
    second = [cells[1] for cells in data if cells[1:] and cells[1] in iids]
    return (
        all(cells[:1] == cells[1:2] for cells in data)
        or sum(tuple(cells[:2]) in pairs for cells in data) >= enough
        or (len(second) >= enough and len(set(second)) > 0.9 * len(second))
    )
