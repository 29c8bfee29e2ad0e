"""Read the variants and samples of PLINK file sets: .bim, .fam, .pvar and .psam."""

import logging
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gwas_brrr.arrays import Floats32, Ints
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import FEMALE, INFO_KEYS, MALE
from gwas_brrr.io.tables.cells import usual_width
from gwas_brrr.io.tables.numbers import as_number, is_missing_code
from gwas_brrr.io.text import line_blocks, numbered_lines

log = logging.getLogger(__name__)

_BIM = ("CHROM", "ID", "CM", "POS", "ALT", "REF")
_FAM = ("FID", "IID", "PAT", "MAT", "SEX", "PHENO1")
_OPTIONAL = ("FID", "SID", "SEX")
_SEXES = {"1": MALE, "M": MALE, "2": FEMALE, "F": FEMALE}
_HEAD_LINES = 100  # a judgement: enough for the data to outvote titles and comments
MAX_POSITION = 2**40  # a judgement: far beyond any chromosome's length
_GROUPED = re.compile(r"\d{1,3}(,\d{3})+")


def variant_frame(
    chrom: Sequence[str],
    ids: Sequence[str],
    pos: Sequence[int] | Ints,
    effect: Sequence[str],
    other: Sequence[str],
) -> pd.DataFrame:
    texts = {"chrom": chrom, "id": ids, "effect_allele": effect, "other_allele": other}
    columns = np.empty((len(texts), len(ids)), dtype=object)
    for row, cells in enumerate(texts.values()):
        columns[row] = cells
    frame = pd.DataFrame(columns.T, columns=list(texts), dtype=object, copy=False)
    frame.insert(2, "pos", np.asarray(pos, dtype=np.int64))
    return frame


def sample_frame(
    source: object, fids: Sequence[str], iids: Sequence[str], sids: Sequence[str] = ()
) -> pd.DataFrame:
    """Make the table of sample IDs, keeping ``sids`` only if they tell samples apart."""
    frame = pd.DataFrame({"fid": fids, "iid": iids}, dtype=object)
    if len(set(iids)) == len(iids):
        return frame
    if sids and frame.duplicated().any():
        frame["sid"] = pd.Series(sids, dtype=object)
    if len(repeated := frame[frame.duplicated()]):
        raise InputError(
            f"{source} lists the sample {' '.join(repeated.iloc[0])} more than once. Give each "
            "sample its own ID."
        )
    return frame


def read_variants(path: Path) -> pd.DataFrame:
    """Read a .bim or .pvar file. The effect allele is column 5 of a .bim, and ALT of a .pvar."""
    chrom, ids, pos, effect, other = _read_columns(path, _BIM, ("CHROM", "ID", "POS", "ALT", "REF"))
    return variant_frame(list(map(sys.intern, chrom)), ids, _positions(path, pos), effect, other)


def read_info_scores(path: Path) -> Floats32 | None:
    """Read the imputation quality in a .pvar file's INFO column; None if it has no such column."""
    if "INFO" not in _read_header(path, _BIM)[0]:
        return None
    patterns = [re.compile(rf"(?:^|;){key}=([^;]+)") for key in INFO_KEYS]

    def score(cell: str) -> float | None:
        numbers = (as_number(found[1]) for one in patterns if (found := one.search(cell)))
        return next((number for number in numbers if number is not None), None)

    return np.array(list(map(score, _read_columns(path, _BIM, ("INFO",))[0])), dtype=np.float32)


def read_samples(path: Path) -> tuple[pd.DataFrame, NDArray[np.int8] | None]:
    """Read a .fam or .psam file's IDs and sexes. Absent FIDs are 0, as in PLINK 2."""
    fids, sids, sexes, iids = _read_columns(path, _FAM, (*_OPTIONAL, "IID"))
    codes = sex_codes(sexes)
    return sample_frame(path, fids or ["0"] * len(iids), iids, sids), codes if sexes else None


def sex_codes(cells: Sequence[str]) -> NDArray[np.int8]:
    codes = {cell: _SEXES.get(cell.upper(), 0) for cell in set(cells)}
    return np.fromiter(map(codes.__getitem__, cells), np.int8, len(cells))


def _positions(path: Path, cells: list[str]) -> Ints | list[int]:
    with suppress(ValueError, OverflowError):
        positions = np.fromiter(map(int, cells), np.int64, len(cells))
        if -MAX_POSITION < positions.min() <= positions.max() < MAX_POSITION:
            return positions
    return [parse_position(cell, f"{path}, variant {row}") for row, cell in enumerate(cells, 1)]


