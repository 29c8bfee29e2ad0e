"""Simulated stand-ins for the real data sets, which the statistical tests' short forms use."""

import numpy as np

import gwas_brrr
from tests.support.data import InMemory, nmr_correlation
from tests.support.sibships import herd_counts

LD_BLOCK = 20  # SNPs. Blocks are independent, so regions of whole blocks are too.
N_BRANCHES = 5  # Alleles of one branch are nested in each other.
LITTER_SIZE = 10
# Base pairs between SNPs. A block is a window of human_ld's scans; eur_chr22 is about this dense.
SPACING = {"human_ld": 10_000, "eur_chr22": 2000}


def block_counts(rng, n_samples, n_snps):
    """(samples, SNPs) with LD in blocks, and allele frequencies from about 2% to 50%.

    An allele marks a run of a block's haplotypes, as a branch of their tree does.
    """
    n_blocks = n_snps // LD_BLOCK
    starts = rng.random((n_blocks, N_BRANCHES))[:, rng.integers(N_BRANCHES, size=LD_BLOCK), None]
    frequencies = np.exp(rng.uniform(np.log(0.02), np.log(0.5), (n_blocks, LD_BLOCK, 1)))
    haplotypes = rng.random((2, n_blocks, 1, n_samples))
    counts = sum((one - starts) % 1 < frequencies for one in haplotypes)
    return counts.reshape(-1, n_samples).T.astype(np.float32)


def nmr_like_correlation(rng, n_traits=107):
    """A few factors with most of the variance, and traits that nearly repeat each other."""
    loadings = rng.standard_normal((n_traits, 25)) / np.arange(1, 26) ** 0.8
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    own = rng.permutation(np.geomspace(0.005, 0.5, n_traits))
    loadings *= np.sqrt(1 - own)[:, None]
    return loadings @ loadings.T + np.diag(own)


def spaced(counts, spacing):
    """Genotypes whose SNPs are ``spacing`` base pairs apart."""
    genotypes = InMemory(counts)
    genotypes.variants["pos"] *= spacing
    return genotypes


def trait_correlation(shared):
    """Return the correlations of 107 NMR traits, simulated if ``shared`` is None."""
    if shared:
        return nmr_correlation(shared / "data/nmr/correlation.tsv")
    return nmr_like_correlation(np.random.default_rng(0))


def people(shared, name):
    """Return the data set ``name``, or 379 simulated people with 800 blocks of LD."""
    if shared:
        return gwas_brrr.read_plink(shared / "data" / name / "geno")
    return spaced(block_counts(np.random.default_rng(0), 379, 800 * LD_BLOCK), SPACING[name])


def mice(shared):
    """Return the mice, or 50 simulated litters with 19 chromosomes of 100 blocks of 2 Mb."""
    if shared:
        return gwas_brrr.read_plink(shared / "data/mice/geno")
    genotypes = InMemory(herd_counts(np.random.default_rng(0), 50, LITTER_SIZE, 19_000))
    chrom, place = np.divmod(np.arange(19_000), 1000)
    genotypes.variants = genotypes.variants.assign(
        chrom=(chrom + 1).astype(str), pos=200_000 * (place + 1)
    )
    return genotypes
