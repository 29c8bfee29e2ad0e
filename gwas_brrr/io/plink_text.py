"""The text halves of PLINK file sets: .bim, .fam, .pvar and .psam."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.text import line_blocks, numbered_lines

_BIM = ("CHROM", "ID", "CM", "POS", "ALT", "REF")
_FAM = ("FID", "IID", "PAT", "MAT", "SEX", "PHENO1")
MAX_POSITION = 2**40
_GROUPED = re.compile(r"\d{1,3}(,\d{3})+")


def variant_frame(
    chrom: Sequence[str],
    ids: Sequence[str],
    pos: Sequence[int],
    effect: Sequence[str],
    other: Sequence[str],
) -> pd.DataFrame:
    texts = {"chrom": chrom, "id": ids, "effect_allele": effect, "other_allele": other}
    frame = pd.DataFrame({name: pd.Series(cells, dtype=object) for name, cells in texts.items()})
    frame.insert(2, "pos", np.asarray(pos, dtype=np.int64))
    return frame


def sample_frame(source: object, fids: Sequence[str], iids: Sequence[str]) -> pd.DataFrame:
    frame = pd.DataFrame({"fid": fids, "iid": iids}, dtype=object)
    if len(repeated := frame[frame.duplicated()]):
        raise InputError(
            f"{source} lists the sample {' '.join(repeated.iloc[0])} more than once. Give each "
            "sample its own ID."
        )
    return frame


def read_variants(path: Path) -> pd.DataFrame:
    """A .bim or .pvar file. The counted allele is column 5 of the first, ALT of the second."""
    chrom, ids, pos, effect, other = _read_columns(path, _BIM, ("CHROM", "ID", "POS", "ALT", "REF"))
    return variant_frame(list(map(sys.intern, chrom)), ids, _positions(path, pos), effect, other)


def read_samples(path: Path) -> pd.DataFrame:
    """A .fam or .psam file. Without a FID column every FID is 0, as in PLINK 2."""
    fids, iids = _read_columns(path, _FAM, ("FID", "IID"))
    return sample_frame(path, fids or ["0"] * len(iids), iids)


def _positions(path: Path, cells: list[str]) -> list[int]:
    try:
        positions = list(map(int, cells))
        if max(map(abs, positions)) < MAX_POSITION:
            return positions
    except ValueError:
        pass
    return [parse_position(cell, f"{path}, variant {row}") for row, cell in enumerate(cells, 1)]


def parse_position(cell: str, where: str) -> int:
    """Also reads ``1e+05`` from R and ``100,000`` from a browser, but not ``100.000``."""
    try:
        value = float(cell.replace(",", "") if _GROUPED.fullmatch(cell) else cell)
        if value.is_integer() and abs(value) < MAX_POSITION and not re.search(r"\.000$", cell):
            return int(value)
    except ValueError:
        pass
    raise InputError(
        f"{where}: {cell[:40]!r} is not a position or a count. Write it as a plain whole number."
    )


def _read_columns(path: Path, plain: Sequence[str], wanted: Sequence[str]) -> list[list[str]]:
    """The ``wanted`` columns, named by a ``#`` header line or else by ``plain``."""
    names, n_skipped = _read_header(path, plain)
    if absent := [name for name in wanted if name not in names and name != "FID"]:
        raise InputError(f"{path} has no {absent[0]} column. Write it again with PLINK 2.")
    width, columns = len(names), {name: list[str]() for name in wanted}
    for first, lines in line_blocks(path):
        skip = max(n_skipped - first + 1, 0)
        # Splitting a whole block at once is several times faster than going line by line.
        words = " \0 ".join([*lines[skip:], ""]).split()
        ends = ["\0"] * len(lines[skip:])
        if words[width :: width + 1] != ends or len(words) != len(ends) * (width + 1):
            words = []
            for number, cells in enumerate(map(str.split, lines[skip:]), first + skip):
                # The last columns of a headed file, such as INFO, may hold spaces.
                if cells and (len(cells) < width if n_skipped else len(cells) != width):
                    raise InputError(
                        f"{path}, line {number}, has {len(cells)} columns where {width} are "
                        f"expected: {listing(cells)}. Repair the line, or write the files again."
                    )
                words += [*cells[:width], "\0"] if cells else []
        for name in columns.keys() & set(names):
            columns[name] += words[names.index(name) :: width + 1]
    if not columns[wanted[-1]]:
        raise InputError(f"{path} is empty. Write the genotype files again.")
    return list(columns.values())


def _read_header(path: Path, plain: Sequence[str]) -> tuple[list[str], int]:
    """The column names, and the number of the header's line or 0."""
    for number, line in numbered_lines(path):
        if line.startswith(("#CHROM", "#FID", "#IID")):
            return line[1:].split(), number
        if not line.startswith("##"):
            is_short = len(line.split()) == len(plain) - 1
            return [name for name in plain if not (is_short and name in ("CM", "PHENO1"))], 0
    return list(plain), 0
