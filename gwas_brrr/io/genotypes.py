"""The interface that every source of genotypes offers."""

from abc import ABC, abstractmethod
from pathlib import Path

import pandas as pd

from gwas_brrr.arrays import Ints, Singles


class Genotypes(ABC):
    """Allele counts that stay on disk until a block is asked for.

    Instances are safe to read from several threads, and pickle without their genotypes when they
    come from files, so that cluster workers open the files themselves.

    Attributes:
        samples: one row per sample in file order; text columns ``fid`` and ``iid``.
        variants: one row per variant in file order; ``chrom``, ``id``, ``pos`` (1-based),
            ``effect_allele`` (the one counted) and ``other_allele``.
        paths: the files behind it, if any.
    """

    samples: pd.DataFrame
    variants: pd.DataFrame
    paths: tuple[Path, ...]

    @abstractmethod
    def read(self, variants: Ints, samples: Ints) -> Singles:
        """A new C-ordered (variants, samples) array in the order asked for; NaN where missing."""
