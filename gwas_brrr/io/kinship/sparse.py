"""Read lists of related pairs: GCTA's .grm.sp, and the tables of KING and PLINK 2."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.cells import read_rows, unescape_formula
from gwas_brrr.io.tables.layout import find_column
from gwas_brrr.io.tables.numbers import as_number
from gwas_brrr.io.tables.samples import SampleTable
from gwas_brrr.io.text import numbered_lines

# KING's bound for relatives of the fourth degree. Smaller values are noise, and would link all.
LEAST_KINSHIP = 0.0221
_Sample = tuple[str, str, str]  # FID, IID and SID


@dataclass(frozen=True)
class PairFile:
    """Entries of a relationship matrix, whose rows are those of ``ids``."""

    paths: tuple[Path, ...]
    ids: SampleTable
    first: Ints
    second: Ints
    values: Floats
    # A table of kinship coefficients has no diagonal, and omits those without relatives.
    is_king: bool = False
    n_distant: int = 0  # pairs below ``LEAST_KINSHIP``, which are left out

    @property
    def source(self) -> str:
        return str(self.paths[0])


def read_sparse_grm(path: Path, ids: SampleTable) -> PairFile:
    """Read GCTA's sparse GRM: two rows of the .grm.id file, counted from 0, and their entry."""
    size, entries = len(ids.iids), []
    for number, cells in read_rows(path):
        entry = [as_number(cell) for cell in cells if cell]
        first, second, value = entry if len(entry) == 3 else (None,) * 3
        if first is None or second is None or value is None or first % 1 or second % 1:
            raise InputError(
                f"{path}, line {number}, holds {listing(cells, 4)}. Each line needs two whole "
                "numbers and an entry, as GCTA's --make-bK-sparse writes them."
            )
        if not (0 <= first < size and 0 <= second < size and abs(value) < 1e15):
            raise InputError(
                f"{path}, line {number}, holds {listing(cells)}, but the {size:,} samples of "
                f"{ids.source} are numbered from 0 to {size - 1}, and entries are finite. Give the "
                "two files that GCTA wrote together."
            )
        entries.append((first, second, value))
    firsts, seconds, values = np.array(entries).reshape(-1, 3).T
    if len(absent := np.setdiff1d(np.arange(size), firsts[firsts == seconds])):
        raise InputError(
            f"{path} has no diagonal entry for {len(absent):,} sample(s), such as "
            f"{ids.iids[absent[0]]}. It is cut short, or not that of {ids.source}: write it again."
        )
    return PairFile((path,), ids, firsts.astype(np.int64), seconds.astype(np.int64), values)


def is_king_table(path: Path) -> bool:
    """Whether its header names a second sample and a kinship."""
    if path.suffix == ".bin":
        return False
    head = " ".join(line[:500] for _, line in islice(numbered_lines(path), 3)).lower()
    return "kinship" in head and "id2" in head


def read_king_table(path: Path) -> PairFile:
    """Read a .kin0 table, and the .kin beside it in which KING puts the pairs with one FID."""
    twins = {".kin0": ".kin", ".kin": ".kin0"}
    twin = path.with_suffix(twins.get(path.suffix, path.suffix))
    paths = (path, twin) if twin != path and twin.is_file() else (path,)
    samples: dict[_Sample, int] = {}
    entries, n_distant = [], 0
    for file in paths:
        for first, second, kinship in _king_pairs(file):
            if not kinship >= LEAST_KINSHIP:
                n_distant += 1
            elif first != second:
                rows = (samples.setdefault(sample, len(samples)) for sample in (first, second))
                entries.append((*rows, 2 * kinship))
    fids, iids, sids = ([sample[part] for sample in samples] for part in range(3))
    ids = SampleTable(
        str(path), fids if any(fids) else None, iids, {}, sids=sids if any(sids) else None
    )
    firsts, seconds, values = np.array(entries).reshape(-1, 3).T
    return PairFile(paths, ids, firsts.astype(int), seconds.astype(int), values, True, n_distant)


def _king_pairs(path: Path) -> Iterator[tuple[_Sample, _Sample, float]]:
    rows = read_rows(path)
    header = next((cells for _, cells in islice(rows, 3) if "kinship" in map(str.lower, cells)), [])
    kinship = find_column(header, ["KINSHIP"])
    spellings = [([f"FID{n}", "FID"], [f"IID{n}", f"ID{n}"], [f"SID{n}"]) for n in (1, 2)]
    sides = [[find_column(header, names) for names in side] for side in spellings]
    if kinship is None or sides[0][1] is None or sides[1][1] is None:
        raise InputError(
            f"{path} lacks a header with ID1, ID2 and Kinship. Give the table as KING or plink2 "
            "--make-king-table wrote it."
        )
    for number, cells in rows:
        value = as_number(cells[kinship]) if len(cells) == len(header) else None
        # plink2 writes these for a sample without heterozygous calls.
        if value is None and cells[kinship:][:1] in (["nan"], ["-inf"], ["-nan"]):
            value = 0.0
        if value is None or value > 0.55 or not all(cells[side[1] or 0] for side in sides):
            raise InputError(
                f"{path}, line {number}, holds {listing(cells)}. Each line needs the header's "
                f"{len(header)} cells, with a kinship of at most 0.5. Copy the file again."
            )
        first, second = (
            tuple("" if column is None else unescape_formula(cells[column]) for column in side)
            for side in sides
        )
        yield (first[0], first[1], first[2]), (second[0], second[1], second[2]), value
