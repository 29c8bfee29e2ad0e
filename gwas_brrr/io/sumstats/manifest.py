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
from gwas_brrr.io.sumstats.layout import ColumnChoice
from gwas_brrr.io.sumstats.long_files import TraitRows, split_by_trait
from gwas_brrr.io.tables.cells import Row, read_rows
from gwas_brrr.io.tables.numbers import as_number, is_missing_code
from gwas_brrr.io.tables.samples import require_distinct_names
from gwas_brrr.io.text import FilePath, require_file

log = logging.getLogger(__name__)

Summaries: TypeAlias = (
    FilePath | Sequence[FilePath] | pd.DataFrame | Mapping[str, FilePath | pd.DataFrame]
)
Part: TypeAlias = SummaryFile | SummaryFrame | TraitRows

# A manifest's heading for each role. Its own column of traits holds their names.
_ROLE_HEADINGS = {role: role for role in ROLES} | {"trait": "trait_column"}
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
FEWEST_SAMPLES = 10  # a judgement: a smaller n is a slip, not a study
_LARGE_Z = 20  # a judgement: above rounded z-scores, and below sample sizes and positions


@dataclass(frozen=True)
class TraitFiles:
    """One trait's summary statistics; in several parts if they are split by chromosome."""

    trait: str
    parts: tuple[Part, ...]
    n_samples: float | None = None  # for parts that give none

    @property
    def source(self) -> str:
        more = f" and {len(self.parts) - 1} more" if self.parts[1:] else ""
        return self.parts[0].source + more


def open_summaries(
    given: Summaries, columns: Mapping[str, str] | None = None, reads_info: bool = False
) -> list[TraitFiles]:
    """Open each trait's files. Headers are read first, so that a fault in any shows at once.

    ``columns`` is ``--sumstats-columns``.
    """
    choice = ColumnChoice(columns or {}, "--sumstats-columns", reads_info, is_for_all_files=True)
    if isinstance(given, pd.DataFrame):
        if not columns and "trait" not in given:
            return _from_z_scores(given)
        given = {"trait": given}
    are_named = True  # by the user, and not after their files
    if isinstance(given, Mapping):
        traits = [TraitFiles(str(t), (_part(str(t), src, choice),)) for t, src in given.items()]
    else:
        words = [given] if isinstance(given, str | os.PathLike) else list(given)
        if not all(isinstance(word, str | os.PathLike) for word in words):
            raise InputError("sumstats must be paths, a DataFrame, or a dict from trait to either.")
        paths = _without_companions([path for word in words for path in expanded(str(word))])
        if len(paths) == 1 and (rows := manifest_rows(paths[0])):
            warn_of_unknown_headings(paths[0], rows[0][1])
            traits = from_manifest(paths[0], rows, choice)
            log.info("%s is a manifest of %d trait(s).", paths[0], len(traits))
        else:
            names, are_named = zip(_trait_names(paths), paths, strict=True), False
            traits = [TraitFiles(name, (SummaryFile.open(path, choice),)) for name, path in names]
    if not traits:
        raise InputError("--sumstats names no file. Give one for each trait, or a manifest.")
    require_named_allele(choice, traits)
    return completed(traits, are_named)


def completed(traits: list[TraitFiles], are_named: bool) -> list[TraitFiles]:
    """Add what the files' metadata say, and split the files that hold several traits."""
    return _with_long_files_split([_with_metadata(trait) for trait in traits], are_named)


def _part(trait: str, given: FilePath | pd.DataFrame, choice: ColumnChoice) -> Part:
    if isinstance(given, pd.DataFrame):
        return SummaryFrame.open(f"The table of {trait}", given, choice)
    return SummaryFile.open(Path(given), choice)


def require_named_allele(choice: ColumnChoice, traits: list[TraitFiles]) -> None:
    """Refuse an effect allele that no file has, as all would be read in their formats' way."""
    layouts = [part.layout for trait in traits for part in trait.parts]
    name = choice.named.get("effect_allele")
    if name and layouts and not any(layout.is_named for layout in layouts):
        raise InputError(
            f"No file has the column {name!r}, which --sumstats-columns gives as the effect_allele."
            f"{suggest(name, layouts[0].header)} The first has {listing(layouts[0].header, 20)}."
        )


def _with_long_files_split(traits: list[TraitFiles], are_named: bool) -> list[TraitFiles]:
    """Give each trait of a file with a column of traits its own entry.

    An entry that the user named after one of them takes only that one. Names that would clash get
    their entry's name in front.
    """
    found: list[tuple[str, TraitFiles]] = []
    splits: dict[object, dict[str, TraitRows]] = {}  # so that no file is listed twice
    takers: dict[object, TraitFiles] = {}  # by file, the entry that takes all of its traits
    for entry in traits:
        inside: dict[str, list[Part]] = {}
        for part in entry.parts:
            assert not isinstance(part, TraitRows)
            key = repr(part) if isinstance(part, SummaryFile) else id(part.frame)
            if key not in splits:
                splits[key] = split_by_trait(part)
            for name, rows in splits[key].items() or [("", part)]:
                inside.setdefault(name, []).append(rows)
        is_long = len(inside.keys() - {""}) > 1
        is_chosen = is_long and are_named and entry.trait in inside
        if inside.keys() - {""} and not is_chosen and takers.setdefault(key, entry) is not entry:
            raise InputError(
                f"{takers[key].trait} and {entry.trait} would both take all of {entry.source}. "
                f"Name each after one of its traits: {listing(inside)}."
            )
        if not is_long:
            found.append(("", entry))
        elif "" in inside:
            raise InputError(
                f"Some files of {entry.trait} hold several traits, and {inside[''][0].source} "
                "names none. Give all a column of traits, or split them."
            )
        elif is_chosen:
            found.append(("", replace(entry, parts=tuple(inside[entry.trait]))))
        else:
            column = entry.parts[0].layout.name("trait")
            log.info("%s holds %d traits, by its column %s.", entry.source, len(inside), column)
            split = (TraitFiles(t, tuple(parts), entry.n_samples) for t, parts in inside.items())
            found += [(f"{entry.trait}_", one) for one in split]
    counts = Counter(one.trait for _, one in found)
    clashing = {prefix for prefix, one in found if counts[one.trait] > 1}
    return [replace(one, trait=p + one.trait) if p in clashing else one for p, one in found]


