"""The mixture's prior, and the Gibbs updates of everything but the SNPs' effects.

A SNP has no effect, or effects N(0, s D A V A D) on all traits, or N(0, s D_kk^2) on one trait k.
The sizes s are fixed. V and the noise's covariance S are inverse Wishart around the traits'
covariance. The diagonal D scales each trait, and A scales that covariance's principal components.
Both move all effects at once. Without them, thousands of small effects would hold the genetic
covariance near where the chain began.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve, cholesky, eigh, solve_triangular
from scipy.stats import invwishart

from gwas_brrr.arrays import Floats, Floats32, Ints, blocks
from gwas_brrr.kernels.lanes import WIDTH
from gwas_brrr.mixture.effects import Classes

# These six were chosen by cross-validation in the training lines of yeast, wheat and rice, in mice,
# in Arabidopsis and in simulated traits. Nearby values moved R2 in the real data by about 0.005.
NOISE_WEIGHT = 4  # S's prior counts as this many samples for each trait.
SHARED_WEIGHT = 2  # V's counts as this many effects for each trait.
SCALE_SD = 0.3  # of the mean of D's entries, around 1
SCALE_SPREAD = 0.1  # of the entries around that mean. It is sampled, and this counts as one trait.
LEADING_SD = 0.1  # of A for a component with an eigenvalue above 1, over that eigenvalue
MINOR_SD = 0.5  # of A for all the other components together
POOLING = 10.0  # A judgement: the prior counts behind each trait's share of the one-trait effects.
_START_EXPLAINED = 0.4  # A judgement: a common heritability.

# Sizes are shares of a trait's variance for a typical SNP.
_LARGEST_SHARED = 0.03  # A judgement: a major locus of a metabolite or a cross.
_LARGEST_SINGLE = 0.05  # The same, for one trait.
_MAX_SMALLEST = 2e-4  # A judgement: few samples and SNPs still get a wide range.
_MAX_SMALLEST_SINGLE = 1e-3
_N_SHARED = 5  # With these, sizes lie at most about ten times apart.
_N_SINGLE = 3
_START_SINGLE = 0.3  # A judgement: the one-trait effects' share of what is explained at the start.
_MIN_SCALE = 1e-3  # Below this, single precision loses a trait's genetic values.
_MIN_COMPONENT = 1e-2  # The same, for a component's.
# Where traits are sums of others, the noise keeps a floor in every direction. The effects' floor is
# far lower, as an empty direction would otherwise be taken as evidence against any effect.
_MIN_NOISE = 1e-4
_MIN_VARIANCE = 1e-8
_EIGEN_FOLDS = 10


class Sums(NamedTuple):
    """Products of some genetic values G with themselves and with the residuals."""

    squares: Floats  # G'G
    cross: Floats  # G'R


@dataclass
class Parameters:
    noise: Floats  # S, (K, K)
    noise_level: Floats  # (): S's prior mean over the traits' covariance
    covariance: Floats  # V, (K, K)
    scales: Floats  # D, (K,)
    scale_spread: Floats  # ()
    components: Floats  # A, (K + 1,): by rank if a component leads, and last for the others
    weights: Floats  # (1 + shared sizes,), no effect first
    single_weights: Floats  # (single sizes, K); with ``weights`` they sum to 1


@dataclass(frozen=True)
class Prior:
    centre: Floats  # the traits' covariance
    eigenvalues: Floats  # of that, largest first
    axes: Floats  # its eigenvectors, as columns
    shared_sizes: Floats
    single_sizes: Floats

    @classmethod
    def around(cls, centre: Floats, n_samples: int, n_snps: int) -> Self:
        """Let the sizes reach down to an effect that every SNP could have, or none would show."""
        smallest = min(1 / max(n_snps, n_samples), _MAX_SMALLEST)
        smallest_single = min(1 / n_samples, _MAX_SMALLEST_SINGLE)
        values, vectors = eigh(centre)
        return cls(
            centre,
            values[::-1].copy(),
            vectors[:, ::-1].copy(),
            np.geomspace(smallest, _LARGEST_SHARED, _N_SHARED),
            np.geomspace(smallest_single, _LARGEST_SINGLE, _N_SINGLE),
        )

    def start(self, n_snps: int) -> Parameters:
        """Start with each size explaining the same variance."""
        n_traits, each = len(self.centre), _START_EXPLAINED / n_snps
        shared = each * (1 - _START_SINGLE) / len(self.shared_sizes) / self.shared_sizes
        single = each * _START_SINGLE * n_traits / len(self.single_sizes) / self.single_sizes
        most = 1 / (1 + len(shared) + len(single))
        shared, single = np.minimum(shared, most), np.minimum(single, most)
        return Parameters(
            noise=self.centre * (1 - _START_EXPLAINED) + _MIN_NOISE * np.eye(n_traits),
            noise_level=np.array(1 - _START_EXPLAINED),
            covariance=self.centre.copy(),
            scales=np.ones(n_traits),
            scale_spread=np.array(SCALE_SPREAD),
            components=np.ones(n_traits + 1),
            weights=np.append(1 - shared.sum() - single.sum(), shared),
            single_weights=np.outer(single, np.full(n_traits, 1 / n_traits)),
        )

    def classes(self, now: Parameters, precision: Floats) -> Classes:
        """Find the coordinates in which the noise and the shared effects are both diagonal."""
        scaling = self._scaling(now, 1)
        values, vectors = eigh(scaling.T @ now.covariance @ scaling, now.noise)
        shared = np.outer(self.shared_sizes, np.maximum(values, 0))
        return Classes(
            forward=np.hstack([_padded(vectors), _padded(precision)]),
            backward=np.ascontiguousarray(vectors.T @ now.noise),
            variances=_padded(np.vstack([shared, np.outer(self.single_sizes, now.scales**2)])),
            precisions=_padded(precision.diagonal()[None]),
            shared_odds=now.weights[1:] / now.weights[0],
            single_odds=_padded(now.single_weights / now.weights[0]),
        )

    def draw_components(
        self, now: Parameters, sums: Sums, precision: Floats, rng: np.random.Generator
    ) -> Floats:
        """Draw A by regressing the traits on the components of the shared genetic values G.

        Return the matrix that takes G to its change.
        """
        places, members = np.unique(self._places, return_inverse=True)
        groups, old = np.eye(len(places))[members], now.components[places]
        outward = self.axes * now.scales[:, None]
        inward = self.axes / np.outer(now.scales, old[members])
        products = (inward.T @ sums.squares @ inward) * (outward.T @ precision @ outward)
        gradient = np.sum((sums.cross.T @ inward) * (precision @ outward), axis=0)
        prior = np.diag(np.append(LEADING_SD * self.eigenvalues, MINOR_SD)[places] ** -2)
        new = _draw_near_one(old, groups.T @ products @ groups, gradient @ groups, prior, rng)
        now.components[places] = _at_least(new, _MIN_COMPONENT)
        return np.asarray((inward * (now.components[places] - old)[members]) @ outward.T)

    def draw_noise(
        self, now: Parameters, scatter: Floats, dof: int, rng: np.random.Generator
    ) -> None:
        """Draw S given the residuals' ``scatter``, and then its level, whose prior is 1 / level."""
        n_traits = len(scatter)
        weight = NOISE_WEIGHT * n_traits
        prior_dof = weight + n_traits + 1
        scale = scatter + now.noise_level * weight * self.centre
        scale[np.diag_indices(n_traits)] += _MIN_NOISE * dof
        now.noise = _inverse_wishart(prior_dof + dof, scale, rng)
        rate = weight * np.sum(inverse(now.noise) * self.centre) / 2
        now.noise_level = np.array(rng.gamma(prior_dof * n_traits / 2) / rate)

    def draw_shared(
        self,
        now: Parameters,
        effects: Floats32,
        labels: NDArray[np.int32],
        rng: np.random.Generator,
    ) -> None:
        """Draw V given the shared effects."""
        n_traits = len(now.scales)
        snps, unscaling = self.shared_snps(labels), self._scaling(now, -1).T
        weight = SHARED_WEIGHT * (n_traits + 1)
        scale = weight * self.centre
        for part in blocks(len(snps), n_traits):
            sizes = np.sqrt(self.shared_sizes[labels[snps[part]]])
            standardised = effects[snps[part]] @ unscaling / sizes[:, None]
            scale = scale + standardised.T @ standardised
        now.covariance = _inverse_wishart(weight + n_traits + 1 + len(snps), scale, rng)

    def draw_weights(
        self, now: Parameters, labels: NDArray[np.int32], rng: np.random.Generator
    ) -> None:
        """Draw the sizes' weights, which are uniform a priori, and each size's split by trait."""
        n_first = len(now.weights)
        counts = np.bincount(labels + 1, minlength=n_first + now.single_weights.size)
        by_trait = counts[n_first:].reshape(now.single_weights.shape)
        weights = rng.dirichlet(1.0 + np.append(counts[:n_first], by_trait.sum(axis=1)))
        splits = np.array([rng.dirichlet(POOLING + row) for row in by_trait])
        now.weights, now.single_weights = weights[:n_first], weights[n_first:, None] * splits

    def shared_snps(self, labels: NDArray[np.int32]) -> Ints:
        return np.flatnonzero((labels >= 0) & (labels < len(self.shared_sizes)))

    @property
    def _places(self) -> Ints:
        """Where each component's scale is in ``Parameters.components``."""
        n_traits = len(self.centre)
        return np.where(self.eigenvalues > 1, np.arange(n_traits), n_traits)

    def _scaling(self, now: Parameters, power: int) -> Floats:
        """Return A D, which scales a row of effects; with the power -1, its inverse transpose."""
        along = self.axes * now.components[self._places] ** power
        return np.asarray(along @ self.axes.T * now.scales**power)


