"""Turn related samples into exchangeable rows."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from gwas_brrr.arrays import Floats, Singles
from gwas_brrr.cohort.adjusted import AdjustedCohort, unit_variance
from gwas_brrr.errors import InputError

# Stopping short of 1 keeps twins and duplicates, whose eigenvalue is 0, from dividing by zero.
_HERITABILITIES = np.linspace(0, 0.99, 199)


@dataclass(frozen=True)
class Whitened:
    rotation: Singles  # (dof, dof); genotypes freed of covariates, times this, match ``traits``
    variances: Floats  # (dof,): the rotation is the eigenvectors over the roots of these
    traits: Floats  # (dof, K), of unit variance
    heritabilities: Floats  # (K,)
    n_negative: int  # eigenvalues of the matrix that were raised to zero


def whiten(cohort: AdjustedCohort, relationship: Singles, source: str) -> Whitened:
    """Rotate onto the matrix's eigenvectors, and give each direction of the traits its own scale.

    One heritability for all traits would leave the more heritable ones inflated.
    """
    reduced = cohort.space.reduce(cohort.space.reduce(relationship).T)
    values, vectors = eigh(reduced.T, driver="evd", overwrite_a=True, check_finite=False)
    size = float(values.mean())
    negative = -values[values < 0].sum() / len(values)
    if not size > 1e-6 * np.abs(np.diag(relationship)).mean() or negative > 0.05 * size:
        raise _not_a_kinship(source)
    if values[0] < -0.5 * size:
        raise _not_a_kinship(source)
    relatedness = np.maximum(values / size, 0).astype(np.float64)

    traits = (cohort.space.reduce(cohort.traits.T).astype(np.float32) @ vectors).T.astype(float)
    heritabilities = _reml(traits, relatedness)
    common = _variances(relatedness, heritabilities.mean(keepdims=True))

    left, lengths, right = np.linalg.svd(traits / np.sqrt(common), full_matrices=False)
    live = lengths > 1e-5 * lengths[0]
    left, to_traits = left[:, live], lengths[live, None] * right[live]
    turn = np.linalg.eigh(left.T @ (left * (relatedness[:, None] / common)))[1]
    directions = left @ turn * np.sqrt(common)
    directions /= np.sqrt(_variances(relatedness, _reml(directions, relatedness)))
    white = unit_variance(directions @ turn.T @ to_traits, len(traits))

    vectors /= np.sqrt(common.T).astype(np.float32)
    n_negative = int(np.count_nonzero(values < -1e-3 * size))
    return Whitened(vectors, common[:, 0], white, heritabilities, n_negative)


def _not_a_kinship(source: str) -> InputError:
    return InputError(
        f"{source} is far from positive semi-definite, or says nothing beyond the covariates, so "
        "it cannot be a relationship matrix. Give a GRM, not distances or KING coefficients, or "
        "use --kinship auto."
    )


def _variances(relatedness: Floats, heritabilities: Floats) -> Floats:
    """(dof, heritabilities)."""
    return 1 + np.outer(relatedness - 1, heritabilities)


def _reml(columns: Floats, relatedness: Floats) -> Floats:
    """Each column's heritability. The covariates are gone, so the plain likelihood is REML's."""
    variances = _variances(relatedness, _HERITABILITIES)
    deviance = len(columns) * np.log(columns.T**2 @ (1 / variances)) + np.log(variances).sum(axis=0)
    best: Floats = _HERITABILITIES[deviance.argmin(axis=1)]
    return best
