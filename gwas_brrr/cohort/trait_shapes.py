"""Say which traits are far from normal, as those cost rare alleles their power."""

import logging
from collections.abc import Sequence

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.checks import listing
from gwas_brrr.cohort.blocks import blocks, column_squares

log = logging.getLogger(__name__)

_MOSTLY = 0.75
_HEAVY_KURTOSIS = 5.0


def log_trait_shapes(
    names: tuple[str, ...], raw: Sequence[Floats], tested: Floats, transform: str
) -> None:
    """``raw`` lists K columns, and ``tested`` is (N, K). Notes, not warnings: p-values hold."""
    is_lumped = np.array([_is_mostly_one_value(column) for column in raw])
    if is_lumped.any():
        log.info(
            "%d trait(s) are mostly one value: %s. P-values allow for that, at some cost in power "
            "for rare alleles. If the value means 'not measured', declare it with --missing-code.",
            is_lumped.sum(),
            listing(np.array(names)[is_lumped], 20),
        )
    if transform == "rint":
        return
    fourths = sum(column_squares(np.square(tested[rows])) for rows in blocks(*tested.shape))
    kurtosis = fourths / len(tested) - 3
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
    part = np.sort(known[:: 1 + len(known) // 1000])
    return bool(np.count_nonzero(known == part[len(part) // 2]) > _MOSTLY * len(known))
