"""Keep small p-values true where neither the genotypes nor the traits are normal.

A test's tail assumes that one of the two is normal. With a rare allele and traits that have
outliers in some direction, a few samples who share the allele by chance look significant.

A high score comes about most easily by a tilt of the null: a correlation between one combination
of the SNPs and one of the traits, or several such pairs. The guard takes the samples' actual values
along each pair, finds how much less evidence that correlation is for them than for normal values,
and shrinks the score in proportion. It reads only the two margins, never who has which value.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats, Ints, Singles
from gwas_brrr.stats.coupling import evidence
from gwas_brrr.stats.forms import QuadraticForm
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.snp_tests import SnpTilts
from gwas_brrr.stats.tails import exponential_tilt

# A score is left as it is unless Edgeworth's series puts its tail off by more than a tolerance, in
# natural logarithms: 9% at a p-value of 0.01, and 26% at 1e-6. It is judged no deeper than that,
# as no verdict hangs on the digits of a smaller p-value.
_TOLERANCE, _TOLERANCE_PER_LOG, _DEEPEST = 0.02, 0.015, 14.0
_MAX_PAIRS, _MIN_NEW_VARIANCE = 12, 0.01
_NEGLIGIBLE = 0.003
# A saddlepoint ignores that counts are whole numbers. For a count of rare events that error is
# about a fifth of the correction, and never takes the tail beyond Chernoff's bound.
_DISCRETENESS = 0.3


@dataclass
class TraitRows:
    """The traits' directions on the rows that the guard reads."""

    rows: Singles  # (N, R): X'rows is the region's ``cross``; each column's mean is about 0
    _unevenness: dict[str, float] = field(default_factory=dict)

    def unevenness(self, test: str, metric: Floats) -> float:
        """How much more the samples' leverage varies than for normal traits.

        Leverage is sum_s metric_s y_s^2, or |y metric|^2 if ``metric`` is a matrix. The result is
        its excess variance over its squared mean. It is kept under the name ``test``.
        """
        if test not in self._unevenness:
            if metric.ndim == 2:
                weights, vectors = np.linalg.eigh(metric.T @ metric)
                leverage = np.sum((self.rows @ (metric @ vectors).astype(np.float32)) ** 2, axis=1)
            else:
                weights = metric
                leverage = np.einsum("is,is,s->i", self.rows, self.rows, metric.astype(np.float32))
            excess = 0.0
            if weights.any():
                normal = 2 * (weights @ weights / weights.sum() ** 2 - 1 / len(leverage))
                excess = leverage.var(dtype=float) / leverage.mean(dtype=float) ** 2 - normal
            self._unevenness[test] = max(float(excess), 0.0)
        return self._unevenness[test]


class _Pairs(NamedTuple):
    """k combinations of SNPs, each tilted toward a combination of the traits."""

    x: Singles  # (k, N), standardised
    v: Singles  # (k, N), standardised
    expected: Floats  # (k,): the pair's z-score under the tilt
    observed: Floats  # (k,)
    skew_terms: Floats  # (k,): of Edgeworth's series for the log tail
    kurtosis_terms: Floats  # (k,)
    x_kurtosis: Floats  # (k,), in excess, and at least 0


