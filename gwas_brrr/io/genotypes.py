"""The interface that every source of genotypes offers."""

from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike, NDArray

from gwas_brrr.arrays import Ints, Singles


class Genotypes(ABC):
    """Allele counts that stay on disk until they are asked for.

    ``numpy.asarray(genotypes)`` reads all of them, as samples by variants with NaN where missing.

    Attributes:
        samples: one row per sample in file order; text columns ``fid`` and ``iid``.
        variants: one row per variant in file order; ``chrom``, ``id``, ``pos`` (1-based),
            ``effect_allele`` (the one counted) and ``other_allele``.
        paths: the files behind it, if any.
    """

    samples: pd.DataFrame
    variants: pd.DataFrame
    paths: tuple[Path, ...] = ()
    _handles: tuple[str, ...] = ()  # Attributes that hold open files.

    @abstractmethod
    def read(self, variants: Ints, samples: Ints) -> Singles:
        """A new (variants, samples) array for these row numbers. Safe to call from threads."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.samples), len(self.variants)

    @property
    def source(self) -> str:
        """A name for messages."""
        return str(self.paths[0]) if self.paths else "the genotypes"

    @cached_property
    def labels(self) -> NDArray[np.object_]:
        """Each variant's ID; ``chrom:pos:other:effect`` where the ID is ``.`` or repeats."""
        ids = self.variants["id"]
        labels: NDArray[np.object_] = ids.to_numpy(dtype=object, copy=True)
        vague = (ids.duplicated(keep=False) | (ids == ".")).to_numpy()
        parts = self.variants.loc[vague, ["chrom", "pos", "other_allele", "effect_allele"]]
        labels[vague] = [":".join(map(str, row)) for row in parts.itertuples(index=False)]
        return labels

    def __getstate__(self) -> dict[str, Any]:
        """A cluster worker opens the files itself, from whatever folder it runs in."""
        state = {name: value for name, value in vars(self).items() if name not in self._handles}
        return state | {"paths": tuple(path.resolve() for path in self.paths)}

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        n_samples, n_variants = self.shape
        return np.asarray(self.read(np.arange(n_variants), np.arange(n_samples)).T, dtype=dtype)

    def __repr__(self) -> str:
        return f"<Genotypes: {self.shape[0]:,} samples x {self.shape[1]:,} variants>"
