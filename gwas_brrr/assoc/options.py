"""What a scan or a power experiment is asked to do. Fields are named after the flags."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from gwas_brrr import defaults
from gwas_brrr.checks import require_between, require_choice, require_count
from gwas_brrr.cohort.options import DataOptions, Names, RegionOptions, pick, split_names
from gwas_brrr.errors import InputError
from gwas_brrr.io.text import FilePath
from gwas_brrr.model.settings import SAMPLE, ModelSettings


@dataclass(frozen=True, kw_only=True)
class AssociationOptions:
    transform: str = "rint"
    kinship: FilePath | None = None
    pcs: int = 0
    engine: str = "fast"
    permutations: int = defaults.SCAN_PERMUTATIONS
    seed: int = defaults.SEED

    def __post_init__(self) -> None:
        require_choice("--transform", self.transform, defaults.TRANSFORMS)
        require_choice("--engine", self.engine, ("fast", "mcmc"))
        for name in ("pcs", "permutations", "seed"):
            require_count(f"--{name}", getattr(self, name), 0)


@dataclass(frozen=True, kw_only=True)
class ScanOptions(AssociationOptions):
    permute_below: float = defaults.PERMUTE_BELOW
    shard: str = "1/1"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("--permute-below", self.permute_below, 0, 1)
        parse_shard(self.shard)


@dataclass(frozen=True, kw_only=True)
class PowerOptions(AssociationOptions):
    engine: str = "mcmc"
    permutations: int = defaults.POWER_PERMUTATIONS
    methods: Names = defaults.POWER_METHODS
    sample_sizes: Names | int = None
    repeats: int = 1
    snr: float | str | None = None  # As given, where the model's settings hold a default.

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("--permutations", self.permutations, 1)
        require_count("--repeats", self.repeats, 1)
        for method in self.method_list or [""]:
            require_choice("--methods", method, (*defaults.NOISE_MODELS, "lm", "cca"))
        for size in split_names(self.sample_sizes):
            require_count("--sample-sizes", int(size) if size.isdecimal() else size, 1)
        if self.repeats > 1 and not self.size_list:
            raise InputError("--repeats draws subsamples again, so it needs --sample-sizes.")

    @property
    def method_list(self) -> list[str]:
        return split_names(self.methods)

    @property
    def size_list(self) -> list[int]:
        return sorted(set(map(int, split_names(self.sample_sizes))), reverse=True)


Own = TypeVar("Own", bound=AssociationOptions, covariant=True)


@dataclass(frozen=True)
class Request(Generic[Own]):
    data: DataOptions
    regions: RegionOptions
    model: ModelSettings
    options: Own


def scan_request(given: Mapping[str, Any]) -> Request[ScanOptions]:
    request = _request(ScanOptions, given)
    if request.options.engine == "fast" and request.model.noise != "latent":
        raise InputError(
            f"--noise {request.model.noise} has no closed form, so it needs --engine mcmc."
        )
    return request


def power_request(given: Mapping[str, Any]) -> Request[PowerOptions]:
    settings = {"chains": defaults.POWER_CHAINS} | {k: v for k, v in given.items() if v is not None}
    if "noise" in settings and "methods" not in settings:
        settings["methods"] = [settings["noise"], "lm", "cca"]
    request = _request(PowerOptions, settings)
    if "noise" in settings and settings["noise"] not in request.options.method_list:
        raise InputError(f"--noise {settings['noise']} is not among --methods. Add it there.")
    return request


def _request(kind: type[Own], given: Mapping[str, Any]) -> Request[Own]:
    if "cv" in (given.get("rank"), given.get("snr")):
        raise InputError(
            "--rank cv and --snr cv are for fit and predict: tuning a test on the genotypes that "
            "it tests would invalidate its p-values. Give a number."
        )
    options, model = pick(kind, given), ModelSettings.from_flags(given)
    if options.engine == "fast" and model.snr == SAMPLE:
        raise InputError("--snr sample has no closed form, so it needs --engine mcmc.")
    return Request(pick(DataOptions, given), pick(RegionOptions, given), model, options)


def parse_shard(shard: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", str(shard))
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--shard must be I/N with I from 1 to N, such as 3/10, not {shard!r}.")
    return int(match[1]), int(match[2])
