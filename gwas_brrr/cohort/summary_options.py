"""The options of a scan from summary statistics. Fields are named after the flags."""

from dataclasses import dataclass

from gwas_brrr.checks import require_count
from gwas_brrr.errors import InputError
from gwas_brrr.io.named_matrix import MatrixSource
from gwas_brrr.io.summary_manifest import Summaries


@dataclass(frozen=True, kw_only=True)
class SummaryOptions:
    sumstats: Summaries | None = None
    ld_in_sample: bool = False
    trait_correlation: MatrixSource | None = None
    sample_size: int | None = None

    def __post_init__(self) -> None:
        if self.sample_size is not None:
            require_count("--sample-size", self.sample_size, 10)
        given = {
            "--ld-in-sample": self.ld_in_sample,
            "--trait-correlation": self.trait_correlation is not None,
            "--sample-size": self.sample_size is not None,
        }
        if self.sumstats is None and (stray := [flag for flag, is_on in given.items() if is_on]):
            raise InputError(f"{stray[0]} is for --sumstats. Give those, or leave it out.")
