"""Gibbs updates on the side of the samples: SNP effects on the factors, and the factors' noise.

Arrays have one row per factor or trait, and one column per compressed sample direction.
"""

from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.kernels.instructions import keep_compact
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.kernels.lanes import WIDTH, load, root, store
from gwas_brrr.model.eigen import to_eigenbasis
from gwas_brrr.model.products import (
    add_matrix,
    add_product,
    inverse_cholesky,
    row_products,
    transposed,
)
from gwas_brrr.model.state import State
from gwas_brrr.model.variates import normals

SNR_PRIOR = 1e-3  # Shape and rate of the Gamma prior on a sampled SNR.
# That prior is nearly flat in log SNR, so without a signal a chain would drift down forever.
SNR_BOUNDS = (1e-6, 1e4)


class Evidence(NamedTuple):
    """The likelihood of the factors, given the loadings and noise variances."""

    whitener: Floats  # (noisy, noisy); whitener.T @ whitener is the noise's posterior covariance
    noise_scores: Floats  # (noisy, columns), whitened
    coupling: Floats  # (signal, noisy): minus what a unit of signal takes from the noise scores
    rotation: Floats  # (signal, signal); makes the effects independent of each other
    information: Floats  # (signal,) about each rotated factor, with the noise integrated out
    signal_scores: Floats  # (signal, r), rotated


@kernel
def weigh_evidence(state: State, traits: Floats, n_directions: int) -> Evidence:
    keep_compact()
    n_factors, n_traits = state.loadings.shape
    n_signal, first = state.n_signal, state.first_noisy
    n_noisy = n_factors - first
    weighted, variances = (
        np.empty((n_factors, n_traits)),
        state.noise_variances.reshape(1, n_traits),
    )
    for trait in range(0, n_traits, WIDTH):
        weight = 1.0 / load(variances, 0, trait)
        for factor in range(n_factors):
            store(weighted, factor, trait, load(state.loadings, factor, trait) * weight)
    overlap = row_products(weighted, state.loadings)
    scores = np.zeros((n_factors, traits.shape[1]))
    add_product(weighted, traits, scores)

    precision = np.empty((n_noisy, n_noisy))
    for i in range(n_noisy):
        for j in range(n_noisy):
            precision[i, j] = overlap[first + i, first + j]
        precision[i, i] += 1.0 / state.factor_variances[first + i]
    whitener = inverse_cholesky(precision)
    noise_scores = np.zeros((n_noisy, traits.shape[1]))
    add_product(whitener, scores[first:], noise_scores)
    shared = np.zeros((n_noisy, n_signal))
    add_product(whitener, overlap[first:], shared)
    coupling = transposed(shared, -1.0)

    # Integrating the noise out takes a Schur complement from the precision and from the scores.
    marginal, rotation = row_products(coupling, coupling), np.zeros((n_signal, n_signal))
    for i in range(n_signal):
        rotation[i, i] = 1.0
        for j in range(n_signal):
            marginal[i, j] = overlap[i, j] - marginal[i, j]
    add_product(coupling, noise_scores, scores[:n_signal])
    information = to_eigenbasis(marginal, rotation)
    for i in range(n_signal):
        information[i] = abs(information[i])  # Rounding can leave a zero just negative.
    signal_scores = np.zeros((n_signal, n_directions))
    add_product(rotation, scores[:n_signal], signal_scores)
    return Evidence(whitener, noise_scores, coupling, rotation, information, signal_scores)


@kernel
def draw_signal(
    evidence: Evidence, eigenvalues: Floats, snr: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw X Psi along X's directions, with the noise integrated out; add its rotated mean."""
    keep_compact()
    shape = evidence.signal_scores.shape
    draw, mean = normals(rng, shape[0], shape[1]), np.empty(shape)
    row = eigenvalues.reshape(1, len(eigenvalues))
    for factor in range(shape[0]):
        for i in range(0, shape[1], WIDTH):
            prior = snr * load(row, 0, i)
            variance = prior / (1.0 + prior * evidence.information[factor])
            centre = variance * load(evidence.signal_scores, factor, i)
            store(mean, factor, i, centre)
            store(draw, factor, i, centre + root(variance) * load(draw, factor, i))
    return unrotated(evidence, draw), mean


@kernel
def unrotated(evidence: Evidence, rotated: Floats) -> Floats:
    keep_compact()
    out = np.zeros(rotated.shape)
    add_product(transposed(evidence.rotation, 1.0), rotated, out)
    return out


@kernel
def draw_noise(
    state: State,
    evidence: Evidence,
    signal: Floats,
    n_rows: int,
    n_empty: int,
    rng: np.random.Generator,
) -> Floats:
    """Draw the noise of every factor, (factors, columns), given the signal.

    The ``n_empty`` directions without data matter only through their cross-products, so the columns
    past ``n_rows`` stand in for all of them with Bartlett's factor of a Wishart draw.
    """
    keep_compact()
    n_noisy, n_columns = evidence.noise_scores.shape
    white = normals(rng, n_noisy, n_columns)
    add_matrix(evidence.noise_scores, white)  # They are zero past ``n_rows``.
    for factor in range(n_noisy):
        for column in range(n_rows + factor, n_columns):
            white[factor, column] = 0.0
        if factor < n_empty:
            white[factor, n_rows + factor] = np.sqrt(2 * rng.standard_gamma((n_empty - factor) / 2))
    add_product(transposed(evidence.coupling, 1.0), signal, white)
    noise = np.zeros((len(state.loadings), n_columns))
    add_product(transposed(evidence.whitener, 1.0), white, noise[state.first_noisy :])
    return noise


@kernel
def draw_snr(
    evidence: Evidence, eigenvalues: Floats, snr: float, rng: np.random.Generator
) -> float:
    """Take a Metropolis step on log SNR, with the effects and the noise integrated out."""
    keep_compact()
    proposal = snr * np.exp(rng.standard_normal())
    if not SNR_BOUNDS[0] <= proposal <= SNR_BOUNDS[1]:
        return snr
    log_ratio = SNR_PRIOR * (np.log(proposal / snr) - (proposal - snr))
    for factor in range(len(evidence.information)):
        for i in range(len(eigenvalues)):
            old, new = snr * eigenvalues[i], proposal * eigenvalues[i]
            old_gain = 1.0 + old * evidence.information[factor]
            new_gain = 1.0 + new * evidence.information[factor]
            fit = evidence.signal_scores[factor, i] ** 2 * (new / new_gain - old / old_gain)
            log_ratio += 0.5 * (fit - np.log(new_gain / old_gain))
    return float(proposal) if -rng.standard_exponential() < log_ratio else snr