def draw_scales(now: Parameters, sums: Sums, precision: Floats, rng: np.random.Generator) -> Floats:
    """Draw D by regressing each trait on its genetic values; return its ratio to the old one."""
    old = now.scales
    information = precision * sums.squares / np.outer(old, old)
    gradient = np.sum(sums.cross * precision, axis=1) / old
    prior = inverse(now.scale_spread**2 * np.eye(len(old)) + SCALE_SD**2)
    now.scales = _at_least(_draw_near_one(old, information, gradient, prior, rng), _MIN_SCALE)
    variance = 1 / (len(old) / now.scale_spread**2 + SCALE_SD**-2)
    mean = 1 + variance * np.sum(now.scales - 1) / now.scale_spread**2
    squares = SCALE_SPREAD**2 + np.sum((now.scales - rng.normal(mean, np.sqrt(variance))) ** 2)
    now.scale_spread = np.array(np.sqrt(squares / rng.chisquare(1 + len(old))))
    return now.scales / old


def _draw_near_one(
    old: Floats, information: Floats, gradient: Floats, prior: Floats, rng: np.random.Generator
) -> Floats:
    """Draw coefficients with the precision ``prior`` around 1, given the likelihood at ``old``."""
    lower = cholesky(information + prior, lower=True)
    white = solve_triangular(lower, gradient + prior @ (1 - old), lower=True)
    return np.asarray(old + solve_triangular(lower.T, white + rng.standard_normal(len(old))))


