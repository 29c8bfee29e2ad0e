"""One region's result."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import isnan, nan
from typing import Any, NamedTuple

from gwas_brrr.options.data import pick
from gwas_brrr.stats.registry import P_VALUES
from gwas_brrr.variants.regions import Region

SHUFFLED = "shuffled"


class Place(NamedTuple):
    """A region's name and span, which together identify it, as names may repeat."""

    region: str
    chrom: str
    start: int
    end: int

    @classmethod
    def of(cls, region: Region) -> "Place":
        return cls(region.name, region.chrom, region.start, region.end)

    @property
    def is_window(self) -> bool:
        """Whether its name only says where it lies."""
        return self.region.endswith(f":{self.start}-{self.end}")


@dataclass(kw_only=True)
class ScanRow:
    """A row of the scan's table. Fields are named after its columns, with defaults for no value.

    Progress files store them by name, so a new field needs a default.
    """

    region: str
    chrom: str
    start: int
    end: int
    n_snps: int
    n_samples: int
    status: str
    p: dict[str, float] = field(default_factory=lambda: dict.fromkeys(P_VALUES, nan))  # by test
    ptve: float = nan
    ptve_null: float = nan
    lm_min_p: float = nan
    cca_min_p: float = nan
    top_snp: str | None = None
    top_trait: str | None = None
    p_perm: float = nan
    n_perm: int = 0
    lead_snp: str | None = None
    p_perm_omnibus: float = nan
    n_perm_omnibus: int | None = None
    control: str | None = None  # SHUFFLED in a negative control

    # For the run and its log, not for the table.
    number: int = 0  # among all regions of the scan
    dropped: dict[str, int] = field(default_factory=dict)  # SNPs, by reason
    is_shrunk: bool = False  # whether the guard raised a p-value
    rhat: float = nan
    seconds: float = field(default=0.0, compare=False)
    permuting_seconds: float = field(default=0.0, compare=False)
    masks: list[dict[str, Any]] = field(default_factory=list)  # rows of .masks.tsv

    @classmethod
    def from_cells(cls, cells: Mapping[str, Any]) -> "ScanRow":
        p = {name: cells.get(f"p_{name}") or nan for name in P_VALUES}
        return pick(cls, {**cells, "p": p})

    @property
    def cells(self) -> dict[str, Any]:
        """The row by the names of its columns, as tables and progress files hold it."""
        fields = {name: value for name, value in vars(self).items() if name != "p"}
        return fields | p_columns(self.p)

    @property
    def place(self) -> Place:
        return Place(self.region, self.chrom, self.start, self.end)

    @property
    def is_outdated(self) -> bool:
        """Whether release 0.1.0 tested it, with fewer tests and no guard."""
        return self.status == "ok" and isnan(self.p["omnibus"])


def p_columns(p_values: Mapping[str, float]) -> dict[str, float]:
    return {f"p_{test}": p for test, p in p_values.items()}
