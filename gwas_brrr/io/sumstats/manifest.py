"""Resolve ``--sumstats`` to each trait's files, from paths, patterns, a manifest or DataFrames."""

import glob
import logging
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from gwas_brrr.checks import listing, suggest
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.files import expand_braces
from gwas_brrr.io.sumstats.files import SummaryFile, SummaryFrame
from gwas_brrr.io.sumstats.formats import ROLES
from gwas_brrr.io.tables.cells import Row, read_rows
from gwas_brrr.io.tables.numbers import as_number, is_missing_code
from gwas_brrr.io.tables.samples import require_distinct_names
from gwas_brrr.io.text import FilePath, require_file

log = logging.getLogger(__name__)

Summaries: TypeAlias = (
    FilePath | Sequence[FilePath] | pd.DataFrame | Mapping[str, FilePath | pd.DataFrame]
)

_VARIANT_COLUMNS = ("chrom", "pos", "id", "effect_allele", "other_allele", "frequency", "n")
_HEADINGS = {"path": "file", "filename": "file", "phenotype": "trait", "sample_size": "n"}
_COMPANIONS = (".tbi", ".csi", ".yaml", ".log", ".info", ".md5", ".id")
_ENDINGS = re.compile(
    r"(\.(gz|bgz|zst|tsv|csv|txt|h|vcf|glm|linear|logistic|firth|hybrid|assoc|regenie|stats|"
    r"fastgwa|ma|mlma|sumstats|tbl))+$",
    re.IGNORECASE,
)
_MANIFEST_BYTES = 2**24  # a judgement: a larger file holds results, and is not searched
_TITLE_ROWS = 10  # a judgement: room for comments above the header
_MIN_N = 10  # a judgement: a smaller n is a slip, not a study
_LARGE_Z = 20  # a judgement: above rounded z-scores, and below sample sizes and positions


@dataclass(frozen=True)
class TraitFiles:
    """One trait's summary statistics; in several parts if they are split by chromosome."""

    trait: str
    parts: tuple[SummaryFile | SummaryFrame, ...]
    n_samples: float | None = None  # for parts that give none

    @property
    def source(self) -> str:
        more = f" and {len(self.parts) - 1} more" if self.parts[1:] else ""
        return self.parts[0].source + more


def open_summaries(given: Summaries) -> list[TraitFiles]:
    """Open each trait's files, reading only headers, so that a fault in any shows at once."""
    if isinstance(given, pd.DataFrame):
        return _from_z_scores(given)
    if isinstance(given, Mapping):
        traits = [TraitFiles(str(name), (_part(str(name), src),)) for name, src in given.items()]
    else:
        words = [given] if isinstance(given, str | os.PathLike) else list(given)
        if not all(isinstance(word, str | os.PathLike) for word in words):
            raise InputError("sumstats must be paths, a DataFrame, or a dict from trait to either.")
        paths = _without_companions([path for word in words for path in _expanded(str(word))])
        if len(paths) == 1 and (rows := _manifest_rows(paths[0])):
            traits = _from_manifest(paths[0], rows)
        else:
            names = zip(_trait_names(paths), paths, strict=True)
            traits = [TraitFiles(name, (SummaryFile.open(path, {}),)) for name, path in names]
    if not traits:
        raise InputError("--sumstats names no file. Give one for each trait, or a manifest.")
    return [_with_metadata(trait) for trait in traits]


def _part(trait: str, given: FilePath | pd.DataFrame) -> SummaryFile | SummaryFrame:
    if isinstance(given, pd.DataFrame):
        return SummaryFrame.open(f"The table of {trait}", given, {})
    return SummaryFile.open(Path(given), {})


def _expanded(word: str) -> list[Path]:
    if Path(word).exists():
        return [require_file(word)]
    paths = []
    for pattern in expand_braces(word):
        if not glob.has_magic(pattern):
            paths.append(require_file(pattern))
        elif found := sorted(glob.glob(pattern)):  # noqa: PTH207  (Path.glob needs a folder)
            paths += map(require_file, found)
        else:
            raise InputError(f"No file matches {pattern}. Check the folder and the pattern.")
    return paths


def _without_companions(paths: list[Path]) -> list[Path]:
    """Drop the indexes, logs and metadata that a pattern also catches."""
    others = [path for path in paths if path.suffix in _COMPANIONS]
    if not others or len(others) == len(paths):
        return paths
    log.info("Passed over %d file(s) that hold no results: %s.", len(others), listing(others, 3))
    return [path for path in paths if path not in others]


def _trait_names(paths: list[Path]) -> list[str]:
    """Name traits after their files, less endings and plink2's or regenie's prefix."""
    if twice := [path for path, count in Counter(map(Path.resolve, paths)).items() if count > 1]:
        raise InputError(f"--sumstats has {twice[0]} twice. Give each file once.")
    stems = [_ENDINGS.sub("", path.name) or path.name for path in paths]
    short = list(stems)
    for ending, separator in ((".glm.", "."), (".regenie", "_")):
        matching = [number for number, path in enumerate(paths) if ending in path.name]
        shared = os.path.commonprefix([stems[number] for number in matching])  # noqa: RUF071
        for number in matching if len(matching) > 1 or separator == "." else ():
            short[number] = stems[number][shared.rfind(separator) + 1 :]
    folders = [path.resolve().parent.name for path in paths]
    for names in (short, stems, folders, [path.name for path in paths]):
        if len(set(names)) == len(names) and all(names):
            return names
    return list(map(str, paths))


