"""Read PLINK 1 genotypes, as packed calls or as lists of carriers."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Bools, Floats32, Ints
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.genotypes.calls import Calls
from gwas_brrr.io.genotypes.plink_text import read_samples, read_variants
from gwas_brrr.io.genotypes.sparse import NEGLIGIBLE_MISSING, Carriers, SampleColumns, in_blocks
from gwas_brrr.io.text import BED_MAGIC, binary_kind, first_bytes, require_file
from gwas_brrr.kernels.instructions import count_bits
from gwas_brrr.kernels.jit import inlined, kernel

log = logging.getLogger(__name__)

_CHECKED_VARIANTS = 100  # a judgement: evidence on the padding against a seek for each
_MIN_NONZERO = 30  # codes of the first sample; a judgement: false warnings against misses
_BLOCK_BYTES = 2**20  # a judgement: small enough to stay in the processor's cache
_SPAN = 16  # words skipped at once if none has a carrier; a judgement: long against frequent skips


class BedGenotypes(Genotypes):
    """Hard calls that count the allele in column 5 of the .bim file."""

    _used: tuple[SampleColumns, NDArray[np.uint64]] | None = None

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
        """Warn if the .fam file is a line or two off, which the size hides at 4 calls a byte."""
        n_samples, n_variants = self.shape
        rows = range(0, n_variants, 1 + n_variants // _CHECKED_VARIANTS)
        with self.paths[0].open("rb", buffering=0) as file:
            ends = [(file.seek(2 + (row + 1) * self._width), file.read(1))[1] for row in rows]
        calls = np.frombuffer(b"".join(ends), np.uint8)[:, None] >> np.arange(0, 8, 2) & 3
        last = (n_samples - 1) % 4
        if any(len(set(padding)) > 1 for padding in calls.T[last + 1 :].tolist()):
            fault = "holds calls beyond the last sample of"
        elif last and not calls[:, last].any() and np.count_nonzero(calls[:, 0]) >= _MIN_NONZERO:
            fault = "seems to hold no calls for the last sample of"
        else:
            return
        log.warning(
            "%s %s %s. If that file has lost or gained a line, samples have others' genotypes: "
            "use the .fam file that was written with the .bed file.",
            *(self.paths[0], fault, self.paths[2]),
        )

    def read(self, variants: Ints, samples: Ints) -> Floats32:
        return self.read_compact(variants, samples).as_counts()

    def read_compact(self, variants: Ints, samples: Ints) -> Calls:
        variants, samples = np.asarray(variants, np.int64), np.asarray(samples, np.int64)
        for rows, count in zip((samples, variants), self.shape, strict=True):
            if rows.view(np.uint64).max(initial=0) >= count:  # Negative ones are huge.
                raise IndexError("row out of range")
        packed = np.empty((len(variants), self._width), dtype=np.uint8)
        read_rows(self.paths[0], variants, self._width, packed.ravel())
        return Calls.of_bed(packed, samples)

    def read_carriers(self, variants: Ints, places: SampleColumns) -> Carriers:
        if (known := self._used) is None or known[0] is not places:  # All genes have the same.
            known = self._used = places, _used_bits(places)
        width, used = self._width, known[1]
        blocks, parts = in_blocks(variants, width, _BLOCK_BYTES), []
        packed = np.empty(len(blocks[0]) * width + 8 * len(used), dtype=np.uint8)
        for block in blocks:
            read_rows(self.paths[0], block, width, packed)
            parts.append(_list_carriers(packed, len(block), used, places))
        return Carriers.joined(parts)


def pack_calls(counts: NDArray[Any]) -> bytes:
    """Pack (variants, samples) hard calls, NaN where missing, as .bed rows; no magic bytes."""
    codes = np.zeros((len(counts), -(-counts.shape[1] // 4) * 4), dtype=np.uint8)
    calls = np.where(np.isnan(counts), 3, counts).astype(np.uint8)
    codes[:, : counts.shape[1]] = np.array([3, 2, 0, 1], dtype=np.uint8)[calls]
    packed = codes[:, ::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6
    return bytes(packed.tobytes())


def read_rows(path: Path, variants: Ints, width: int, out: NDArray[np.uint8]) -> None:
    """Read rows of ``width`` bytes into the start of the flat ``out``, neighbours together."""
    breaks = ((variants[1:] - variants[:-1] != 1).nonzero()[0] + 1).tolist()
    with path.open("rb", buffering=0) as file:
        for start, stop in zip([0, *breaks], [*breaks, len(variants)], strict=True):
            done = start * width
            if start < stop:
                file.seek(len(BED_MAGIC) + int(variants[start]) * width)
            while done < stop * width:
                if not (count := file.readinto(out[done : stop * width].data)):
                    raise InputError(f"{path} was cut short while it was read. Copy it again.")
                done += count


def _used_bits(places: SampleColumns) -> NDArray[np.uint64]:
    """Mask the lower of each used sample's two bits, padded to whole spans."""
    bits = np.zeros(-(-len(places) // (32 * _SPAN)) * 32 * _SPAN, dtype="<u2")
    bits[: len(places)] = places >= 0
    return np.packbits(bits.view(np.uint8), bitorder="little").view(np.uint64)


@kernel
def _list_carriers(
    packed: NDArray[np.uint8], n_variants: int, used: NDArray[np.uint64], places: SampleColumns
) -> tuple[Ints, NDArray[np.int32], Floats32, Bools, Ints]:
    """List the carriers in packed .bed rows, as the fields of ``Carriers``.

    A call's code is 0 for two effect alleles, 2 for one, 3 for none, and 1 if it is missing.
    """
    lengths, n_missing = np.zeros(n_variants, np.int64), np.zeros(n_variants, np.int64)
    lists_other = np.zeros(n_variants, np.bool_)
    samples, counts, size = np.empty(4096, np.int32), np.empty(4096, np.float32), 0
    width, one, n_used = (len(places) + 3) // 4, np.uint64(1), 0
    for word in used:
        n_used += count_bits(word)
    marks, nonzero = np.empty(len(used), np.uint64), np.empty(len(used) + 1, np.uint32)
    for variant in range(n_variants):
        row = packed[variant * width : variant * width + 8 * len(used)].view(np.uint64)
        balance, first, n_absent = 0, size, 0
        for sample in range(0, len(places), 1 + len(places) // 32):
            code = row[sample // 32] >> np.uint64(2 * (sample % 32)) & np.uint64(3)
            balance += (code == 0) - (code == 3)
        lists_other[variant] = balance > 0
        # Shifted by ``carried``, a word's changes from the usual show the carriers.
        usual, carried = (np.uint64(0), one) if balance > 0 else (~np.uint64(0), np.uint64(0))
        other, n_carriers = one - carried, 0
        for i in range(len(used)):
            changes = row[i] ^ usual
            marks[i] = changes >> carried & used[i]
            n_carriers += count_bits(marks[i])
            n_absent += count_bits(changes >> other & used[i] & ~marks[i])
        n_missing[variant] = n_absent
        if n_absent and 2 * n_carriers * n_absent >= NEGLIGIBLE_MISSING * n_used * (
            n_used - n_absent
        ):
            n_carriers += n_absent
            for i in range(len(used)):
                marks[i] |= (row[i] ^ usual) >> other & used[i]
        if size + n_carriers > len(samples):
            samples, counts = _longer(samples, n_carriers), _longer(counts, n_carriers)
        for number in range(_find_nonzero(marks, nonzero, n_carriers)):
            i = nonzero[number]
            changes, bits = row[i] ^ usual, marks[i]
            while bits:
                rest = bits & (bits - one)
                samples[size] = places[32 * i + count_bits((bits ^ rest) - one) // 2]
                copies = np.float32(2 if changes >> other & (bits ^ rest) else 1)
                counts[size] = copies if changes >> carried & (bits ^ rest) else np.float32(np.nan)
                bits, size = rest, size + 1
        lengths[variant] = size - first
    return lengths, samples[:size], counts[:size], lists_other, n_missing


@inlined
def _find_nonzero(marks: NDArray[np.uint64], nonzero: NDArray[np.uint32], n_marks: int) -> int:
    """Put the indices of the non-zero words into ``nonzero``, and count them."""
    count, is_sparse = np.uint32(0), n_marks * _SPAN < len(marks) // 4
    for start in range(0, len(marks), _SPAN):
        if is_sparse:
            found = np.uint64(0)
            for i in range(_SPAN):
                found |= marks[np.uint32(start + i)]
            if not found:
                continue
        for i in range(_SPAN):  # No branch, as none could be foreseen.
            nonzero[count] = start + i
            count = np.uint32(count + (marks[np.uint32(start + i)] != 0))
    return int(count)


@inlined
def _longer(values: NDArray[Any], more: int) -> NDArray[Any]:
    longer = np.empty(2 * len(values) + more, values.dtype)
    for i in range(len(values)):
        longer[i] = values[i]
    return longer
