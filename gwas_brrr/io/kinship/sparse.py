"""Read lists of related pairs: GCTA's .grm.sp, SAIGE's .mtx, and the tables of KING and PLINK 2."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.kinship.paths import beside, uncompressed
from gwas_brrr.io.tables.cells import SPACES, Row, read_rows, split_lines, unescape_formula
from gwas_brrr.io.tables.layout import find_column
from gwas_brrr.io.tables.numbers import as_number
from gwas_brrr.io.tables.samples import SampleTable
from gwas_brrr.io.text import damaged, numbered_lines

# KING's bound for relatives of the fourth degree. Smaller values are noise, and would link all.
LEAST_KINSHIP = 0.0221
_KING_TWINS = {".kin0": ".kin", ".kin": ".kin0"}
_KINSHIP_SCALES = {"kinship": 1.0, "propibd": 0.5}  # KING's --ibdseg gives only the share IBD.
_MARKET_KINDS = {"real", "double", "integer", "pattern", "symmetric", "general"}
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
    lacks_kin: bool = False  # whether it is KING's .kin0 alone, without the pairs within families

    @property
    def source(self) -> str:
        return str(self.paths[0])


def read_sparse_grm(path: Path, ids: SampleTable) -> PairFile:
    """Read GCTA's sparse GRM: two rows of the .grm.id file, counted from 0, and their entry."""
    return _whole_matrix(path, ids, _entries(path, read_rows(path), ids, 0))


def is_matrix_market(path: Path) -> bool:
    return _head(path).startswith("%%matrixmarket")


def read_matrix_market(path: Path, ids: SampleTable) -> PairFile:
    """Read SAIGE's sparse GRM: a banner, the size, and entries whose rows count from 1."""
    lines = numbered_lines(path)
    banner = next(lines)[1].lower().split()
    if banner[2:3] != ["coordinate"] or not _MARKET_KINDS.issuperset(banner[3:]):
        raise InputError(
            f"{path} is a Matrix Market file of the kind {' '.join(banner[2:6])!r}. Give a sparse, "
            "real and symmetric one, as SAIGE's createSparseGRM.R writes it."
        )
    rows = split_lines(path, (line for line in lines if not line[1].startswith("%")), SPACES)
    _, shape = next(rows, (0, []))
    if shape[:-1] != [str(len(ids.iids))] * 2:
        raise InputError(
            f"{path} gives its size as {' x '.join(shape[:2])[:40] or 'nothing'}, but {ids.source} "
            f"lists {len(ids.iids):,} samples. Give the two files that were written together."
        )
    if "pattern" in banner:  # R leaves the entries out if all are 1.
        rows = ((number, [*cells, "1"]) for number, cells in rows)
    entries = _entries(path, rows, ids, 1)
    if len(entries) != as_number(shape[2]):
        raise damaged(path, f"{len(entries):,} entries, where its header gives {shape[2][:20]}")
    return _whole_matrix(path, ids, entries)


def _entries(path: Path, rows: Iterable[Row], ids: SampleTable, base: int) -> Floats:
    """Parse (entries, 3): two rows, which the file counts from ``base``, and a value."""
    last, entries = len(ids.iids) - 1 + base, []
    for number, cells in rows:
        entry = [as_number(cell) for cell in cells if cell]
        first, second, value = entry if len(entry) == 3 else (None,) * 3
        if first is None or second is None or value is None or first % 1 or second % 1:
            raise InputError(
                f"{path}, line {number}, holds {listing(cells, 4)}. Each line needs two whole "
                "numbers and an entry, as GCTA and SAIGE write them."
            )
        if not (base <= first <= last and base <= second <= last and abs(value) < 1e15):
            raise InputError(
                f"{path}, line {number}, holds {listing(cells)}, but the {len(ids.iids):,} samples "
                f"of {ids.source} are numbered from {base} to {last}, and entries are finite. Give "
                "the two files that were written together."
            )
        entries.append((first - base, second - base, value))
    return np.array(entries).reshape(-1, 3)