def _manifest_rows(path: Path) -> list[Row]:
    """Read a manifest from its header on; no rows if the file is not one."""
    if path.stat().st_size > _MANIFEST_BYTES:
        return []
    with closing(read_rows(path)) as rows:  # type: ignore[type-var]
        for number, cells in islice(rows, _TITLE_ROWS):
            plain = [cell.lstrip("#").strip().lower() for cell in cells]
            headings = [_HEADINGS.get(name, name) for name in plain]
            if {"trait", "file"} <= set(headings):
                return [(number, headings), *(row for row in rows if not row[1][0].startswith("#"))]
    return []


def _from_manifest(path: Path, rows: list[Row]) -> list[TraitFiles]:
    headings, known = rows[0][1], ("trait", "file", *ROLES)
    require_distinct_names(str(path), headings)
    if unknown := [name for name in headings if name and name not in known]:
        log.warning(
            "%s: ignored the column(s) %s.%s", path, listing(unknown), suggest(unknown[0], known)
        )
    traits: dict[str, list[SummaryFile]] = {}
    lines: dict[tuple[object, ...], int] = {}  # by file and columns
    for number, cells in rows[1:]:
        where, row = f"{path}, line {number},", dict(zip(headings, cells, strict=False))
        if not row.get("trait") or not row.get("file") or any(cells[len(headings) :]):
            raise InputError(
                f"{where} has {listing(cells)} under {listing(headings)}. Give a trait and a file, "
                "and quote cells that hold the separator."
            )
        named = {role: row[role] for role in ROLES if not is_missing_code(row.get(role, ""))}
        n_samples = None
        if named.get("n", "x")[0] in "0123456789-":
            n_samples = _sample_size(named.pop("n"), where)
        beside = str(Path(glob.escape(str(path.parent))) / row["file"])
        is_here = not glob.glob(beside) and glob.glob(row["file"])  # noqa: PTH207
        files = _without_companions(_expanded(row["file"] if is_here else beside))
        for file in files:
            part = replace(SummaryFile.open(file, named), n_samples=n_samples)
            key = (file.resolve(), *sorted(part.layout.columns.items()))
            if (first := lines.setdefault(key, number)) != number:
                raise InputError(f"{where} names {file}, as line {first} does. Give it once.")
            traits.setdefault(row["trait"], []).append(part)
    log.info("%s is a manifest of %d trait(s).", path, len(traits))
    return [_of_parts(trait, parts) for trait, parts in traits.items()]


def _of_parts(trait: str, parts: list[SummaryFile]) -> TraitFiles:
    """Group a trait's files. They keep their own n only if it is not the same for all."""
    sizes = [part.n_samples for part in parts if part.n_samples]
    has_column = {"n" in part.layout.columns or "cases" in part.layout.columns for part in parts}
    if len(set(sizes)) < 2 and len(has_column) < 2:
        parts = [replace(part, n_samples=None) for part in parts]
    return TraitFiles(trait, tuple(parts), sizes[0] if sizes else None)


def _sample_size(cell: str, where: str) -> float:
    number = as_number(cell)
    if number is None or number < _MIN_N or re.fullmatch(r"\d{1,3}[.,]\d{3}", cell):
        raise InputError(
            f"{where} has {cell!r} as n. Give the number of samples, {_MIN_N} or more, in plain "
            "digits."
        )
    return number


def _with_metadata(trait: TraitFiles) -> TraitFiles:
    """Fill in n from the YAML file that the GWAS Catalog keeps beside the results."""
    part = trait.parts[0]
    if trait.n_samples or not isinstance(part, SummaryFile):
        return trait
    if not (path := Path(f"{part.path}-meta.yaml")).is_file():
        return trait
    sizes = re.findall(r"^[\s-]*sample_size: *(\d+)\s*$", path.read_text("latin-1"), re.MULTILINE)
    return replace(trait, n_samples=sum(map(int, sizes)) or None)


def _from_z_scores(frame: pd.DataFrame) -> list[TraitFiles]:
    """Open a table with a column of z-scores for each trait, beside variants and alleles."""
    frame = frame.rename(columns=str)
    require_distinct_names("The table of z-scores", list(frame.columns))
    if "id" not in frame:
        frame = pd.concat([frame, frame.index.to_series(name="id").astype(str)], axis=1)
    if "effect_allele" not in frame:
        raise InputError(
            "The table of z-scores has no column effect_allele, so its signs cannot be matched to "
            "the panel. Add that column, and other_allele; or give an LD matrix for its alleles."
        )
    named = {name: name for name in _VARIANT_COLUMNS if name in frame}
    traits = [name for name in frame.columns if name not in named]
    if not traits:
        raise InputError("The table of z-scores has no trait. Give each trait a column.")
    if counts := next((name for name in traits if _holds_counts(frame[name])), None):
        raise InputError(
            f"The table's column {counts} holds only positive whole numbers, which are no "
            f"z-scores. Drop it, or name it as one of {', '.join(_VARIANT_COLUMNS)}."
        )
    parts = (SummaryFrame.open(f"The z-scores of {z}", frame, named | {"z": z}) for z in traits)
    return [TraitFiles(name, (part,)) for name, part in zip(traits, parts, strict=True)]


def _holds_counts(column: "pd.Series[float]") -> bool:
    """Whether a column looks like sample sizes or positions, which would pass for huge z."""
    if not pd.api.types.is_numeric_dtype(column) or (known := column.dropna()).empty:
        return False
    return bool(known.min() > 0 and known.max() > _LARGE_Z and (known % 1 == 0).all())
