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
from scipy.sparse import csr_array

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints, Sparse
from gwas_brrr.kernels.instructions import keep_compact
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.kernels.lanes import WIDTH, lane_sum, load, spread, store
from gwas_brrr.stats.forms import QuadraticForm
from gwas_brrr.stats.guard.coupling import normal_equivalent
from gwas_brrr.stats.guard.margins import Leverage, Margin, thinned
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.tails import exponential_tilt

# A score is left as it is unless Edgeworth's series puts its tail off by more than a tolerance, in
# natural logarithms: 9% at a p-value of 0.01, and 26% at 1e-6. It is judged no deeper than that,
# as no verdict hangs on the digits of a smaller p-value.
_TOLERANCE = 0.02
_TOLERANCE_PER_LOG = 0.015
_DEEPEST = 14.0
_MAX_SPREAD = 3.0  # A judgement: a cap on the series' allowance for many traits.
# Many rare alleles gather many samples that lie a little out, each in a direction of its own, which
# no pair sees. So a form counts leverage further than one SNP's test does. Its product with the
# tilt's mean is capped, as that grows with a true effect. Both rest on draws of 1 to 400 alleles.
_FORM_REACH = 2.0
_MAX_WITH_MEAN = 1.5
_NEGLIGIBLE = 0.003  # A judgement: for smaller terms, the series is as good as the saddlepoint.
# A saddlepoint ignores that counts are whole numbers. For a count of rare events that error is
# about a fifth of the correction, and never takes the tail beyond e times Chernoff's bound.
_DISCRETENESS = 0.3
_TRAIT_SAMPLES = 8192  # The most samples that are read. Judgements: time against accuracy.
_COVARIATE_SAMPLES = 2048
_CARRIERS = 4096
_MAX_SNPS = 12  # in the pairs of a form; a judgement of the same kind
_MIN_NEW_VARIANCE = 0.01  # A judgement: a SNP that earlier ones explain better adds no pair.
_CACHED_CALLS = 2**18  # 1 MB of float32
_FEWEST_SNPS = 16


class GenotypeRows(Protocol):
    """A region's genotypes, (P, N). Most regions need no guard, so they may be made on demand."""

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
        """Return the leverages under the test's ``metric``, which are computed once."""
        if test not in self._leverages:
            self._leverages[test] = Leverage.of(self.margin, metric, len(self.rows))
        return self._leverages[test]


class SnpTilts(NamedTuple):
    """The likeliest tilts of the null hypothesis that give k SNPs' scores."""

    snps: Ints  # (k,)
    means: Floats  # (k, R): the SNP's z-scores, as far as they are then expected
    spreads: Floats  # (k,): the total variance of the bend around those means


