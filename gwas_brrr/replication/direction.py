"""Choose the combination of traits in which to test a discovery's effects.

The discovery's z-scores are d = t + e, with true effects t and noise e of covariance S. The new
cohort's z-scores have a mean in proportion to t, and the same noise. Against small effects, the
most powerful test weighs them by S^-1 E[t | d]. Under a normal prior that gives d the covariance C,
E[t | d] = d - S C^-1 d. This is averaged over several priors, by their evidence.

S is the new cohort's correlation R, mixed with a share of independent noise: the nugget. Missing
cells, and whatever else makes two cohorts' R differ, add such noise, and R^-1 alone would take it
for strong effects wherever traits nearly repeat each other. The evidence chooses the nugget too,
under a prior that favours small ones, since strong effects in few traits cannot tell.

The direction rests on the discovery and on R alone, so no choice here can change the test's level.
"""

import math
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.stats.likelihood_ratios import ONE_POWER, ONE_SIZE

_NUGGETS = (0.001, 0.004, 0.016, 0.06, 0.25, 0.6)  # a grid, from rounding to more traits than rows
_POWERS = (0.0, ONE_POWER, 2.0)  # of R's eigenvalues: from any direction to the main factors alone
_SIZES = ONE_SIZE * 3.0 ** np.arange(-1, 8)  # the prior z^2, up to the strongest known loci
_MAX_OWN_EFFECTS = 10  # A judgement, of time: the shared effects serve for more traits.


class Direction(NamedTuple):
    effects: Floats  # (K,): the discovery's z-scores, shrunk
    weights: Floats  # (K,): of the new cohort's z-scores
    nugget: float


class TraitNoise:
    """The correlation R of K traits by chance, from ``factors``, (any, K), whose Gram it is."""

    def __init__(self, factors: Floats) -> None:
        _, roots, self._axes = np.linalg.svd(
            factors / np.linalg.norm(factors, axis=0), full_matrices=False
        )
        self._values = roots**2  # Any further ones, where traits outnumber samples, are 0.

    @property
    def n_independent(self) -> float:
        """The traits' effective number, tr(R)^2 / tr(R^2)."""
        return float(self._values.sum() ** 2 / (self._values @ self._values))

    def times(self, vector: Floats, nugget: float) -> Floats:
        """Multiply by S."""
        return self._scaled(vector, self._variances(nugget), nugget)

    def solve(self, vector: Floats, nugget: float) -> Floats:
        """Multiply by the inverse of S."""
        return self._scaled(vector, 1 / self._variances(nugget), 1 / nugget)

    def direction(self, z: Floats) -> Direction:
        """Shrink a discovery's z-scores, and weigh the new cohort's by the result."""
        fits = {nugget: self._posterior(z, nugget) for nugget in _NUGGETS}
        nugget = max(fits, key=lambda one: fits[one][0] - math.log(one))
        effects = fits[nugget][1]
        return Direction(effects, self.solve(effects, nugget), nugget)

    def _variances(self, nugget: float) -> Floats:
        return np.asarray((1 - nugget) * self._values + nugget)

    def _scaled(self, vector: Floats, along: Floats, beside: float) -> Floats:
        """Scale a vector by ``along`` on R's axes, and by ``beside`` in any other direction."""
        return np.asarray(((along - beside) * (self._axes @ vector)) @ self._axes + beside * vector)

    def _posterior(self, z: Floats, nugget: float) -> tuple[float, Floats]:
        """Return the log evidence and E[t | d]. Effects are shared, single traits', or both."""
        noise, squares = self._variances(nugget), (self._axes @ z) ** 2
        shapes = [self._values**power / np.sum(self._values**power) for power in _POWERS]
        totals = np.array(
            [noise + size * shape * self._values for shape in shapes for size in _SIZES]
        )
        evidence = -np.sum(squares / totals + np.log(totals), axis=1) / 2
        shared = np.logaddexp.reduce(evidence) - math.log(len(totals))
        inverse = np.exp(evidence - evidence.max())
        inverse = inverse @ (1 / totals) / inverse.sum()  # of C, on average
        gain, scores = self._own_effects(z, inverse, nugget)
        own_gain, own_scores = self._own_effects(z, 1 / noise, nugget, least=1)
        own = own_gain - np.sum(squares / noise + np.log(noise)) / 2
        both = np.logaddexp(shared + gain, own)
        share = math.exp(own - both)
        effects = z - self.times(share * own_scores + (1 - share) * scores, nugget)
        beside = (z @ z - squares.sum()) / nugget + (len(z) - len(noise)) * math.log(nugget)
        return float(both - beside / 2), effects

    def _own_effects(
        self, z: Floats, inverse: Floats, nugget: float, least: int = 0
    ) -> tuple[float, Floats]:
        """Give single traits an effect of their own, one by one, while the evidence grows.

        ``inverse`` is C^-1 on R's axes before that. Returns the gain in log evidence, and C^-1 d.
        """
        scores = self._scaled(z, inverse, 1 / nugget)
        precisions = (inverse - 1 / nugget) @ self._axes**2 + 1 / nugget
        total, is_open, updates = 0.0, np.ones(len(z), dtype=bool), np.empty((0, len(z)))
        for step in range(min(len(z), _MAX_OWN_EFFECTS)):
            squares = np.where(is_open, scores**2 / precisions, -1.0)
            trait = int(squares.argmax())
            # The prior variance is the likeliest, but enough for the effect to have been found.
            ratio = max(squares[trait] - 1, _SIZES[0])
            gain = (squares[trait] * ratio / (1 + ratio) - math.log1p(ratio)) / 2
            gain -= math.log(len(z) / (step + 1)) + math.log(2)  # for the choice, and for one more
            if gain <= 0 and step >= least:
                break
            unit = (np.arange(len(z)) == trait).astype(float)
            column = self._scaled(unit, inverse, 1 / nugget) - updates[:, trait] @ updates
            weight = ratio / (1 + ratio) / precisions[trait]
            scores, precisions = (
                scores - weight * scores[trait] * column,
                precisions - weight * column**2,
            )
            updates = np.vstack([updates, math.sqrt(weight) * column])
            total, is_open[trait] = total + gain, False
        return total, scores
