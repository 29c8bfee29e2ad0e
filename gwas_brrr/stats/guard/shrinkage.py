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

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints, Sparse, blocks, row_squares
from gwas_brrr.stats.forms import QuadraticForm
from gwas_brrr.stats.guard.coupling import normal_equivalent
from gwas_brrr.stats.guard.families import family_rotation, rotated_variances
from gwas_brrr.stats.guard.linkage import Linkage
from gwas_brrr.stats.guard.margins import Leverage, Margin, thinned
from gwas_brrr.stats.guard.sums import add_product, weighted_squares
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
# Families upset only the far tail: among siblings, levels held down to 1e-4 without their guard.
FAMILIES_BELOW = 1e-3


class GenotypeRows(Protocol):
    """A region's genotypes, (P, N). Most regions need no guard, so they may be made on demand."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, snps: Ints | Bools, /) -> Floats32: ...


def trait_margin(rows: Floats32) -> Margin:
    """Take the traits, (N, R), of all samples; in a large study, of those that stand for all."""
    samples, counts = thinned(np.einsum("is,is->i", rows, rows), _TRAIT_SAMPLES)
    return Margin.of(np.ascontiguousarray(rows[samples].T), counts)


@dataclass
class SampleTraits:
    """The traits' side of the guard, which all regions share."""

    rows: Floats32  # (N, R): a region's ``cross`` is its samples' genotypes times these
    basis: Floats32  # (N, C): orthonormal columns that span the covariates and the intercept
    relatives: Sparse | None = None  # (N, N): the close pairs, if there is a kinship
    _leverages: dict[str, Leverage] = field(default_factory=dict)

    @cached_property
    def by_family(self) -> "FamilyTraits | None":
        """The same after ``family_rotation``, if any samples are first-degree relatives."""
        if self.relatives is None:
            return None
        rotation = family_rotation(self.relatives)
        return FamilyTraits(self, rotation) if rotation.nnz > len(self.rows) else None

    @cached_property
    def margin(self) -> Margin:
        return trait_margin(self.rows)

    @cached_property
    def by_covariates(self) -> tuple[Ints, Floats]:
        """Samples whose covariates stand for those of all, and for how many each stands."""
        return thinned(np.einsum("ic,ic->i", self.basis, self.basis), _COVARIATE_SAMPLES)

    @cached_property
    def basis_rows(self) -> Floats32:
        """The transpose of ``basis``, (C, N)."""
        return np.ascontiguousarray(self.basis.T)

    def leverage(self, test: str, metric: Floats) -> Leverage:
        """Return the leverages under the test's ``metric``, which are computed once."""
        if test not in self._leverages:
            self._leverages[test] = Leverage.of(self.margin, metric, len(self.rows))
        return self._leverages[test]


