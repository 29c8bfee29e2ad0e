"""The few SNPs of a region that carry most of a tilt of the null."""

import math

import numpy as np

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.kernels.instructions import keep_compact
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.kernels.lanes import WIDTH, lane_sum, load, spread, store
from gwas_brrr.stats.region import RegionStatistics

_MAX_SNPS, _MIN_NEW_VARIANCE = 12, 0.01


def leading_combinations(region: RegionStatistics, means: Floats) -> tuple[Ints, Floats]:
    """The SNPs, and the (k, k) matrix that makes them uncorrelated. ``means`` is X'(tilt), (P, R).

    Each is chosen by the tilt that the earlier ones leave it. Rare alleles thus stay apart, where
    principal directions would blend them and hide their carriers.
    """
    lengths = np.sqrt(region.squares)[:, None]
    left, loadings = (np.ascontiguousarray(rows / lengths) for rows in (means, region.loadings))
    factor, snps = np.zeros((len(left), _MAX_SNPS)), np.empty(_MAX_SNPS, dtype=np.int64)
    snps = snps[: _pivoted_cholesky(left, loadings, np.ones(len(left)), factor, snps)]
    return snps, np.linalg.inv(factor[snps, : len(snps)]).astype(float)


@kernel
def _pivoted_cholesky(
    left: Floats, loadings: Floats, variances: Floats, factor: Floats, snps: Ints
) -> int:
    """Fill the first columns of ``factor`` and their pivots ``snps``, and return their number."""
    keep_compact()
    for step in range(len(snps)):
        best, strongest = -1, -1.0
        for snp in range(len(left)):
            strength = _dot(left, snp, snp) / variances[snp]
            if variances[snp] > _MIN_NEW_VARIANCE and strength > strongest:
                best, strongest = snp, strength
        if best < 0:
            return step
        deviation = math.sqrt(variances[best])
        for snp in range(len(left)):
            if snp != best and variances[snp] > _MIN_NEW_VARIANCE:
                entry = (_dot(loadings, snp, best) - _dot(factor, snp, best)) / deviation
                factor[snp, step], variances[snp] = entry, variances[snp] - entry * entry
                slope = entry / deviation
                for j in range(0, left.shape[1], WIDTH):
                    store(left, snp, j, load(left, snp, j) - slope * load(left, best, j))
        snps[step], factor[best, step], variances[best] = best, deviation, 0.0
    return len(snps)


@kernel
def _dot(rows: Floats, first: int, second: int) -> float:
    total = spread(0.0)
    for j in range(0, rows.shape[1], WIDTH):
        total += load(rows, first, j) * load(rows, second, j)
    return float(lane_sum(total))