@dataclass
class Guard:
    """For one region. ``genotypes`` gives the rows, (k, N), of the SNPs with these numbers."""

    genotypes: Callable[[Ints], Singles]
    n_snps: int
    traits: TraitRows
    dof: int

    def snp_shrinkage(
        self, region: RegionStatistics, tilts: SnpTilts, unevenness: float, p: float, n_tests: int
    ) -> Floats:
        """A factor, at most 1, for each tilt's score. ``p`` is Simes' over ``n_tests``."""
        z = region.z_scores(self.dof)[tilts.snps]
        pairs = self._pairs(self.genotypes(tilts.snps), tilts.means, z)
        leverage = tilts.spreads**2 * pairs.x_kurtosis * unevenness / (8 * self.dof)
        factors = np.ones(len(z))
        errors = pairs.skew_terms**2 / 2, pairs.kurtosis_terms + leverage
        for number in np.flatnonzero(_is_off(*errors, p, n_tests)).tolist():
            normal, actual = self._evidence(pairs, number)
            factors[number] = _factor(normal, normal - actual, leverage[number])
        return factors

    def form_shrinkage(
        self, region: RegionStatistics, form: QuadraticForm, unevenness: float, p: float
    ) -> float:
        """A factor, at most 1, for the form's score, whose p-value is ``p`` for normal traits."""
        score, n_weights = float(form.score(region.projected)), form.weights.shape[1]
        tilt = exponential_tilt(form.weights.ravel(), np.repeat(form.dofs, n_weights), score)
        means = region.to_snps(tilt * np.sqrt(self.dof) * form.apply(region.projected))
        snps, mixing = _leading_combinations(region, means)
        lengths = np.sqrt(region.squares[snps])[:, None]
        pairs = self._pairs(
            mixing.astype(np.float32) @ self._standardised[snps],
            mixing @ (means[snps] / lengths),
            mixing @ (np.sqrt(self.dof) * region.cross[snps] / lengths),
        )
        spreads = tilt * form.weights.sum(axis=1)
        leverage = self._unevenness(region, spreads) * unevenness / (8 * self.dof)
        skew, kurtosis = pairs.skew_terms, pairs.kurtosis_terms
        if not _is_off(skew @ skew / 2, kurtosis.sum() + leverage, p, 1):
            return 1.0
        losses = skew + kurtosis
        for number in np.flatnonzero(np.abs(skew) + np.abs(kurtosis) > _NEGLIGIBLE).tolist():
            normal, actual = self._evidence(pairs, number)
            losses[number] = normal - actual
        return _factor(tilt * score / 2, float(losses.sum()), leverage)

    @cached_property
    def _standardised(self) -> Singles:
        return _standardise(self.genotypes(np.arange(self.n_snps)))

    def _unevenness(self, region: RegionStatistics, spreads: Floats) -> float:
        """The excess variance of the samples' leverage, sum_i spreads_i x_i^2 over directions i.

        Each SNP stands for its part of every direction, which is exact without LD or in full LD.
        """
        split = region.loadings.shape[1]
        by_snp = region.loadings**2 @ (spreads[:split] / region.eigenvalues[:split])
        if split < len(spreads):
            by_snp += spreads[split:] * region.dofs[split:]
        x = self._standardised
        leverage = np.einsum("ji,ji,j->i", x, x, by_snp.astype(np.float32))
        weighted = region.loadings * np.sqrt(by_snp / region.squares)[:, None]
        normal = 2 * np.sum((weighted.T @ weighted) ** 2)
        return max(float(leverage.var(dtype=float) - normal), 0.0)

    def _pairs(self, x: Singles, means: Floats, z: Floats) -> _Pairs:
        """``means`` and ``z`` are (k, R): the expected and the observed z-scores of each x."""
        expected = np.maximum(np.linalg.norm(means, axis=1), 1e-6)
        along = means / expected[:, None]
        x, v = _standardise(x), _standardise(along.astype(np.float32) @ self.traits.rows.T)
        (x_skew, x_kurtosis), (v_skew, v_kurtosis) = _shape(x), _shape(v)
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

    def _evidence(self, pairs: _Pairs, number: int) -> tuple[float, float]:
        z, expected = pairs.observed[number], pairs.expected[number]
        return evidence(pairs.x[number], pairs.v[number], self.dof, z, expected)


def _is_off(sixth: Floats | float, fourth: Floats | float, p: float, n_tests: int) -> Floats:
    """Whether a log tail's errors, which grow as z^6 and z^4, pass the tolerance."""
    depth, tests = -math.log(p), math.log(n_tests)
    judged = min(depth, _DEEPEST)
    scale = (judged + tests) / (depth + tests)
    error = sixth * scale**3 + fourth * scale**2
    return np.asarray(error > _TOLERANCE + _TOLERANCE_PER_LOG * judged)


def _factor(normal: float, loss: float, leverage: float) -> float:
    """The share of the evidence ``normal`` that is left after the two losses."""
    loss = max(loss, 0.0)
    loss += min(_DISCRETENESS * loss, math.log1p(math.pi * normal) / 2)
    return max(1 - (loss + leverage) / normal, 0.0) if normal > 0 else 1.0


def _leading_combinations(region: RegionStatistics, means: Floats) -> tuple[Ints, Floats]:
    """The SNPs that carry most of a tilt, and the (k, k) matrix that makes them uncorrelated.

    Each is chosen by the tilt that the earlier ones leave it. Rare alleles thus stay apart, where
    principal directions would blend them and hide their carriers. ``means`` is X'(tilt), (P, R).
    """
    lengths = np.sqrt(region.squares)[:, None]
    left, loadings = means / lengths, region.loadings / lengths
    variances, snps = np.ones(len(left)), list[int]()
    factor = np.zeros((len(left), min(_MAX_PAIRS, len(left))))
    while len(snps) < factor.shape[1] and variances.max() > _MIN_NEW_VARIANCE:
        is_new = variances > _MIN_NEW_VARIANCE
        strengths = np.einsum("js,js->j", left, left) / np.where(is_new, variances, np.inf)
        snp = int(np.where(is_new, strengths, -1).argmax())
        column = loadings @ loadings[snp] - factor @ factor[snp]
        column[snps], column[snp] = 0.0, variances[snp]
        column /= math.sqrt(variances[snp])
        left = left - np.outer(column, left[snp] / column[snp])
        factor[:, len(snps)], variances = column, variances - column**2
        snps.append(snp)
    return np.array(snps), np.linalg.inv(factor[snps, : len(snps)]).astype(float)


def _standardise(rows: Singles) -> Singles:
    """In place."""
    rows -= rows.mean(axis=1, keepdims=True)
    rows /= np.sqrt(np.maximum(np.einsum("ij,ij->i", rows, rows) / rows.shape[1], 1e-30))[:, None]
    return rows


def _shape(rows: Singles) -> tuple[Floats, Floats]:
    """The skewness and excess kurtosis of standardised rows."""
    squares, count = rows * rows, rows.shape[1]
    third, fourth = (np.einsum("ij,ij->i", squares, part).astype(float) for part in (rows, squares))
    return third / count, fourth / count - 3
