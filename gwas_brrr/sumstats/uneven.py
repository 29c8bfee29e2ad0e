"""Regress one SNP's z-scores on others', when they may rest on different samples.

In a published meta-analysis, each SNP has its own cohorts. LD cancels two SNPs' noise only in the
samples that both have. No file says which those are, so they are taken to be as few as can be.
"""

from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Bools, Floats
from gwas_brrr.sumstats.corrections import expected_z
from gwas_brrr.sumstats.z_scores import USUAL

_ROUNDING = 2  # percent: a share and the largest one may each be rounded away from the usual
FAINT_SLOPE = 0.1  # a judgement: below it, only a z-score of 50 would make a false hit


class SnpScores(NamedTuple):
    """Some SNPs' results; each (P, K)."""

    z: Floats
    shares: Floats  # 0 for no result


def _lost(shares: Floats, whole: Floats) -> Floats:
    """Return how much of each trait's ``whole`` sample a result lacks; 0 if there is no result."""
    return np.where((shares > 0) & (whole - shares > _ROUNDING), whole - shares, 0)


def may_differ(shares: Floats, theirs: Floats, whole: Floats) -> Bools:
    """Whether each SNP, (P, K), may have other samples than the given SNPs, (G, K), in a trait."""
    is_partial = ((theirs == 0) | (_lost(theirs, whole) > 0)).any(axis=0)
    return np.asarray(((_lost(shares, whole) > 0) | ((shares > 0) & is_partial)).any(axis=1))


def residual_z(
    own: SnpScores,
    given: SnpScores,
    whole: Floats,
    slopes: Floats,
    ld: Floats,
    spare: Floats,
    covariance: Floats,
) -> Floats:
    """Return the conditional z-scores, (P, K), which vary no more than ``covariance`` says.

    ``slopes``, (P, G), is the regression of the standardised genotypes, ``ld`` the given SNPs'
    correlation, and ``spare``, (P,), the variance that would be left in the same samples.

    An effect's z-score grows with the root of N. A slope b on a SNP with the share g then adds the
    variance b^2 u / g, where u is the share that just one of the two has: at most what both lack.
    """
    is_absent = given.shares == 0
    theirs = np.where(is_absent, given.shares.max(axis=1, keepdims=True), given.shares).clip(1)
    filled = expected_z(given.z, np.sign(given.shares), covariance)
    residuals = own.z - np.sqrt(own.shares) * (slopes @ (filled / np.sqrt(theirs)))
    lost = _lost(own.shares, whole)[:, None] + _lost(theirs, whole)
    unshared = np.minimum(lost, own.shares[:, None] + theirs)  # (P, G, K)
    spreads = np.abs(slopes)[:, :, None] * np.sqrt(unshared / theirs)
    variances = spare[:, None] + np.sum(spreads * (np.abs(ld) @ spreads), axis=1)
    # Traits that lose different shares may lose different people, and so have that noise apart.
    spreads *= (_is_ragged(own.shares, whole)[:, None] | _is_ragged(given.shares, whole))[..., None]
    apart = np.sum(spreads * (np.abs(ld) @ spreads), axis=1) / variances
    # A given SNP's effect on a trait that it lacks could be any size.
    is_known = ~((np.abs(slopes) > FAINT_SLOPE) @ is_absent)
    # More noise in one trait than another acts as fewer samples would.
    shares = is_known * own.shares / variances
    return expected_z(residuals / np.sqrt(variances), shares, covariance, apart)


def _is_ragged(shares: Floats, whole: Floats) -> Bools:
    """Whether the traits that have each SNP keep different shares of their samples."""
    kept = USUAL * shares / whole
    return np.asarray(kept.max(axis=1) - kept.min(1, where=shares > 0, initial=USUAL) > _ROUNDING)
