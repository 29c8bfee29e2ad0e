"""Geweke's idea: after (parameters, data) ~ model, posterior sweeps leave their joint law alone."""

import numpy as np
import pytest
from scipy import stats

from gwas_brrr.model import factor_updates, trait_updates
from gwas_brrr.model.settings import ModelSettings
from gwas_brrr.model.state import assemble_state
from gwas_brrr.model.sweep import as_columns, sweep
from tests.support.data import compressed

pytestmark = pytest.mark.statistical

N, P, K, RANK, SNR, N_SWEEPS = 12, 6, 8, 2, 3.0, 8
SHAPES = (2.5, 3.5)  # Weak shrinkage, so that the factors matter.


def from_the_prior(rng, x, settings):
    n_hidden = RANK * settings.has_hidden_factors
    steps = rng.gamma(SHAPES, size=(2, RANK))
    local = rng.gamma(1.5, 1 / 1.5, (RANK + n_hidden, K))
    scales = np.cumprod(steps, axis=1).ravel()[: RANK + n_hidden, None]
    loadings = rng.standard_normal(local.shape) / (np.sqrt(local) * scales)
    variances = 1 / rng.gamma(2.2, 1 / 0.5, K)
    signal = x @ rng.standard_normal((P, RANK))
    latent = rng.standard_normal((N, RANK)) * settings.has_latent_noise
    factors = np.hstack([signal + latent, rng.standard_normal((N, n_hidden))])
    y = factors @ loadings + rng.standard_normal((N, K)) * np.sqrt(variances)
    state = assemble_state(settings, loadings, RANK, variances, SNR)
    state.local_precisions[:], state.shrinkage_steps[:] = local, steps.ravel()[: len(loadings)]
    return state, signal, y


def summaries(state, signal, along_x):
    """``signal`` (RANK, P) and ``along_x`` (P, K) are in the coordinates of X's directions."""
    fit = signal.T @ state.loadings[:RANK]
    return [
        np.log(np.sum(fit**2)),
        np.log(np.sum((along_x - fit) ** 2)),
        np.log(np.sum(signal**2)),
        np.log(np.sum(state.loadings**2)),
        *np.log(state.shrinkage_steps[[0, -1]]),
        np.log(state.noise_variances).mean(),
        np.log(state.local_precisions).mean(),
    ]


def real_sweeps(settings, state, columns, rng):
    draws, _ = sweep(settings, state, columns, np.empty(N_SWEEPS), rng)
    return draws.signal[-1]


def assembled_sweeps(is_stale):
    """The same kernels. With ``is_stale``, Omega is drawn after Gamma and not before it."""

    def sweeps(settings, state, columns, rng):
        def draw(with_noise_for=None):
            evidence = factor_updates.weigh_evidence(state, columns.traits, P)
            if with_noise_for is None:
                return factor_updates.draw_signal(evidence, columns.eigenvalues, SNR, rng)[0]
            n_empty = columns.dof - columns.n_rows
            return factor_updates.draw_noise(
                state, evidence, with_noise_for, columns.n_rows, n_empty, rng
            )

        signal, energies = draw(), np.empty(RANK)
        for _ in range(N_SWEEPS):
            previous, signal = signal, draw()
            factors = draw(with_noise_for=previous if is_stale else signal)
            factors[:, :P] += signal
            gram, cross = factors @ factors.T, factors @ columns.traits.T
            trait_updates.draw_loadings(state, gram, cross, 0, rng)
            trait_updates.draw_noise_variances(state, gram, cross, columns.totals, N, rng)
            trait_updates.draw_local_precisions(state, 0, energies, rng)
            trait_updates.draw_shrinkage(state, 0, RANK, energies, K, rng)
        return signal

    return sweeps


def largest_drift(noise, sweeps, n_replicates):
    """The largest paired t statistic between the summaries before and after."""
    settings = ModelSettings(noise=noise, shrinkage=SHAPES, hidden_shrinkage=SHAPES)
    rng = np.random.Generator(np.random.SFC64(1))
    x = rng.standard_normal((N, P))
    x *= np.sqrt(SNR * N / np.sum(x**2))
    changes = []
    for _ in range(n_replicates):
        state, signal, y = from_the_prior(rng, x, settings)
        data, spectrum = compressed(x, y, N)
        before = summaries(state, spectrum.project(x.T @ signal).T, data.rows[:P])
        drawn = sweeps(settings, state, as_columns(data, state), rng)
        changes.append(np.subtract(summaries(state, drawn, data.rows[:P]), before))
    return np.abs(stats.ttest_1samp(changes, 0).statistic).max()


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["latent", "independent", "both", "none"])
def test_sweeps_keep_the_joint_distribution(full, noise):
    assert largest_drift(noise, real_sweeps, 50_000 if full else 3000) < 4


@pytest.mark.slow
def test_the_check_fails_when_omega_is_drawn_after_gamma():
    assert largest_drift("latent", assembled_sweeps(is_stale=False), 600) < 4
    assert largest_drift("latent", assembled_sweeps(is_stale=True), 600) > 6
