"""Read PLINK 2 genotypes and dosages, through pgenlib."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from gwas_brrr.arrays import Floats32, Ints
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.genotypes.plink_text import read_info_scores, read_samples, read_variants
from gwas_brrr.io.genotypes.sparse import Carriers, SampleColumns
from gwas_brrr.io.text import missing_extra, require_file
from gwas_brrr.io.variant_table import real_alleles


class PgenGenotypes(Genotypes):
    """Dosages of ALT, the allele that ``plink2 --make-bed`` puts in column 5 of the .bim file."""

    def __init__(self, prefix: str) -> None:
        pvar = _first_present(prefix, ".pvar", ".pvar.zst", ".pvar.gz", ".bim")
        psam = _first_present(prefix, ".psam", ".fam")
        self.paths = tuple(map(require_file, (Path(f"{prefix}.pgen"), pvar, psam)))
        (self.samples, self.sexes), self.variants = read_samples(psam), read_variants(pvar)
        n_alleles = [2 + alt.count(",") for alt in self.variants["effect_allele"]]
        self._offsets = np.cumsum([0, *n_alleles], dtype=np.uintp) if max(n_alleles) > 2 else None
        self._counted: dict[int, int] = {}  # by row, the one real allele beside * or <NON_REF>
        for row in np.flatnonzero(np.array(n_alleles) > 2).tolist():
            alts = str(self.variants.at[row, "effect_allele"]).split(",")
            if len(real := real_alleles(alts)) == 1:
                self._counted[row] = 1 + alts.index(real[0])
                self.variants.at[row, "effect_allele"] = real[0]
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

    def read(self, variants: Ints, samples: Ints) -> Floats32:
        dosages = np.empty((len(variants), len(samples)), dtype=np.float32)
        row = np.empty(len(self.samples), dtype=np.float32)
        try:
            with self._handles.lend(self._open) as reader:
                for out, variant in zip(dosages, variants, strict=True):
                    reader.read_dosages(int(variant), row, self._counted.get(int(variant), 1))
                    out[:] = row[samples]
        except RuntimeError as error:
            raise self._damaged(error) from error
        dosages[dosages < 0] = np.nan
        return dosages

    def stated_info(self) -> Floats32:
        scores = read_info_scores(self.paths[1])
        return super().stated_info() if scores is None else scores

    def read_carriers(self, variants: Ints, places: SampleColumns) -> Carriers:
        if not len(variants) or not self._counted.keys().isdisjoint(variants.tolist()):
            return super().read_carriers(variants, places)
        try:
            with self._handles.lend(self._open) as reader:
                parts = [_carriers(reader, variant, len(places)) for variant in variants.tolist()]
        except RuntimeError as error:
            raise self._damaged(error) from error
        samples, counts, lists_other = map(np.concatenate, zip(*parts, strict=True))
        owners = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        counts[(counts < 0) | (counts > 2)] = np.nan  # For REF, a missing call comes as 2.00006.
        used = (places[samples] >= 0) & (counts != 0)
        return Carriers.of_entries(owners[used], places[samples[used]], counts[used], lists_other)


def _carriers(reader: Any, variant: int, n_samples: int) -> tuple[Any, Floats32, Any]:
    """Read a variant's carriers: their file rows, their counts, and whether those are of REF.

    The file holds most rare alleles as such lists, which newer versions of pgenlib hand on.
    """
    for allele in (1, 0) if hasattr(reader, "has_sparse_dosages") else ():
        if reader.has_sparse_dosages(variant, allele):
            samples, counts = reader.read_sparse_dosages32(variant, allele)
            return samples, counts, [allele == 0]
    row = np.empty((1, n_samples), dtype=np.float32)
    reader.read_dosages(variant, row[0])
    row[row < 0] = np.nan
    listed = Carriers.of_counts(row, np.arange(n_samples, dtype=np.int32))
    return listed.samples, listed.counts, listed.lists_other


def _first_present(prefix: str, *suffixes: str) -> Path:
    """Choose the first suffix that exists: ``plink2 --make-bpgen`` writes .bim and .fam files."""
    paths = [Path(prefix + suffix) for suffix in suffixes]
    return next((path for path in paths if path.exists()), paths[0])
