"""Summarise a fitted mixture: variance explained, genetic correlations and large effects."""

import logging
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats
from gwas_brrr.predict.dataset import TrainingData
from gwas_brrr.predict.mixture import MixtureFit

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Findings:
    explained: Floats  # (K,)
    genetic_correlation: Floats  # (K, K)
    windows: pd.DataFrame  # snp, chrom, pos, trait, variance_explained
    traces: Floats  # (chains, kept sweeps)
    is_settled: bool
    settling: str
    n_held_out: int

    @classmethod
    def of(cls, mixture: MixtureFit, data: TrainingData) -> Self:
        posterior, genotypes = mixture.posterior, data.matched.dosages.genotypes
        snps, traits, explained = posterior.windows()
        rows, settling = data.variants[snps], posterior.settling()
        windows = {
            "snp": np.asarray(genotypes.labels[rows]),
            "chrom": genotypes.variants["chrom"].to_numpy()[rows],
            "pos": genotypes.variants["pos"].to_numpy()[rows],
            "trait": np.array(data.matched.trait_names, dtype=object)[traits],
            "variance_explained": explained,
        }
        return cls(
            posterior.explained,
            posterior.genetic_correlation,
            pd.DataFrame(windows),
            posterior.traces,
            settling.is_settled,
            settling.describe(mixture.n_sweeps),
            sum(map(len, mixture.guesses)),
        )

    def log(self) -> None:
        log.info(
            "mixture: %d chain(s) predicted %s held-out samples, then went on with all samples.",
            *(len(self.traces), f"{self.n_held_out:,}"),
        )
        if self.is_settled:
            log.info("mixture: %s", self.settling)
        else:
            log.warning("mixture: %s Raise --iterations.", self.settling)