def parse_position(cell: str, where: str) -> int:
    """Parse a position, also as R's ``1e+05`` or a browser's ``100,000``, but not ``100.000``."""
    try:
        value = float(cell.replace(",", "") if _GROUPED.fullmatch(cell) else cell)
        if value.is_integer() and abs(value) < MAX_POSITION and not re.search(r"\.000$", cell):
            return int(value)
    except ValueError:
        pass
    raise InputError(
        f"{where}: {cell[:40]!r} is not a position or a count. Write it as a plain whole number."
    )


def _read_columns(path: Path, defaults: Sequence[str], wanted: Sequence[str]) -> list[list[str]]:
    """Read the ``wanted`` columns, named by a ``#`` header line or else by ``defaults``."""
    names, n_skipped, is_named = _read_header(path, defaults)
    if absent := [name for name in wanted if name not in names and name not in _OPTIONAL]:
        raise InputError(f"{path} has no {absent[0]} column. Write it again with PLINK 2.")
    width, columns = len(names), {name: list[str]() for name in wanted}
    for first, lines in line_blocks(path):
        skip = max(n_skipped - first + 1, 0)
        # Splitting a whole block at once is several times faster than going line by line.
        text = " \0 ".join([*lines[skip:], ""])
        words = text.split()
        ends = ["\0"] * len(lines[skip:])
        if words[width :: width + 1] != ends or len(words) != len(ends) * (width + 1):
            words = []
            for number, cells in enumerate(map(str.split, lines[skip:]), first + skip):
                # The last columns of a headed file, such as INFO, may hold spaces.
                if cells and (len(cells) < width if is_named else len(cells) != width):
                    raise InputError(
                        f"{path}, line {number}, has {len(cells)} columns where {width} are "
                        f"expected: {listing(cells)}. Repair the line, or write the files again."
                    )
                words += [*cells[:width], "\0"] if cells else []
        if '"' in text:  # R's write.table quotes every word.
            words = [word[1:-1] if word[0] == word[-1] == '"' else word for word in words]
        for name in columns.keys() & set(names):
            columns[name] += words[names.index(name) :: width + 1]
    if not columns[wanted[-1]]:
        raise InputError(f"{path} is empty. Write the genotype files again.")
    return list(columns.values())


def _read_header(path: Path, defaults: Sequence[str]) -> tuple[list[str], int, bool]:
    """Find the column names, how many lines precede the data, and whether the file names them."""
    lines, remarks = numbered_lines(path), []
    for number, line in lines:
        if line.startswith(("#CHROM", "#FID", "#IID")):
            return line[1:].split(), number, True
        if not line.startswith("##"):
            remarks.append((number, line))
        if not line.startswith("#"):
            break
    head = list(chain(remarks, islice(lines, _HEAD_LINES)))
    rows = [line.replace('"', "").split() for _, line in head]
    if not rows:
        return list(defaults), sys.maxsize, False
    width = usual_width([*rows, list(defaults)])
    n_titles = 0
    while rows[n_titles + 1 :] and _is_title(rows[n_titles], rows[-1], width):
        log.info("%s: skipped line %d, as a header.", path, head[n_titles][0])
        n_titles += 1
    names = [
        name for name in defaults if width != len(defaults) - 1 or name not in ("CM", "PHENO1")
    ]
    # GEMMA keeps more traits after the sixth column. A space inside an ID would look the same.
    if defaults == _FAM and not any(_has_spaced_id(line) for _, line in head[n_titles:]):
        names += [""] * (width - len(names))
    return names, head[n_titles][0] - 1, False


def _is_title(cells: list[str], data: list[str], width: int) -> bool:
    """Whether a row is a comment or column names, in a file whose format has neither."""
    has_numbers = [
        any(as_number(cell) is not None or is_missing_code(cell) for cell in row[2:])
        for row in (cells, data)
    ]
    if len(cells) == width:
        return has_numbers == [False, True]
    return bool(cells) and cells[0].startswith("#")


def _has_spaced_id(line: str) -> bool:
    cells = line.split("\t")
    is_quoted = any(word.count('"') == 1 for word in line.split())
    return is_quoted or (len(cells) >= len(_FAM) and any(" " in cell.strip() for cell in cells[:4]))
