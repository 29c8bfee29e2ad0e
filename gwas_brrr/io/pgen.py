"""PLINK 2 genotypes and dosages, through pgenlib."""

import os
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

    def __init__(self, prefix: str) -> None:
        pvar = _first_present(prefix, ".pvar", ".pvar.zst", ".pvar.gz", ".bim")
        psam = _first_present(prefix, ".psam", ".fam")
        self.paths = tuple(map(require_file, (Path(f"{prefix}.pgen"), pvar, psam)))
        (self.samples, self.sexes), self.variants = read_samples(psam), read_variants(pvar)
        n_alleles = [2 + alt.count(",") for alt in self.variants["effect_allele"]]
        self._offsets = np.cumsum([0, *n_alleles], dtype=np.uintp) if max(n_alleles) > 2 else None
        with self._handles.lend(self._open):
            pass

    def _open(self) -> Any:
        try:
            import pgenlib
        except ImportError:
            raise missing_extra(f"Reading {self.paths[0]}", "pgen") from None
        try:
            return pgenlib.PgenReader(
                os.fsencode(self.paths[0]),
                raw_sample_ct=len(self.samples),
                variant_ct=len(self.variants),
                allele_idx_offsets=self._offsets,
            )
        except (RuntimeError, MemoryError) as error:
            self.paths[0].open("rb").close()  # If the system is at fault, this says how.
            raise self._damaged(error) from error

    def _damaged(self, error: Exception) -> InputError:
        n_samples, n_variants = self.shape
        return InputError(
            f"{self.paths[0]} is damaged, or does not hold the {n_samples:,} samples and "
            f"{n_variants:,} variants of {self.paths[2].name} and {self.paths[1].name} "
            f"({str(error).strip()}). Copy or write the three files again."
        )

    def read(self, variants: Ints, samples: Ints) -> Singles:
        dosages = np.empty((len(variants), len(samples)), dtype=np.float32)
        row = np.empty(len(self.samples), dtype=np.float32)
        try:
            with self._handles.lend(self._open) as reader:
                for out, variant in zip(dosages, variants, strict=True):
                    reader.read_dosages(int(variant), row)
                    out[:] = row[samples]
        except RuntimeError as error:
            raise self._damaged(error) from error
        dosages[dosages < 0] = np.nan
        return dosages


def _first_present(prefix: str, *suffixes: str) -> Path:
    """``plink2 --make-bpgen`` writes a .bim and a .fam file beside its .pgen."""
    paths = [Path(prefix + suffix) for suffix in suffixes]
    return next((path for path in paths if path.exists()), paths[0])
