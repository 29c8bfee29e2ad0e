"""Fine-map a signal with one causal SNP."""

import numpy as np

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.stats.likelihood_ratios import ONE_POWER, ONE_SIZE, prior_shares
from gwas_brrr.stats.traits import TraitSpectrum

COVERAGE = 0.95
_SIZES = ONE_SIZE * 4.0 ** np.arange(6)  # A judgement: prior z^2 up to the strongest known loci.


def log_bayes_factors(z: Floats, traits: TraitSpectrum) -> Floats:
    """Compute each SNP's log Bayes factor as the only causal one, from ``z``, (P, R).

    With prior variances a_s on the z-scores, the factor is prod (1 + a_s)^-1/2 (1 - S / n)^(-n/2),
    where S = sum z_s^2 a_s / (1 + a_s). A signal can be far stronger than the one_snp test expects,
    or lie elsewhere, so this averages over sizes and over three shapes: that test's, the same for
    all directions, and along one trait.
    """

    def log_factors(scores: Floats, log_determinants: Floats) -> Floats:
        share = np.minimum(scores / traits.dof, 1 - 1e-9)
        return np.asarray(-(traits.dof * np.log1p(-share) + log_determinants) / 2)

    shapes = []
    for power in (ONE_POWER, 0.0):
        priors = np.outer(prior_shares(traits, power), _SIZES)
        priors[traits.cca_rank :] = 0
        shapes.append(log_factors(z**2 @ (priors / (1 + priors)), np.log1p(priors).sum(axis=0)))
    by_trait = (z @ traits.to_traits) ** 2 / traits.dof
    best_trait = by_trait.max(axis=1, keepdims=True) * _SIZES / (1 + _SIZES)
    shapes.append(log_factors(best_trait, np.log1p(_SIZES)) - np.log(by_trait.shape[1]))
    every = np.hstack(shapes)
    return np.asarray(np.logaddexp.reduce(every, axis=1) - np.log(every.shape[1]))


def causal_probabilities(log_factors: Floats) -> Floats:
    """Return each SNP's posterior probability of being the causal one, all being alike a priori."""
    return np.asarray(np.exp(log_factors - np.logaddexp.reduce(log_factors)))


def credible_set(log_factors: Floats) -> Ints:
    """Return the fewest SNPs, best first, with 95% of the posterior, and any that tie the last."""
    order = np.argsort(-log_factors, kind="stable")
    shares = np.cumsum(causal_probabilities(log_factors)[order])
    last = order[np.searchsorted(shares, COVERAGE)]
    return np.asarray(order[log_factors[order] >= log_factors[last] - 1e-3])


def pooled_z(own: Floats, other: Floats, r: Floats, seen: Floats, ratio: Floats) -> Floats:
    """Combine z-scores, (P, R), from samples that overlap in part, if the first SNP is causal.

    ``r`` is the pairs' LD, ``seen`` their z-scores' correlation, and ``ratio`` the other's N over
    the first's. This is generalised least squares, which gives ``own`` for the same samples.
    """
    expected = r * np.sqrt(ratio)
    a, b = 1 - seen * expected, expected - seen
    length = np.sqrt(a**2 + b**2 + 2 * a * b * seen)
    return np.asarray((a / length)[:, None] * own + (b / length)[:, None] * other)
