"""How values are distributed over the samples, without saying who has which."""

from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats, Ints, Singles


class Margin(NamedTuple):
    """k variables at M samples, each of which stands for a share of all samples."""

    rows: Singles  # (k, M)
    shares: Singles  # (M,), which sum to 1

    @classmethod
    def of(cls, rows: Singles, counts: Floats | None = None) -> "Margin":
        """``counts`` says how many samples each stands for; by default, itself."""
        counts = np.ones(rows.shape[1]) if counts is None else counts
        return cls(rows, (counts / counts.sum()).astype(np.float32))

    def select(self, numbers: Ints) -> "Margin":
        return Margin(self.rows[numbers], self.shares)

    def mixed(self, mixing: Floats) -> "Margin":
        """The combinations of the variables that ``mixing``, (new, k), gives."""
        return Margin(mixing.astype(np.float32) @ self.rows, self.shares)

    def standardised(self) -> "Margin":
        """With a mean of 0 and a variance of 1, in place."""
        rows = self.rows
        rows -= (rows @ self.shares)[:, None]
        rows *= np.maximum((rows * rows) @ self.shares, 1e-30)[:, None] ** -0.5
        return self

    def shape(self) -> tuple[Floats, Floats]:
        """The skewness and excess kurtosis of standardised rows."""
        squares = self.rows * self.rows
        third, fourth = ((squares * part) @ self.shares for part in (self.rows, squares))
        return third.astype(float), fourth.astype(float) - 3


def thinned(leverages: Floats, size: int) -> tuple[Ints, Floats]:
    """At most ``size`` samples that stand for all, and how many each stands for.

    The quarter that lie furthest out stand for themselves. The rest are cut by ``leverages`` into
    ever wider strata, and each stratum is given by its middle sample.
    """
    if len(leverages) <= size:
        return np.arange(len(leverages)), np.ones(len(leverages))
    growth = np.cumsum(np.maximum(np.arange(size + 1) - size // 4, 0.0))
    edges = np.arange(size + 1) + np.rint(growth / growth[-1] * (len(leverages) - size)).astype(int)
    order = np.argsort(-leverages, kind="stable")
    return order[(edges[:-1] + edges[1:]) // 2], np.diff(edges).astype(float)
