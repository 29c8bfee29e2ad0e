"""Options of a scan, some of which ``power`` shares."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeAlias, TypeVar, runtime_checkable

import pandas as pd

from gwas_brrr import defaults
from gwas_brrr.checks import require_between, require_choice, require_count
from gwas_brrr.errors import InputError
from gwas_brrr.io.kinship.dense import KinshipSource
from gwas_brrr.io.sumstats.cohorts import CohortSummaries
from gwas_brrr.io.sumstats.formats import ROLES
from gwas_brrr.io.tables.matrices import MatrixSource
from gwas_brrr.io.text import FilePath
from gwas_brrr.model.settings import SAMPLE, ModelSettings
from gwas_brrr.options.data import DataOptions, IdList, Names, RegionOptions, pick
from gwas_brrr.options.prediction import genome_build
from gwas_brrr.options.rare import RareOptions

ColumnRoles: TypeAlias = Names | Mapping[str, str]


@runtime_checkable
class DiscoveryTables(Protocol):
    """The tables of a discovery, as ``scan_signals`` returns them."""

    @property
    def table(self) -> pd.DataFrame: ...
    @property
    def signals(self) -> pd.DataFrame: ...
    @property
    def lead_effects(self) -> pd.DataFrame: ...
    @property
    def burden_effects(self) -> pd.DataFrame | None: ...
    @property
    def credible(self) -> pd.DataFrame | None: ...


Replicated: TypeAlias = FilePath | DiscoveryTables


def parse_shard(shard: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", str(shard))
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--shard must be I/N with I from 1 to N, such as 3/10, not {shard!r}.")
    return int(match[1]), int(match[2])


def shard_members(shard: str, n_regions: int) -> range:
    """Return the indexes of the regions that the shard ``I/N`` tests."""
    number, n_shards = parse_shard(shard)
    return range(n_regions * (number - 1) // n_shards, n_regions * number // n_shards)


def _parse_roles(given: ColumnRoles) -> dict[str, str]:
    """Parse ``ROLE=NAME,...``, a list of such text, or a dict. A name may hold commas."""
    if isinstance(given, Mapping):
        given = [f"{role}={name}" for role, name in given.items()]
    words = [] if given is None else given if isinstance(given, list | tuple) else [given]
    columns: dict[str, str] = {}
    for pair in (pair for word in words for pair in re.split(r",(?=\s*\w+\s*=)", str(word))):
        role, _, name = (part.strip() for part in pair.strip(", ").partition("="))
        if not name:
            raise InputError(
                f"--sumstats-columns takes ROLE=NAME, such as effect_allele=EA, not {pair!r}."
            )
        require_choice("A role of --sumstats-columns", role := role.lower(), ROLES)
        if columns.setdefault(role, name) != name:
            raise InputError(f"--sumstats-columns names two columns as {role}. Keep one.")
    return dict(sorted(columns.items()))


@dataclass(frozen=True, kw_only=True)
class SummaryOptions:
    sumstats: CohortSummaries | None = None
    ld_in_sample: bool = False
    trait_correlation: MatrixSource | None = None
    sample_size: int | None = None
    sumstats_columns: ColumnRoles = None

    def __post_init__(self) -> None:
        # One spelling for the fingerprint, whether text or a dict was given.
        object.__setattr__(self, "sumstats_columns", self.column_roles or None)
        if self.sample_size is not None:
            require_count("--sample-size", self.sample_size, 10)
        given = {
            "--ld-in-sample": self.ld_in_sample,
            "--trait-correlation": self.trait_correlation is not None,
            "--sample-size": self.sample_size is not None,
            "--sumstats-columns": self.sumstats_columns is not None,
        }
        if self.sumstats is None and (stray := [flag for flag, is_on in given.items() if is_on]):
            raise InputError(f"{stray[0]} is for --sumstats. Give those, or leave it out.")

    @property
    def column_roles(self) -> dict[str, str]:
        """The column that ``--sumstats-columns`` names for each role; empty if it is not given."""
        return _parse_roles(self.sumstats_columns)


@dataclass(frozen=True, kw_only=True)
class AdjustmentOptions:
    """The transform and the adjustments that precede testing."""

    transform: str = "rint"
    kinship: KinshipSource | None = None
    ignore_shared_environment: bool = False
    ignore_unequal_variance: bool = False
    pcs: int = 0
    seed: int = defaults.SEED


@dataclass(frozen=True, kw_only=True)
class AssociationOptions(AdjustmentOptions):
    engine: str = "fast"
    permutations: int = defaults.SCAN_PERMUTATIONS

    def __post_init__(self) -> None:
        require_choice("--transform", self.transform, defaults.TRANSFORMS)
        require_choice("--engine", self.engine, ("fast", "mcmc"))
        for name in ("pcs", "permutations", "seed"):
            require_count(f"--{name}", getattr(self, name), 0)
        if self.ignore_shared_environment and self.kinship is None:
            raise InputError("--ignore-shared-environment needs --kinship. Leave it out.")


@dataclass(frozen=True, kw_only=True)
class ScanOptions(AssociationOptions, RareOptions, SummaryOptions):
    permute_below: float = defaults.PERMUTE_BELOW
    shard: str = "1/1"
    shuffle: bool = False
    condition: Names = None
    condition_list: IdList | None = None
    from_scan: FilePath | None = None
    variants: bool | FilePath = False  # In Python it may say where the table goes.
    write_sumstats: FilePath | bool | None = None  # in Python, the folder
    build: str | None = None
    replicate: Replicated | None = None

    def __post_init__(self) -> None:
        AssociationOptions.__post_init__(self)
        RareOptions.__post_init__(self)
        SummaryOptions.__post_init__(self)
        require_between("--permute-below", self.permute_below, 0, 1)
        if parse_shard(self.shard)[1] > 1 and self.replicate is not None:
            raise InputError("--replicate tests all signals in one short run. Leave out --shard.")
        self._check_written_sumstats()

    def _check_written_sumstats(self) -> None:
        if self.build is not None:
            genome_build(str(self.build))
            if not self.write_sumstats:
                raise InputError("--build is for --write-sumstats. Add that, or leave it out.")
            if self.from_scan is not None:
                raise InputError(
                    "--from-scan copies the summary files as they are, so --build cannot change "
                    "them. Give it to the scan itself, or leave it out."
                )
        if self.write_sumstats and self.is_rare:
            raise InputError(
                "--write-sumstats is for single variants, and a scan of rare ones tests masks. "
                "Write the files in a scan without --rare, where --maf 0 keeps rare alleles."
            )
        is_conditioned = self.condition is not None or self.condition_list is not None
        if self.write_sumstats and self.sumstats is not None and is_conditioned:
            raise InputError(
                "With --sumstats, --write-sumstats writes the effects as the files give them, "
                "which --condition would not change. Leave out one of the two."
            )

    @property
    def writes_by_variant(self) -> bool:
        """Whether an output has a row for each variant."""
        return bool(self.variants or self.write_sumstats)

    def permutes(self, p_value: float) -> bool:
        """Whether a test with this p-value is checked by permutation."""
        return self.permutations > 0 and (p_value < self.permute_below or self.permute_below == 1)


CommandOptions = TypeVar("CommandOptions", bound=AssociationOptions, covariant=True)


@dataclass(frozen=True)
class Request(Generic[CommandOptions]):
    data: DataOptions
    regions: RegionOptions
    model: ModelSettings
    options: CommandOptions


def asks_for_scan(request: Request[ScanOptions]) -> bool:
    """Whether regions are to be scanned: always, unless ``--replicate`` stands alone."""
    options, places = request.options, request.regions
    given = places.regions, places.tile_kb, options.from_scan
    has_regions = any(one is not None for one in given) or options.writes_by_variant
    return has_regions or options.replicate is None


def scan_request(given: Mapping[str, Any]) -> Request[ScanOptions]:
    request = build_request(ScanOptions, given)
    if request.options.engine == "fast" and request.model.noise != "latent":
        raise InputError(
            f"--noise {request.model.noise} has no closed form, so it needs --engine mcmc."
        )
    if request.options.asks_for_rare_alleles and given.get("maf") is None:
        request = replace(request, data=replace(request.data, maf=0.0))
    if request.data.maf > (lowest := request.options.cut_offs[-1]):
        raise InputError(
            f"No variant can pass both --maf {request.data.maf:g} and --max-maf {lowest:g}. Lower "
            "--maf, or leave it out."
        )
    return request


def build_request(kind: type[CommandOptions], given: Mapping[str, Any]) -> Request[CommandOptions]:
    if "cv" in (given.get("rank"), given.get("snr")):
        raise InputError(
            "--rank cv and --snr cv are for fit and predict: tuning a test on the genotypes that "
            "it tests would invalidate its p-values. Give a number."
        )
    options, model = pick(kind, given), ModelSettings.from_flags(given)
    if options.engine == "fast" and model.snr == SAMPLE:
        raise InputError("--snr sample has no closed form, so it needs --engine mcmc.")
    return Request(pick(DataOptions, given), pick(RegionOptions, given), model, options)
