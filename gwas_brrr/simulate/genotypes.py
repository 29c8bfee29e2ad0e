"""Genotypes with linkage disequilibrium inside genes and none between them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import ndtri

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.io.genotypes.bed import pack_calls
from gwas_brrr.io.genotypes.plink_text import variant_frame
from gwas_brrr.parallel import stream

_N_HAPLOTYPES, _N_CHROMOSOMES = 400, 22
_SNP_SPACING, _GENE_GAP = 500, 200_000
_ALLELES = ("AG", "GA", "CT", "TC", "AC", "CA", "GT", "TG")


@dataclass(frozen=True)
class Genome:
    """A gene's genotypes come from its own random stream, so that none need be kept."""

    n_samples: int
    sizes: tuple[int, ...]  # SNPs in each gene
    seed: int
    linkage: float = 0.9  # between neighbouring SNPs, on the scale of a Gaussian copula
    rarest: float = 0.03

    def frequencies(self, rng: np.random.Generator, size: int) -> Floats:
        """(size, 1)."""
        return rng.uniform(self.rarest, 0.5, (size, 1))

    def counts(self, gene: int) -> Floats32:
        """(SNPs, samples): each sample draws two haplotypes from the gene's pool."""
        rng, size = np.random.default_rng(stream(self.seed, "gene", gene)), self.sizes[gene]
        steps = rng.standard_normal((size, _N_HAPLOTYPES if self.linkage else 2 * self.n_samples))
        steps[1:] *= np.sqrt(1 - self.linkage**2)
        liability = lfilter([1], [1, -self.linkage], steps, axis=0)
        pool = (liability < ndtri(self.frequencies(rng, size))).astype(np.uint8)
        if not self.linkage:
            return np.asarray(pool[:, ::2] + pool[:, 1::2], dtype=np.float32)
        first, second = rng.integers(_N_HAPLOTYPES, size=(2, self.n_samples))
        return np.asarray(pool.take(first, axis=1) + pool.take(second, axis=1), dtype=np.float32)

    def packed(self, gene: int, missing: Ints) -> bytes:
        """The gene's part of a .bed file. ``missing`` numbers the calls to leave out."""
        counts = self.counts(gene)
        counts.flat[missing] = np.nan
        return pack_calls(counts)

    def tables(self) -> dict[str, pd.DataFrame]:
        """What describes the genome, by the suffix of its file; none has a header."""
        variants = self.variants()
        variants.insert(2, "cm", 0)
        return {".bim": variants, ".genes.txt": self.genes()}

    def genes(self) -> pd.DataFrame:
        """Columns chrom, start, end and name, as in a file of PLINK ranges."""
        numbers, lengths = np.arange(len(self.sizes)), np.array(self.sizes) * _SNP_SPACING
        chrom = 1 + numbers * min(_N_CHROMOSOMES, len(numbers)) // len(numbers)
        end = pd.Series(lengths + _GENE_GAP).groupby(chrom).cumsum()
        names = [f"GENE{number + 1:0{len(str(len(numbers)))}}" for number in numbers]
        return pd.DataFrame({"chrom": chrom, "start": end - lengths + 1, "end": end, "name": names})

    def variants(self) -> pd.DataFrame:
        genes, total = self.genes(), sum(self.sizes)
        within = np.arange(total) - np.repeat(np.cumsum(self.sizes) - self.sizes, self.sizes)
        pairs = np.random.default_rng(stream(self.seed, "alleles")).choice(_ALLELES, total).tolist()
        return variant_frame(
            np.repeat(genes["chrom"].astype(str).to_numpy(), self.sizes).tolist(),
            [f"snp{number + 1}" for number in range(total)],
            (np.repeat(genes["start"].to_numpy(), self.sizes) + within * _SNP_SPACING).tolist(),
            [pair[0] for pair in pairs],
            [pair[1] for pair in pairs],
        )
