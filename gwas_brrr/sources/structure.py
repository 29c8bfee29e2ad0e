"""Whether relatives or ancestry move the traits, judged across chromosomes."""

import numpy as np

from gwas_brrr.cohort.adjusted import AdjustedCohort
from gwas_brrr.cohort.markers import RelatednessMarkers
from gwas_brrr.stats.traits import TraitSpectrum

_SNPS, _BLOCK, _DIRECTIONS = 4000, 100, 50
_FEWEST_SNPS = 20
_MIN_Z, _MIN_CORRELATION = 4.5, 0.02


def has_structure(cohort: AdjustedCohort, spectrum: TraitSpectrum) -> bool | None:
    """None if the genotypes cannot tell, as with one chromosome.

    Each half of the chromosomes gives a score for each direction of the traits: its SNPs weighted
    by their z-scores. Beyond the traits themselves, true effects leave the two halves' scores
    uncorrelated. Structure that moves the traits is seen by both, and correlates them.
    """
    n_directions = min(_DIRECTIONS, spectrum.cca_rank, max(cohort.space.dof // 10, 1))
    traits = cohort.traits @ spectrum.to_directions[:, :n_directions]
    known = np.hstack([cohort.space.basis, traits])
    scores, counts = np.zeros((2, *traits.shape)), [0, 0]
    markers = RelatednessMarkers.thinned(cohort.dosages, _SNPS)
    for number, rows in enumerate(markers.chromosomes.values()):
        for start in range(0, len(rows), _BLOCK):
            block = markers.dosages.read(rows[start : start + _BLOCK])
            weights = block.values @ traits.astype(np.float32) / block.sums_of_squares[:, None]
            scores[number % 2] += block.values.T @ weights.astype(np.float32)
            counts[number % 2] += len(weights)
    if min(counts) < _FEWEST_SNPS:
        return None
    scores -= known @ (known.T @ scores)
    scores /= np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-30)
    least = max(_MIN_Z / np.sqrt(cohort.space.dof - n_directions), _MIN_CORRELATION)
    return bool(np.sum(scores[0] * scores[1], axis=0).max() > least)
