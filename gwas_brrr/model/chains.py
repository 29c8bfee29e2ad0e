"""Run the Gibbs chains of BRRR, and hold their posterior draws."""

from dataclasses import dataclass

import numpy as np

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.model.compress import Compressed, Spectrum, decompose, decompose_columns
from gwas_brrr.model.settings import SAMPLE, ModelSettings
from gwas_brrr.model.state import State, adapt_ranks, initial_state
from gwas_brrr.model.sweep import as_columns, sweep
from gwas_brrr.parallel import map_threads

_ADAPT_EVERY = 20  # iterations; a judgement: time for a new factor to find its size
_MOST_TRAITS = 1000  # A judgement: beyond it, subspace iteration is cheaper than a K x K matrix.
_SUBSPACE_STEPS = 4  # A judgement: the start, a posterior draw, is already close.


@dataclass(frozen=True)
class Chain:
    """One chain: ``ptve`` at every iteration, and the rest at the thinned draws after burn-in."""

    ptve: Floats  # (iterations,)
    signal: Floats  # (draws, rank, r): X Psi along X's directions
    signal_mean: Floats  # (draws, rank, r): its mean given the other parameters
    loadings: Floats  # (draws, rank, K), of the factors that receive X
    noise_loadings: Floats  # (draws, noisy factors, K), for noise of unit variance
    noise_variances: Floats  # (draws, K)
    snr: Floats  # (draws,)


@dataclass(frozen=True)
class Posterior:
    """The draws of all chains. They may differ in rank and rotation, so products are pooled."""

    chains: tuple[Chain, ...]
    burn_in: int
    thin: int

    @property
    def kept(self) -> Ints:
        """The positions of the thinned draws in ``ptve_draws``."""
        length = len(self.chains[0].ptve) - self.burn_in
        return np.minimum(np.arange(0, length, self.thin) + self.thin, length) - 1

    @property
    def ptve_trace(self) -> Floats:
        """The PTVE of each iteration, (chains, iterations), burn-in included."""
        return np.array([chain.ptve for chain in self.chains])

    @property
    def ptve_draws(self) -> Floats:
        return self.ptve_trace[:, self.burn_in :]

    @property
    def ptve(self) -> float:
        return float(self.ptve_draws.mean())

    @property
    def noise_variances(self) -> Floats:
        """The traits' residual variances, (chains, draws, K)."""
        return np.array([chain.noise_variances for chain in self.chains])

    def mean_fit(self) -> Floats:
        """Return the posterior mean of X Psi Gamma along X's directions, (r, K).

        Averaging conditional means leaves far less Monte Carlo error than averaging draws.
        """
        return _mean_product([(chain.signal_mean, chain.loadings) for chain in self.chains])

    def mean_noise_covariance(self) -> Floats:
        """Return the part of the traits' covariance that the factors' noise explains, (K, K)."""
        return _mean_product([(chain.noise_loadings,) * 2 for chain in self.chains])

    def noise_factors(self, rank: int) -> Spectrum:
        """Return the noise covariance's leading eigenvectors; for many traits, never forming it."""
        draws = [chain.noise_loadings for chain in self.chains]
        if draws[0].shape[2] <= _MOST_TRAITS:
            return decompose(self.mean_noise_covariance(), rank)
        image = np.vstack([chain[-1] for chain in draws]).T
        for _ in range(_SUBSPACE_STEPS):
            basis = np.linalg.qr(image)[0]
            roots = ((chain.reshape(-1, len(basis)), len(chain) * len(draws)) for chain in draws)
            image = np.sum([root.T @ (root @ basis) / count for root, count in roots], axis=0)
        small = decompose(basis.T @ image, rank)
        return Spectrum(small.eigenvalues, basis @ small.basis)


def _mean_product(pairs: list[tuple[Floats, Floats]]) -> Floats:
    means = [np.tensordot(left, right, axes=([0, 1], [0, 1])) / len(left) for left, right in pairs]
    return np.asarray(np.mean(means, axis=0))


def run_chains(
    data: Compressed, settings: ModelSettings, seed: np.random.SeedSequence, threads: int = 1
) -> Posterior:
    """Sample the posterior. The draws depend on ``seed`` and not on ``threads``."""
    components = decompose_columns(data.rows / np.sqrt(data.dof), data.dof)

    def run(number: int) -> Chain:
        key = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, number))
        return _run_chain(data, settings, components, np.random.Generator(np.random.SFC64(key)))

    chains = tuple(map_threads(run, range(settings.n_chains), threads))
    if not all(np.isfinite(chain.ptve).all() for chain in chains):
        raise FloatingPointError("The sampler overflowed. Try a smaller SNR or rank.")
    return Posterior(chains, settings.n_burn_in, settings.thin)


def _run_chain(
    data: Compressed, settings: ModelSettings, components: Spectrum, rng: np.random.Generator
) -> Chain:
    ptve = np.empty(settings.n_iter)
    state = initial_state(settings, data, components, rng)
    state = _burn_in(data, settings, state, ptve[: settings.n_burn_in], rng)
    kept = ptve[settings.n_burn_in :]
    draws, _ = sweep(settings, state, as_columns(data, state), kept, rng, settings.thin)
    return Chain(ptve, *draws)


def _burn_in(
    data: Compressed, settings: ModelSettings, state: State, ptve: Floats, rng: np.random.Generator
) -> State:
    """Run the burn-in. Ranks adapt in its first four fifths, so kept draws are of one model."""
    adapts = settings.rank == SAMPLE or (
        settings.has_hidden_factors and settings.hidden_rank == SAMPLE
    )
    n_rounds = (4 * len(ptve) // 5) // _ADAPT_EVERY if adapts else 0
    for number in range(n_rounds):
        columns = as_columns(data, state)
        block = ptve[number * _ADAPT_EVERY : (number + 1) * _ADAPT_EVERY]
        _, gram = sweep(settings, state, columns, block, rng)
        shares = np.diag(gram) * np.sum(state.loadings**2, axis=1) / (columns.totals.sum() or 1.0)
        state = adapt_ranks(settings, state, shares, number < n_rounds - 1, rng)
    if len(rest := ptve[n_rounds * _ADAPT_EVERY :]):
        sweep(settings, state, as_columns(data, state), rest, rng)
    return state
