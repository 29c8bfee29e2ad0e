"""Settings of the BRRR model: its noise model, its priors and its sampler."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gwas_brrr import defaults
from gwas_brrr.checks import require_choice, require_count, require_positive
from gwas_brrr.errors import InputError

SAMPLE = "sample"
_SAME = ("noise", "rank", "snr", "hidden_rank", "hidden_variance", "shrinkage", "hidden_shrinkage")
FIELD_OF_FLAG = {name: name for name in (*_SAME, "burn_in", "thin")} | {
    "chains": "n_chains",
    "iterations": "n_iter",
}


@dataclass(frozen=True, kw_only=True)
class ModelSettings:
    """The model's and sampler's settings. ``docs/method.md`` maps them to the paper's symbols."""

    noise: str = "latent"
    rank: int | str = defaults.RANK
    snr: float | str = defaults.SNR
    hidden_rank: int | str = SAMPLE
    hidden_variance: float = defaults.HIDDEN_VARIANCE
    shrinkage: Sequence[float] = defaults.SHRINKAGE
    hidden_shrinkage: Sequence[float] = defaults.SHRINKAGE
    n_chains: int = defaults.CHAINS
    n_iter: int = defaults.ITERATIONS
    burn_in: int | None = None
    thin: int = defaults.THIN

    def __post_init__(self) -> None:
        require_choice("noise", self.noise, defaults.NOISE_MODELS)
        for name in ("rank", "hidden_rank"):
            if getattr(self, name) != SAMPLE:
                require_count(f"{name} (unless 'sample')", getattr(self, name), 1)
        if self.snr != SAMPLE:
            require_positive("snr (unless 'sample')", self.snr)
        require_positive("hidden_variance", self.hidden_variance)
        for name in ("shrinkage", "hidden_shrinkage"):
            try:
                first, later = map(float, np.array(shapes := getattr(self, name), dtype=float))
            except (TypeError, ValueError):
                raise InputError(
                    f"{name} must be two numbers, such as (10, 4), not {shapes!r}."
                ) from None
            object.__setattr__(self, name, (first, later))
            if not (first > 2 and later > 3):
                raise InputError(
                    f"The shrinkage shapes ({first:g}, {later:g}) give the traits an infinite "
                    "prior variance. Choose the first above 2 and the second above 3."
                )
        require_count("The number of chains", self.n_chains, 1)
        require_count("The number of iterations", self.n_iter, 1)
        require_count("The burn-in", self.n_burn_in, 0)
        require_count("thin", self.thin, 1)
        if self.n_burn_in >= self.n_iter:
            raise InputError(
                f"A burn-in of {self.n_burn_in} leaves none of the {self.n_iter} iterations. "
                "Shorten the burn-in or run more iterations."
            )

    @classmethod
    def from_flags(cls, given: Mapping[str, Any]) -> "ModelSettings":
        """Build the settings from flags; those that are absent or None keep their defaults."""
        named = {field: given.get(flag) for flag, field in FIELD_OF_FLAG.items()}
        return cls(**{field: value for field, value in named.items() if value is not None})

    @property
    def n_burn_in(self) -> int:
        return self.n_iter // 2 if self.burn_in is None else self.burn_in

    @property
    def fixed_snr(self) -> float:
        """The SNR, or the default where it is sampled."""
        return defaults.SNR if isinstance(self.snr, str) else float(self.snr)

    @property
    def has_latent_noise(self) -> bool:
        return self.noise in ("latent", "both")

    @property
    def has_hidden_factors(self) -> bool:
        return self.noise in ("independent", "both", "correlated")
