"""The words that keywords take."""

from typing import Literal, TypeAlias

Transform: TypeAlias = Literal["rint", "none"]
Engine: TypeAlias = Literal["fast", "mcmc"]
Noise: TypeAlias = Literal["latent", "independent", "both", "none", "correlated"]
Sampled: TypeAlias = Literal["sample"]
