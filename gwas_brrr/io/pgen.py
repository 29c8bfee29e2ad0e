"""PLINK 2 genotypes and dosages, through pgenlib."""

import os
import threading
from pathlib import Path
from typing import Any

import numpy as np

from gwas_brrr.arrays import Ints, Singles
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes import Genotypes
from gwas_brrr.io.plink_text import read_samples, read_variants
from gwas_brrr.io.text import missing_extra, require_file


class PgenGenotypes(Genotypes):
    """Counts the ALT allele, which ``plink2 --make-bed`` puts in column 5 of the .bim file."""

    _handles = ("_local",)

    def __init__(self, prefix: str) -> None:
        spellings = [Path(f"{prefix}.pvar{packing}") for packing in ("", ".zst", ".gz")]
        pvar = next((path for path in spellings if path.exists()), spellings[0])
        self.paths = tuple(map(require_file, (f"{prefix}.pgen", str(pvar), f"{prefix}.psam")))
        self.samples, self.variants = read_samples(self.paths[2]), read_variants(pvar)
        self._local = threading.local()
        self._reader()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    def _reader(self) -> Any:
        """One for each thread, as a reader keeps a position in the file."""
        if not hasattr(self._local, "reader"):
            try:
                import pgenlib
            except ImportError:
                raise missing_extra(f"Reading {self.paths[0]}", "pgen") from None
            n_alleles = [2 + alt.count(",") for alt in self.variants["effect_allele"]]
            offsets = np.cumsum([0, *n_alleles], dtype=np.uintp) if max(n_alleles) > 2 else None
            try:
                self._local.reader = pgenlib.PgenReader(
                    os.fsencode(self.paths[0]),
                    raw_sample_ct=len(self.samples),
                    variant_ct=len(self.variants),
                    allele_idx_offsets=offsets,
                )
            except (RuntimeError, MemoryError) as error:
                raise self._damaged(error) from error
        return self._local.reader

    def _damaged(self, error: Exception) -> InputError:
        n_samples, n_variants = self.shape
        return InputError(
            f"{self.paths[0]} is damaged, or does not hold the {n_samples:,} samples and "
            f"{n_variants:,} variants of its .psam and .pvar files ({str(error).strip()}). Copy "
            "or write the three files again."
        )

    def read(self, variants: Ints, samples: Ints) -> Singles:
        dosages = np.empty((len(variants), len(samples)), dtype=np.float32)
        reader, row = self._reader(), np.empty(len(self.samples), dtype=np.float32)
        try:
            for out, variant in zip(dosages, variants, strict=True):
                reader.read_dosages(int(variant), row)
                out[:] = row[samples]
        except RuntimeError as error:
            raise self._damaged(error) from error
        dosages[dosages < 0] = np.nan
        return dosages
