"""A region's products under a sparse kinship, against whitening every sample in double."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from gwas_brrr.cohort.projection import CovariateSpace
from gwas_brrr.relatedness.families import FamilyRotation
from gwas_brrr.sources.family_products import FamilyProducts
from gwas_brrr.variants.dosages import DosageReader
from tests.support.data import InMemory, linked_counts


@pytest.mark.parametrize("form", ["calls", "dosages", "weights", "no relatives", "own diagonals"])
def test_the_products_are_those_of_whitened_genotypes(form, monkeypatch):
    monkeypatch.setattr("gwas_brrr.sources.family_products._TILE", 16)
    rng, sizes = np.random.default_rng(1), [1] * 150 + [2, 3, 40, 2, 5] * 3
    families = [np.cov(rng.normal(size=(n, 99))) if n > 1 else [[0.9]] for n in sizes]
    order = rng.permutation(n_samples := sum(sizes))
    root = block_diag(*families)[np.ix_(order, order)]
    if form == "no relatives":
        root = 0.9 * np.eye(n_samples)
    if form == "own diagonals":
        root += np.diag(rng.uniform(0, 0.1, n_samples))
    counts = linked_counts(rng, n_samples, 70) * (0.9 if form == "dosages" else 1)
    counts[rng.random(counts.shape) < 0.02] = np.nan
    basis = CovariateSpace(rng.normal(size=(n_samples, 3))).basis
    space = CovariateSpace.spanned_by(root @ basis)
    traits = space.residuals(rng.normal(size=(n_samples, 5)))

    block = DosageReader(InMemory(counts), np.arange(n_samples), 0, 1).read(np.arange(70))
    x = np.nan_to_num(counts - np.nanmean(counts, axis=0))
    if form == "weights":
        block, x = block.weighted(weights := rng.uniform(0.1, 1, 70)), x * weights
    assert isinstance(block.stored, np.ndarray) == (form == "dosages")
    rotation = FamilyRotation(csr_array(root.astype("f4")), space)
    ours = FamilyProducts(rotation, (root @ traits).astype("f4"), basis.astype("f4")).of(block)
    white = space.residuals(root @ x)
    expected = white.T @ white, white.T @ traits, np.sum((basis.T @ x) ** 2, axis=0)
    for part, twin in zip(ours, expected, strict=True):
        np.testing.assert_allclose(part, twin, atol=1e-5 * np.abs(twin).max())
