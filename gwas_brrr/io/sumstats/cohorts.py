"""Resolve ``--sumstats`` to cohorts: folders of summary files, or the groups of a manifest."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias
from unicodedata import normalize

import pandas as pd

from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.sumstats.files import SummaryFile
from gwas_brrr.io.sumstats.folder import FolderDescription, read_correlation, read_description
from gwas_brrr.io.sumstats.layout import ColumnChoice
from gwas_brrr.io.sumstats.manifest import (
    Summaries,
    TraitFiles,
    beside,
    completed,
    expanded,
    from_manifest,
    manifest_rows,
    open_summaries,
    require_named_allele,
    warn_of_unknown_headings,
)
from gwas_brrr.io.tables.cells import Row
from gwas_brrr.io.tables.matrices import MatrixSource
from gwas_brrr.io.tables.numbers import is_missing_code
from gwas_brrr.io.text import require_file

log = logging.getLogger(__name__)

# Each cohort's results may stand under its name.
CohortSummaries: TypeAlias = Summaries | Mapping[str, Summaries]

_TAKEN_NAME = "joint"  # A cohort's columns are beta_NAME and se_NAME.


@dataclass(frozen=True)
class CohortFiles:
    """One cohort's summary statistics."""

    name: str
    traits: list[TraitFiles]
    correlation: MatrixSource | None = None  # of its z-scores under the null, if it has its own
    description: FolderDescription | None = None  # for a folder that --write-sumstats wrote


def open_cohorts(
    given: CohortSummaries, columns: Mapping[str, str] | None = None, reads_info: bool = False
) -> list[CohortFiles]:
    """Open each cohort's files. Files that name no cohort are one."""
    choice = ColumnChoice(columns or {}, "--sumstats-columns", reads_info, is_for_all_files=True)
    if isinstance(given, Mapping) and any(map(_holds_cohort, given.values())):
        cohorts = [_named(str(name), one, choice) for name, one in given.items()]
    elif paths := _folders_and_manifests(given):
        named = zip(_cohort_names(paths), paths, strict=True)
        cohorts = [cohort for name, path in named for cohort in _at_path(name, path, choice)]
    else:
        return [CohortFiles("", open_summaries(given, columns, reads_info))]  # type: ignore[arg-type]
    names = [cohort.name for cohort in cohorts]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"--sumstats has two cohorts named {twice[0]}. Rename or drop one.")
    if _TAKEN_NAME in names and names[1:]:
        raise InputError(f"A cohort cannot be named {_TAKEN_NAME}, as beta_joint is a column.")
    return cohorts


def plain_name(name: str) -> str:
    """Reduce a name to its letters and digits, to find two spellings of it."""
    return "".join(filter(str.isalnum, normalize("NFKC", name).casefold()))


def _holds_cohort(value: Any) -> bool:
    is_path = isinstance(value, str | os.PathLike)
    return isinstance(value, Mapping | list | tuple) or (is_path and Path(value).is_dir())


def _named(name: str, given: Any, choice: ColumnChoice) -> CohortFiles:
    first, *more = open_cohorts(given, choice.named, choice.reads_info)
    if more:
        raise InputError(f"The entry {name} of sumstats holds several cohorts. Give each its own.")
    return replace(first, name=name)


def _folders_and_manifests(given: CohortSummaries) -> list[Path]:
    """Expand the paths if they stand for whole cohorts; none if they are one cohort's files."""
    words = [given] if isinstance(given, str | os.PathLike) else given
    if isinstance(words, Mapping | pd.DataFrame):
        return []
    if not words or not all(isinstance(word, str | os.PathLike) for word in words):
        return []
    paths = [path for word in words for path in expanded(str(word), takes_folders=True)]
    if not any(path.is_dir() for path in paths):
        rows = manifest_rows(paths[0])
        if not rows or not ("cohort" in rows[0][1] or (paths[1:] and manifest_rows(paths[1]))):
            return []
    places = [path.resolve() for path in paths]
    if twice := [path for path in paths if places.count(path.resolve()) > 1]:
        raise InputError(f"--sumstats has {twice[0]} twice. Give each cohort once.")
    return paths


