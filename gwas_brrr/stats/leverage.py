"""Samples that lie further from the traits' centre than others, and what that does to a score.

A score that sums squared z-scores has a term for each carrier alone: its leverage, the weighted sum
of its own squared traits. If leverages vary more than they do for normal traits, so does the score
of a rare allele, in every direction at once.
"""

from dataclasses import dataclass

import numpy as np

from gwas_brrr.arrays import Floats, Singles


@dataclass(frozen=True)
class Leverage:
    """The samples' squared deviations from the mean leverage, in units of that mean."""

    squares: Floats  # (N,), ascending
    sums: Floats  # (N + 1,): of the first so many
    normal: float  # their mean for normal traits

    @classmethod
    def of(cls, rows: Singles, metric: Floats) -> "Leverage":
        """Leverage is sum_s metric_s y_s^2 for each row y, or |y metric|^2 for a matrix."""
        if metric.ndim == 2:
            weights = np.linalg.eigvalsh(metric.T @ metric)
            leverage = np.sum((rows @ metric.astype(np.float32)) ** 2, axis=1)
        else:
            weights, leverage = metric, np.einsum("is,is,s->i", rows, rows, metric.astype("f4"))
        squares = np.sort((leverage / leverage.mean(dtype=float) - 1).astype(float) ** 2)
        normal = 2 * max(weights @ weights / weights.sum() ** 2 - 1 / len(rows), 0.0)
        return cls(squares, np.append(0.0, np.cumsum(squares)), float(normal))

    def loss(self, spreads: Floats, unevenness: Floats) -> Floats:
        """The rise in the log tail, (k,): unevenness x the excess variance of leverage / 8 N.

        ``spreads`` is the mean of the same weighted sum over a sample's squared genotypes, times
        the score's tilt, and ``unevenness`` is its excess variance. A sample counts no further than
        where it tilts the score by 1; beyond that, the guard sees it as an outlier.
        """
        count = len(self.squares)
        furthest = (2 * count * spreads / np.maximum(unevenness, 1e-30)) ** 2
        n_within = np.searchsorted(self.squares, furthest)
        variance = (self.sums[n_within] + (count - n_within) * furthest) / count
        return np.asarray(unevenness * np.maximum(variance - self.normal, 0) / (8 * count))
