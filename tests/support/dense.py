"""A slow, readable twin of the sampler: all N rows, full matrices, and no code in common."""

import numpy as np


def standardise(x, y, snr):
    x, y = x - x.mean(axis=0), y - y.mean(axis=0)
    return x * np.sqrt(snr / x.var(axis=0, ddof=1).sum()), y / y.std(axis=0, ddof=1)


def gaussian(precision, linear, rng):
    """Draws from N(precision^-1 linear, precision^-1), one for each column of ``linear``."""
    root = np.linalg.cholesky(precision)
    white = np.linalg.solve(root, linear) + rng.standard_normal(linear.shape)
    return np.linalg.solve(np.swapaxes(root, -1, -2), white)


def naive_psi(xtx, information, linear, rng):
    """Factorises the whole PS x PS precision."""
    precision = np.eye(linear.size) + np.kron(xtx, information)
    return gaussian(precision, linear.reshape(-1, 1), rng).reshape(linear.shape)


def kronecker_psi(xtx_spectrum, information, linear, rng):
    """The paper's update, in the eigenvectors of the two Kronecker factors."""
    (d, v), (h, q) = xtx_spectrum, np.linalg.eigh(information)
    variance = 1 / (1 + np.outer(d, h))
    rotated = v.T @ linear @ q * variance + np.sqrt(variance) * rng.standard_normal(linear.shape)
    return v @ rotated @ q.T


def _step_shrinkage(steps, energies, n_traits, rng):
    """Random-walk Metropolis on each log step, against the prior written out in full."""
    shapes = np.array([10.0] + [4.0] * (len(steps) - 1))[: len(steps)]

    def log_density(values):
        tau = np.cumprod(values)
        return np.sum(
            shapes * np.log(values) - values + n_traits * np.log(tau) - tau**2 * energies / 2
        )

    for h in range(len(steps)):
        proposal = steps.copy()
        proposal[h] *= np.exp(0.35 * rng.standard_normal())
        if np.log(rng.random()) < log_density(proposal) - log_density(steps):
            steps[h] = proposal[h]


def sample(x, y, noise, rank, hidden_rank, n_iter, rng, hidden_variance=1.0, naive=True):
    """Draws of PTVE, of Psi Gamma and of the noise variances, with every row independent."""
    n_traits, xtx = y.shape[1], x.T @ x
    spectrum = np.linalg.eigh(xtx)
    n_hidden = hidden_rank if noise in ("independent", "both", "correlated") else 0
    variances = np.array([float(noise in ("latent", "both"))] * rank + [hidden_variance] * n_hidden)
    noisy, first = variances > 0, rank if noise == "correlated" else 0
    loadings = 0.3 * rng.standard_normal((rank + n_hidden, n_traits))
    sigma2, local = np.ones(n_traits), np.ones(loadings.shape)
    signal_steps, hidden_steps = np.full(rank, 3.0), np.full(n_hidden, 3.0)
    draws = []
    for _ in range(n_iter):
        gamma = loadings[:rank]
        covariance = loadings.T @ (variances[:, None] * loadings) + np.diag(sigma2)
        weights = np.linalg.solve(covariance, gamma.T)
        update, gram = (naive_psi, xtx) if naive else (kronecker_psi, spectrum)
        psi = update(gram, gamma @ weights, x.T @ (y @ weights), rng)

        factors = np.zeros((len(y), len(loadings)))
        factors[:, :rank] = x @ psi
        scaled = loadings[noisy] / sigma2
        precision = np.diag(1 / variances[noisy]) + scaled @ loadings[noisy].T
        factors[:, noisy] += gaussian(precision, scaled @ (y - factors @ loadings).T, rng).T

        tau2 = np.append(np.cumprod(signal_steps), np.cumprod(hidden_steps)) ** 2
        free, target = factors[:, first:], y - factors[:, :first] @ loadings[:first]
        prior = (local * tau2[:, None])[first:].T[:, :, None] * np.eye(free.shape[1])
        precision = prior + free.T @ free / sigma2[:, None, None]
        loadings[first:] = gaussian(precision, (free.T @ target / sigma2).T[..., None], rng)[
            ..., 0
        ].T
        if noise == "correlated":
            covariance = hidden_variance * loadings[rank:].T @ loadings[rank:] + np.diag(sigma2)
            sd = np.sqrt(np.diag(covariance))
            inverse_correlation = np.linalg.inv(covariance / np.outer(sd, sd))
            for h in range(rank):
                own = factors[:, h]
                left = y - factors @ loadings + np.outer(own, loadings[h])
                precision = tau2[h] * inverse_correlation + np.diag(own @ own / sigma2)
                loadings[h] = gaussian(precision, (own @ left / sigma2)[:, None], rng)[:, 0]

        squares = np.sum((y - factors @ loadings) ** 2, axis=0)
        sigma2 = 1 / rng.gamma(2.2 + len(y) / 2, 1 / (0.5 + squares / 2))
        local = rng.gamma(2, 2 / (3 + tau2[:, None] * loadings**2))
        energies = np.sum(local * loadings**2, axis=1)
        if noise == "correlated":
            energies[:rank] = np.sum(
                loadings[:rank] @ inverse_correlation * loadings[:rank], axis=1
            )
        _step_shrinkage(signal_steps, energies[:rank], n_traits, rng)
        _step_shrinkage(hidden_steps, energies[rank:], n_traits, rng)
        effects = psi @ loadings[:rank]
        draws.append((np.sum(effects * (xtx @ effects)) / np.sum(y**2), effects, sigma2))
    return [np.array(values) for values in zip(*draws, strict=True)]
