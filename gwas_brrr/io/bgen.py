"""Imputed genotypes in BGEN files, versions 1.1 to 1.3."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Ints, Singles
from gwas_brrr.errors import InputError
from gwas_brrr.io.bgen_blocks import BlockDecoder
from gwas_brrr.io.bgen_index import damaged, read_header, read_index
from gwas_brrr.io.genotypes import Genotypes
from gwas_brrr.io.oxford_samples import bgen_samples
from gwas_brrr.io.spans import read_spans


class BgenGenotypes(Genotypes):
    """Counts each variant's second allele. A variant that has not two alleles reads as missing."""

    def __init__(self, path: Path, sample: Path | None) -> None:
        self._header, held = read_header(path)
        if sample is None and path.with_suffix(".sample").is_file():
            sample = path.with_suffix(".sample")
        self.paths = (path, sample) if sample else (path,)
        self.samples, self.sexes = bgen_samples(path, self._header.n_samples, held, sample)
        self.variants, self._bounds = read_index(path, self._header)

    def read(self, variants: Ints, samples: Ints) -> Singles:
        path, variants = self.paths[0], np.asarray(variants, dtype=np.int64)
        decoder = BlockDecoder(self._header, _checked(samples, len(self.samples)))
        dosages = np.empty((len(variants), len(samples)), dtype=np.float32)
        names = ("pos", "other_allele", "effect_allele")
        listed = zip(*(self.variants[n].to_numpy()[variants].tolist() for n in names), strict=True)
        blocks = read_spans(self._handles, path, self._bounds, variants)
        for row, out, block, expected in zip(variants, dosages, blocks, listed, strict=True):
            try:
                position, alleles, packed = decoder.split(block)
                if len(alleles) != 2 and ("," in expected[2] or expected[2] == "."):
                    out[:] = np.nan
                    continue
                is_as_listed = (position, *alleles) == expected
                if is_as_listed:
                    decoder.decode(packed, out)
            except ValueError as error:
                raise damaged(path, f"variant {row + 1:,}: {error}") from error
            if not is_as_listed:
                raise InputError(
                    f"{path}: variant {row + 1:,} is not the one that its index lists. Delete the "
                    "index that the log names, and run again."
                )
        return dosages


def _checked(samples: Ints, n_samples: int) -> NDArray[np.uint32]:
    samples = np.asarray(samples)
    if len(samples) and not 0 <= samples.min() <= samples.max() < n_samples:
        raise IndexError("sample row out of range")
    return samples.astype(np.uint32)
