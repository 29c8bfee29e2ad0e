"""Simulated families of siblings."""

import numpy as np


def sibling_counts(rng, n_families, n_snps):
    """(samples, SNPs) for sibships of four, without LD."""
    parents = rng.random((n_snps, 4, n_families), "f4") < rng.uniform(0.02, 0.5, (n_snps, 1, 1))
    counts = np.zeros((n_snps, n_families, 4), np.uint8)
    for parent in (0, 2):
        takes_first = rng.integers(2, size=counts.shape, dtype=bool)
        counts += np.where(
            takes_first, parents[:, parent, :, None], parents[:, parent + 1, :, None]
        )
    return counts.reshape(n_snps, -1).T


def herd_counts(rng, n_litters, size, n_snps):
    """(samples, SNPs) for litters from eight founder strains, in blocks of ten SNPs.

    Each sire has two litters.
    """
    n_blocks = n_snps // 10
    strains = rng.random((8, n_blocks, 10)) < rng.uniform(0.2, 0.5, (n_blocks, 10))
    counts = np.zeros((n_litters * size, n_blocks, 10), np.uint8)
    for n_offspring in (size, 2 * size):
        parents = rng.integers(8, size=(2, len(counts) // n_offspring, n_blocks))
        first, second = np.repeat(parents, n_offspring, axis=1)
        inherited = np.where(rng.integers(2, size=first.shape), first, second)
        counts += strains[inherited, np.arange(n_blocks)]
    return counts.reshape(len(counts), -1)


def write_sibships(path, n_families, n_twins=0):
    """The first two of the first ``n_twins`` families are identical."""
    pairs = (4 * np.arange(n_families)[:, None, None] + np.argwhere(np.tri(4, k=-1))).reshape(-1, 2)
    lines = [
        f"s{i:07} s{j:07} {0.5 if i % 4 == 1 and i < 4 * n_twins else 0.25}"
        for i, j in pairs.tolist()
    ]
    path.write_text("\n".join(["ID1 ID2 Kinship", *lines]))
    return path
