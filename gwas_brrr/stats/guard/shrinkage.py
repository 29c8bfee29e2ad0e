"""Keep small p-values true where neither the genotypes nor the traits are normal.

A test's tail assumes that one of the two is normal. With a rare allele and traits that have
outliers in some direction, a few samples who share the allele by chance look significant.

A high score comes about most easily by a tilt of the null: a correlation between one combination
of the SNPs and one of the traits, or several such pairs. The guard takes the samples' actual values
along each pair, finds how much less evidence that correlation is for them than for normal values,
and shrinks the score in proportion. It reads only the two margins, never who has which value.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints
from gwas_brrr.stats.forms import QuadraticForm
from gwas_brrr.stats.guard.coupling import normal_equivalent
from gwas_brrr.stats.guard.leading_snps import leading_combinations
from gwas_brrr.stats.guard.margins import Leverage, Margin, thinned
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.tails import exponential_tilt

# A score is left as it is unless Edgeworth's series puts its tail off by more than a tolerance, in
# natural logarithms: 9% at a p-value of 0.01, and 26% at 1e-6. It is judged no deeper than that,
# as no verdict hangs on the digits of a smaller p-value.
_TOLERANCE, _TOLERANCE_PER_LOG, _DEEPEST = 0.02, 0.015, 14.0
_MAX_SPREAD = 3.0
# Many rare alleles gather many samples that lie a little out, each in a direction of its own, which
# no pair sees. So a form counts leverage further than one SNP's test does. Its product with the
# tilt's mean is capped, as that grows with a true effect. Both rest on draws of 1 to 400 alleles.
_FORM_REACH, _MAX_WITH_MEAN = 2.0, 1.5
_NEGLIGIBLE = 0.003
# A saddlepoint ignores that counts are whole numbers. For a count of rare events that error is
# about a fifth of the correction, and never takes the tail beyond e times Chernoff's bound.
_DISCRETENESS = 0.3
_TRAIT_SAMPLES, _COVARIATE_SAMPLES = 8192, 2048
_CACHED_CALLS, _FEWEST_SNPS = 2**18, 16


class GenotypeRows(Protocol):
    """(P, N). Most regions never need their guard, so the rows may be made on demand."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, snps: Ints | Bools, /) -> Floats32: ...


@dataclass
class SampleTraits:
    """The traits' side of the guard, which all regions share."""

    rows: Floats32  # (N, R): a region's ``cross`` is its samples' genotypes times these
    basis: Floats32  # (N, C): orthonormal columns that span the covariates and the intercept
    _leverages: dict[str, Leverage] = field(default_factory=dict)

    @cached_property
    def margin(self) -> Margin:
        """The rows, (R, M), of all samples; in a large study, of those that stand for all."""
        samples, counts = thinned(np.einsum("is,is->i", self.rows, self.rows), _TRAIT_SAMPLES)
        return Margin.of(np.ascontiguousarray(self.rows[samples].T), counts)

    @cached_property
    def by_covariates(self) -> tuple[Ints, Floats]:
        """Samples whose covariates stand for those of all, and for how many each stands."""
        return thinned(np.einsum("ic,ic->i", self.basis, self.basis), _COVARIATE_SAMPLES)

    def leverage(self, test: str, metric: Floats) -> Leverage:
        """For the test's ``metric``; computed once."""
        if test not in self._leverages:
            self._leverages[test] = Leverage.of(self.margin, metric, len(self.rows))
        return self._leverages[test]


class SnpTilts(NamedTuple):
    """For k scores, how the null hypothesis is most easily bent so far that it gives them."""

    snps: Ints  # (k,)
    means: Floats  # (k, R): the SNP's z-scores, as far as they are then expected
    spreads: Floats  # (k,): the total variance of the bend around those means


class _Pairs(NamedTuple):
    """k combinations of SNPs, each tilted toward a combination of the traits."""

    x: Margin  # k standardised rows
    v: Margin
    expected: Floats  # (k,): the pair's z-score under the tilt
    observed: Floats  # (k,)
    skew_terms: Floats  # (k,): of Edgeworth's series for the log tail
    kurtosis_terms: Floats  # (k,)
    x_kurtosis: Floats  # (k,), in excess, and at least 0

    @property
    def evidence(self) -> Floats:
        """Each pair's log likelihood ratio for normal values."""
        return self.expected * self.observed / 2


