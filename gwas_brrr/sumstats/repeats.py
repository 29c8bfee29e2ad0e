"""Compare the rows that a trait's files give for one variant. Their order never decides."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gwas_brrr.arrays import Bools, Floats32, Ints
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.sumstats.long_files import TraitRows
from gwas_brrr.io.sumstats.manifest import TraitFiles
from gwas_brrr.io.tables.numbers import as_number

_SAME_Z = 0.02  # a judgement: the rounding of one result that was printed twice


class Repeats(NamedTuple):
    is_spare: Bools  # Another row has the same result.
    is_disputed: Bools  # Another row has a different one.


def find_repeats(variants: Ints, z: Floats32, shares: NDArray[np.uint16]) -> Repeats:
    """Judge each row by the others of its variant. Of equal results, the weakest is not spare."""
    is_spare, is_disputed = np.zeros((2, len(z)), dtype=bool)
    if not len(rows := np.flatnonzero(np.bincount(variants)[variants] > 1)):
        return Repeats(is_spare, is_disputed)
    rows = rows[np.lexsort((z[rows], shares[rows], np.abs(z[rows]), variants[rows]))]
    is_first = np.diff(variants[rows], prepend=-1) > 0
    starts = np.flatnonzero(is_first)
    spread = np.maximum.reduceat(z[rows], starts) - np.minimum.reduceat(z[rows], starts)
    is_disputed[rows] = (spread > _SAME_Z)[np.cumsum(is_first) - 1]
    is_spare[rows] = ~is_first & ~is_disputed[rows]
    return Repeats(is_spare, is_disputed)


def several_studies(trait: TraitFiles, example: pa.Table, finding: str) -> InputError:
    """Explain why many variants have rows that disagree. ``example`` has one of those rows."""
    row, n_holding = example.to_pylist()[0], 0
    for part in trait.parts:
        whole = part.table.whole if isinstance(part, TraitRows) else part
        layout = part.layout
        role = "pos" if "pos" in layout.columns else "id"
        found = whole.rows_with(role, str(row[role]))
        for role in layout.columns.keys() & {"trait", "id"}:
            found = [cells for cells in found if row[role] in ("", cells[layout.columns[role]])]
        n_holding += bool(found)
        values = {
            name: sorted({cells[layout.header.index(name)] for cells in found})
            for name in (*layout.unused, *(layout.name(r) for r in layout.columns if r == "model"))
        }
        labels = [name for name, cells in values.items() if cells[1:] and _are_labels(cells)]
        if labels:
            return InputError(
                f"{finding} The column {labels[0]} tells them apart ({listing(values[labels[0]])})."
                f" If it holds traits, add --sumstats-columns trait={labels[0]}. If it holds "
                "cohorts or tests, keep the rows of one, or meta-analyse them first."
            )
    if n_holding > 1:
        return InputError(
            f"{finding} The trait's files hold the same variants, as those of several cohorts do. "
            "Meta-analyse them first, or give each a trait of its own in the manifest."
        )
    return InputError(
        f"{finding} It seems to hold several traits, cohorts or tests. Keep the rows of one, or "
        "name a column of traits with --sumstats-columns trait=NAME."
    )


def _are_labels(cells: list[str]) -> bool:
    """Whether these are names or codes, and not statistics."""
    return all(as_number(cell) is None or cell.isdecimal() for cell in cells)
