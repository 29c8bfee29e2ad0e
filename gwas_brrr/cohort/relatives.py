"""The close relatives in a relationship matrix."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from gwas_brrr.arrays import Singles, Sparse
from gwas_brrr.cohort.blocks import blocks

_CLOSE = 0.1  # Cousins have 0.125.
_NOISE_DEVIATIONS, _MAD_TO_SD = 4, 1.48
_MOST_RELATIVES, _SAMPLED_ROWS = 200, 500


class Relatives(NamedTuple):
    matrix: Sparse  # (N, N): the diagonal and the close pairs, on any scale
    is_complete: bool = True  # if not, everyone is related, as in a cross or a herd

    @classmethod
    def of_dense(cls, matrix: Singles) -> "Relatives":
        """The entries that stand out of the rest. Scale and offset do not matter."""
        some = matrix[:: 1 + len(matrix) // _SAMPLED_ROWS]
        usual = np.median(some)
        own = max(matrix.diagonal().mean() - usual, 0)
        noise = max(
            _NOISE_DEVIATIONS * _MAD_TO_SD * np.median(np.abs(some - usual)),
            np.quantile(some, max(1 - _MOST_RELATIVES / len(matrix), 0)) - usual,
        )
        parts = []
        for rows in blocks(*matrix.shape):
            part = matrix[rows] - usual
            is_kept = part >= max(_CLOSE * own, noise)
            np.fill_diagonal(is_kept[:, rows], True)
            parts.append(csr_array(part * is_kept))
        return cls(csr_array(vstack(parts)), bool(noise <= _CLOSE * own))