class FamilyTraits(SampleTraits):
    """The traits' side after that rotation, where each row can be whitened on its own.

    Genotypes times ``to_rows``.T have the same products with it. Only its margin is kept rotated.
    """

    def __init__(self, traits: SampleTraits, rotation: Sparse) -> None:
        parts = (rotation[part] @ traits.rows for part in blocks(*traits.rows.shape))
        leverages = np.concatenate(list(map(row_squares, parts)))
        variances = rotated_variances(traits.relatives, rotation, leverages)
        scales = np.sqrt(variances).astype(np.float32)[:, None]
        self.to_rows = rotation.multiply(1 / scales).tocsr()
        super().__init__(
            traits.rows, np.ascontiguousarray(np.linalg.qr(self.to_rows @ traits.basis)[0])
        )
        samples, counts = thinned(leverages * variances, _TRAIT_SAMPLES)
        rows = (rotation[samples] @ traits.rows) * scales[samples]
        self.margin = Margin.of(np.ascontiguousarray(rows.T), counts)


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

    _linkage: Linkage | None = None

    def __init__(self, genotypes: GenotypeRows, traits: SampleTraits) -> None:
        self.genotypes, self.traits = genotypes, traits

    @property
    def dof(self) -> int:
        return int(self.traits.basis.shape[0] - self.traits.basis.shape[1])

    @property
    def trait_margin(self) -> Margin:
        return self.traits.margin

    def views(self, p: float) -> list["Guard"]:
        """List the guards that a score with this p-value must pass: of samples, and of families."""
        return [self, self._by_family] if p < FAMILIES_BELOW and self._by_family else [self]

    @cached_property
    def _by_family(self) -> "Guard | None":
        return self._rotated(traits) if (traits := self.traits.by_family) else None

    def _rotated(self, traits: FamilyTraits) -> "Guard":
        return Guard(_Rotated(self.genotypes, traits.to_rows), traits)

    def residuals(self, snps: Ints) -> Floats32:
        """Return these SNPs' genotypes free of the covariates, (k, N)."""
        x = np.ascontiguousarray(self.genotypes[snps], dtype=np.float32)
        add_product(x, -(x @ self.traits.basis), self.traits.basis_rows)
        return x

    def margin(self, snps: Ints) -> Margin:
        """Return the distribution of those residuals."""
        return Margin.of(self.residuals(snps))

    def burden(self) -> "Guard":
        """Return the guard of the sum of all columns."""
        x = self.genotypes[np.arange(self.genotypes.shape[0])]
        return Guard(x.sum(axis=0, keepdims=True), self.traits)

    def column(self, snp: int) -> "Guard":
        """Return the guard of one column alone."""
        return Guard(self.genotypes[np.array([snp])], self.traits)

    def given(self, others: Floats32, kept: Bools) -> "Guard":
        """Condition the ``kept`` SNPs on ``others``: the residuals of further SNPs, (C, N)."""
        return Guard(_Conditioned(self.genotypes, np.flatnonzero(kept), others), self.traits)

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
        if self._linkage is None or self._linkage.region.loadings is not region.loadings:
            self._linkage = Linkage(region)
        snps, mixing = self._linkage.leading_combinations(means)
        lengths = np.sqrt(region.squares[snps])[:, None]
        # All SNPs are read only if their leverage will be needed.
        x = self.margin(snps) if leverage.is_normal else self._standardised.select(snps)
        x.standardise()
        pairs = self._pairs(
            x.mixed(mixing),
            mixing @ (means[snps] / lengths),
            mixing @ (np.sqrt(self.dof) * region.cross[snps] / lengths),
        )
        spreads = tilt * form.weights.sum(axis=1)
        total, skew, kurtosis = spreads @ form.dofs, pairs.skew_terms, pairs.kurtosis_terms
        # The series goes as (mean^2 + spread)^2. The pairs have mean^4, and the leverage spread^2.
        with_mean = 1 + 2 * float(np.vdot(by_direction, by_direction)) / total

        def matters(unevenness: Floats) -> Bools:
            fourth = kurtosis.sum() + with_mean * leverage.series(unevenness)
            return is_off(skew @ skew / 2, fourth, p, 1)

        # The excess variance of the genotypes' leverage, in steps that each may settle the matter.
        by_snp = self._linkage.by_snp(spreads)
        variance = 0.0 if leverage.is_normal else self._leverage_variance(by_snp)
        if not matters(np.asarray(variance)):
            return 1.0
        normal = self._linkage.normal_variance(by_snp) if variance else 0.0
        if not matters(unevenness := np.asarray(max(variance - normal, 0.0))):
            return 1.0
        losses = skew + kurtosis
        for number in np.flatnonzero(np.abs(skew) + np.abs(kurtosis) > _NEGLIGIBLE).tolist():
            losses[number] = self._loss(pairs, number)
        widening = leverage.loss(total, unevenness, _FORM_REACH) * min(with_mean, _MAX_WITH_MEAN)
        return _factor(tilt * score / 2, float(losses.sum()), float(widening))

    @cached_property
    def _standardised(self) -> Margin:
        """All SNPs' standardised genotypes."""
        margin = self.margin(np.arange(self.genotypes.shape[0]))
        margin.standardise()
        return margin

    def _leverage_variance(self, weights: Floats) -> float:
        """Return the variance of sum_j weights_j x_j^2 over the samples."""
        rows, shares = self._standardised
        leverage = weighted_squares(weights.astype(np.float32), rows).astype(float)
        leverage -= leverage @ shares
        return float(np.square(leverage, out=leverage) @ shares)

    def _pairs(self, x: Margin, means: Floats, z: Floats) -> _Pairs:
        """Pair each x with the traits, given its expected and observed z-scores, (k, R)."""
        expected = np.maximum(np.linalg.norm(means, axis=1), 1e-6)
        along = means / expected[:, None]
        v = self.trait_margin.mixed(along)
        (x_skew, x_kurtosis), (v_skew, v_kurtosis) = x.standardise(), v.standardise()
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


class _Rotated:
    """A region's SNPs after a linear map of the samples, computed on demand."""

    def __init__(self, genotypes: GenotypeRows, rotation: Sparse) -> None:
        self._genotypes, self._rotation, self.shape = genotypes, rotation, genotypes.shape

    def __getitem__(self, snps: Ints | Bools) -> Floats32:
        return np.ascontiguousarray((self._rotation @ self._genotypes[snps].T).T)


class _Conditioned:
    """Some of a region's SNPs less their regression on others, computed on demand."""

    def __init__(self, genotypes: GenotypeRows, kept: Ints, others: Floats32) -> None:
        self._genotypes, self._kept, self._others = genotypes, kept, others
        self.shape = len(kept), genotypes.shape[1]

    @cached_property
    def _basis_rows(self) -> Floats32:
        return np.ascontiguousarray(np.linalg.qr(self._others.T)[0].T, dtype=np.float32)

    def __getitem__(self, snps: Ints | Bools) -> Floats32:
        x = np.ascontiguousarray(self._genotypes[self._kept[snps]], dtype=np.float32)
        add_product(x, -(x @ self._basis_rows.T), self._basis_rows)
        return x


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
