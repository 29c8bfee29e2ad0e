"""A finished scan, and the record beside its table that ``merge`` reads."""

import json
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from gwas_brrr.errors import InputError
from gwas_brrr.io.output import write_text
from gwas_brrr.results.effects import RegionEffects
from gwas_brrr.results.signals import Signal
from gwas_brrr.running.fingerprint import SHARD

FORMAT_VERSION = 2  # Version 1 lacks the fields from ``signals`` on.


@dataclass(frozen=True)
class ScanRecord:
    """What the table does not hold. It names no sample."""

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

    @property
    def shard(self) -> str | None:
        """``I/N``, unless the scan is whole."""
        shard = self.fingerprint.get(SHARD, "1/1")
        return None if shard == "1/1" else shard

    def write(self, path: Path) -> None:
        content = vars(self) | {"effects": [vars(one) for one in self.effects]}
        content["signals"] = self.signals and [one.to_json() for one in self.signals]
        header = {"format": FORMAT_VERSION, "checksum": _checksum(content)}
        write_text(path, json.dumps(header | content, separators=(",", ":")))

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
                return cls(**content)
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is damaged. Copy it again, or repeat that scan.") from error
        raise InputError(f"{path} comes from a newer gwas-brrr. Upgrade to merge it.")


@dataclass(frozen=True)
class ScanResult:
    table: pd.DataFrame
    record: ScanRecord
    sample_ids: pd.DataFrame | None = None  # who was analysed; a merged scan does not know
    masks: pd.DataFrame | None = None  # in a scan of rare variants


def _checksum(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())
