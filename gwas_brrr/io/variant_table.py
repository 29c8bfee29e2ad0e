"""A list of variants with their positions and alleles, which need not have any samples."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gwas_brrr.arrays import Floats, Ints

# These stand where an allele would, but are none.
SPANNING_DELETIONS = ("*", "<*:DEL>")  # a base that another record deletes; in VCF and in GATK 3
UNSEEN_ALLELES = ("<NON_REF>", "<*>", "<X>")  # a gVCF's "any other", by GATK and by bcftools
NO_ALLELES = (*SPANNING_DELETIONS, *UNSEEN_ALLELES)


def real_alleles(alts: Sequence[str]) -> Sequence[str]:
    """Leave * and <NON_REF> out of a record's ALT alleles. If nothing else is there, keep one."""
    if len(alts) < 2:
        return alts
    return [alt for alt in alts if alt not in NO_ALLELES] or [min(alts)]


class VariantTable:
    """The variants of a genotype file or an LD matrix, to which other lists are matched.

    Attributes:
        variants: one row per variant in file order; ``chrom``, ``id``, ``pos`` (1-based),
            ``effect_allele`` (the one counted) and ``other_allele``.
        paths: the files behind it, if any.
        chr_map: what the user says that chromosome labels mean, here and in other files.
    """

    variants: pd.DataFrame
    paths: tuple[Path, ...] = ()
    chr_map: Mapping[str, str] = MappingProxyType({})

    @property
    def source(self) -> str:
        """The file's name, for messages."""
        return str(self.paths[0]) if self.paths else "the genotypes"

    @cached_property
    def labels(self) -> NDArray[np.object_]:
        """Each variant's ID; ``chrom:pos:other:effect`` where the ID is ``.`` or repeats."""
        ids = self.variants["id"]
        labels: NDArray[np.object_] = ids.to_numpy(dtype=object, copy=True)
        is_ambiguous = (ids.duplicated(keep=False) | (ids == ".")).to_numpy()
        parts = self.variants.loc[is_ambiguous, ["chrom", "pos", "other_allele", "effect_allele"]]
        labels[is_ambiguous] = [":".join(map(str, row)) for row in parts.itertuples(index=False)]
        return labels

    def with_chr_map(self, chr_map: Mapping[str, str]) -> Self:
        """Copy with this map, as the object may be the user's. Open files are not shared."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), chr_map=dict(chr_map))
        vars(copy).pop("_handles", None)
        return copy

    def allele_frequencies(self, rows: Ints, samples: Ints | None) -> tuple[Floats, Floats]:
        """Estimate the effect alleles' frequencies, with the number of calls behind each.

        Without samples, every allele is taken as common.
        """
        return np.full(len(rows), 0.5), np.zeros(len(rows))

    def heterozygosity(self, rows: Ints, sex: int | None = None) -> float:
        """Estimate heterozygotes as a share of the Hardy-Weinberg number; NaN if unknown."""
        return np.nan
