"""The Gibbs loop, at a fixed rank."""

from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.kernels.instructions import keep_compact
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.model.compress import Compressed
from gwas_brrr.model.factor_updates import (
    draw_noise,
    draw_signal,
    draw_snr,
    unrotated,
    weigh_evidence,
)
from gwas_brrr.model.products import add_matrix, add_product, copy_matrix, row_products
from gwas_brrr.model.settings import SAMPLE, ModelSettings
from gwas_brrr.model.state import State
from gwas_brrr.model.trait_updates import (
    draw_correlated_loadings,
    draw_loadings,
    draw_local_precisions,
    draw_noise_variances,
    draw_shrinkage,
)


class Columns(NamedTuple):
    """Compressed data as the kernels read it."""

    traits: Floats  # (K, n_rows + a zero column for each factor's Wishart term)
    rows: Floats  # (n_rows, K): the same, as products in either direction run along rows
    totals: Floats  # (K,) sums of squares
    total: float
    eigenvalues: Floats
    n_rows: int
    dof: int


class Draws(NamedTuple):
    """The kept iterations. A signal and its mean are conditional on these very loadings."""

    signal: Floats  # (draws, rank, r): X Psi along X's directions
    signal_mean: Floats
    loadings: Floats  # (draws, rank, K)
    noise_loadings: Floats  # (draws, noisy factors, K), for noise of unit variance
    noise_variances: Floats  # (draws, K)
    snr: Floats  # (draws,)


def as_columns(data: Compressed, state: State) -> Columns:
    n_rows, n_traits = data.rows.shape
    n_noisy = len(state.loadings) - state.first_noisy
    traits = np.zeros((n_traits, n_rows + min(n_noisy, data.dof - n_rows)))
    traits[:, :n_rows] = data.rows.T
    rows, eigenvalues = np.ascontiguousarray(data.rows), np.ascontiguousarray(data.eigenvalues)
    totals = np.einsum("ij,ij->i", traits, traits)
    return Columns(traits, rows, totals, float(totals.sum()), eigenvalues, n_rows, int(data.dof))


def sweep(
    settings: ModelSettings,
    state: State,
    data: Columns,
    ptve: Floats,
    rng: np.random.Generator,
    thin: int | None = None,
) -> tuple[Draws, Floats]:
    """Run ``len(ptve)`` iterations, at least one, and store each one's PTVE.

    Returns every ``thin``-th iteration with the last one, and the last F'F.
    """
    thin = int(thin or len(ptve))
    n_draws, (n_factors, n_traits) = -(-len(ptve) // thin), state.loadings.shape
    signal = state.n_signal, len(data.eigenvalues)
    loadings = (state.n_signal, n_traits), (n_factors - state.first_noisy, n_traits)
    shapes = signal, signal, *loadings, (n_traits,), ()
    draws = Draws(*(np.empty((n_draws, *shape)) for shape in shapes))
    # Numba leaves out the branch of an argument that is None, so rare models cost no compile time.
    correlated = True if settings.noise == "correlated" else None
    sample_snr = True if settings.snr == SAMPLE else None
    gram = _sweep(state, data, ptve, draws, thin, correlated, sample_snr, rng)
    draws.noise_loadings[:] *= np.sqrt(state.factor_variances[state.first_noisy :, None])
    return draws, gram


@kernel
def _sweep(
    state: State,
    data: Columns,
    ptve: Floats,
    draws: Draws,
    thin: int,
    correlated: bool | None,
    sample_snr: bool | None,
    rng: np.random.Generator,
) -> Floats:
    keep_compact()
    n_factors, n_traits = state.loadings.shape
    n_signal, n_directions = state.n_signal, len(data.eigenvalues)
    # With ``cross`` freed too, an iteration would hand its memory back and fault it in again.
    energies, cross = np.empty(n_factors), np.empty((n_factors, n_traits))
    for iteration in range(len(ptve)):
        draw, is_kept = iteration // thin, (iteration + 1) % thin == 0 or iteration + 1 == len(ptve)
        if is_kept:
            copy_matrix(state.loadings, draws.loadings[draw])
        evidence = weigh_evidence(state, data.traits, n_directions)
        if sample_snr is not None:
            state.snr[0] = draw_snr(evidence, data.eigenvalues, state.snr[0], rng)
        signal, rotated_mean = draw_signal(evidence, data.eigenvalues, state.snr[0], rng)
        # The signal was drawn with the noise integrated out, so the noise must come next: loadings
        # drawn from the previous noise would follow another distribution.
        factors = draw_noise(state, evidence, signal, data.n_rows, data.dof - data.n_rows, rng)
        add_matrix(signal, factors)
        gram = row_products(factors, factors)
        cross[:] = 0.0
        add_product(factors, data.rows, cross)

        first, n_terms = 0, n_traits
        if correlated is not None:
            first, n_terms = n_signal, n_traits + n_factors - n_signal
        draw_loadings(state, gram, cross, first, rng)
        if correlated is not None:
            draw_correlated_loadings(state, gram, cross, energies, rng)
        draw_noise_variances(state, gram, cross, data.totals, data.dof, rng)
        draw_local_precisions(state, first, energies, rng)
        draw_shrinkage(state, 0, n_signal, energies, n_terms, rng)
        draw_shrinkage(state, n_signal, n_factors, energies, n_traits, rng)
        explained = _explained(signal, state.loadings[:n_signal])
        ptve[iteration] = explained / data.total if data.total > 0 else 0.0
        if is_kept:
            copy_matrix(signal, draws.signal[draw])
            copy_matrix(unrotated(evidence, rotated_mean), draws.signal_mean[draw])
            copy_matrix(state.loadings[state.first_noisy :], draws.noise_loadings[draw])
            for trait in range(n_traits):
                draws.noise_variances[draw, trait] = state.noise_variances[trait]
            draws.snr[draw] = state.snr[0]
    return gram


@kernel
def _explained(signal: Floats, loadings: Floats) -> float:
    keep_compact()
    left, right = row_products(signal, signal), row_products(loadings, loadings)
    explained = 0.0
    for i in range(len(left)):
        for j in range(len(left)):
            explained += left[i, j] * right[i, j]
    return explained
