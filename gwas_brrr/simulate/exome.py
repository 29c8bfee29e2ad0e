"""Genes of rare variants, with their annotations."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gwas_brrr.arrays import Floats32, Ints
from gwas_brrr.parallel import stream
from gwas_brrr.simulate.genotypes import Genome

CATEGORIES = {"LoF": 0.15, "missense": 0.55, "synonymous": 0.3}
MASKS = {"LoF": "LoF", "LoF_missense": "LoF,missense", "synonymous": "synonymous"}
_HIGHEST_FREQUENCY = 0.009
_SPECTRUM = 0.7  # P(copies >= c) is about c to minus this, so half have one or two.


@dataclass(frozen=True)
class Exome(Genome):
    """Variants are independent, and every carrier has one copy."""

    def carriers(self, gene: int) -> tuple[Ints, Ints]:
        """Pairs of a variant of the gene and a sample that carries it."""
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
        """Without a count for every sample, which a biobank has no time for."""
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
        """With regenie's set list, annotations and masks."""
        genes, ids = self.genes(), self.variants()["id"].to_numpy()
        lists = [",".join(own) for own in np.split(ids, np.cumsum(self.sizes)[:-1])]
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
