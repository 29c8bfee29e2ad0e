"""A chain's parameters: their layout, their starting values, and changes of rank.

Every noise model is one list of factors. The first ``n_signal`` receive X; those from
``first_noisy`` on receive noise. The hidden factors of independent noise come last.
"""

from typing import NamedTuple

import numpy as np

from gwas_brrr import defaults
from gwas_brrr.arrays import Bools, Floats
from gwas_brrr.model.compress import Compressed, Spectrum
from gwas_brrr.model.settings import SAMPLE, ModelSettings

MAX_SAMPLED_RANK = 50  # A judgement: an iteration costs the cube of the rank.
_NOISY_CUTOFF = 1e-3  # A judgement: a sampled rank drops a factor with less of the variance.
_SIGNAL_CUTOFF = 1e-5  # Far less for a factor without noise, which holds only a gene's effect.


class State(NamedTuple):
    """A chain's current parameters, which the kernels change in place."""

    loadings: Floats  # (factors, K)
    local_precisions: Floats  # (factors, K)
    shrinkage_steps: Floats  # (factors,)
    noise_variances: Floats  # (K,)
    snr: Floats  # (1,)
    shrinkage_shapes: Floats  # (factors,), fixed
    factor_variances: Floats  # (factors,), of the noise that each receives; fixed
    n_signal: int
    first_noisy: int


def assemble_state(
    settings: ModelSettings, loadings: Floats, n_signal: int, noise_variances: Floats, snr: float
) -> State:
    """Build a state with these loadings, and shrinkage that suits their sizes."""
    n_factors = len(loadings)
    shapes, steps = np.empty((2, n_factors))
    scales = 1 / np.sqrt(np.mean(loadings**2, axis=1))
    for group, (first, later) in (
        (slice(0, n_signal), settings.shrinkage),
        (slice(n_signal, n_factors), settings.hidden_shrinkage),
    ):
        shapes[group] = later
        shapes[group][:1] = first
        steps[group] = scales[group] / np.append(1.0, scales[group])[:-1]
    variances = np.full(n_factors, float(settings.hidden_variance))
    variances[:n_signal] = settings.has_latent_noise
    return State(
        np.ascontiguousarray(loadings),
        np.ones(loadings.shape),
        steps,
        noise_variances,
        np.array([snr]),
        shapes,
        variances,
        n_signal,
        0 if settings.has_latent_noise else n_signal,
    )


def initial_state(
    settings: ModelSettings, data: Compressed, components: Spectrum, rng: np.random.Generator
) -> State:
    """Draw an overdispersed start around ``components``, the traits' principal components."""
    n_traits = data.rows.shape[1]
    n_signal = _starting_rank(settings.rank, n_traits)
    n_hidden = _starting_rank(settings.hidden_rank, n_traits) if settings.has_hidden_factors else 0
    first_noisy = 0 if settings.has_latent_noise else n_signal
    variances = np.sum(data.rows**2, axis=0) / data.dof

    n_components = min(n_signal + n_hidden - first_noisy, len(components.eigenvalues))
    leading = components.eigenvalues[:n_components]
    # Even at full rank the weakest component is left to the noise: chains that start with tiny
    # noise variances take very long to leave them.
    n_strong = min(n_components, n_traits - 1)
    floor = (variances.sum() - leading[:n_strong].sum()) / (n_traits - n_strong)
    loadings = np.zeros((n_signal + n_hidden, n_traits))
    loadings[first_noisy : first_noisy + n_components] = (
        components.basis[:, :n_components] * np.sqrt(np.maximum(leading - floor, 0))
    ).T
    residual = np.maximum(variances - np.sum(loadings**2, axis=0), 0.02)
    if settings.has_latent_noise and n_hidden:
        # Either kind of noise can carry a component, and a chain seldom moves it over. Dealing them
        # out at random lets R-hat see that.
        dealt = rng.permutation(len(loadings))
        loadings = loadings[np.append(np.sort(dealt[:n_signal]), np.sort(dealt[n_signal:]))]

    spread = min(2 / np.sqrt(data.dof), 0.3)  # Twice the posterior's, roughly.
    loadings *= np.exp(spread * rng.standard_normal((len(loadings), 1)))
    loadings += spread * np.sqrt(residual) * rng.standard_normal(loadings.shape)
    loadings[:first_noisy] = 0.1 * rng.standard_normal((first_noisy, n_traits))
    loadings[n_signal:] /= np.sqrt(settings.hidden_variance)
    residual *= np.exp(spread * rng.standard_normal(n_traits))
    return assemble_state(settings, loadings, n_signal, residual, settings.fixed_snr)


def _starting_rank(rank: int | str, n_traits: int) -> int:
    return min(defaults.RANK if isinstance(rank, str) else int(rank), n_traits)


def adapt_ranks(
    settings: ModelSettings, state: State, shares: Floats, may_grow: bool, rng: np.random.Generator
) -> State:
    """Drop the factors whose ``shares`` of variance are negligible; if none is, add one."""
    n_factors, n_traits = state.loadings.shape
    index = np.arange(n_factors)
    useful: Bools = shares >= np.where(index < state.first_noisy, _SIGNAL_CUTOFF, _NOISY_CUTOFF)
    groups = []
    for members, rank in (
        (index[: state.n_signal], settings.rank),
        (index[state.n_signal :], settings.hidden_rank),
    ):
        loadings = state.loadings[members]
        if rank == SAMPLE and len(members):
            kept = useful[members] | (members == members[shares[members].argmax()])
            if not kept.all():
                loadings = loadings[kept]
            elif may_grow and len(members) < min(n_traits, MAX_SAMPLED_RANK):
                size = np.sqrt(np.mean(loadings[-1] ** 2)) / 4
                loadings = np.vstack([loadings, size * rng.standard_normal(n_traits)])
        groups.append(loadings)
    if len(groups[0]) == state.n_signal and len(groups[1]) == n_factors - state.n_signal:
        return state
    return assemble_state(
        settings, np.vstack(groups), len(groups[0]), state.noise_variances, float(state.snr[0])
    )
