"""Simulate genotypes: common variants with LD inside genes and none between them, and exomes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.signal import lfilter
from scipy.special import ndtri

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.io.genotypes.bed import pack_calls
from gwas_brrr.io.genotypes.plink_text import variant_frame
from gwas_brrr.parallel import stream

_N_HAPLOTYPES = 400  # in each gene's pool; like the spacings below, an arbitrary choice
_N_CHROMOSOMES = 22  # the human autosomes
_SNP_SPACING = 500  # bp
_GENE_GAP = 200_000  # bp
_ALLELES = ("AG", "GA", "CT", "TC", "AC", "CA", "GT", "TG")
CATEGORIES = {"LoF": 0.15, "missense": 0.55, "synonymous": 0.3}
MASKS = {"LoF": "LoF", "LoF_missense": "LoF,missense", "synonymous": "synonymous"}
_HIGHEST_FREQUENCY = 0.009  # just under the default --max-maf of 0.01
_SPECTRUM = 0.7  # P(copies >= c) is about c to minus this, so half have one or two.


@dataclass(frozen=True)
class Genome:
    """Genes of common variants, each drawn from its own random stream so that none is stored."""

    n_samples: int
    sizes: tuple[int, ...]  # SNPs in each gene
    seed: int
    linkage: float = 0.9  # between neighbouring SNPs, on the scale of a Gaussian copula
    rarest: float = 0.03  # the lowest allele frequency

    def frequencies(self, rng: np.random.Generator, size: int) -> Floats:
        """Draw allele frequencies, (size, 1)."""
        return rng.uniform(self.rarest, 0.5, (size, 1))

    def counts(self, gene: int) -> Floats32:
        """Draw allele counts, (SNPs, samples): two haplotypes a sample from the gene's pool."""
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
        """Encode the gene's .bed records, without the calls that ``missing`` indexes."""
        counts = self.counts(gene)
        counts.flat[missing] = np.nan
        return pack_calls(counts)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the variant and gene tables by file suffix; none is written with a header."""
        variants = self.variants()
        variants.insert(2, "cm", 0)
        return {".bim": variants, ".genes.txt": self.genes()}

    def genes(self) -> pd.DataFrame:
        """Return the genes as PLINK ranges: chrom, start, end and name."""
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


@dataclass(frozen=True)
class Exome(Genome):
    """Genes of independent rare variants with annotations; every carrier is heterozygous."""

    def carriers(self, gene: int) -> tuple[Ints, Ints]:
        """Draw the gene's carriers, as pairs of a variant and a sample."""
        rng = np.random.default_rng(stream(self.seed, "gene", gene))
        beyond = max(int(2 * self.n_samples * _HIGHEST_FREQUENCY), 2) + 1
        uniform = rng.uniform(beyond**-_SPECTRUM, 1, self.sizes[gene])
        copies = (uniform ** (-1 / _SPECTRUM)).astype(int)
        variants = np.repeat(np.arange(len(copies)), copies)
        pairs = variants * self.n_samples + rng.integers(self.n_samples, size=len(variants))
        return np.divmod(np.unique(pairs), self.n_samples)

    def counts(self, gene: int) -> Floats32:
        counts = np.zeros((self.sizes[gene], self.n_samples), dtype=np.float32)
        counts[self.carriers(gene)] = 1
        return counts

    def packed(self, gene: int, missing: Ints) -> bytes:
        """Encode the gene's .bed records from its carriers, which is fast in biobanks."""
        packed = np.full((self.sizes[gene], -(-self.n_samples // 4)), 0xFF, dtype=np.uint8)
        packed[:, -1] >>= 2 * (-self.n_samples % 4)
        for (variants, samples), code in (
            (self.carriers(gene), 2),
            (np.divmod(missing, self.n_samples), 1),
        ):
            places, shifts = (variants, samples // 4), (2 * (samples % 4)).astype(np.uint8)
            np.bitwise_and.at(packed, places, ~(np.uint8(3) << shifts))
            np.bitwise_or.at(packed, places, np.uint8(code) << shifts)
        return packed.tobytes()

    def categories(self, gene: int) -> NDArray[np.str_]:
        rng = np.random.default_rng(stream(self.seed, "categories", gene))
        return rng.choice(list(CATEGORIES), self.sizes[gene], p=list(CATEGORIES.values()))

    def tables(self) -> dict[str, pd.DataFrame]:
        """Add regenie's set list, annotations and masks to the genome's tables."""
        genes, ids = self.genes(), self.variants()["id"].to_numpy()
        lists = [",".join(gene_ids) for gene_ids in np.split(ids, np.cumsum(self.sizes)[:-1])]
        annotations = {
            "id": ids,
            "gene": np.repeat(genes["name"].to_numpy(), self.sizes),
            "category": np.concatenate(list(map(self.categories, range(len(genes))))),
        }
        return super().tables() | {
            ".setlist": genes[["name", "chrom", "start"]].assign(variants=lists),
            ".annotations": pd.DataFrame(annotations),
            ".masks": pd.DataFrame(MASKS.items()),
        }
