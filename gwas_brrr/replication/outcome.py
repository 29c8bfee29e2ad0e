"""The result of testing one signal."""

import math
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """One signal's result, as plain values for JSON. Lists go by this cohort's traits.

    The effect allele is the one that goes with the effect allele of the discovery's lead.
    """

    signal: int
    status: str
    snp: str | None = None
    chrom: str | None = None
    position: int | None = None
    effect_allele: str | None = None
    other_allele: str | None = None
    frequency: float = math.nan
    r_lead: float = math.nan
    is_burden: bool = False
    n: int | None = None
    n_traits: int | None = None
    p: float = math.nan
    p_any_direction: float = math.nan
    p_marginal: float = math.nan
    ratio: float = math.nan
    ratio_error: float = math.nan
    given: list[int] = field(default_factory=list)  # the signals that it is conditional on
    offset: float = 0.0  # taken from its z-score, for a neighbour that is not wholly conditioned on
    is_unadjusted: bool = False  # whether there is such a neighbour, but no way to allow for it
    # The squared gaps between the cohorts' z-scores, and their number of independent traits:
    gap: float = 0.0
    gap_dof: float = 0.0
    # Effects given the other signals, in the discovery and here:
    claimed: list[float] = field(default_factory=list)
    claimed_errors: list[float] = field(default_factory=list)
    shrunk: list[float] = field(default_factory=list)
    betas: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    p_values: list[float] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)

    @property
    def is_tested(self) -> bool:
        return not math.isnan(self.p)
