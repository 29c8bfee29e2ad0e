"""Cohorts in which one group differs from the rest in the variance of traits and genotypes."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import gwas_brrr
from tests.support import ugly
from tests.support.data import InMemory

QUICK = {"permutations": 0, "chains": 1, "iterations": 200, "threads": 1}
MARKERS = 600  # common SNPs on chromosomes 2 to 4, for components and kinship


class Design(NamedTuple):
    genotypes: InMemory
    regions: pd.DataFrame
    group: np.ndarray  # 0 or 1; in an admixed cohort, each sample's share of one ancestry
    flags: dict

    def scan(self, traits, **flags):
        return gwas_brrr.scan(self.genotypes, traits, self.regions, **QUICK | self.flags | flags)


def _alleles(rng, frequencies, group):
    """Draw one allele, (samples, variants), given each of two ancestries' frequencies."""
    first, second = np.asarray(frequencies, "f4")[:, :, None]
    chances = first + (second - first) * group.astype("f4")
    return (rng.random(chances.shape, "f4") < chances).T.astype("f4")


def _counts(rng, frequencies, group):
    return _alleles(rng, frequencies, group) + _alleles(rng, frequencies, group)


def _private(rng, group, n_snps):
    """Rare alleles, two in five of them in group 1 alone and the others never there."""
    rates, is_own = np.geomspace(3e-4, 8e-3, 99)[rng.integers(99, size=n_snps)], rng.random(n_snps)
    own = np.where(is_own < 0.4, rates / group.mean(), 0)
    return _counts(rng, [np.where(is_own < 0.4, 0, rates / (1 - group.mean())), own], group)


def design(name, rng, n_genes, share=0.5, n_samples=2000):
    """Build genes on chromosome 1, or X, whose variance differs in a ``share`` of the samples."""
    group = rng.permutation(np.arange(n_samples) < share * n_samples).astype(float)
    size = 10 if name in ("ancestry", "components", "admixed") else 3
    common = np.tile(rng.uniform(0.05, 0.5, n_genes * size), (2, 1))
    markers = np.tile(rng.uniform(0.2, 0.5, MARKERS), (2, 1))
    flags = {"covar": np.column_stack([rng.normal(size=n_samples), group])}
    if size == 10:
        group = rng.beta(2 * share, 2 - 2 * share, n_samples) if name == "admixed" else group
        counts, markers = (
            _private(rng, group, common.shape[1]),
            rng.beta(9 * markers, 9 - 9 * markers),
        )
        flags = {"rare": True} | (flags if name == "ancestry" else {"pcs": 3})
    elif name == "batch":  # Dosages, imputed at an r2 of 0.9 and of 0.3.
        counts, means = _counts(rng, common, group), 2 * common[0].astype("f4")
        counts = means + np.sqrt(0.3 + 0.6 * group[:, None], dtype="f4") * (counts - means)
    else:  # Males are group 1, and coded 0 or 2.
        first, second = _alleles(rng, common, group), _alleles(rng, common, group)
        counts = first + np.where(group[:, None] == 1, first, second)
        flags = flags if name == "X" else {}
    genotypes = InMemory(np.hstack([counts, _counts(rng, markers, group)]))
    chrom = "X" if name.startswith("X") else "1"
    others = np.repeat(["2", "3", "4"], MARKERS // 3)
    genotypes.variants["chrom"] = [chrom] * counts.shape[1] + others.tolist()
    if name == "X, sex in the file":
        genotypes.sexes = (2 - group).astype(np.int8)
    ends = size * np.arange(1, n_genes + 1)
    names = [f"g{number}" for number in range(n_genes)]
    regions = pd.DataFrame({"region": names, "chrom": chrom, "start": ends - size + 1, "end": ends})
    return Design(genotypes, regions, group, flags)


def unequal_traits(kind, rng, group, n_traits=30, correlation=None):
    """Draw traits that vary more in group 1, in one of several ways."""
    shape, more = (len(group), n_traits), group[:, None]
    if correlation is None:
        normal = ugly.correlated(rng, *shape)
    else:
        normal = (
            rng.standard_normal((len(group), len(correlation))) @ np.linalg.cholesky(correlation).T
        )
    if kind == "binary":  # 1% are cases, and most of them in group 1.
        return (normal + more > np.quantile(normal + more, 0.99, axis=0)).astype(float)
    if kind == "each":
        return normal * rng.uniform(0.8, 1.6, normal.shape[1]) ** more
    if kind == "one":
        return normal * np.where(np.arange(normal.shape[1]) == 0, 1.6, 1.0) ** more
    if kind == "factor":
        return normal + more * 0.5 * np.outer(
            rng.normal(size=len(group)), rng.normal(size=normal.shape[1])
        )
    if kind == "noise":
        return normal + more * 0.5 * normal.std(axis=0) * rng.normal(size=normal.shape)
    return normal * {"all": 1.3, "none": 1.0}[kind] ** more