class _Pairs(NamedTuple):
    """Combinations of SNPs, k in all, each tilted toward a combination of the traits."""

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
    """One region's tail correction. It reads only margins, so it serves every permutation too."""

    def __init__(self, genotypes: GenotypeRows, traits: SampleTraits) -> None:
        self.genotypes, self.traits = genotypes, traits

    @property
    def dof(self) -> int:
        return int(self.traits.basis.shape[0] - self.traits.basis.shape[1])

    def residuals(self, snps: Ints) -> Floats32:
        """Return these SNPs' genotypes free of the covariates, (k, N)."""
        x = self.genotypes[snps]
        x -= (x @ self.traits.basis) @ self.traits.basis.T
        return x

    def margin(self, snps: Ints) -> Margin:
        """Return the distribution of those residuals."""
        return Margin.of(self.residuals(snps))

    def summed(self, weights: Floats) -> "Guard":
        """Return the guard of the one column X weights, with ``weights`` of (P,)."""
        x = self.genotypes[np.arange(len(weights))]
        return Guard(weights[None].astype(np.float32) @ x, self.traits)

    def given(self, others: Floats32, kept: Bools) -> "Guard":
        """Condition the ``kept`` SNPs on ``others``: the residuals of further SNPs, (C, N)."""
        x, basis = self.genotypes[kept], np.linalg.qr(others.T)[0].astype(np.float32)
        return Guard(x - (x @ basis) @ basis.T, self.traits)

    def snp_shrinkage(
        self,
        region: RegionStatistics,
        tilts: SnpTilts,
        leverage: Leverage | None,
        p: Floats | float,
        n_tests: int,
    ) -> Floats:
        """Return a factor, at most 1, for each tilt's score. ``p`` is Simes' over ``n_tests``."""
        z = region.z_scores(self.dof)[tilts.snps]
        pairs = self._pairs(self.margin(tilts.snps), tilts.means, z)
        factors, widening = np.ones(len(z)), np.zeros(len(z))
        if leverage:
            widening = leverage.loss(tilts.spreads, tilts.spreads**2 * pairs.x_kurtosis)
        # The series sees only the tilt's mean. With many traits, most of the tilt lies around that.
        whole = np.minimum(1 + tilts.spreads / pairs.expected**2, _MAX_SPREAD)
        errors = whole * pairs.skew_terms**2 / 2, whole * (pairs.kurtosis_terms + widening)
        for number in np.flatnonzero(is_off(*errors, p, n_tests)).tolist():
            loss = self._loss(pairs, number)
            factors[number] = _factor(pairs.evidence[number], loss, widening[number])
        return factors

    def form_shrinkage(
        self, region: RegionStatistics, form: QuadraticForm, leverage: Leverage, p: float
    ) -> float:
        """Return a factor, at most 1, for a score whose p-value is ``p`` for normal traits."""
        score, n_weights = float(form.score(region.projected)), form.weights.shape[1]
        tilt = exponential_tilt(form.weights.ravel(), np.repeat(form.dofs, n_weights), score)
        by_direction = tilt * np.sqrt(self.dof) * form.gradient(region.projected)
        means = region.to_snps(by_direction)
        snps, mixing = _leading_combinations(region, means)
        lengths = np.sqrt(region.squares[snps])[:, None]
        pairs = self._pairs(
            self._standardised.select(snps).mixed(mixing),
            mixing @ (means[snps] / lengths),
            mixing @ (np.sqrt(self.dof) * region.cross[snps] / lengths),
        )
        spreads = tilt * form.weights.sum(axis=1)
        total, unevenness = spreads @ form.dofs, self._unevenness(region, spreads)
        skew, kurtosis = pairs.skew_terms, pairs.kurtosis_terms
        # The series goes as (mean^2 + spread)^2. The pairs have mean^4, and the leverage spread^2.
        with_mean = 1 + 2 * float(np.vdot(by_direction, by_direction)) / total
        fourth = kurtosis.sum() + with_mean * leverage.series(unevenness)
        if not is_off(skew @ skew / 2, fourth, p, 1):
            return 1.0
        losses = skew + kurtosis
        for number in np.flatnonzero(np.abs(skew) + np.abs(kurtosis) > _NEGLIGIBLE).tolist():
            losses[number] = self._loss(pairs, number)
        widening = leverage.loss(total, unevenness, _FORM_REACH) * min(with_mean, _MAX_WITH_MEAN)
        return _factor(tilt * score / 2, float(losses.sum()), float(widening))

    @cached_property
    def _standardised(self) -> Margin:
        """The standardised genotypes, made a few SNPs at a time to stay in the cache."""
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
        """Return the excess variance of the genotypes' leverage, sum_i spreads_i x_i^2.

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
        """Pair each x with the traits, given its expected and observed z-scores, (k, R)."""
        expected = np.maximum(np.linalg.norm(means, axis=1), 1e-6)
        along = means / expected[:, None]
        x, v = x.standardised(), self.traits.margin.mixed(along).standardised()
        (x_skew, x_kurtosis), (v_skew, v_kurtosis) = x.shape(), v.shape()
        x_kurtosis = np.maximum(x_kurtosis, 0)
        observed = np.maximum(np.sum(along * z, axis=1), expected)
        terms = edgeworth_terms((x_skew, x_kurtosis), (v_skew, v_kurtosis), expected, self.dof)
        return _Pairs(x, v, expected, observed, *terms, x_kurtosis)

    def _loss(self, pairs: _Pairs, number: int) -> float:
        """Return the part of the pair's evidence that rests on normal values."""
        z, expected = pairs.observed[number], pairs.expected[number]
        x, v = (margin.select(np.array([number])) for margin in (pairs.x, pairs.v))
        equivalent = normal_equivalent(x, v, self.dof, z, expected)
        return float(pairs.evidence[number] * (1 - (equivalent / z) ** 2))


