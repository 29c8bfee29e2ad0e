"""Average the mixture's chains into posterior means, and check their convergence."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.mixture.chain import Problem, State
from gwas_brrr.model.diagnostics import RHAT_LIMIT, split_rhat

WINDOW_SNPS = 16  # A judgement: an effect is spread over SNPs in LD, which a window sums up again.
MAX_DRIFT = 0.01  # A judgement: this share of the traits' variance changes no conclusion.


class Windows(NamedTuple):
    """The lead SNP and the best explained trait of each run of ``WINDOW_SNPS``."""

    snps: Ints  # that explain most in each window
    traits: Ints
    explained: Floats


class Settling(NamedTuple):
    """Convergence of the variance explained, averaged over traits, in the kept sweeps."""

    rhat: float
    drift: float  # from their first half to their second

    @property
    def is_settled(self) -> bool:
        """Whether the halves agree. R-hat alone rejects a slow chain that is precise enough."""
        return bool(
            self.rhat <= RHAT_LIMIT or (self.rhat < np.inf and abs(self.drift) <= MAX_DRIFT)
        )

    def describe(self, n_sweeps: int) -> str:
        return (
            f"Sampling has {'settled' if self.is_settled else 'not settled'} after {n_sweeps} "
            f"sweeps: the variance explained moved by {self.drift:+.3f} between the halves of the "
            f"kept ones, and its R-hat is {self.rhat:.2f}."
        )


class Posterior:
    """Means over the kept sweeps of equally long chains, for standardised traits."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._traces: list[Floats] = []
        self._sums: list[NDArray[Any]] = []

    def add(self, state: State) -> None:
        """Take in a finished chain, whose sums become ours."""
        sums: list[NDArray[Any]] = [state.effect_sum, state.cell_sum, state.genetic_sum]
        for ours, theirs in zip(self._sums, sums, strict=False):
            ours += theirs
        self._sums = self._sums or sums
        self._traces.append(state.explained)

    @property
    def effects(self) -> Floats32:
        return np.asarray(self._mean(0), dtype=np.float32)

    @property
    def cells(self) -> Floats:
        """Each missing cell, less its first guess."""
        return self._mean(1)

    @property
    def traces(self) -> Floats:
        """The variance explained, averaged over traits, (chains, kept sweeps)."""
        return np.asarray(np.mean(self._traces, axis=2))

    @property
    def explained(self) -> Floats:
        """The share of each trait's variance, beyond the covariates, that the SNPs explain."""
        return np.asarray(np.mean(self._traces, axis=(0, 1)))

    @property
    def genetic_correlation(self) -> Floats:
        """The correlations of the training samples' genetic values; 0 for a constant trait."""
        covariance = self._mean(2) * np.outer(*[self._problem.deviations > 0] * 2)
        deviations = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf))
        return np.asarray(covariance / np.outer(deviations, deviations))

    def settling(self) -> Settling:
        traces, half = self.traces, max(self.traces.shape[1] // 2, 1)
        drift = float(traces[:, -half:].mean() - traces[:, :half].mean())
        return Settling(float(split_rhat(traces)) if traces.any() else 1.0, drift)

    def windows(self) -> Windows:
        effects, found = self.effects, []
        for snps, (gram, _) in zip(self._problem.x.slices, self._problem.ld, strict=True):
            starts, places = np.arange(0, len(gram), WINDOW_SNPS), np.arange(len(gram))
            window = places // WINDOW_SNPS
            shares = effects[snps] * ((gram * (window[:, None] == window)) @ effects[snps])
            sums = np.add.reduceat(shares, starts)
            traits = sums.argmax(axis=1)
            leads = np.lexsort((-shares[places, traits[window]], window))[starts]
            found.append((snps.start + leads, traits, sums.max(axis=1) / self._problem.dof))
        return Windows(*map(np.concatenate, zip(*found, strict=True)))

    def _mean(self, number: int) -> Floats:
        return np.asarray(self._sums[number] / sum(map(len, self._traces)))
