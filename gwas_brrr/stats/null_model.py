"""The latent factors, sampled once without genotypes, and the scores that they give a region.

A gene explains so little that the loadings and noise variances are settled by the traits alone.
Given those, a region's posterior mean PTVE is a quadratic form in its projected traits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.model.chains import run_chains
from gwas_brrr.model.compress import Compressed, decompose
from gwas_brrr.model.settings import ModelSettings
from gwas_brrr.stats.base import FormTest
from gwas_brrr.stats.forms import QuadraticForm
from gwas_brrr.stats.guard.margins import Leverage
from gwas_brrr.stats.guard.shrinkage import Guard
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.traits import TraitSpectrum

# The null weights are tabulated over log eigenvalue, which saves an eigendecomposition per SNP.
_GRID_POINTS = 2048  # A judgement: steps of 1%.
_GRID_SPAN = 20.0  # Smaller shares than exp(-20) are rounding.


@dataclass(frozen=True)
class NullModel:
    """The factor model Y = (X Psi + Omega) Gamma + E, with Gamma (S, K) and E's variances fixed.

    With C the noise covariance, the factors are rotated so that Gamma C^-1 Gamma' is diagonal. The
    evidence about each, its score Y C^-1 Gamma', is then independent of the others'.
    """

    dof: int
    snr: float
    loadings: Floats  # (S, K)
    to_factors: Floats  # (trait directions, S): gives each factor's score
    information: Floats  # (S,) that a score holds about its factor
    shares: Floats  # (S, S): loadings @ loadings' / |Y|^2
    log_weights: Floats  # (2, grid, S): null weights of the brrr and the factor score
    disagreement: float  # between chains, as a share of the variance that the factors explain

    @classmethod
    def sample(
        cls,
        traits: TraitSpectrum,
        settings: ModelSettings,
        seed: np.random.SeedSequence,
        threads: int,
    ) -> "NullModel":
        """Run the chains on Y'Y alone, and fix the loadings and variances at their means."""
        latent = replace(settings, noise="latent", snr=settings.fixed_snr)
        data = Compressed(np.empty(0), np.ascontiguousarray(traits.to_traits), traits.dof)
        posterior = run_chains(data, latent, seed, threads)
        rank = max(chain.loadings.shape[1] for chain in posterior.chains)
        factors = posterior.noise_factors(rank)
        # R-hat would flag harmless drift: large samples pin this variance down to a thousandth.
        explained = [np.sum(chain.loadings**2) for chain in posterior.chains]
        disagreement = float(np.std(explained) / np.mean(explained))
        loadings = (factors.basis * np.sqrt(factors.eigenvalues)).T
        variances = posterior.noise_variances.mean(axis=(0, 1))
        return cls.given(traits, loadings, variances, latent.fixed_snr, disagreement)

    @classmethod
    def given(
        cls,
        traits: TraitSpectrum,
        loadings: Floats,
        variances: Floats,
        snr: float,
        disagreement: float,
    ) -> "NullModel":
        """Build the model from ``loadings``, (S, K), and the ``variances`` of E, (K,)."""
        strengths = decompose(loadings / variances @ loadings.T, len(loadings), 1e-14)
        loadings = strengths.basis.T @ loadings
        loadings *= np.where(loadings.sum(axis=1, keepdims=True) < 0, -1, 1)
        to_factors = traits.to_traits @ (loadings / variances).T / (1 + strengths.eigenvalues)
        information = strengths.eigenvalues / (1 + strengths.eigenvalues)
        shares = loadings @ loadings.T / traits.squares.sum()

        values, vectors = np.linalg.eigh(to_factors.T @ to_factors / traits.dof)
        root = vectors * np.sqrt(np.maximum(values, 0))
        grid = snr * traits.dof * np.exp(np.linspace(-_GRID_SPAN, 0, _GRID_POINTS))
        gained = _gains(grid, information)[:, :, None] * root
        forms = np.stack([gained.transpose(0, 2, 1) @ shares @ gained, root.T @ gained])
        log_weights = np.log(np.maximum(np.linalg.eigvalsh(forms), 1e-200))
        return cls(
            traits.dof, snr, loadings, to_factors, information, shares, log_weights, disagreement
        )

    def gains(self, eigenvalues: Floats, dofs: Floats) -> Floats:
        """Return the posterior mean of X Psi for each unit of a factor's score, (D, S).

        It is 1 / (1 / d_i + information_h), for the D eigenvalues d_i of the scaled X'X.
        """
        return _gains(eigenvalues * self.genotype_scale(eigenvalues, dofs), self.information)

    def genotype_scale(self, eigenvalues: Floats, dofs: Floats) -> float:
        """Return the square of the constant that gives X a total variance of ``snr``."""
        return float(self.snr * self.dof / (eigenvalues @ dofs))

    def floor(self, eigenvalues: Floats, dofs: Floats) -> float:
        """Return the part of PTVE that is posterior variance: sum_ih dofs_i gains_ih shares_hh."""
        return float(dofs @ self.gains(eigenvalues, dofs) @ self.shares.diagonal())

    def excess(self, gains: Floats, scores: Floats) -> Floats:
        """Compute PTVE above its floor: sum_i f_i' shares f_i, where f = gains x scores.

        ``scores`` is (D, data sets, S): the factors' scores along X's directions.
        """
        fitted = scores * gains[:, None, :]
        weighted = (fitted.reshape(-1, gains.shape[1]) @ self.shares).reshape(fitted.shape)
        return np.asarray(np.einsum("ibs,ibs->b", weighted, fitted))

    def form(self, test: str, eigenvalues: Floats, dofs: Floats) -> QuadraticForm:
        """Build the score of ``brrr`` or of ``factor``, for a region with these D eigenvalues."""
        gains, is_brrr = self.gains(eigenvalues, dofs), test == "brrr"

        def apply(scores: Floats) -> Floats:
            own, shares = (one.astype(scores.dtype, copy=False) for one in (gains, self.shares))
            fitted = own / self.dof * scores
            return own * (fitted @ shares) if is_brrr else fitted

        places = (np.log(eigenvalues / (eigenvalues @ dofs)) / _GRID_SPAN + 1) * (_GRID_POINTS - 1)
        weights = _interpolated(self.log_weights[0 if is_brrr else 1], places)
        return QuadraticForm(apply, weights, dofs, self.dof, basis=self.to_factors)


