"""The options of ``fit``, ``predict`` and ``compare``."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gwas_brrr import defaults
from gwas_brrr.checks import require_choice, require_count
from gwas_brrr.errors import InputError
from gwas_brrr.model.settings import ModelSettings
from gwas_brrr.options.data import DataOptions, RegionOptions, pick


@dataclass(frozen=True, kw_only=True)
class PredictionOptions:
    rank: int | str = "cv"
    snr: float | str = "cv"
    transform: str = "none"
    folds: int = defaults.FOLDS
    folds_by_family: bool = False
    seed: int = defaults.SEED

    def __post_init__(self) -> None:
        require_choice("--transform", self.transform, defaults.TRANSFORMS)
        require_count("--folds", self.folds, 2)
        require_count("--seed", self.seed, 0)


@dataclass(frozen=True)
class PredictionRequest:
    data: DataOptions
    regions: RegionOptions
    model: ModelSettings
    options: PredictionOptions

    @classmethod
    def from_flags(cls, given: Mapping[str, Any]) -> "PredictionRequest":
        fixed = {name: None for name in ("rank", "snr") if given.get(name) == "cv"}
        model = ModelSettings.from_flags({**given, **fixed})
        options = pick(PredictionOptions, given)
        return cls(pick(DataOptions, given), pick(RegionOptions, given), model, options)


def chosen_method(given: Mapping[str, Any]) -> str:
    """Return the method's name; ``--noise`` and ``--method`` can both name a BRRR variant."""
    method, noise = given.get("method"), given.get("noise")
    if method and noise and method != noise:
        raise InputError(f"--method {method} and --noise {noise} disagree. Give one of them.")
    if method == "ridge" and {given.get("rank"), given.get("snr")} - {None, "cv"}:
        raise InputError(
            "Ridge has no rank and chooses its own penalty. Leave out --rank and --snr."
        )
    return str(method or noise or "latent")
