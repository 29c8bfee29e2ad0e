"""The marginal distributions of genotypes, traits and leverage over the samples."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.kernels.sorting import sort_order
from gwas_brrr.stats.guard.sums import add_product, standardise


class Margin(NamedTuple):
    """The values of k variables at M samples, each of which stands for a share of all samples."""

    rows: Floats32  # (k, M)
    shares: Floats32  # (M,), which sum to 1

    @classmethod
    def of(cls, rows: Floats32, counts: Floats | None = None) -> "Margin":
        """Weight each sample by the number that it stands for; by default, itself."""
        if counts is None:
            return cls(rows, np.full(rows.shape[1], 1 / rows.shape[1], dtype=np.float32))
        return cls(rows, (counts / counts.sum()).astype(np.float32))

    def select(self, numbers: Ints) -> "Margin":
        return Margin(self.rows[numbers], self.shares)

    def mixed(self, mixing: Floats) -> "Margin":
        """Combine the variables by ``mixing``, (new, k)."""
        rows = np.zeros((len(mixing), len(self.shares)), dtype=np.float32)
        add_product(rows, np.ascontiguousarray(mixing, dtype=np.float32), self.rows)
        return Margin(rows, self.shares)

    def standardise(self) -> tuple[Floats, Floats]:
        """Scale the rows to a mean of 0 and a variance of 1; return skew and excess kurtosis."""
        third, fourth = standardise(self.rows, self.shares)
        return third, fourth - 3


def thinned(leverages: Floats | Floats32, size: int) -> tuple[Ints, Floats]:
    """Choose at most ``size`` samples that stand for all, and how many each stands for.

    The quarter that lie furthest out stand for themselves. The rest are cut by ``leverages`` into
    ever wider strata, and each stratum is given by its middle sample.
    """
    if len(leverages) <= size:
        return np.arange(len(leverages)), np.ones(len(leverages))
    growth = np.cumsum(np.maximum(np.arange(size + 1) - size // 4, 0.0))
    edges = np.arange(size + 1) + np.rint(growth / growth[-1] * (len(leverages) - size)).astype(int)
    return sort_order(-leverages)[(edges[:-1] + edges[1:]) // 2], np.diff(edges).astype(float)


@dataclass(frozen=True)
class Leverage:
    """The samples' squared deviations from the mean leverage, in units of that mean.

    A sum of squared z-scores has a term for each carrier alone: its leverage, the weighted sum of
    its squared traits. If that varies more than for normal traits, so does a rare allele's score.
    """

    squares: Floats  # (M,), ascending
    shares: Floats  # (M + 1,): of all samples, that the first so many stand for
    sums: Floats  # (M + 1,): their part of the mean
    normal: float  # the mean for normal traits
    count: int  # N

    @classmethod
    def of(cls, traits: Margin, metric: Floats, count: int) -> "Leverage":
        """Measure leverage as sum_s metric_s y_s^2, or as |y metric|^2 for a matrix."""
        if metric.ndim == 2:
            weights = np.linalg.eigvalsh(metric.T @ metric)
            leverage = np.sum(traits.mixed(metric.T).rows ** 2, axis=0, dtype=float)
        else:
            weights, leverage = metric, (metric.astype("f4") @ traits.rows**2).astype(float)
        squares = (leverage / (leverage @ traits.shares) - 1) ** 2
        order = sort_order(squares)
        squares, shares = squares[order], traits.shares[order].astype(float)
        normal = 2 * max(weights @ weights / weights.sum() ** 2 - 1 / count, 0.0)
        shares, sums = (np.append(0.0, np.cumsum(part)) for part in (shares, shares * squares))
        return cls(squares, shares, sums, float(normal), count)

    @property
    def is_normal(self) -> bool:
        """Whether leverage varies no more than for normal traits, so that it widens no tail."""
        return bool(self.sums[-1] <= self.normal)

    def series(self, unevenness: Floats) -> Floats:
        """Return the log tail's rise: unevenness x the excess variance of leverage / 8 N."""
        return self._rise(unevenness, self.sums[-1])

    def loss(self, spreads: Floats, unevenness: Floats, reach: float = 1.0) -> Floats:
        """Return that rise, with each sample capped where it tilts the score by ``reach``.

        Beyond that, the guard sees it as an outlier. ``spreads`` is the mean of the same weighted
        sum over a sample's squared genotypes, times the score's tilt, and ``unevenness`` is its
        excess variance.
        """
        furthest = (2 * reach * self.count * spreads / np.maximum(unevenness, 1e-30)) ** 2
        n_within = np.searchsorted(self.squares, furthest)
        variance = self.sums[n_within] + (self.shares[-1] - self.shares[n_within]) * furthest
        return self._rise(unevenness, variance)

    def _rise(self, unevenness: Floats, variance: Floats) -> Floats:
        return np.asarray(unevenness * np.maximum(variance - self.normal, 0) / (8 * self.count))
