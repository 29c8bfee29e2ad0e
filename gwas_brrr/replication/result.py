"""A finished replication, and its tables."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from gwas_brrr.replication.discovery import Discovery
from gwas_brrr.replication.outcome import Outcome
from gwas_brrr.results.record import ScanSettings
from gwas_brrr.results.rows import SHUFFLED
from gwas_brrr.results.table import CONTROL, bonferroni

COLUMNS = (
    "signal", "snp", "status", "n", "p_replication", "effect_ratio", "effect_ratio_se",
    "replicated", "p_any_direction", "n_traits", "lead_region", "lead_snp", "r_lead", "chrom",
    "pos", "effect_allele", "other_allele", "frequency", "frequency_discovery", "given_signals",
    "p_marginal",
)  # fmt: skip
_LABELS = ("signal", "snp", "effect_allele", "other_allele", "trait")
_NUMBERS = ("beta_discovery", "se_discovery", "beta_shrunk", "beta", "se", "p", "n")


@dataclass(frozen=True)
class Replication:
    discovery: Discovery
    outcomes: list[Outcome]  # one for each signal that the discovery lists, in its order
    is_control: bool
    places: list[int] = field(default_factory=list)  # of the traits used, among the discovery's
    settings: ScanSettings = field(default_factory=ScanSettings)
    sample_ids: pd.DataFrame | None = None
    duplicate_ids: pd.DataFrame | None = None

    @property
    def tested(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.is_tested]

    @property
    def threshold(self) -> float:
        """Bonferroni's threshold, at 0.05 over the tested signals."""
        return bonferroni(len(self.tested))

    @property
    def traits(self) -> list[str]:
        """The traits that were used, under the discovery's names."""
        return [self.discovery.traits[place] for place in self.places]

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each signal."""
        limit = self.threshold
        rows = [
            (
                *(one.signal, one.snp or signal.lead.name, one.status, one.n),
                *(one.p, one.ratio, one.ratio_error),
                ("yes" if one.p < limit else "no") if one.is_tested else None,
                *(one.p_any_direction, one.n_traits, signal.region, signal.lead.name, one.r_lead),
                *(one.chrom or signal.chrom, one.position, one.effect_allele, one.other_allele),
                *(one.frequency, signal.lead.frequency, ",".join(map(str, one.given)) or None),
                one.p_marginal,
            )
            for signal, one in zip(self.discovery.listed, self.outcomes, strict=True)
        ]
        table = pd.DataFrame(rows, columns=list(COLUMNS))
        return self._labelled(table.astype(dict.fromkeys(("n", "n_traits", "pos"), "Int64")))

    @cached_property
    def effects(self) -> pd.DataFrame:
        """A row for each signal and each trait of the discovery."""
        traits, labels = self.discovery.traits, []
        numbers = np.full((len(self.outcomes), len(_NUMBERS), len(traits)), np.nan)
        for signal, one, values in zip(self.discovery.listed, self.outcomes, numbers, strict=True):
            lead, claim = signal.lead, signal.claim
            values[:2] = claim.joint or claim.marginal
            names = lead.name, lead.effect_allele, lead.other_allele
            if one.is_tested:
                claim = signal.burden.claim if signal.burden and one.is_burden else claim
                values[:2] = claim.joint or claim.marginal
                here = one.betas, one.errors, one.p_values, one.counts
                values[:, self.places] = one.claimed, one.claimed_errors, one.shrunk, *here
            tested = one.snp, one.effect_allele, one.other_allele
            labels += [(one.signal, *(tested if one.is_tested else names), name) for name in traits]
        table = pd.DataFrame(labels, columns=list(_LABELS))
        table[list(_NUMBERS)] = numbers.transpose(0, 2, 1).reshape(-1, len(_NUMBERS))
        return self._labelled(table.astype({"n": "Int64"}))

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(**{CONTROL: SHUFFLED}) if self.is_control else table