def expanded(word: str, takes_folders: bool = False) -> list[Path]:
    """List the paths that a name or a pattern stands for."""

    def checked(name: str) -> Path:
        return Path(name) if takes_folders and Path(name).is_dir() else require_file(name)

    if Path(word).exists():
        return [checked(word)]
    paths = []
    for pattern in expand_braces(word):
        if not glob.has_magic(pattern):
            paths.append(checked(pattern))
        elif found := sorted(glob.glob(pattern)):  # noqa: PTH207  (Path.glob needs a folder)
            paths += map(checked, found)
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


def manifest_rows(path: Path) -> list[Row]:
    """Read a manifest from its header on; no rows if the file is not one."""
    if path.stat().st_size > _MANIFEST_BYTES:
        return []
    with closing(read_rows(path)) as rows:  # type: ignore[type-var]
        for number, cells in islice(rows, _TITLE_ROWS):
            plain = ["_".join(cell.lstrip("#").lower().split()) for cell in cells]
            headings = [_HEADINGS.get(name, name) for name in plain]
            if "file" in headings and {"trait", "cohort"} & set(headings):
                return [(number, headings), *(row for row in rows if not row[1][0].startswith("#"))]
    return []


def warn_of_unknown_headings(path: Path, headings: list[str], *further: str) -> None:
    known = ("trait", "file", "cohort", *further, *_ROLE_HEADINGS.values())
    require_distinct_names(str(path), headings)
    if unknown := [name for name in headings if name and name not in known]:
        log.warning(
            "%s: ignored the column(s) %s.%s", path, listing(unknown), suggest(unknown[0], known)
        )


def beside(manifest: Path, name: str) -> Path:
    """Find a path that a manifest names: from its folder, or else from the working one."""
    path = manifest.parent / name
    return Path(name) if not os.path.exists(path) and os.path.exists(name) else path  # noqa: PTH110


def from_manifest(path: Path, rows: list[Row], for_all: ColumnChoice) -> list[TraitFiles]:
    """Open the files of these rows, of which the first is the header."""
    headings = rows[0][1]
    traits: dict[str, list[SummaryFile]] = {}
    lines: dict[tuple[object, ...], int] = {}  # by file and columns
    for number, cells in rows[1:]:
        where, row = f"{path}, line {number},", dict(zip(headings, cells, strict=False))
        if not row.get("trait") or not row.get("file") or any(cells[len(headings) :]):
            raise InputError(
                f"{where} has {listing(cells)} under {listing(headings)}. Give a trait and a file, "
                "and quote cells that hold the separator."
            )
        given = {role: row.get(heading, "") for role, heading in _ROLE_HEADINGS.items()}
        named = {role: name for role, name in given.items() if not is_missing_code(name)}
        n_samples = None
        if named.get("n", "x")[0] in "0123456789-":
            n_samples = _sample_size(named.pop("n"), where)
        pattern = str(Path(glob.escape(str(path.parent))) / row["file"])
        is_here = not glob.glob(pattern) and glob.glob(row["file"])  # noqa: PTH207
        files = _without_companions(expanded(row["file"] if is_here else pattern))
        choice = for_all
        if named:
            shared = {} if "effect_allele" in named else for_all.named
            choice = ColumnChoice({**shared, **named}, reads_info=for_all.reads_info)
        for file in files:
            part = replace(SummaryFile.open(file, choice), n_samples=n_samples)
            key: tuple[object, ...] = (file.resolve(), *sorted(part.layout.columns.items()))
            if "trait" in part.layout.columns:  # Each row may choose one of its traits.
                key += (row["trait"],)
            if (first := lines.setdefault(key, number)) != number:
                raise InputError(f"{where} names {file}, as line {first} does. Give it once.")
            traits.setdefault(row["trait"], []).append(part)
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
    if number is None or number < FEWEST_SAMPLES or re.fullmatch(r"\d{1,3}[.,]\d{3}", cell):
        raise InputError(
            f"{where} has {cell!r} as n. Give the number of samples, {FEWEST_SAMPLES} or more, "
            "in plain digits."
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
    found = []
    for trait in traits:  # Without the other traits, whose names could pass for further columns.
        choice, columns = ColumnChoice(named | {"z": trait}, "the table"), frame[[*named, trait]]
        part = SummaryFrame.open(f"The z-scores of {trait}", columns, choice)
        found.append(TraitFiles(trait, (part,)))
    return found


def _holds_counts(column: "pd.Series[float]") -> bool:
    """Whether a column looks like sample sizes or positions, which would pass for huge z."""
    if not pd.api.types.is_numeric_dtype(column) or (known := column.dropna()).empty:
        return False
    return bool(known.min() > 0 and known.max() > _LARGE_Z and (known % 1 == 0).all())