def _at_least(values: Floats, size: float) -> Floats:
    return np.copysign(np.maximum(np.abs(values), size), values)


def trait_covariance(traits: Floats, dof: int) -> Floats:
    """Estimate the covariance of standardised traits, with cross-validated eigenvalues.

    Chance makes small eigenvalues smaller, and 0 if traits outnumber samples. The variance of
    held-out samples mends that, and still finds the traits that are sums of others.
    """
    scatter, n_folds = traits.T @ traits, min(_EIGEN_FOLDS, len(traits))
    values = np.zeros(len(scatter))
    for fold in range(n_folds):
        held_out = traits[fold::n_folds].T @ traits[fold::n_folds]
        vectors = eigh(scatter - held_out)[1]
        values += np.sum(vectors * (held_out @ vectors), axis=0) / dof
    vectors = eigh(scatter)[1]
    return np.asarray((vectors * np.maximum(np.sort(values), _MIN_VARIANCE)) @ vectors.T)


def inverse(covariance: Floats) -> Floats:
    return np.ascontiguousarray(cho_solve(cho_factor(covariance), np.eye(len(covariance))))


def _inverse_wishart(dof: int, scale: Floats, rng: np.random.Generator) -> Floats:
    return np.atleast_2d(invwishart.rvs(dof, scale, random_state=rng))


def _padded(matrix: Floats) -> Floats:
    padded = np.zeros((len(matrix), -(-matrix.shape[1] // WIDTH) * WIDTH))
    padded[:, : matrix.shape[1]] = matrix
    return padded
