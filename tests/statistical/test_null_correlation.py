"""The null correlation that ``--write-sumstats`` stores, against the z-scores of null SNPs."""

import numpy as np
import pytest
from scipy.linalg import eigvalsh
from scipy.sparse import csr_array

from gwas_brrr.cohort.adjusted import adjust_cohort
from gwas_brrr.cohort.matched import match_cohort
from gwas_brrr.options.data import DataOptions
from gwas_brrr.relatedness.families import whiten_families
from gwas_brrr.relatedness.loco import whiten_loco
from gwas_brrr.relatedness.mixed_effects import MixedTraits
from gwas_brrr.relatedness.whitening import KinshipSpectrum, whiten
from tests.support.data import InMemory

pytestmark = pytest.mark.statistical

N, K, N_NULL = 400, 6, 12_000
FAMILIES = np.arange(N) // 4
# By Marchenko and Pastur, chance moves a variance by 2 sqrt(K / SNPs); this is twice that.
CHANCE = 4 * np.sqrt(K / N_NULL)
# Markers give the samples' relationship with noise, and so the traits' covariance as N samples do.
MARKER_CHANCE = 2 * np.sqrt(K / N)


def snps(rng, count, is_related):
    """Draw (count, N) allele counts, of unrelated samples or of full sibs."""
    if not is_related:
        return rng.binomial(2, 0.3, (count, N)).astype(np.float32)
    parents = (rng.random((2, 2, count, N // 4)) < 0.3)[..., FAMILIES]
    return np.where(rng.random((2, count, N)) < 0.5, *parents).sum(axis=0, dtype=np.float32)


def mismatch(z, covariance):
    """Return the most by which a direction's variance differs from what the correlation says."""
    scales = np.sqrt(covariance.diagonal())
    seen = z.T @ z / len(z)
    return np.abs(eigvalsh(seen, covariance / np.outer(scales, scales)) - 1).max()


@pytest.mark.parametrize("kind", ["none", "dense", "sparse", "loco"])
def test_null_snps_have_the_stored_correlation(kind):
    """The traits are polygenic, some far more than others, and one is nearly a sum of two."""
    rng = np.random.default_rng(1)
    markers = snps(rng, 1200, kind != "none")
    standard = (markers - markers.mean(axis=1, keepdims=True)) / markers.std(axis=1, keepdims=True)
    genetic = standard[200:].T @ rng.normal(size=(1000, K)) / np.sqrt(1000)
    traits = genetic * [2, 0.2, 1, 1, 2, 1] + rng.normal(size=(N, K))
    traits[:, 2] = traits[:, 0] + traits[:, 1] + 0.05 * traits[:, 2]
    traits[:, 3:] += traits[:, :1]
    covariates = np.column_stack([rng.normal(size=N), np.arange(N) % 2])
    traits += 2 * covariates[:, :1]
    traits[rng.random((N, K)) < [0, 0, 0, 0.03, 0.4, 0]] = np.nan
    traits[covariates[:, 1] == 1, 5] = np.nan
    matched = match_cohort(InMemory(markers.T), traits, DataOptions(covar=covariates))
    cohort, null = adjust_cohort(matched, "none", 1), snps(rng, N_NULL, kind != "none")
    if kind == "none":
        fits, covariance = cohort.measured.fits(null), cohort.measured.null_covariance()
        plainer = cohort.traits.T @ cohort.traits
    else:
        pedigree = ((FAMILIES[:, None] == FAMILIES) + np.eye(N)) / 2
        if kind == "loco":
            whole = KinshipSpectrum.of(cohort, standard.T @ standard, "")
            whitened = whiten_loco(standard[:200], whole, cohort.space)
        elif kind == "sparse":
            whitened = whiten_families(cohort, csr_array(pedigree), "")
        else:
            whitened = whiten(cohort, pedigree.astype(np.float32), "")
        model = MixedTraits(cohort.measured, whitened.relationship, np.ones(K))
        fits, covariance = model.fits(np.split(null, 4))
        plainer = cohort.measured.null_covariance()
    t = fits.betas / fits.errors
    z = t * np.sqrt((fits.dofs + 1) / (fits.dofs + t**2))  # the score test's, as a scan reads it
    found, without = mismatch(z, covariance), mismatch(z, plainer)
    print(f"{kind}: {found:.3f}, against {without:.3g} for a plainer correlation")
    assert found < (MARKER_CHANCE if kind == "loco" else CHANCE) < without