class FactorTest(FormTest):
    """The test that weights all factors alike: sum_ih gains_ih scores_ih^2."""

    null: NullModel
    name = "factor"

    @property
    def can_run(self) -> bool:
        return self.null is not None

    def form(self, region: RegionStatistics) -> QuadraticForm:
        form = self.null.form(self.name, region.eigenvalues, region.dofs)
        return form if region.null_scales is None else replace(form, null_scales=region.null_scales)

    def leverage(self, region: RegionStatistics, guard: Guard) -> Leverage:
        return guard.traits.leverage(self.name, self.null.to_factors)


class BrrrTest(FactorTest):
    """The test of PTVE: the posterior mean of |X Psi Gamma|^2 / |Y|^2, less its floor."""

    name = "brrr"

    def leverage(self, region: RegionStatistics, guard: Guard) -> Leverage:
        values, vectors = np.linalg.eigh(self.null.shares)
        root = vectors * np.sqrt(np.maximum(values, 0))
        return guard.traits.leverage(self.name, self.null.to_factors @ root)


def _gains(eigenvalues: Floats, information: Floats) -> Floats:
    return np.asarray(1 / (1 / eigenvalues[:, None] + information))


@kernel
def _interpolated(log_weights: Floats, places: Floats) -> Floats:
    """Interpolate the weights, (D, S), at these fractional rows of ``log_weights``."""
    weights = np.empty((len(places), log_weights.shape[1]))
    for i in range(len(places)):
        knot = min(max(int(places[i]), 0), len(log_weights) - 2)
        for factor in range(log_weights.shape[1]):
            left, right = log_weights[knot, factor], log_weights[knot + 1, factor]
            weights[i, factor] = np.exp(left + (right - left) * max(places[i] - knot, 0.0))
    return weights


class PosteriorEffects(NamedTuple):
    on_factors: Floats  # (P, S) per allele
    snp_shares: Floats  # (P,) of the fitted variance; they sum to 1, and LD can make one negative
    factor_shares: Floats  # (S,) of the same
    variance_explained: Floats  # (K,) of each trait

    def per_allele(self, weights: Floats) -> "PosteriorEffects":
        """Rescale the effects of SNPs whose counts were multiplied by ``weights``, (P,)."""
        return self._replace(on_factors=self.on_factors * weights[:, None])


def posterior_effects(
    region: RegionStatistics, times_gram: Callable[[Floats], Floats], null: NullModel
) -> PosteriorEffects:
    """Estimate the SNPs' posterior mean effects on the factors, and their shares of the fit.

    Factor h has the ridge estimate (information_h X'X + I / scale)^-1 X' f_h, where f_h is its
    score and scale is the prior variance of an effect. ``times_gram`` takes B, (P, S), to X'X B.
    """
    scale = null.genotype_scale(region.eigenvalues, region.dofs)
    shrinkage = 1 / (1 + scale * np.outer(region.eigenvalues, null.information))
    on_factors = scale * region.to_snps(shrinkage * (region.projected @ null.to_factors))
    covariances = times_gram(on_factors)
    fitted_gram = on_factors.T @ covariances
    by_snp = np.sum((on_factors @ null.shares) * covariances, axis=1)
    by_factor = np.sum(fitted_gram * null.shares, axis=1)
    total = by_snp.sum() or 1.0
    explained = np.sum((fitted_gram @ null.loadings) * null.loadings, axis=0) / null.dof
    return PosteriorEffects(on_factors, by_snp / total, by_factor / total, explained)