def _whole_matrix(path: Path, ids: SampleTable, entries: Floats) -> PairFile:
    firsts, seconds, values = entries.T
    if len(absent := np.setdiff1d(np.arange(len(ids.iids)), firsts[firsts == seconds])):
        raise InputError(
            f"{path} has no diagonal entry for {len(absent):,} sample(s), such as "
            f"{ids.iids[absent[0]]}. It is cut short, or not that of {ids.source}: write it again."
        )
    return PairFile((path,), ids, firsts.astype(np.int64), seconds.astype(np.int64), values)


def _head(path: Path) -> str:
    if path.suffix == ".bin":
        return ""
    return " ".join(line[:500] for _, line in islice(numbered_lines(path), 3)).lower()


def is_king_table(path: Path) -> bool:
    """Whether it has the name of one, or its header names a second sample and a kinship."""
    if uncompressed(path).suffix in _KING_TWINS:
        return True
    head = _head(path)
    return "id2" in head and any(name in head for name in _KINSHIP_SCALES)


def read_king_table(path: Path) -> PairFile:
    """Read a .kin0 table, and the .kin beside it in which KING puts the pairs with one FID."""
    paths: tuple[Path, ...] = (path,)
    plain = uncompressed(path)
    wrapper = plain.suffix if plain.suffix in (".txt", ".tsv") else ""
    if (suffix := Path(plain.name.removesuffix(wrapper)).suffix) in _KING_TWINS:
        twins = (beside(path, suffix + wrapper, _KING_TWINS[suffix] + end) for end in (wrapper, ""))
        paths += tuple(filter(Path.is_file, twins))[:1]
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
    # plink2 writes NSNP, and lists all pairs in one table.
    lacks_kin = len(paths) == 1 and all(name in _head(path) for name in ("fid2", "n_snp"))
    lacks_kin &= not any(fids[int(one)] == fids[int(other)] for one, other, _ in entries)
    pairs = firsts.astype(int), seconds.astype(int)
    return PairFile(paths, ids, *pairs, values, True, n_distant, lacks_kin)


def _king_pairs(path: Path) -> Iterator[tuple[_Sample, _Sample, float]]:
    rows = read_rows(path)
    leading = ([cell.lower() for cell in cells] for _, cells in islice(rows, 3))
    header = next((cells for cells in leading if _KINSHIP_SCALES.keys() & cells), [])
    kinship = find_column(header, list(_KINSHIP_SCALES))
    spellings = [([f"FID{n}", "FID"], [f"IID{n}", f"ID{n}"], [f"SID{n}"]) for n in (1, 2)]
    sides = [[find_column(header, names) for names in side] for side in spellings]
    if kinship is None or sides[0][1] is None or sides[1][1] is None:
        raise InputError(
            f"{path} lacks a header with ID1, ID2 and Kinship. Give the table as KING or plink2 "
            "--make-king-table wrote it."
        )
    scale = _KINSHIP_SCALES[header[kinship].lstrip("#")]
    for number, cells in rows:
        value = as_number(cells[kinship]) if len(cells) == len(header) else None
        # plink2 writes these for a sample without heterozygous calls.
        if value is None and cells[kinship:][:1] in (["nan"], ["-inf"], ["-nan"]):
            value = 0.0
        if value is None or scale * value > 0.55 or not all(cells[side[1] or 0] for side in sides):
            raise InputError(
                f"{path}, line {number}, holds {listing(cells)}. Each line needs the header's "
                f"{len(header)} cells, with a kinship of at most 0.5. Copy the file again."
            )
        first, second = (
            tuple("" if column is None else unescape_formula(cells[column]) for column in side)
            for side in sides
        )
        yield (first[0], first[1], first[2]), (second[0], second[1], second[2]), scale * value
