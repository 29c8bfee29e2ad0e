"""Check the row order of a relationship matrix without IDs against the genotypes."""

import logging

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.relatedness.markers import RelatednessMarkers
from gwas_brrr.variants.dosages import DosageReader

log = logging.getLogger(__name__)

# All are judgements: time against power, unless noted.
_SAMPLED_ROWS = 500
_SAMPLED_VARIANTS = 1000
_MIN_VARIANTS = 200
_MIN_PAIRS = 10
_CLOSE = 0.2  # under half-siblings' 0.25, and over the noise of a genome-wide matrix
_MIN_Z = 4  # keeps false alarms rare


def warn_of_wrong_order(matrix: Floats32, dosages: DosageReader, source: str) -> None:
    """Warn if the matrix's closest pairs are under half as alike in the genotypes as it says."""
    first, second, stated = _closest_pairs(matrix)
    if len(stated) < _MIN_PAIRS:
        return
    markers = RelatednessMarkers.thinned(dosages, _SAMPLED_VARIANTS)
    genotypes = markers.standardised(markers.chromosomes)
    if len(genotypes) < _MIN_VARIANTS:
        return
    seen = np.mean(genotypes[:, first] * genotypes[:, second], axis=0)
    shortfall = stated / 2 - seen
    if shortfall.mean() > _MIN_Z * shortfall.std(ddof=1) / np.sqrt(len(shortfall)):
        log.warning(
            "%s does not fit the genotypes: its closest pairs have a relationship of %.2f, but "
            "their genotypes give %.2f. Its rows are probably in another order, and then relatives "
            "are not allowed for. Name its rows, or use --kinship auto.",
            *(source, stated.mean(), seen.mean()),
        )


def _closest_pairs(matrix: Floats32) -> tuple[Ints, Ints, Floats]:
    """Pair some samples with their closest relatives, and put those entries on a GRM's scale."""
    rows = np.arange(0, len(matrix), 1 + len(matrix) // _SAMPLED_ROWS)
    means = matrix.mean(axis=0, dtype=float)
    centred = matrix[rows] - means - means[rows, None] + means.mean()
    diagonal = matrix.diagonal().mean(dtype=float) - means.mean()
    centred[np.arange(len(rows)), rows] = -np.inf
    first, second = np.unique(np.sort([rows, centred.argmax(axis=1)], axis=0), axis=1)
    entries = matrix[first, second] - means[first] - means[second] + means.mean()
    is_close = (entries > _CLOSE * diagonal) & (diagonal > 0)
    return first[is_close], second[is_close], entries[is_close] / diagonal
