"""X'X of a rare gene, kept as its factors, since a large gene's would not fit in memory."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from gwas_brrr.arrays import Bools, Floats, Floats32, Sparse, row_squares
from gwas_brrr.stats.products import sparse_gram, sparse_times

_AT_ONCE = 32  # vectors. A judgement: fewer calls against memory, as each takes N floats.


@dataclass(frozen=True)
class CarrierGram:
    """X'X = ``rows`` rows' - ``removed`` removed', for genotypes free of the covariates."""

    rows: Sparse | Floats32  # (P, N): the genotypes, whitened if there is a kinship
    removed: Floats  # (P, C): their products with an orthonormal basis of the covariates

    @classmethod
    def centred(cls, x: Sparse) -> "CarrierGram":
        """Remove only the mean from the genotypes, (P, N)."""
        sums = np.add.reduceat(x.data, x.indptr[:-1], dtype=float)
        return cls(x, sums[:, None] / np.sqrt(x.shape[1]))

    def __len__(self) -> int:
        return len(self.removed)

    def __getitem__(self, columns: Bools | slice) -> "CarrierGram":
        return CarrierGram(self.rows[columns], self.removed[columns])

    @cached_property
    def diagonal(self) -> Floats:
        rows = self.rows
        raw = row_squares(rows) if isinstance(rows, np.ndarray) else sparse_squares(rows)
        return np.asarray(raw - np.einsum("jc,jc->j", self.removed, self.removed))

    def matrix(self) -> Floats:
        """Return X'X itself, (P, P)."""
        if isinstance(self.rows, np.ndarray):
            double = self.rows.astype(float)
            gram: Floats = double @ double.T
        else:
            gram = sparse_gram(self.rows)
        gram -= self.removed @ self.removed.T
        return gram

    def with_others(self, others: "CarrierGram") -> Floats:
        """Compute the products with the Q columns of ``others``, (P, Q)."""
        raw = self.rows.astype(float) @ others.rows.T.astype(float)
        raw = raw if isinstance(raw, np.ndarray) else raw.toarray()
        return np.asarray(raw - self.removed @ others.removed.T)

    def without(self, shared: Floats) -> "CarrierGram":
        """Remove further orthonormal covariates, given the products with them, (P, Q)."""
        return CarrierGram(self.rows, np.hstack([self.removed, shared]))

    def times(self, vectors: Floats) -> Floats:
        """Compute X'X ``vectors``, (P, k)."""
        product = np.asarray(-self.removed @ (self.removed.T @ vectors))
        for first in range(0, vectors.shape[1], _AT_ONCE):
            part = vectors[:, first : first + _AT_ONCE].astype(np.float32, order="C")
            if isinstance(self.rows, np.ndarray):
                raw = self.rows @ (self.rows.T @ part)
            else:
                raw = sparse_times(self.rows, sparse_times(self._by_sample, part))
            product[:, first : first + _AT_ONCE] += raw
        return product

    @cached_property
    def _by_sample(self) -> Sparse:
        return csr_array(self.rows.T)


def sparse_squares(x: Sparse) -> Floats:
    """Sum the squares of each row, none of which may be empty."""
    return np.asarray(np.add.reduceat(np.square(x.data, dtype=float), x.indptr[:-1]))
