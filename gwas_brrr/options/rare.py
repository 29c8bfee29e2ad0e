"""Options of rare-variant tests: frequency cut-offs, masks and weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from gwas_brrr import defaults
from gwas_brrr.checks import require_between, require_count, require_positive
from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.numbers import as_number
from gwas_brrr.io.text import FilePath
from gwas_brrr.options.data import Names, split_names

Frequencies: TypeAlias = float | Names | Sequence[float]
Weights: TypeAlias = "FilePath | Sequence[float] | Mapping[str, float] | pd.Series[Any]"
Masks: TypeAlias = FilePath | Mapping[str, str | Sequence[str]]

FLAT = "flat"


@dataclass(frozen=True, kw_only=True)
class RareOptions:
    rare: bool = False
    max_maf: Frequencies = None
    mac: int | None = None
    pool_mac: int | None = None
    weights: "Weights | None" = None
    annotations: FilePath | None = None
    masks: Masks | None = None

    def __post_init__(self) -> None:
        for name in ("mac", "pool_mac"):
            if getattr(self, name) is not None:
                require_count(f"--{name.replace('_', '-')}", getattr(self, name), 0)
        if not self.is_rare and self.pool_mac is not None:
            raise InputError("--pool-mac is a setting of --rare. Add that, or leave it out.")
        if not self.is_rare and len(self.cut_offs) > 1:
            raise InputError("Several --max-maf values make masks, so they need --rare.")
        for number in self.shapes or ():
            require_positive("Each Beta shape of --weights", number)
        for cut_off in self.cut_offs:
            require_positive("--max-maf", cut_off)
            require_between("--max-maf", cut_off, 0, 0.5)

    @property
    def is_rare(self) -> bool:
        return bool(self.rare or self.annotations is not None or self.masks is not None)

    @property
    def asks_for_rare_alleles(self) -> bool:
        """Whether any option asks for rare alleles, which makes the default --maf 0."""
        return self.is_rare or self.max_maf is not None or self.mac is not None

    @property
    def cut_offs(self) -> tuple[float, ...]:
        """The MAF cut-offs, in falling order."""
        words = split_names(self.max_maf)  # type: ignore[arg-type]
        if bad := [word for word in words if as_number(word) is None]:
            raise InputError(f"--max-maf takes frequencies, such as 0.01,0.001, not {bad[0]!r}.")
        default = defaults.RARE_MAF if self.is_rare else 0.5
        return tuple(sorted({as_number(word) or 0.0 for word in words}, reverse=True)) or (default,)

    @property
    def shapes(self) -> tuple[float, float] | None:
        """The shapes of the Beta density that weights a MAF; None for flat weights or a table."""
        given: Any = self.weights
        if given is None:
            return defaults.RARE_WEIGHTS if self.is_rare else None
        if isinstance(given, Mapping | pd.Series | PathLike) or str(given).lower() == FLAT:
            return None
        if isinstance(given, str):
            if Path(given).exists():
                return None
            words = given.lower().removeprefix("beta").strip(":() ").split(",")
            given = [as_number(word.strip()) for word in words]
        if isinstance(given, Real) or len(given) != 2 or None in given:
            raise InputError(
                f"--weights {self.weights} is neither a file, nor flat, nor two Beta shapes such "
                "as 1,25. Give one of those."
            )
        return float(given[0]), float(given[1])

    @property
    def has_weight_table(self) -> bool:
        is_flat = isinstance(self.weights, str) and self.weights.lower() == FLAT
        return self.weights is not None and not is_flat and self.shapes is None
