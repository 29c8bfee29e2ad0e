"""Warn if the discovery and this cohort share samples, which makes any signal replicate."""

import logging
import math

import pandas as pd
from scipy.special import chdtr

from gwas_brrr.io.tables.named import NamedColumns
from gwas_brrr.replication.discovery import Discovery
from gwas_brrr.replication.outcome import Outcome

log = logging.getLogger(__name__)

# Between independent cohorts the effects' squared gaps average 1, in units of their variance, and
# more with the winner's curse. Sharing a part of the samples takes that part away.
_MOST_GAP = 0.5  # a judgement, which allows for errors that are too wide
_CHANCE = 1e-3  # of so small a gap between independent cohorts
_SAME_IDS = 0.9  # A judgement: with this share of the samples in common, effects would agree.
_HARM = "Shared samples replicate false signals too, so these p-values are then no evidence."


def warn_of_overlap(
    discovery: Discovery, outcomes: list[Outcome], sample_ids: pd.DataFrame | None
) -> None:
    gap, dof = sum(one.gap for one in outcomes), sum(one.gap_dof for one in outcomes)
    if dof and gap < _MOST_GAP * dof and chdtr(dof, gap) < _CHANCE:
        log.warning(
            "The effects agree with the discovery's far better than those of independent samples "
            "can: this seems to be the same cohort, or to overlap it by about %.0f%%. %s Use other "
            "samples%s.",
            *(100 * (1 - gap / dof), _HARM),
            f"; --remove takes {discovery.samples}" if discovery.samples else "",
        )
    elif discovery.samples and sample_ids is not None:
        table = NamedColumns.read(discovery.samples, ("FID", "IID"))
        theirs = set(zip(table.texts("FID"), table.texts("IID"), strict=True))
        ours = set(zip(sample_ids["FID"], sample_ids["IID"], strict=True))
        n_shared = len(theirs & ours)
        finding = f"{n_shared:,} of the {len(ours):,} samples have an ID from {discovery.samples}"
        if n_shared > _SAME_IDS * math.sqrt(len(theirs) * len(ours)) and gap > _MOST_GAP * dof:
            log.info("%s, but the effects differ as those of other samples do.", finding)
        elif n_shared:
            log.warning(
                "%s. %s If they are the same individuals, give that file to --remove.",
                *(finding, _HARM),
            )
