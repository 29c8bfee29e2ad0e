"""Say which traits are far from normal, as those cost rare alleles their power."""

import logging

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.checks import listing

log = logging.getLogger(__name__)

_MOSTLY = 0.75
_HEAVY_KURTOSIS = 5.0


def log_trait_shapes(names: tuple[str, ...], raw: Floats, tested: Floats, transform: str) -> None:
    """``raw`` and ``tested`` are (N, K). These are notes, not warnings: the p-values hold."""
    is_lumped = np.array([_is_mostly_one_value(column) for column in raw.T])
    if is_lumped.any():
        log.info(
            "%d trait(s) are mostly one value: %s. P-values allow for that, at some cost in power "
            "for rare alleles. If the value means 'not measured', declare it with --missing-code.",
            is_lumped.sum(),
            listing(np.array(names)[is_lumped], 20),
        )
    if transform == "rint":
        return
    kurtosis = np.array([np.mean(np.square(np.square(column))) - 3 for column in tested.T])
    if (is_heavy := (kurtosis > _HEAVY_KURTOSIS) & ~is_lumped).any():
        log.info(
            "%d trait(s) have heavy tails: %s. P-values allow for that, but --transform rint would "
            "find more.",
            is_heavy.sum(),
            listing(np.array(names)[is_heavy], 20),
        )


def _is_mostly_one_value(column: Floats) -> bool:
    """Such a value is the median of any large enough part of the column."""
    known = column[~np.isnan(column)]
    return bool(np.mean(known == np.median(known[:: 1 + len(known) // 1000])) > _MOSTLY)
