"""Drop each SNP's uncalled samples from each trait's regression, as PLINK does.

The sums over all of a trait's samples are known, so only the few uncalled ones are visited.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.kernels.jit import inlined, kernel, summing_kernel

ROUNDING = 1e-9  # A covariate that keeps less of its variance is constant in those samples.
_TILE_SNPS = 8  # that are transposed together: a cache line of doubles
_TILE_SAMPLES = 64  # so that few pages are written at a time

Patterns = NDArray[np.uint8]  # (G, N / 8): a bit for each sample that a pattern of traits lacks


class SnpColumns(NamedTuple):
    """P SNPs, centred and stored sample by sample, and who lacks their calls."""

    values: Floats  # (N, P), with 0 for a missing call
    means: Floats  # (P,)
    starts: Ints  # (P + 1,): each SNP's part of ``uncalled``
    uncalled: Ints

    @classmethod
    def of(cls, counts: Floats32 | Floats) -> "SnpColumns":
        """Convert allele counts, (P, N), with NaN for a missing call."""
        snps, uncalled = np.divmod(np.flatnonzero(np.isnan(counts)), counts.shape[1])
        values, means = np.empty(counts.shape[::-1]), np.empty(len(counts))
        _centre_columns(np.ascontiguousarray(counts), means, values)
        return cls(values, means, np.searchsorted(snps, np.arange(len(counts) + 1)), uncalled)

    def count_uncalled(self, patterns: Patterns) -> Ints:
        """Count the missing calls among each pattern's samples, (P, G)."""
        counts = np.zeros((len(self.means), len(patterns)), dtype=np.int64)
        _count_uncalled(self.starts, self.uncalled, patterns, counts)
        return counts


@kernel
def _centre_columns(counts: NDArray[Any], means: Floats, columns: Floats) -> None:
    n_snps, n_samples = counts.shape
    for snp in range(n_snps):
        means[snp] = _mean(counts[snp])
    for start in range(0, n_samples, _TILE_SAMPLES):
        for first in range(0, n_snps, _TILE_SNPS):
            for sample in range(start, min(start + _TILE_SAMPLES, n_samples)):
                for snp in range(first, min(first + _TILE_SNPS, n_snps)):
                    at, of = np.uint64(sample), np.uint64(snp)
                    value = counts[of, at] - means[of]
                    columns[at, of] = value if value == value else 0.0


@summing_kernel
def _mean(counts: NDArray[Any]) -> float:
    total, called = 0.0, 0
    for sample in range(len(counts)):
        is_called = counts[sample] == counts[sample]
        total += np.float64(counts[sample]) if is_called else 0.0
        called += is_called
    return total / max(called, 1)


@inlined
def _has(patterns: Patterns, pattern: int, sample: int) -> bool:
    return not patterns[pattern, sample >> 3] >> (7 - (sample & 7)) & 1


@kernel
def _count_uncalled(starts: Ints, uncalled: Ints, patterns: Patterns, counts: Ints) -> None:
    for snp in range(len(counts)):
        for pattern in range(len(patterns)):
            for sample in uncalled[starts[snp] : starts[snp + 1]]:
                counts[snp, pattern] += _has(patterns, pattern, sample)


@kernel
def refit_covariates(
    calls: tuple[Ints, Ints],
    traits: tuple[Floats, Floats, Patterns, Ints],
    fit: tuple[Floats, Floats, Floats],
    products: tuple[Floats, Floats, Floats],
    free: tuple[Floats, Floats, Floats, Ints],
) -> None:
    """Fit the covariates B again without each SNP's uncalled samples, and take them out.

    Args:
        calls: the ``starts`` and ``uncalled`` of ``SnpColumns``.
        traits: Y, (N, K); B, (N, C); the G patterns; and each trait's pattern.
        fit: B'B, (G, C, C), B'y, (K, C), and y'y, (K,), in each trait's samples.
        products: x'y, (K, P), B'x, (G, C, P), and x'x, (G, P), in those samples.
        free: x'y, x'x and y'y free of B, and B's rank, each (P, K). Only the rows of SNPs with
            missing calls are written.
    """
    starts, uncalled = calls
    values, basis, patterns, pattern_of = traits
    size, n_traits = basis.shape[1], len(pattern_of)
    roots, fitted = np.empty((len(patterns), size, size)), np.empty((len(patterns), size))
    ranks, has = np.empty(len(patterns), np.int64), np.empty(len(patterns))
    lost, y, slopes = np.empty((size, size)), np.empty(n_traits), np.empty(size)
    lost_cross, lost_squares = np.empty((size, n_traits)), np.empty(n_traits)
    for snp in range(len(starts) - 1):
        if starts[snp] == starts[snp + 1]:
            continue
        lost[:], lost_cross[:], lost_squares[:], roots[:] = 0, 0, 0, 0
        for sample in uncalled[starts[snp] : starts[snp + 1]]:
            row = basis[sample]
            _add_square(lost, row)
            for pattern in range(len(patterns)):
                has[pattern] = _has(patterns, pattern, sample)
                if not has[pattern]:  # It was never in this pattern's sums.
                    _add_square(roots[pattern], row)
            for k in range(n_traits):
                y[k] = values[sample, k] * has[pattern_of[k]]
                lost_squares[k] += y[k] * y[k]
            for c in range(size):
                for k in range(n_traits):
                    lost_cross[c, k] += row[c] * y[k]
        for pattern in range(len(patterns)):
            for c in range(size):
                fitted[pattern, c] = products[1][pattern, c, snp]
                for d in range(c + 1):
                    roots[pattern, c, d] += fit[0][pattern, c, d] - lost[c, d]
            ranks[pattern] = _factorise(roots[pattern])
            _solve(roots[pattern], fitted[pattern])
        for k in range(n_traits):
            pattern = pattern_of[k]
            for c in range(size):
                slopes[c] = fit[1][k, c] - lost_cross[c, k]
            _solve(roots[pattern], slopes)
            xy, xx, yy = products[0][k, snp], products[2][pattern, snp], fit[2][k] - lost_squares[k]
            for c in range(size):
                xy -= fitted[pattern, c] * slopes[c]
                xx -= fitted[pattern, c] ** 2
                yy -= slopes[c] ** 2
            free[0][snp, k], free[1][snp, k], free[2][snp, k] = xy, xx, yy
            free[3][snp, k] = ranks[pattern]


@inlined
def _add_square(lower: Floats, row: Floats) -> None:
    for c in range(len(row)):
        for d in range(c + 1):
            lower[c, d] += row[c] * row[d]


@inlined
def _factorise(lower: Floats) -> int:
    """Make Cholesky's factor in place, and count its rank.

    The diagonal gets each pivot's reciprocal, or 0 for a covariate that adds nothing.
    """
    rank = 0
    for c in range(len(lower)):
        pivot = lower[c, c]
        for d in range(c):
            total = lower[c, d]
            for e in range(d):
                total -= lower[c, e] * lower[d, e]
            lower[c, d] = total * lower[d, d]
            pivot -= lower[c, d] ** 2
        lower[c, c] = 1 / np.sqrt(pivot) if pivot > ROUNDING else 0.0
        rank += pivot > ROUNDING
    return rank


@inlined
def _solve(lower: Floats, vector: Floats) -> None:
    for c in range(len(vector)):
        total = vector[c]
        for d in range(c):
            total -= lower[c, d] * vector[d]
        vector[c] = total * lower[c, c]