class Guard:
    """For one region. It serves every permutation too, as it never pairs genotypes with traits."""

    def __init__(self, genotypes: GenotypeRows, traits: SampleTraits) -> None:
        self.genotypes, self.traits = genotypes, traits

    @property
    def dof(self) -> int:
        return int(self.traits.basis.shape[0] - self.traits.basis.shape[1])

    def residuals(self, snps: Ints) -> Floats32:
        """These SNPs' genotypes free of the covariates, (k, N)."""
        x = self.genotypes[snps]
        x -= (x @ self.traits.basis) @ self.traits.basis.T
        return x

    def margin(self, snps: Ints) -> Margin:
        """The same values, as the guard reads them."""
        return Margin.of(self.residuals(snps))

    def summed(self, weights: Floats) -> "Guard":
        """For the one column X weights, with ``weights`` of (P,)."""
        x = self.genotypes[np.arange(len(weights))]
        return Guard(weights[None].astype(np.float32) @ x, self.traits)

    def given(self, others: Floats32, kept: Bools) -> "Guard":
        """For the ``kept`` SNPs, freed of ``others``: residuals of further SNPs, (C, N)."""
        x, basis = self.genotypes[kept], np.linalg.qr(others.T)[0].astype(np.float32)
        return Guard(x - (x @ basis) @ basis.T, self.traits)

    def snp_shrinkage(
        self,
        region: RegionStatistics,
        tilts: SnpTilts,
        leverage: Leverage | None,
        p: float,
        n_tests: int,
    ) -> Floats:
        """A factor, at most 1, for each tilt's score. ``p`` is Simes' over ``n_tests``."""
        z = region.z_scores(self.dof)[tilts.snps]
        pairs = self._pairs(self.margin(tilts.snps), tilts.means, z)
        factors, widening = np.ones(len(z)), np.zeros(len(z))
        if leverage:
            widening = leverage.loss(tilts.spreads, tilts.spreads**2 * pairs.x_kurtosis)
        # The series sees only the tilt's mean. With many traits, most of the tilt lies around that.
        whole = np.minimum(1 + tilts.spreads / pairs.expected**2, _MAX_SPREAD)
        errors = whole * pairs.skew_terms**2 / 2, whole * (pairs.kurtosis_terms + widening)
        for number in np.flatnonzero(_is_off(*errors, p, n_tests)).tolist():
            loss = self._loss(pairs, number)
            factors[number] = _factor(pairs.evidence[number], loss, widening[number])
        return factors

    def form_shrinkage(
        self, region: RegionStatistics, form: QuadraticForm, leverage: Leverage, p: float
    ) -> float:
        """A factor, at most 1, for the form's score, whose p-value is ``p`` for normal traits."""
        score, n_weights = float(form.score(region.projected)), form.weights.shape[1]
        tilt = exponential_tilt(form.weights.ravel(), np.repeat(form.dofs, n_weights), score)
        by_direction = tilt * np.sqrt(self.dof) * form.gradient(region.projected)
        means = region.to_snps(by_direction)
        snps, mixing = leading_combinations(region, means)
        lengths = np.sqrt(region.squares[snps])[:, None]
        pairs = self._pairs(
            self._standardised.select(snps).mixed(mixing),
            mixing @ (means[snps] / lengths),
            mixing @ (np.sqrt(self.dof) * region.cross[snps] / lengths),
        )
        spreads = tilt * form.weights.sum(axis=1)
        spread, unevenness = spreads @ form.dofs, self._unevenness(region, spreads)
        skew, kurtosis = pairs.skew_terms, pairs.kurtosis_terms
        # The series goes as (mean^2 + spread)^2. The pairs have mean^4, and the leverage spread^2.
        with_mean = 1 + 2 * float(np.vdot(by_direction, by_direction)) / spread
        fourth = kurtosis.sum() + with_mean * leverage.series(unevenness)
        if not _is_off(skew @ skew / 2, fourth, p, 1):
            return 1.0
        losses = skew + kurtosis
        for number in np.flatnonzero(np.abs(skew) + np.abs(kurtosis) > _NEGLIGIBLE).tolist():
            losses[number] = self._loss(pairs, number)
        widening = leverage.loss(spread, unevenness, _FORM_REACH) * min(with_mean, _MAX_WITH_MEAN)
        return _factor(tilt * score / 2, float(losses.sum()), float(widening))

    @cached_property
    def _standardised(self) -> Margin:
        """Made a few SNPs at a time, which stay in the processor's cache."""
        n_snps, n_samples = self.genotypes.shape
        size, whole = max(_CACHED_CALLS // n_samples, _FEWEST_SNPS), None
        for start in range(0, n_snps, size):
            part = self.margin(np.arange(start, min(start + size, n_snps))).standardised()
            whole = whole or Margin(np.empty((n_snps, len(part.shares)), np.float32), part.shares)
            whole.rows[start : start + size] = part.rows
        assert whole is not None
        return whole

    @cached_property
    def _squares(self) -> Floats32:
        return self._standardised.rows**2

    def _unevenness(self, region: RegionStatistics, spreads: Floats) -> Floats:
        """The excess variance of the samples' leverage, sum_i spreads_i x_i^2 over directions i.

        Each SNP stands for its part of every direction, which is exact without LD or in full LD.
        """
        split = region.loadings.shape[1]
        by_snp = region.loadings**2 @ (spreads[:split] / region.eigenvalues[:split])
        if split < len(spreads):
            by_snp += spreads[split:] * region.dofs[split:]
        shares = self._standardised.shares
        leverage = (by_snp.astype(np.float32) @ self._squares).astype(float)
        weighted = region.loadings * np.sqrt(by_snp / region.squares)[:, None]
        normal = 2 * np.sum((weighted.T @ weighted) ** 2)
        return np.asarray(np.maximum((leverage - leverage @ shares) ** 2 @ shares - normal, 0.0))

    def _pairs(self, x: Margin, means: Floats, z: Floats) -> _Pairs:
        """``means`` and ``z`` are (k, R): the expected and the observed z-scores of each x."""
        expected = np.maximum(np.linalg.norm(means, axis=1), 1e-6)
        along = means / expected[:, None]
        x, v = x.standardised(), self.traits.margin.mixed(along).standardised()
        (x_skew, x_kurtosis), (v_skew, v_kurtosis) = x.shape(), v.shape()
        x_kurtosis = np.maximum(x_kurtosis, 0)
        return _Pairs(
            x,
            v,
            expected,
            np.maximum(np.sum(along * z, axis=1), expected),
            x_skew * v_skew * expected**3 / (6 * math.sqrt(self.dof)),
            x_kurtosis * v_kurtosis * expected**4 / (24 * self.dof),
            x_kurtosis,
        )

    def _loss(self, pairs: _Pairs, number: int) -> float:
        """The part of the pair's evidence that rests on normal values."""
        z, expected = pairs.observed[number], pairs.expected[number]
        x, v = (margin.select(np.array([number])) for margin in (pairs.x, pairs.v))
        equivalent = normal_equivalent(x, v, self.dof, z, expected)
        return float(pairs.evidence[number] * (1 - (equivalent / z) ** 2))


def _is_off(sixth: Floats | float, fourth: Floats | float, p: float, n_tests: int) -> Bools:
    """Whether a log tail's errors, which grow as z^6 and z^4, pass the tolerance."""
    depth, tests = -math.log(p), math.log(n_tests)
    judged = min(depth, _DEEPEST)
    scale = (judged + tests) / (depth + tests)
    error = sixth * scale**3 + fourth * scale**2
    return np.asarray(error > _TOLERANCE + _TOLERANCE_PER_LOG * judged)


def _factor(evidence: float, loss: float, widening: float) -> float:
    """The share of a log likelihood ratio that is left after the two losses."""
    loss = min(max(loss, 0.0), evidence)
    loss += min(_DISCRETENESS * loss, 1 + math.log1p(math.pi * (evidence - loss)) / 2)
    return max(1 - (loss + widening) / evidence, 0.0)
