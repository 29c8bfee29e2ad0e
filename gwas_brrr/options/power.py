"""Options of a power experiment."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gwas_brrr import defaults
from gwas_brrr.checks import require_choice, require_count
from gwas_brrr.errors import InputError
from gwas_brrr.options.data import Names, split_names
from gwas_brrr.options.scan import AssociationOptions, Request, build_request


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
            require_choice("--methods", method, (*defaults.NOISE_MODELS, *defaults.P_VALUE_METHODS))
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

    def is_sampled(self, method: str) -> bool:
        """Whether the method runs chains on each data set."""
        return method in defaults.NOISE_MODELS and (self.engine == "mcmc" or method != "latent")

    @property
    def needs_null_model(self) -> bool:
        return any(m in ("latent", "omnibus") and not self.is_sampled(m) for m in self.method_list)


def power_request(given: Mapping[str, Any]) -> Request[PowerOptions]:
    settings = {"chains": defaults.POWER_CHAINS} | {k: v for k, v in given.items() if v is not None}
    if "noise" in settings and "methods" not in settings:
        settings["methods"] = [settings["noise"], "lm", "cca"]
    request = build_request(PowerOptions, settings)
    if "noise" in settings and settings["noise"] not in request.options.method_list:
        raise InputError(f"--noise {settings['noise']} is not among --methods. Add it there.")
    return request
