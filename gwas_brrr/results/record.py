"""A finished scan, and the record beside its table that ``merge`` reads."""

import json
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from gwas_brrr.errors import InputError
from gwas_brrr.io.output import write_text
from gwas_brrr.results.effects import RegionEffects
from gwas_brrr.results.signals import Signal
from gwas_brrr.results.streamed import PendingOutput, Written

# Version 1 ends before ``signals``. Version 2 ends before ``settings``, and has NaN for null.
FORMAT_VERSION = 3


@dataclass(frozen=True, kw_only=True)
class ScanSettings:
    """The options that the verdicts and the report describe. A new field needs a default."""

    seed: int | None = None
    shard: str | None = None  # I/N, unless the scan is whole
    transform: str | None = None
    pcs: int = 0
    has_kinship: bool = False
    ignores_shared_environment: bool | None = None
    ignores_unequal_variance: bool = False
    is_summary: bool = False
    has_trait_correlation: bool = False
    is_rare: bool = False
    max_maf: tuple[float, ...] = (0.5,)
    weights: str = "flat"  # in words
    pool_mac: int = 0
    cohorts: list[str] | None = None  # of a meta-analysis
    correlations: list[str] | None = None  # whether the z-scores' were stored, given or estimated
    conditioned_on: list[str] | None = None  # the SNPs of --condition

    @classmethod
    def from_fingerprint(cls, parts: Mapping[str, str]) -> "ScanSettings":
        """Recover the settings of a record of format 1 or 2, which held them only as text."""
        ignores = parts.get("--ignore-shared-environment")
        return cls(
            seed=int(parts["--seed"]) if "--seed" in parts else None,
            shard=None if parts.get("--shard") == "1/1" else parts.get("--shard"),
            transform=parts.get("--transform"),
            pcs=int(parts.get("--pcs", 0)),
            has_kinship=parts.get("--kinship", "None") != "None",
            ignores_shared_environment=None if ignores is None else ignores == "True",
            is_summary="--sumstats" in parts,
            has_trait_correlation=parts.get("--trait-correlation", "None") != "None",
            is_rare="--rare" in parts,
            max_maf=tuple(map(float, parts.get("--max-maf", "0.5").split(","))),
            weights=parts.get("--weights", "flat"),
            pool_mac=int(parts.get("--pool-mac", 0)),
        )


@dataclass(frozen=True)
class ScanRecord:
    """The results that the table does not hold, stored as ``.assoc.json``. It names no sample."""

    fingerprint: dict[str, str] = field(default_factory=dict)
    n_rows: int = 0
    traits: list[str] = field(default_factory=list)
    heritabilities: dict[str, float] = field(default_factory=dict)
    effects: list[RegionEffects] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # from the log, before the table's verdicts
    warnings: list[str] = field(default_factory=list)
    signals: list[Signal] | None = None  # in rank order; None where none were sought, as in a shard
    has_structure: bool | None = None  # None where that was not, or could not be, judged
    n_masks: int | None = None  # the rows of .masks.tsv, in a scan of rare variants
    settings: ScanSettings = ScanSettings()
    checked_covariates: list[str] | None = None  # for unequal variance; None if that was not sought
    unequal_variance: dict[str, list[str]] = field(default_factory=dict)  # by kind of chromosome
    n_duplicates: int | None = None  # samples too many, beyond any kinship; None if not judged
    streamed: dict[str, Written] = field(default_factory=dict)  # the outputs by variant, by flag

    def write(self, path: Path) -> None:
        content = _as_json(self)
        header = {"format": FORMAT_VERSION, "checksum": _checksum(content)}
        write_text(path, json.dumps(header | content, separators=(",", ":"), allow_nan=False))

    @classmethod
    def read(cls, path: Path) -> "ScanRecord":
        try:
            content = json.loads(path.read_bytes())
            if content.pop("format") <= FORMAT_VERSION:
                if content.pop("checksum") != _checksum(content):
                    raise ValueError("wrong checksum")
                content["effects"] = [RegionEffects(**one) for one in content["effects"]]
                if content.get("signals"):
                    content["signals"] = list(map(Signal.from_json, content["signals"]))
                streamed = content.get("streamed", {}).items()
                content["streamed"] = {flag: Written(*one) for flag, one in streamed}
                if stored := content.get("settings"):
                    settings = ScanSettings(**stored | {"max_maf": tuple(stored["max_maf"])})
                else:
                    settings = ScanSettings.from_fingerprint(content["fingerprint"])
                return cls(**content | {"settings": settings})
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is damaged. Copy it again, or repeat that scan.") from error
        raise InputError(f"{path} comes from a newer gwas-brrr. Upgrade to merge it.")


@dataclass(frozen=True)
class ScanResult:
    table: pd.DataFrame
    record: ScanRecord
    sample_ids: pd.DataFrame | None = None  # who was analysed; a merged scan does not know
    masks: pd.DataFrame | None = None  # in a scan of rare variants
    duplicate_ids: pd.DataFrame | None = None  # all but one sample of each duplicated individual
    pending: Sequence[PendingOutput] = ()  # the outputs by variant, which are too large to hold


def record_path(table: Path) -> Path:
    return table.with_name(table.name.removesuffix(".gz")).with_suffix(".json")


def beside(table: Path, suffix: str) -> Path:
    """Return the path of another output of the scan that wrote this table."""
    return table.with_name(record_path(table).stem.removesuffix(".assoc") + suffix)


def _checksum(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())


def _as_json(value: Any) -> Any:
    """Convert to lists and dicts, with null for the NaN that strict parsers refuse."""
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        is_plain = set(map(type, value)) == {float} and math.isfinite(sum(value))
        return list(value if is_plain else map(_as_json, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
