"""Multiply one set of SNPs by another. No pair's rounding depends on the other pairs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints
from gwas_brrr.io.genotypes.calls import CALLED, HOMOZYGOUS, NONE, Planes
from gwas_brrr.kernels.instructions import count_bits, keep_compact
from gwas_brrr.kernels.jit import kernel, summing_kernel

_STRETCH = 2048  # Samples summed in single precision at a time, so that they stay in the cache.
_MOST_PROXIES = 4  # for one SNP's missing calls: a judgement, as few samples lack so many


class PackedSnps(NamedTuple):
    """Hard calls as bits, with what frees their products of the means and the covariates."""

    planes: Planes
    means: Floats  # (P,)
    has_gaps: Bools  # (P,): whether any call is missing
    on_basis: Floats  # (P, C): the products with the covariates' orthonormal basis

    @classmethod
    def joined(cls, parts: Sequence["PackedSnps"]) -> "PackedSnps":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Ints) -> "PackedSnps":
        return PackedSnps._make(part[rows] for part in self)

    def products(self, others: "PackedSnps", n_samples: int) -> Floats:
        """Compute X'G, (P, C), free of the covariates. A missing call takes the mean."""
        products = np.empty((len(self.means), len(others.means)))
        _count_products(self[:], others[:], n_samples, products)
        return products


_Packed = tuple[Planes, Floats, Bools, Floats]


@kernel
def _count_products(first: _Packed, second: _Packed, n_samples: int, products: Floats) -> None:
    """Sum (t - c)(t - c) over the samples with both calls, for t = count - 1 and its mean c."""
    (ours, our_means, our_gaps, our_basis), (theirs, means, gaps, basis) = first, second
    for k in range(len(theirs)):
        for j in range(len(ours)):
            overlap = 0
            for w in range(ours.shape[2]):
                both = ours[j, HOMOZYGOUS, w] & theirs[k, HOMOZYGOUS, w]
                opposite = both & (ours[j, NONE, w] ^ theirs[k, NONE, w])
                overlap += count_bits(both) - 2 * count_bits(opposite)
            our_shift, shift = our_means[j] - 1, means[k] - 1
            explained = our_shift * shift * n_samples
            if our_gaps[j] or gaps[k]:
                our_sum = their_sum = count = 0
                for w in range(ours.shape[2]):
                    both = ours[j, CALLED, w] & theirs[k, CALLED, w]
                    our_sum += count_bits(ours[j, HOMOZYGOUS, w] & both)
                    our_sum -= 2 * count_bits(ours[j, NONE, w] & both)
                    their_sum += count_bits(theirs[k, HOMOZYGOUS, w] & both)
                    their_sum -= 2 * count_bits(theirs[k, NONE, w] & both)
                    count += count_bits(both)
                explained = shift * our_sum + our_shift * (their_sum - shift * count)
            for c in range(basis.shape[1]):
                explained += our_basis[j, c] * basis[k, c]
            products[j, k] = overlap - explained


@kernel
def count_mismatches(planes: Planes, other: Planes, mismatches: Ints) -> None:
    """Count each SNP's calls that differ from the one ``other``'s, under the better allele."""
    keep_compact()
    for j in range(len(planes)):
        one_apart = opposite = alike = 0
        for w in range(planes.shape[2]):
            ours, theirs = planes[j, HOMOZYGOUS, w], other[0, HOMOZYGOUS, w]
            signs = planes[j, NONE, w] ^ other[0, NONE, w]
            one_apart += count_bits((ours ^ theirs) & planes[j, CALLED, w] & other[0, CALLED, w])
            opposite += count_bits(ours & theirs & signs)
            alike += count_bits(ours & theirs & ~signs)
        mismatches[j] = one_apart + min(opposite, alike)


def row_products(x: Floats32, others: Sequence[Floats32]) -> Floats:
    """Compute ``x``, (P, N), times each of C rows. BLAS would round by how many there are."""
    products = np.zeros((len(others), len(x)))
    for first in range(0, len(others), 2):
        last = min(first + 1, len(others) - 1)
        _two_rows(x, others[first], others[last], products[first : last + 1])
    return products.T.copy()


@summing_kernel
def _two_rows(x: Floats32, first: Floats32, second: Floats32, products: Floats) -> None:
    """Multiply four rows by two, to keep the sums in registers; the edge repeats the last row."""
    last = len(x) - 1
    for i in range(0, len(x), 4):
        for start in range(0, x.shape[1], _STRETCH):
            part = slice(start, start + _STRETCH)
            a, b, p = x[i, part], x[min(i + 1, last), part], first[part]
            c, d, q = x[min(i + 2, last), part], x[min(i + 3, last), part], second[part]
            ap = bp = cp = dp = aq = bq = cq = dq = np.float32(0)
            for k in range(len(a)):
                ap, bp = ap + a[k] * p[k], bp + b[k] * p[k]
                cp, dp = cp + c[k] * p[k], dp + d[k] * p[k]
                aq, bq = aq + a[k] * q[k], bq + b[k] * q[k]
                cq, dq = cq + c[k] * q[k], dq + d[k] * q[k]
            sums = (ap, bp, cp, dp, aq, bq, cq, dq)
            for entry in range(4 * len(products)):
                if i + entry % 4 <= last:
                    products[entry // 4, i + entry % 4] += sums[entry]


def filled_from_proxies(counts: Floats32) -> Floats32:
    """Centre SNPs, (P, N), and predict each missing call from the closest SNP that has it."""
    is_missing = np.isnan(counts)
    x = np.nan_to_num(counts - np.nanmean(counts, axis=1, dtype=float)[:, None].astype(np.float32))
    gram, called, filled = (x @ x.T).astype(float), 1 - is_missing.mean(axis=1), x.copy()
    for snp in np.flatnonzero(called < 1).tolist():
        gaps = np.flatnonzero(is_missing[snp])
        closest = np.argsort(-(gram[snp] ** 2) / gram.diagonal() / called, kind="stable")
        for proxy in closest[closest != snp][:_MOST_PROXIES].tolist():
            slope = gram[snp, proxy] / gram[proxy, proxy] / called[snp]
            filled[snp, gaps], gaps = slope * x[proxy, gaps], gaps[is_missing[proxy, gaps]]
    return np.asarray(filled - filled.mean(axis=1, keepdims=True))
