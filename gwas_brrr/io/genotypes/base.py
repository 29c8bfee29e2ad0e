"""The interface that every source of genotypes offers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike, NDArray

from gwas_brrr.arrays import Floats32, Ints
from gwas_brrr.io.genotypes.calls import Calls
from gwas_brrr.io.genotypes.handles import Handles
from gwas_brrr.io.genotypes.sparse import Carriers, SampleColumns, in_blocks

MALE, FEMALE = 1, 2
_BLOCK_CALLS = 2**21


class Genotypes(ABC):
    """Allele counts that stay on disk until they are asked for.

    ``numpy.asarray(genotypes)`` reads all of them, as samples by variants with NaN where missing.

    Attributes:
        samples: one row per sample in file order; text columns ``fid`` and ``iid``, and ``sid``
            where a .psam file needs it to tell samples apart.
        variants: one row per variant in file order; ``chrom``, ``id``, ``pos`` (1-based),
            ``effect_allele`` (the one counted) and ``other_allele``.
        paths: the files behind it, if any.
        sexes: 1 for male, 2 for female and 0 for unknown, if the source says.
        chr_map: what the user says that chromosome labels mean, here and in other files.
    """

    samples: pd.DataFrame
    variants: pd.DataFrame
    paths: tuple[Path, ...] = ()
    sexes: NDArray[np.int8] | None = None
    chr_map: Mapping[str, str] = MappingProxyType({})

    @abstractmethod
    def read(self, variants: Ints, samples: Ints) -> Floats32:
        """A new (variants, samples) array for these row numbers. Safe to call from threads."""

    def read_compact(self, variants: Ints, samples: Ints) -> Calls | Floats32:
        """The same, but as bits if all are hard calls."""
        counts = self.read(variants, samples)
        return Calls.of_counts(counts) or counts

    def read_carriers(self, variants: Ints, places: SampleColumns) -> Carriers:
        """The same as lists. A format that can do so without a row for each sample has its own."""
        samples = np.flatnonzero(places >= 0)
        blocks = in_blocks(variants, len(samples), _BLOCK_CALLS)
        return Carriers.joined(
            [Carriers.of_counts(self.read(block, samples), places[samples]) for block in blocks]
        )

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

    def with_chr_map(self, chr_map: Mapping[str, str]) -> Self:
        """The same genotypes; this object, which may be the user's, stays as it is."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), chr_map=dict(chr_map))
        vars(twin).pop("_handles", None)
        return twin

    @cached_property
    def _handles(self) -> Handles:
        """For a reader that keeps files open."""
        return Handles(self)

    def __getstate__(self) -> dict[str, Any]:
        """A cluster worker opens the files itself, from whatever folder it runs in."""
        state = {name: value for name, value in vars(self).items() if name != "_handles"}
        return state | {"paths": tuple(path.resolve() for path in self.paths)}

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        n_samples, n_variants = self.shape
        return np.asarray(self.read(np.arange(n_variants), np.arange(n_samples)).T, dtype=dtype)

    def __repr__(self) -> str:
        return f"<Genotypes: {self.shape[0]:,} samples x {self.shape[1]:,} variants>"
