"""Whiten each SNP's combined z-scores by their own null covariance.

That is sum_c w_ck w_cl R_c,kl, and the weights w change from SNP to SNP: a little with the cohorts'
allele frequencies, and much where one lacks the SNP. Among collinear traits, a small error in the
covariance is a large one in its inverse, so no one matrix serves all SNPs.
"""

from functools import reduce
from operator import iadd
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from gwas_brrr.arrays import Bools, Floats
from gwas_brrr.sumstats.corrections import EVEN

_BATCH_CELLS = 2**16  # few enough for the processor's cache


def whitened(
    z: Floats, is_known: Bools, weights: Floats, shares: Floats, covariances: Floats, basis: Floats
) -> Floats:
    """Convert z-scores, (P, K), to independent standard ones along ``basis``, (K, R).

    ``weights`` is (C, P, T, K): cohort c adds T independent draws of its z-scores, each with such
    weights. ``shares``, (C, P, K), is each result's share of its samples. The basis whitens a usual
    SNP, strongest direction first. Each direction is freed of the earlier ones, so that an effect
    along a leading direction stays there. Unknown z-scores take the value that the others predict.
    """
    # Single precision is thrice as fast, but what conditioning leaves can be too near to singular.
    kind: Any = np.float32 if weights.shape[2] == 1 else np.float64
    weights, covariances, basis = (one.astype(kind) for one in (weights, covariances, basis))
    factorise, solve = get_lapack_funcs(("potrf", "trtrs"), dtype=kind)
    relative = shares / np.maximum(shares.max(axis=2, keepdims=True), 1)
    relative[(relative >= EVEN) | (shares == 0)] = 1
    result, step = np.empty((len(z), basis.shape[1])), max(_BATCH_CELLS // z.shape[1] ** 2, 1)
    for first in range(0, len(z), step):
        rows = slice(first, first + step)
        covariance = reduce(iadd, map(_of_cohort, weights[:, rows], relative[:, rows], covariances))
        along = _filled(z[rows], is_known[rows], covariance)[:, None] @ basis
        for snp, matrix in enumerate(basis.T @ (covariance @ basis)):
            root, fault = factorise(matrix.T, lower=True, clean=False, overwrite_a=True)
            if fault:
                raise FloatingPointError("The combined z-scores' covariance is singular")
            result[first + snp] = solve(root, along[snp, 0], lower=True)[0]
    return result


def _of_cohort(weights: Floats, relative: Floats, covariance: Floats) -> Floats:
    """Return one cohort's part of the covariance, (P, K, K).

    Where its traits keep unequal shares of their samples, no file says whether they lost the same
    ones. The sum of what nested and independent losses would give is more than either.
    """
    if weights.shape[1] == 1:
        part = weights[:, 0, :, None] * weights
    else:
        part = weights.swapaxes(1, 2) @ weights
    part *= covariance
    if len(uneven := np.flatnonzero((relative < 1).any(axis=1))):
        roots, traits = np.sqrt(relative[uneven]), np.arange(len(covariance))
        ratios = roots[:, :, None] / roots[:, None, :]
        ratios = np.minimum(ratios, ratios.swapaxes(1, 2))
        ratios[:, traits, traits] += 1 - relative[uneven]
        part[uneven] *= ratios
    return np.asarray(part)


def _filled(z: Floats, is_known: Bools, covariance: Floats) -> Floats:
    if not len(rows := np.flatnonzero(~is_known.all(axis=1))):
        return z
    known, result = is_known[rows], z.copy()
    seen = np.where(known[:, :, None] & known[:, None, :], covariance[rows], np.eye(z.shape[1]))
    pull = np.linalg.solve(seen, (z[rows] * known)[:, :, None])
    result[rows] = (covariance[rows] @ pull)[:, :, 0]
    return result
