"""What lies behind a significant gene of a rare-variant scan."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class GeneDetails:
    """Of its best mask. Plain values, so that it is stored as JSON; none is an individual's."""

    mask: str
    max_maf: float
    n_carriers: int
    # For each variant:
    positions: list[int]
    copies: list[float]
    categories: list[str]
    p_values: list[float | None]  # None for a pooled one
    p_pooled: float | None
    # The burden, for each trait, per copy of a minor allele of average weight:
    betas: list[float]
    errors: list[float]
    trait_p_values: list[float]
    p_burden: float
    strongest: str | None  # the best of the variants that are tested on their own
    p_without: float | None  # the gene's p_omnibus given that variant
    threshold: float

    @property
    def is_one_variant(self) -> bool:
        """Whether the gene is no longer significant without its strongest variant."""
        return self.p_without is not None and self.p_without >= self.threshold
