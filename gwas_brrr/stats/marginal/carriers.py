"""Sum a rare gene's products over its carriers alone, for all patterns of missing cells at once."""

import numpy as np
from scipy.sparse import csr_array

from gwas_brrr.arrays import Bools, Floats, Ints, Sparse


def carrier_products(
    x: Sparse, traits: Floats, basis: Floats, lacks: Bools, pattern_of: Ints
) -> tuple[Floats, Floats, Floats, Floats]:
    """Compute x'y by trait, B'x and x'x by pattern, and x'x in all samples.

    ``x``, (m, P), ``traits`` and ``basis`` have a row for each carrier. ``lacks``, (G, m), marks
    those that each pattern lacks.
    """
    lost, squares = csr_array(lacks), x * x

    def by_pattern(terms: Sparse) -> Floats:
        return np.asarray(terms.sum(axis=0) - (lost @ terms).toarray())

    xy = np.where(lacks[pattern_of], 0, traits.T) @ x
    bx = np.stack([by_pattern(x * covariate[:, None]) for covariate in basis.T], axis=1)
    return xy, bx, by_pattern(squares), squares.sum(axis=0)
