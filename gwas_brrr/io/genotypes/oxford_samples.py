"""Read a BGEN file's samples, from an Oxford .sample file or from the IDs embedded in it."""

import logging
from itertools import chain
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.plink_text import read_samples, sample_frame, sex_codes
from gwas_brrr.io.tables.layout import id_columns, plain_name, possible_headers
from gwas_brrr.io.tables.numbers import as_number
from gwas_brrr.io.tables.samples import TableFile

log = logging.getLogger(__name__)

Samples: TypeAlias = tuple[pd.DataFrame, NDArray[np.int8] | None]  # IDs and sexes

_CURE = "Give --sample the file that came with these genotypes."


def bgen_samples(
    bgen: Path, n_samples: int, embedded: list[str] | None, path: Path | None
) -> Samples:
    """Return the IDs and sexes from the .sample file ``path``, or else the ``embedded`` IDs."""
    if path is None:
        if embedded is None:
            raise InputError(f"{bgen} holds no sample IDs. Give its .sample file with --sample.")
        log.info("%s: taking the sample IDs that it holds, as there is no .sample file.", bgen)
        return sample_frame(bgen, ["0"] * n_samples, embedded), None
    is_plink = path.suffix in (".fam", ".psam")
    samples, sexes = read_samples(path) if is_plink else _read_sample_file(path)
    if len(samples) != n_samples:
        raise InputError(
            f"{path} lists {len(samples):,} samples, but {bgen} holds {n_samples:,}. {_CURE} To "
            "leave samples out, use --remove."
        )
    log.info("%s: taking the sample IDs from %s.", bgen, path)
    if embedded is not None:
        _require_same_order(bgen, embedded, path, samples)
    return samples, sexes


def _read_sample_file(path: Path) -> Samples:
    file = TableFile(path)
    headers = possible_headers(file.head) if file.head else []
    layout = next((found for found in headers if found.types or _id_columns(found.names)), None)
    if layout is None:
        raise InputError(
            f"{path} is not an Oxford .sample file, which starts with a line such as 'ID_1 ID_2 "
            f"missing' and a line of types such as '0 0 0'. {_CURE}"
        )
    names = list(map(plain_name, layout.names))
    has_two_ids = layout.types[1:2] == ("0",) and names[1] != "missing"
    fid, iid = _id_columns(layout.names) or ((0, 1) if has_two_ids else (None, 0))
    rows = list(file.whole_rows(layout))
    # A line of types that the layout did not know for one. As a sample, it would shift the rest.
    if rows and not layout.types and as_number(rows[0][1][iid]) == 0:
        del rows[0]
    if line := next((number for number, cells in rows if not cells[iid]), None):
        raise InputError(f"{path}, line {line}, has no sample ID. {_CURE}")
    fids = ["0" if fid is None else cells[fid] for _, cells in rows]
    samples = sample_frame(path, fids, [cells[iid] for _, cells in rows])
    if "sex" not in names:
        return samples, None
    return samples, sex_codes([cells[names.index("sex")] for _, cells in rows])


def _id_columns(names: list[str]) -> tuple[int | None, int] | None:
    """Find the FID and IID columns, if the names say."""
    plain = list(map(plain_name, names))
    if "id1" in plain:
        first = plain.index("id1")
        return (first, plain.index("id2")) if "id2" in plain else (None, first)
    fid, iid = id_columns(names)
    return None if iid is None else (fid, iid)


def _require_same_order(bgen: Path, embedded: list[str], path: Path, samples: pd.DataFrame) -> None:
    """Refuse a reordered .sample file: it names genotypes by order, so it would misname them."""
    fids, iids = samples["fid"].tolist(), samples["iid"].tolist()
    joined = [list(map(joint.join, zip(fids, iids, strict=True))) for joint in "_ "]
    known = set(embedded)
    listed = max(chain([iids, fids], joined), key=lambda ids: len(known.intersection(ids)))
    pairs = enumerate(zip(listed, embedded, strict=True))
    differing = [row for row, (name, inside) in pairs if name != inside]
    moved = next((row for row in differing if listed[row] in known), None)
    if moved is not None and 2 * len(known.intersection(listed)) >= len(embedded):
        raise InputError(
            f"{path} lists the samples in another order than {bgen}: its sample {moved + 1:,} is "
            f"{listed[moved]}, where the genotypes have {embedded[moved]}. {_CURE}"
        )
    if differing:
        log.warning(
            "%s: %s of its IDs differ from those inside %s, and are used in their place. That is "
            "right only if both list the samples in one order.",
            *(path, f"{len(differing):,}", bgen),
        )
