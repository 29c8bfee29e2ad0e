"""PLINK 1 genotypes, read a few variants at a time."""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Ints, Singles
from gwas_brrr.errors import InputError
from gwas_brrr.io.bed_carriers import read_bed_carriers
from gwas_brrr.io.bed_rows import read_rows
from gwas_brrr.io.calls import Calls
from gwas_brrr.io.carriers import Carriers, Places
from gwas_brrr.io.genotypes import Genotypes
from gwas_brrr.io.plink_text import read_samples, read_variants
from gwas_brrr.io.text import BED_MAGIC, binary_kind, first_bytes, require_file

log = logging.getLogger(__name__)

_CHECKED_VARIANTS, _MIN_SIGNS = 100, 30


class BedGenotypes(Genotypes):
    """Counts the allele in column 5 of the .bim file."""

    def __init__(self, prefix: str) -> None:
        self.paths = bed, bim, fam = tuple(
            require_file(f"{prefix}.{suffix}") for suffix in ("bed", "bim", "fam")
        )
        head = first_bytes(bed)
        if not head.startswith(BED_MAGIC):
            text = "text, such as a UCSC BED file of regions" if head.isascii() else None
            kind = binary_kind(head) or (text if head else "empty") or "another kind of file"
            raise InputError(
                f"{bed} does not start with the bytes of a PLINK 1 .bed file; it seems to be "
                f"{kind}. Write the genotypes again with plink2 --make-bed; or, if it is a .pgen "
                "file, name it so and use --pfile."
            )
        (self.samples, self.sexes), self.variants = read_samples(fam), read_variants(bim)
        n_samples, n_variants = self.shape
        self._width = (n_samples + 3) // 4
        expected, size = 3 + self._width * n_variants, bed.stat().st_size
        if size != expected:
            raise InputError(
                f"{bed} has {size:,} bytes, but the {n_samples:,} samples in {fam} and the "
                f"{n_variants:,} variants in {bim} need {expected:,}. The three files do not "
                "belong together, or one is cut short: copy or write them again."
            )
        self._check_last_byte()

    def _check_last_byte(self) -> None:
        """A byte holds four samples, so the size cannot show that a line or two are off."""
        n_samples, n_variants = self.shape
        rows = range(0, n_variants, 1 + n_variants // _CHECKED_VARIANTS)
        with self.paths[0].open("rb", buffering=0) as file:
            ends = [(file.seek(2 + (row + 1) * self._width), file.read(1))[1] for row in rows]
        calls = np.frombuffer(b"".join(ends), np.uint8)[:, None] >> np.arange(0, 8, 2) & 3
        last = (n_samples - 1) % 4
        if any(len(set(padding)) > 1 for padding in calls.T[last + 1 :].tolist()):
            fault = "holds calls beyond the last sample of"
        elif last and not calls[:, last].any() and np.count_nonzero(calls[:, 0]) >= _MIN_SIGNS:
            fault = "seems to hold no calls for the last sample of"
        else:
            return
        log.warning(
            "%s %s %s. If that file has lost or gained a line, samples have others' genotypes: "
            "use the .fam file that was written with the .bed file.",
            *(self.paths[0], fault, self.paths[2]),
        )

    def read(self, variants: Ints, samples: Ints) -> Singles:
        return self.read_compact(variants, samples).as_counts()

    def read_compact(self, variants: Ints, samples: Ints) -> Calls:
        variants, samples = np.asarray(variants, np.int64), np.asarray(samples, np.int64)
        for rows, count in zip((samples, variants), self.shape, strict=True):
            if rows.view(np.uint64).max(initial=0) >= count:  # Negative ones are huge.
                raise IndexError("row out of range")
        packed = np.empty((len(variants), self._width), dtype=np.uint8)
        read_rows(self.paths[0], variants, self._width, packed.ravel())
        return Calls.of_bed(packed, samples)

    def read_carriers(self, variants: Ints, places: Places) -> Carriers:
        return read_bed_carriers(self.paths[0], variants, places)


def pack_calls(counts: NDArray[Any]) -> bytes:
    """The .bed bytes of (variants, samples) hard calls, NaN where missing; no magic bytes."""
    codes = np.zeros((len(counts), -(-counts.shape[1] // 4) * 4), dtype=np.uint8)
    calls = np.where(np.isnan(counts), 3, counts).astype(np.uint8)
    codes[:, : counts.shape[1]] = np.array([3, 2, 0, 1], dtype=np.uint8)[calls]
    packed = codes[:, ::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6
    return bytes(packed.tobytes())
