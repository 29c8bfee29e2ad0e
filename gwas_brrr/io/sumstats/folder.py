"""Read and write the description of a folder of summary files, as ``--write-sumstats`` makes."""

import csv
import json
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from gwas_brrr._version import __version__
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.output import EXACT, write_table, write_text
from gwas_brrr.io.tables.cells import unescape_formula
from gwas_brrr.io.tables.matrices import read_named_matrix

FORMAT_VERSION = 1
DESCRIPTION = "description.json"  # It is written last, so a folder that has it is complete.
CORRELATION = "correlation.tsv"
SUFFIX = ".tsv.gz"
NOT_REPORTED = "NR"  # the GWAS Catalog's word for an unknown fact

_Stored = TypeVar("_Stored", "FolderTrait", "FolderDescription")


@dataclass(frozen=True, kw_only=True)
class FolderTrait:
    """One trait's file."""

    name: str
    file: str  # within the folder
    n_samples: int  # measured for the trait
    # What ``beta`` counts: "rint" for normal scores, "raw" for the trait's own units, or "sd" for
    # standard deviations of the adjusted trait.
    units: str
    sd: float  # of the trait after covariates, in those units


@dataclass(frozen=True, kw_only=True)
class FolderDescription:
    """What a folder's files do not say of themselves. It names no sample."""

    traits: tuple[FolderTrait, ...]
    n_samples: int  # with any trait
    build: str = NOT_REPORTED
    has_kinship: bool = False
    min_carriers: int = 0  # A trait's file lacks the alleles that fewer of its samples carry.
    shard: str | None = None  # I/N, unless the scan is whole
    is_shuffled: bool = False
    covariates: tuple[str, ...] = ()
    conditioned_on: tuple[str, ...] = ()
    n_cohorts: int = 1
    is_exact: bool = True  # whether the correlation comes from the samples, and holds at every SNP
    program: str = f"gwas-brrr {__version__}"

    @property
    def trait_names(self) -> list[str]:
        return [trait.name for trait in self.traits]


def is_folder(path: Path) -> bool:
    """Whether this is a complete folder of summary files."""
    return (path / DESCRIPTION).is_file()


def write_description(
    folder: Path, description: FolderDescription, correlation: pd.DataFrame
) -> None:
    """Write the description, and the z-scores' null correlation with the traits' names."""
    table = correlation.loc[description.trait_names, description.trait_names]
    table.insert(0, "trait", table.index, allow_duplicates=True)
    write_table(folder / CORRELATION, table, EXACT)
    content = {"format_version": FORMAT_VERSION, **asdict(description)}
    write_text(folder / DESCRIPTION, json.dumps(content, indent=1, allow_nan=False) + "\n")


def read_description(folder: Path) -> FolderDescription:
    """Read a folder's description, and check that its files are there."""
    path = folder / DESCRIPTION
    if not path.is_file():
        raise InputError(
            f"{folder} lacks {DESCRIPTION}, so --write-sumstats did not write it, or did not "
            "finish. Finish that scan with --resume, or give the files themselves."
        )
    try:
        content = json.loads(path.read_bytes())
        is_newer = content["format_version"] > FORMAT_VERSION
        description = None if is_newer else _parsed(content)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error}). Copy the folder again.") from error
    if description is None:
        raise InputError(f"{path} was written by a later release. Upgrade gwas-brrr.")
    files = [*(trait.file for trait in description.traits), CORRELATION]
    if absent := [name for name in files if not (folder / name).is_file()]:
        raise InputError(f"{folder} lacks {listing(absent)}. Copy the whole folder.")
    return description


def read_correlation(folder: Path, description: FolderDescription) -> pd.DataFrame:
    """Read the z-scores' null correlation, in the order of the description's traits."""
    path, names = folder / CORRELATION, description.trait_names
    try:  # The general reader would take a name that starts with # for a comment.
        with path.open(encoding="utf-8", newline="") as file:
            rows = list(csv.reader(file, delimiter="\t"))[1:]
        if [unescape_formula(row[0]) for row in rows] != names:
            raise ValueError(f"its traits are not those of {DESCRIPTION}")
        matrix = pd.DataFrame([list(map(float, row[1:])) for row in rows], names, names)
    except (ValueError, IndexError, csv.Error) as error:
        raise InputError(f"{path} is damaged ({error}). Copy the folder again.") from error
    return read_named_matrix(matrix, str(path))[1]


def _parsed(content: dict[str, Any]) -> FolderDescription:
    traits = tuple(_from_fields(FolderTrait, one) for one in content["traits"])
    if not traits or any(Path(trait.file).name != trait.file for trait in traits):
        raise ValueError("it must list files within the folder")
    lists = {name: tuple(content.get(name, ())) for name in ("covariates", "conditioned_on")}
    return _from_fields(FolderDescription, content | lists | {"traits": traits})


def _from_fields(kind: type[_Stored], content: dict[str, Any]) -> _Stored:
    known = {one.name for one in fields(kind)}
    return kind(**{name: value for name, value in content.items() if name in known})
