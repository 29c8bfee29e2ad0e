"""The mixture model of ``docs/method.md``, written out plainly.

It shares no code with the package. The covariates' effects are sampled and not integrated out, the
effects are kept apart from their scales, and every class factors its own matrix.
"""

from itertools import product

import numpy as np
from scipy import linalg, stats


def class_covariances(shared, shared_sizes, single_sizes):
    """List the covariance of a SNP's effects in each class; no effect comes first."""
    axes = np.eye(len(shared))
    singles = [size * np.outer(axis, axis) for size in single_sizes for axis in axes]
    return np.array([0 * shared, *(size * shared for size in shared_sizes), *singles])


def enumerate_effects(x, y, noise, covariances, weights):
    """Return the effects' exact posterior mean and each SNP's class probabilities."""
    information = np.kron(x.T @ x, np.linalg.inv(noise))
    scores = (x.T @ y @ np.linalg.inv(noise)).ravel()
    choices = np.array(list(product(range(len(weights)), repeat=x.shape[1])))
    logs, means = [], []
    for choice in choices:
        prior = linalg.block_diag(*covariances[choice])
        widening = np.eye(len(prior)) + prior @ information
        means.append(np.linalg.solve(widening, prior @ scores))
        evidence = (scores @ means[-1] - np.linalg.slogdet(widening)[1]) / 2
        logs.append(evidence + np.log(weights[choice]).sum())
    chances = np.exp(logs - np.max(logs))
    chances /= chances.sum()
    by_snp = [np.bincount(column, chances, len(weights)) for column in choices.T]
    return (chances @ means).reshape(x.shape[1], -1), np.array(by_snp)


def sample(x, y, design, centre, shared_sizes, single_sizes, n_sweeps, rng):
    """Yield the effects, the noise, the scales, the trace of A and the missing cells."""
    (n_samples, n_traits), n_snps, missing = y.shape, x.shape[1], np.isnan(y)
    y, n_shared = np.nan_to_num(y), len(shared_sizes)
    raw, labels, scales = np.zeros((n_snps, n_traits)), np.zeros(n_snps, int), np.ones(n_traits)
    noise, shared, level = centre.copy(), centre.copy(), 1.0
    n_classes = 1 + n_shared + len(single_sizes) * n_traits
    weights, design_inverse = np.full(n_classes, 1 / n_classes), np.linalg.inv(design.T @ design)
    middle, spread = 1.0, 0.1  # of the scales
    values, vectors = np.linalg.eigh(centre)
    leading, minor = vectors[:, values > 1].T, vectors[:, values <= 1]
    projections = np.array([*(np.outer(axis, axis) for axis in leading), minor @ minor.T])
    spreads, mixing = np.append(0.1 * values[values > 1], 0.5), np.eye(n_traits)
    for _ in range(n_sweeps):
        mean = design_inverse @ design.T @ (y - x @ raw * scales)
        jitter = np.linalg.cholesky(design_inverse) @ rng.standard_normal(mean.shape)
        fixed = design @ (mean + jitter @ np.linalg.cholesky(noise).T)
        precision = np.linalg.inv(noise)

        priors = class_covariances(mixing @ shared @ mixing, shared_sizes, single_sizes)
        for j in range(n_snps):
            raw[j] = 0
            scores = scales * (precision @ (y - fixed - x @ raw * scales).T @ x[:, j])
            information = x[:, j] @ x[:, j] * precision * np.outer(scales, scales)
            widening = np.eye(n_traits) + priors @ information
            posteriors = np.linalg.solve(widening, priors)
            logs = (posteriors @ scores @ scores - np.linalg.slogdet(widening)[1]) / 2
            labels[j] = np.argmax(logs + np.log(weights) + rng.gumbel(size=n_classes))
            values, vectors = np.linalg.eigh(posterior := posteriors[labels[j]])
            draws = np.sqrt(np.maximum(values, 0)) * rng.standard_normal(n_traits)
            raw[j] = posterior @ scores + vectors @ draws

        is_shared = (labels > 0) & (labels <= n_shared)
        unmixed = raw[is_shared] @ np.linalg.inv(mixing)
        parts = x[:, is_shared] @ unmixed @ projections * scales
        left = y - fixed - x[:, ~is_shared] @ raw[~is_shared] * scales
        information = np.einsum("ank,kl,bnl->ab", parts, precision, parts)
        covariance = np.linalg.inv(information + np.diag(spreads**-2))
        pull = np.einsum("ank,kl,nl->a", parts, precision, left) + spreads**-2
        mixing = np.tensordot(
            rng.multivariate_normal(covariance @ pull, covariance), projections, 1
        )
        raw[is_shared] = unmixed @ mixing

        genetic = x @ raw
        covariance = np.linalg.inv(precision * (genetic.T @ genetic) + np.eye(n_traits) / spread**2)
        pull = np.diag(genetic.T @ (y - fixed) @ precision) + middle / spread**2
        scales = rng.multivariate_normal(covariance @ pull, covariance)
        weight = n_traits / spread**2 + 1 / 0.3**2
        middle = rng.normal((scales.sum() / spread**2 + 1 / 0.3**2) / weight, weight**-0.5)
        squares = 0.1**2 + np.sum((scales - middle) ** 2)
        spread = rng.gamma((1 + n_traits) / 2, 2 / squares) ** -0.5
        fitted = fixed + genetic * scales

        floor = 1e-4 * (n_samples - design.shape[1]) * np.eye(n_traits)
        scatter = (y - fitted).T @ (y - fitted) + floor + level * 4 * n_traits * centre
        noise = stats.invwishart.rvs(5 * n_traits + 1 + n_samples, scatter, random_state=rng)
        rate = 2 * n_traits * np.trace(np.linalg.solve(noise, centre))
        level = rng.gamma((5 * n_traits + 1) * n_traits / 2, 1 / rate)

        units = unmixed / np.sqrt(shared_sizes[labels[is_shared] - 1, None])
        scatter = 2 * (n_traits + 1) * centre + units.T @ units
        shared = stats.invwishart.rvs(3 * (n_traits + 1) + len(units), scatter, random_state=rng)

        counts = np.bincount(labels, minlength=n_classes)
        by_trait = counts[1 + n_shared :].reshape(-1, n_traits)
        sizes = rng.dirichlet(1 + np.append(counts[: 1 + n_shared], by_trait.sum(axis=1)))
        splits = np.array([rng.dirichlet(10 + row) for row in by_trait])
        weights = np.append(sizes[: 1 + n_shared], sizes[1 + n_shared :, None] * splits)

        for k in range(n_traits):  # One trait at a time, given the others.
            others = np.arange(n_traits) != k
            slopes = np.linalg.solve(noise[others][:, others], noise[others, k])
            mean = fitted[:, k] + (y - fitted)[:, others] @ slopes
            draws = rng.normal(mean, np.sqrt(noise[k, k] - noise[k, others] @ slopes))
            y[missing[:, k], k] = draws[missing[:, k]]
        yield raw * scales, noise, scales, np.trace(mixing), y[missing]
