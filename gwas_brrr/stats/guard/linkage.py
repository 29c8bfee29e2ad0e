"""What the guard needs of a region's LD, which all its tests and permutations share."""

import math

import numpy as np

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.kernels.instructions import keep_compact
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.kernels.lanes import WIDTH, lane_sum, load, spread, store
from gwas_brrr.stats.region import RegionStatistics

_MAX_SNPS = 12  # in the pairs of a form. A judgement: time against accuracy.
_MIN_NEW_VARIANCE = 0.01  # A judgement: a SNP that earlier ones explain better adds no pair.
_SNPS_PER_DIRECTION = 4  # Up to this, r^2 of all pairs costs less than a few forms do without it.


class Linkage:
    """A region's LD, as the correlations of its SNPs with its directions."""

    def __init__(self, region: RegionStatistics) -> None:
        self.region, self._lengths = region, np.sqrt(region.squares)[:, None]
        self._correlations = np.divide(region.loadings, self._lengths, order="C")

    def leading_combinations(self, means: Floats) -> tuple[Ints, Floats]:
        """Choose the SNPs that carry most of X'(tilt), (P, R), and a matrix that decorrelates them.

        Each is chosen by the tilt that the earlier ones leave it. Rare alleles thus stay apart,
        where principal directions would blend them and hide their carriers.
        """
        left = np.divide(means, self._lengths, order="C")
        factor, snps = np.zeros((len(left), _MAX_SNPS)), np.empty(_MAX_SNPS, dtype=np.int64)
        snps = snps[: _pivoted_cholesky(left, self._correlations, np.ones(len(left)), factor, snps)]
        return snps, np.linalg.inv(factor[snps, : len(snps)]).astype(float)

    def by_snp(self, weights: Floats) -> Floats:
        """Share out the directions' weights, (D,), among the SNPs, (P,).

        Each SNP stands for its part of every direction, which is exact without LD or in full LD.
        """
        region, split = self.region, self._correlations.shape[1]
        scaled = weights[:split] / region.eigenvalues[:split]
        shares = np.einsum("ji,ji,i->j", self._correlations, self._correlations, scaled)
        return np.asarray(shares * region.squares + self._rest(weights))

    def normal_variance(self, weights: Floats) -> float:
        """Return the variance of sum_j weights_j x_j^2 for normal x: 2 sum_jk w_j w_k r_jk^2."""
        n_snps, n_directions = self._correlations.shape
        if n_snps <= _SNPS_PER_DIRECTION * n_directions:
            return 2 * float(weights @ (self.region.r2 @ weights.astype(np.float32)))
        weighted = self._correlations * np.sqrt(weights)[:, None]
        return 2 * float(np.sum((weighted.T @ weighted) ** 2))

    def _rest(self, weights: Floats) -> Floats | float:
        split = self._correlations.shape[1]
        return 0.0 if self.region.has_all_loadings else weights[split:] * self.region.dofs[split:]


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
