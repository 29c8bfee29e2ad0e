"""Small data sets for tests, written without the package's own writers."""

from pathlib import Path

import numpy as np
import pandas as pd

from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.model.compress import compress, decompose_columns


def write_plink(prefix, counts, chrom="1", pos=None, ids=None, alleles=None, fids=None, iids=None):
    """``counts`` is (samples, variants) of the first allele; coded as the PLINK 1 manual says."""
    n_samples, n_variants = counts.shape
    codes = np.zeros((n_variants, -(-n_samples // 4) * 4), dtype=np.uint8)
    codes[:, :n_samples] = np.select([counts.T == 2, counts.T == 1, counts.T == 0], [0, 2, 3], 1)
    bits = np.stack([codes & 1, codes >> 1], axis=2).reshape(n_variants, -1)
    packed = np.packbits(bits, axis=1, bitorder="little")
    Path(f"{prefix}.bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    chroms = [chrom] * n_variants if isinstance(chrom, str) else chrom
    pos = range(100, 100 * n_variants + 1, 100) if pos is None else pos
    ids = [f"rs{j}" for j in range(n_variants)] if ids is None else ids
    variants = zip(chroms, ids, pos, alleles or ["AG"] * n_variants, strict=True)
    bim = "".join(f"{c}\t{i}\t0\t{p}\t{a[0]}\t{a[1]}\n" for c, i, p, a in variants)
    Path(f"{prefix}.bim").write_text(bim, encoding="utf-8")
    iids = [f"s{i}" for i in range(n_samples)] if iids is None else iids
    samples = zip(iids if fids is None else fids, iids, strict=True)
    Path(f"{prefix}.fam").write_text("".join(f"{f} {i} 0 0 0 -9\n" for f, i in samples), "utf-8")
    return prefix


def write_samples(path, values, names=None, iids=None):
    """A tab-separated table with FID and IID."""
    table = pd.DataFrame(values)
    if isinstance(values, np.ndarray):
        table.columns = names or [f"t{k}" for k in range(table.shape[1])]
    iids = [f"s{i}" for i in range(len(table))] if iids is None else iids
    table.insert(0, "IID", iids)
    table.insert(0, "FID", iids)
    table.to_csv(path, sep="\t", index=False, na_rep="NA")
    return path


def read_tsv(path, **options):
    return pd.read_csv(path, sep="\t", **options)


class InMemory(Genotypes):
    """(samples, variants) counts at positions 1, 2, ... of one chromosome."""

    def __init__(self, counts):
        self._counts = np.ascontiguousarray(counts.T, dtype=np.float32)
        names = [f"s{i:07}" for i in range(len(counts))]
        self.samples = pd.DataFrame({"fid": names, "iid": names})
        pos = np.arange(1, counts.shape[1] + 1)
        ids = [f"rs{j - 1}" for j in pos]
        self.variants = pd.DataFrame(
            {"chrom": "1", "id": ids, "pos": pos, "effect_allele": "A", "other_allele": "G"}
        )

    def read(self, variants, samples):
        return np.ascontiguousarray(self._counts[variants][:, samples])


def linked_counts(rng, n_samples, n_snps, linkage=0.8):
    """Two haplotypes, each of which keeps its last uniform number with chance ``linkage``."""
    uniform = rng.random((n_snps, 2, n_samples))
    for j in range(1, n_snps):
        uniform[j] = np.where(rng.random((2, n_samples)) < linkage, uniform[j - 1], uniform[j])
    return (uniform < rng.uniform(0.1, 0.5, (n_snps, 1, 1))).sum(axis=1).T.astype(float)


def factor_traits(rng, n_samples, n_traits, rank=2, signal=0.0):
    """``signal`` is added to the first factor."""
    factors = rng.standard_normal((n_samples, rank))
    factors[:, 0] += signal
    loadings = rng.standard_normal((rank, n_traits)) / np.sqrt(np.arange(1, rank + 1))[:, None]
    return factors @ loadings + 0.7 * rng.standard_normal((n_samples, n_traits))


def compressed(x, y, dof):
    spectrum = decompose_columns(x, dof)
    return compress(spectrum.eigenvalues, spectrum.project(x.T @ y), y.T @ y, dof), spectrum


def nmr_correlation(path):
    """An estimated correlation matrix, with its eigenvalues raised to 0.005."""
    values, vectors = np.linalg.eigh(pd.read_csv(path, sep="\t", index_col=0).to_numpy())
    repaired = (vectors * np.maximum(values, 0.005)) @ vectors.T
    sd = np.sqrt(np.diag(repaired))
    return repaired / np.outer(sd, sd)