class CarrierGuard(Guard):
    """The guard for lists of carriers. It reads those, and samples that stand for the rest."""

    def __init__(
        self, columns: Sparse, traits: SampleTraits, weights: Floats | None = None
    ) -> None:
        """Guard the ``columns``, (P, N); or with ``weights``, (P,), their one weighted sum."""
        self._columns, self.traits, self._weights = columns, traits, weights

    @cached_property
    def genotypes(self) -> Sparse:  # type: ignore[override]
        if self._weights is None:
            return self._columns
        return csr_array(self._weights[None].astype(np.float32)) @ self._columns

    def margin(self, snps: Ints) -> Margin:
        return self._margin.select(snps)

    def summed(self, weights: Floats) -> "CarrierGuard":
        return CarrierGuard(self.genotypes, self.traits, weights)

    @cached_property
    def _margin(self) -> Margin:
        x, basis = self.genotypes, self.traits.basis
        samples, counts = self._samples()
        rows: Floats32 = x[:, samples].toarray()
        rows -= (x @ basis) @ basis[samples].T
        return Margin.of(rows, counts)

    def _samples(self) -> tuple[Ints, Floats]:
        """Choose the samples to read; carriers of the rarest alleles stand for themselves."""
        x, (others, counts) = self.genotypes, self.traits.by_covariates
        if len(others) == x.shape[1]:
            return others, counts
        squares, lengths = x.data * x.data, np.diff(x.indptr)
        shares = squares / np.repeat(np.add.reduceat(squares, x.indptr[:-1]), lengths)
        carriers, owners = np.unique(x.indices, return_inverse=True)
        chosen, stood_for = thinned(np.bincount(owners, shares).astype(float), _CARRIERS)
        is_other = ~np.isin(others, carriers, assume_unique=True)
        others, counts = others[is_other], counts[is_other]
        counts = counts * ((x.shape[1] - len(carriers)) / max(counts.sum(), 1))
        return np.append(carriers[chosen], others), np.append(stood_for, counts)


def edgeworth_terms(
    x_shape: tuple[Floats, Floats], v_shape: tuple[Floats, Floats], z: Floats, dof: int
) -> tuple[Floats, Floats]:
    """Return the log tail's terms at ``z``, from both sides' skewness and excess kurtosis."""
    skew_terms = x_shape[0] * v_shape[0] * z**3 / (6 * math.sqrt(dof))
    return skew_terms, x_shape[1] * v_shape[1] * z**4 / (24 * dof)


def is_off(sixth: Floats | float, fourth: Floats | float, p: Floats | float, n_tests: int) -> Bools:
    """Whether a log tail's errors, which grow as z^6 and z^4, pass the tolerance."""
    depth, tests = -np.log(p), math.log(n_tests)
    judged = np.minimum(depth, _DEEPEST)
    scale = (judged + tests) / (depth + tests)
    error = sixth * scale**3 + fourth * scale**2
    return np.asarray(error > _TOLERANCE + _TOLERANCE_PER_LOG * judged)


def _factor(evidence: float, loss: float, widening: float) -> float:
    """Return the share of a log likelihood ratio that is left after the two losses."""
    loss = min(max(loss, 0.0), evidence)
    loss += min(_DISCRETENESS * loss, 1 + math.log1p(math.pi * (evidence - loss)) / 2)
    return max(1 - (loss + widening) / evidence, 0.0)


def _leading_combinations(region: RegionStatistics, means: Floats) -> tuple[Ints, Floats]:
    """Choose the SNPs that carry most of X'(tilt), (P, R), and a matrix that decorrelates them.

    Each is chosen by the tilt that the earlier ones leave it. Rare alleles thus stay apart, where
    principal directions would blend them and hide their carriers.
    """
    lengths = np.sqrt(region.squares)[:, None]
    left, loadings = (np.ascontiguousarray(rows / lengths) for rows in (means, region.loadings))
    factor, snps = np.zeros((len(left), _MAX_SNPS)), np.empty(_MAX_SNPS, dtype=np.int64)
    snps = snps[: _pivoted_cholesky(left, loadings, np.ones(len(left)), factor, snps)]
    return snps, np.linalg.inv(factor[snps, : len(snps)]).astype(float)


@kernel
def _pivoted_cholesky(
    left: Floats, loadings: Floats, variances: Floats, factor: Floats, snps: Ints
) -> int:
    """Fill the first columns of ``factor`` and their pivots ``snps``, and return their number."""
    keep_compact()
    for step in range(len(snps)):
        best, strongest = -1, -1.0
        for snp in range(len(left)):
            strength = _dot(left, snp, snp) / variances[snp]
            if variances[snp] > _MIN_NEW_VARIANCE and strength > strongest:
                best, strongest = snp, strength
        if best < 0:
            return step
        deviation = math.sqrt(variances[best])
        for snp in range(len(left)):
            if snp != best and variances[snp] > _MIN_NEW_VARIANCE:
                entry = (_dot(loadings, snp, best) - _dot(factor, snp, best)) / deviation
                factor[snp, step], variances[snp] = entry, variances[snp] - entry * entry
                slope = entry / deviation
                for j in range(0, left.shape[1], WIDTH):
                    store(left, snp, j, load(left, snp, j) - slope * load(left, best, j))
        snps[step], factor[best, step], variances[best] = best, deviation, 0.0
    return len(snps)


@kernel
def _dot(rows: Floats, first: int, second: int) -> float:
    total = spread(0.0)
    for j in range(0, rows.shape[1], WIDTH):
        total += load(rows, first, j) * load(rows, second, j)
    return float(lane_sum(total))