def _cohort_names(paths: list[Path]) -> list[str]:
    """Name cohorts after their folders or manifests, or after the folders that hold those."""
    places = [Path(os.path.abspath(path)) for path in paths]  # noqa: PTH100  (keeps a link's name)
    stems = [p.name.removesuffix(".sumstats") if p.is_dir() else p.stem for p in places]
    for names in (stems, [place.parent.name for place in places]):
        if len(set(names)) == len(names) and all(names):
            return names
    return list(map(str, paths))


def _at_path(name: str, path: Path, choice: ColumnChoice) -> list[CohortFiles]:
    if path.is_dir():
        return [_from_folder(name, path, choice)]
    if not (rows := manifest_rows(path)):
        raise InputError(
            f"--sumstats has whole cohorts, and also {path}, which is neither a folder nor a "
            "manifest. Leave it out, or list its cohort's files in a manifest."
        )
    if "cohort" not in rows[0][1]:
        return [CohortFiles(name, open_summaries(path, choice.named, choice.reads_info))]
    warn_of_unknown_headings(path, rows[0][1], "correlation")
    groups: dict[str, list[Row]] = {}
    for row in rows[1:]:
        if not (cohort := _cell(rows[0], row, "cohort")):
            raise InputError(f"{path}, line {row[0]}, names no cohort. Give every row one.")
        groups.setdefault(cohort, []).append(row)
    if not groups:
        raise InputError(f"{path} has no rows. Give one for each cohort and trait.")
    spellings: dict[str, str] = {}
    for cohort in groups:  # A slip would part one cohort's traits as if their samples differed.
        if (first := spellings.setdefault(plain_name(cohort), cohort)) != cohort:
            raise InputError(
                f"{path} has the cohorts {first!r} and {cohort!r}. If they are one, spell it "
                "alike; if not, give them names that differ more."
            )
    log.info("%s is a manifest of %d cohort(s).", path, len(groups))
    cohorts = [_from_rows(cohort, path, rows[0], own, choice) for cohort, own in groups.items()]
    of_files = (cohort for cohort in cohorts if cohort.description is None)
    require_named_allele(choice, [trait for cohort in of_files for trait in cohort.traits])
    return cohorts


def _cell(header: Row, row: Row, heading: str) -> str:
    cell = dict(zip(header[1], row[1], strict=False)).get(heading, "")
    return "" if is_missing_code(cell) else cell


def _from_rows(
    name: str, path: Path, header: Row, rows: list[Row], choice: ColumnChoice
) -> CohortFiles:
    """Open one cohort of a manifest: its files, or one folder."""
    for row in rows:
        if (file := _cell(header, row, "file")) and (folder := beside(path, file)).is_dir():
            if rows[1:] or _cell(header, row, "trait"):
                raise InputError(
                    f"{path}, line {row[0]}, names the folder {folder}, which is a whole cohort. "
                    f"Give {name} this one row, without a trait; --pheno-name chooses traits."
                )
            others = (one for one in header[1] if one not in ("cohort", "trait", "file"))
            if unused := [one for one in others if _cell(header, row, one)]:
                log.warning(
                    "%s, line %d: the cells under %s are ignored, as the folder describes itself.",
                    *(path, row[0], ", ".join(unused)),
                )
            return _from_folder(name, folder, choice)
    traits = completed(from_manifest(path, [header, *rows], choice), are_named=True)
    matrices = sorted({_cell(header, row, "correlation") for row in rows} - {""})
    if matrices[1:]:
        raise InputError(f"{path} gives {name} the correlations {listing(matrices)}. Keep one.")
    return CohortFiles(name, traits, require_file(beside(path, matrices[0])) if matrices else None)


def _from_folder(name: str, folder: Path, choice: ColumnChoice) -> CohortFiles:
    description = read_description(folder)
    if description.shard:
        raise InputError(
            f"{folder} holds only shard {description.shard} of its scan. Join the shards with "
            "merge, and give the folder that it writes."
        )
    # The genotypes' own IDs stand in ``marker`` where they are no rsIDs.
    own = ColumnChoice({"id": "marker|rsid"}, "its folder", choice.reads_info)
    traits = [
        TraitFiles(trait.name, (SummaryFile.open(folder / trait.file, own),), trait.n_samples)
        for trait in description.traits
    ]
    if description.is_shuffled:
        log.warning("%s comes from shuffled traits, so it holds no true effect.", folder)
    if snps := description.conditioned_on:
        log.warning("The results in %s are conditional on %s.", folder, listing(snps))
    return CohortFiles(name, traits, read_correlation(folder, description), description)
