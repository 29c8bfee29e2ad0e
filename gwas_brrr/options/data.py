"""Options that choose the samples, columns, variants and regions."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd

from gwas_brrr import defaults
from gwas_brrr.checks import require_between
from gwas_brrr.io.chromosomes import ChromosomeMap
from gwas_brrr.io.tables.samples import TableSource
from gwas_brrr.io.text import FilePath

Names: TypeAlias = str | Sequence[str] | None
IdList: TypeAlias = FilePath | pd.DataFrame | Sequence[str]
SampleList: TypeAlias = FilePath | pd.DataFrame | Iterable[Any]  # of IDs, or of files
Options = TypeVar("Options")


@dataclass(frozen=True, kw_only=True)
class DataOptions:
    covar: TableSource | None = None
    pheno_name: Names = None
    covar_name: Names = None
    covar_categorical: Names = None
    missing_code: Names = None
    keep_minus_nine: bool = False
    max_trait_missing: float = defaults.MAX_TRAIT_MISSING
    keep: SampleList | None = None
    remove: SampleList | None = None
    extract: IdList | None = None
    exclude: IdList | None = None
    chr: Names | int = None
    maf: float = defaults.MAF
    geno: float = defaults.GENO
    id_name: Names = None
    below_limit: Names = None
    chr_map: ChromosomeMap | None = None
    min_info: float | None = None

    def __post_init__(self) -> None:
        require_between("--maf", self.maf, 0, 0.5)
        require_between("--geno", self.geno, 0, 1)
        require_between("--max-trait-missing", self.max_trait_missing, 0, 1)
        if self.min_info is not None:
            require_between("--min-info", self.min_info, 0, 1)
            object.__setattr__(self, "min_info", float(self.min_info))  # 1 is stored as 1.0.


@dataclass(frozen=True, kw_only=True)
class RegionOptions:
    regions: FilePath | pd.DataFrame | None = None
    regions_format: str | None = None
    flank_kb: float = 0.0
    tile_kb: float | None = None
    gene: Names = None

    def __post_init__(self) -> None:
        require_between("--flank-kb", self.flank_kb, 0, 1e9)
        if self.tile_kb is not None:
            require_between("--tile-kb", self.tile_kb, 0.001, 1e9)


def pick(kind: type[Options], given: Mapping[str, Any]) -> Options:
    """Build the dataclass ``kind`` from those entries of ``given`` that it has a field for."""
    names = field_names(cast(Hashable, kind))
    return kind(**{name: given[name] for name in names if given.get(name) is not None})


@cache
def field_names(kind: Any) -> tuple[str, ...]:
    return tuple(field.name for field in fields(kind))


def split_names(names: Names | int, known: Iterable[str] = ()) -> list[str]:
    """Split a list or comma-separated text into distinct names; ``known`` ones may hold commas."""
    words = [] if names is None else [names] if isinstance(names, str | int | float) else names
    whole = set(known)
    parts = [[word] if word in whole else word.split(",") for word in map(str, words)]
    return list(dict.fromkeys(name.strip() for part in parts for name in part if name.strip()))


def plain_values(given: Mapping[str, Any]) -> dict[str, Any]:
    """Turn NumPy's scalars into Python's, so that ``np.float32(0.01)`` is 0.01."""
    plain = dict(given)
    for name, value in given.items():
        if isinstance(value, np.generic | np.ndarray) and not value.ndim:
            plain[name] = float(str(value)) if value.dtype.kind == "f" else value.item()
    return plain
