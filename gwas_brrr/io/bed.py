"""PLINK 1 genotypes, decoded from a memory map."""

import logging
import mmap
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Ints, Singles
from gwas_brrr.errors import InputError
from gwas_brrr.io.bed_carriers import read_bed_carriers
from gwas_brrr.io.carriers import Carriers, Places
from gwas_brrr.io.genotypes import Genotypes
from gwas_brrr.io.plink_text import read_samples, read_variants
from gwas_brrr.io.text import BED_MAGIC, binary_kind, first_bytes, require_file
from gwas_brrr.jit import kernel

log = logging.getLogger(__name__)

_CHECKED_VARIANTS, _MIN_SIGNS = 100, 30
# Pages that were read count toward a job's memory until they are released.
_MAX_MAPPED, _READ_AHEAD = 2**25, 2**16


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
        with self._handles.lend(lambda: _Mapping(self.paths[0], self._width)) as mapping:
            packed = mapping.rows(variants)
        samples = np.asarray(samples)
        if len(samples) and not 0 <= samples.min() <= samples.max() < len(self.samples):
            raise IndexError("sample row out of range")
        counts = np.empty((len(packed), len(samples)), dtype=np.float32)
        _decode(packed, samples.astype(np.uint32), counts)
        return counts

    def read_carriers(self, variants: Ints, places: Places) -> Carriers:
        return read_bed_carriers(self.paths[0], variants, places)


class _Mapping:
    def __init__(self, path: Path, width: int) -> None:
        with path.open("rb") as file:
            self._map = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        self._width, self._mapped = width, 0

    def rows(self, variants: Ints) -> NDArray[np.uint8]:
        packed = np.frombuffer(self._map, np.uint8, offset=3).reshape(-1, self._width)[variants]
        self._mapped += packed.size + _READ_AHEAD
        if self._mapped > _MAX_MAPPED and hasattr(mmap, "MADV_DONTNEED"):
            self._mapped = 0
            self._map.madvise(mmap.MADV_DONTNEED)
        return packed

    def close(self) -> None:
        self._map.close()


@kernel
def _decode(packed: NDArray[np.uint8], samples: NDArray[np.uint32], counts: Singles) -> None:
    """Four variants share a byte for each sample, as choosing the samples is the slow part."""
    words = np.empty(packed.shape[1], dtype=np.uint32)
    codes, chosen = words.view(np.uint8), np.empty(len(samples), dtype=np.uint8)
    for first in range(0, len(packed), 4):
        size = min(len(packed) - first, 4)
        for i in range(len(words)):
            words[i] = 0
        for variant in range(size):
            row = packed[first + variant]
            for i in range(len(words)):  # Spread each byte's four calls over four bytes.
                byte = np.uint32(row[i])
                words[i] |= (
                    (byte | byte << 6 | byte << 12 | byte << 18) & 0x03030303
                ) << 2 * variant
        for i in range(len(samples)):
            chosen[i] = codes[samples[i]]
        for variant in range(size):
            out, low, high = (
                counts[first + variant],
                np.uint8(1 << 2 * variant),
                np.uint8(2 << 2 * variant),
            )
            for i in range(len(samples)):
                is_low, is_high = chosen[i] & low != 0, chosen[i] & high != 0
                absent = np.float32(np.nan) if is_low else np.float32(2)
                out[i] = (np.float32(0) if is_low else np.float32(1)) if is_high else absent


def pack_calls(counts: NDArray[Any]) -> bytes:
    """The .bed bytes of (variants, samples) hard calls, NaN where missing; no magic bytes."""
    codes = np.zeros((len(counts), -(-counts.shape[1] // 4) * 4), dtype=np.uint8)
    calls = np.where(np.isnan(counts), 3, counts).astype(np.uint8)
    codes[:, : counts.shape[1]] = np.array([3, 2, 0, 1], dtype=np.uint8)[calls]
    packed = codes[:, ::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6
    return bytes(packed.tobytes())
