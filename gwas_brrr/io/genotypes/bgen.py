"""Read imputed dosages from BGEN files, versions 1.1 to 1.3.

The ``bgen`` library's decoder holds the GIL, so threads would take turns. Here libdeflate or
zstandard decompresses and a kernel decodes, all free of it. Tests compare the two decoders.
"""

from pathlib import Path
from typing import Any

import deflate
import numpy as np
import zstandard
from numpy.typing import NDArray

from gwas_brrr.arrays import Floats32, Ints
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.genotypes.bgen_index import Header, read_header, read_index
from gwas_brrr.io.genotypes.handles import read_spans
from gwas_brrr.io.genotypes.oxford_samples import bgen_samples
from gwas_brrr.io.text import damaged
from gwas_brrr.kernels.jit import inlined, kernel

_MISSING = 128  # BGEN flags a missing sample in the top bit of its byte
_PLOIDY = 63  # and keeps its ploidy in the low six
_MAX_SAMPLE_BYTES = 1 + 4 * _PLOIDY  # that byte, and probabilities of up to 32 bits


class BgenGenotypes(Genotypes):
    """Dosages of each variant's second allele. One that is not biallelic reads as missing."""

    def __init__(self, path: Path, sample: Path | None) -> None:
        self._header, embedded = read_header(path)
        if sample is None and path.with_suffix(".sample").is_file():
            sample = path.with_suffix(".sample")
        self.paths = (path, sample) if sample else (path,)
        self.samples, self.sexes = bgen_samples(path, self._header.n_samples, embedded, sample)
        self.variants, self._bounds = read_index(path, self._header)

    def read(self, variants: Ints, samples: Ints) -> Floats32:
        path, variants = self.paths[0], np.asarray(variants, dtype=np.int64)
        decoder = BlockDecoder(self._header, _checked_rows(samples, len(self.samples)))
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


def _checked_rows(samples: Ints, n_samples: int) -> NDArray[np.uint32]:
    samples = np.asarray(samples)
    if len(samples) and not 0 <= samples.min() <= samples.max() < n_samples:
        raise IndexError("sample row out of range")
    return samples.astype(np.uint32)


class BlockDecoder:
    """A decoder of variants' blocks, for one thread. Any fault in a block raises ValueError."""

    def __init__(self, header: Header, samples: NDArray[np.uint32]) -> None:
        self._header, self._samples = header, samples
        self._row = np.empty(header.n_samples, dtype=np.float32)
        self._zstd = zstandard.ZstdDecompressor() if header.compression == "zstd" else None

    def split(self, block: memoryview) -> tuple[int, list[str], memoryview]:
        """Split a block into the variant's position, its alleles, and its packed genotypes."""
        at, n_alleles = 4 if self._header.layout == 1 else 0, 2
        for _ in ("ID", "rsID", "chromosome"):
            at += 2 + _read_uint(block, at, 2)
        position, at = _read_uint(block, at, 4), at + 4
        if self._header.layout == 2:
            n_alleles, at = _read_uint(block, at, 2), at + 2
        alleles = []
        for _ in range(n_alleles):
            start, at = at + 4, at + 4 + _read_uint(block, at, 4)
            alleles.append(str(block[start:at], "utf-8"))
        return position, alleles, block[at:]

    def decode(self, packed: memoryview, out: Floats32) -> None:
        """Write a biallelic variant's dosages to ``out``, from 0 to 2 whatever the ploidy."""
        content, n_samples = self._unpacked(packed), self._header.n_samples
        if self._header.layout == 1:
            probs = np.frombuffer(content, "<u2").reshape(n_samples, 3).take(self._samples, 0)
            none, one, two = probs.T.astype(np.float32)
            with np.errstate(invalid="ignore"):  # Three zeros mean missing.
                np.divide(one + 2 * two, none + one + two, out=out)
            return
        if (_read_uint(content, 0, 4), _read_uint(content, 4, 2)) != (n_samples, 2):
            raise ValueError("it has another number of samples or alleles")
        if not _decode(np.frombuffer(content, np.uint8), self._samples, self._row, out):
            raise ValueError("its probabilities are incomplete or add up to more than 1")

    def _unpacked(self, packed: memoryview) -> memoryview:
        header = self._header
        if header.compression is None:
            return packed if header.layout == 1 else packed[4:]
        size = 6 * header.n_samples if header.layout == 1 else _read_uint(packed, 4, 4)
        packed = packed[4:] if header.layout == 1 else packed[8:]
        if not 0 < size <= 10 + _MAX_SAMPLE_BYTES * header.n_samples:
            raise ValueError("it claims an impossible size")
        try:
            if self._zstd:
                return memoryview(self._zstd.decompress(packed, size))
            return memoryview(deflate.zlib_decompress(packed, size)).toreadonly()
        except (deflate.DeflateError, zstandard.ZstdError) as error:
            raise ValueError("it cannot be decompressed") from error


def _read_uint(content: memoryview, at: int, size: int) -> int:
    if at + size > len(content):
        raise ValueError("it ends early")
    return int.from_bytes(content[at : at + size], "little")


@inlined
def _decode_diploid(
    flags: NDArray[np.uint8], packed: NDArray[np.uint8], width: int, is_phased: bool, row: Floats32
) -> bool:
    """Decode the usual diploids, with two values of ``width`` bytes each. The loop vectorises."""
    one, weight, largest = np.int32(256**width - 1), np.int32(1 if is_phased else 2), np.int32(0)
    for i in range(len(row)):
        first, second = np.int32(packed[2 * width * i]), np.int32(packed[2 * width * i + width])
        if width == 2:
            first = np.int32(first | packed[4 * i + 1] << 8)
            second = np.int32(second | packed[4 * i + 3] << 8)
        largest = max(largest, np.int32(first + second if flags[i] < _MISSING else 0))
        left = max(np.int32(2 * one - weight * first - second), np.int32(0))
        row[i] = np.float32(left) / np.float32(one) if flags[i] < _MISSING else np.float32(np.nan)
    return bool(is_phased or largest <= one + 1)


@kernel
def _decode(
    content: NDArray[np.uint8], samples: NDArray[Any], row: Floats32, out: Floats32
) -> bool:
    """Decode layout 2's probabilities to dosages. Return False if they are invalid.

    A sample of ploidy z has z values: the probabilities of z, z - 1, ... 1 copies of the first
    allele, or, if phased, of that allele on each haplotype.
    """
    n_samples = len(row)
    if len(content) < 10 + n_samples:
        return False
    flags, packed = content[8 : 8 + n_samples], content[10 + n_samples :]
    is_phased, bits = content[8 + n_samples] == 1, int(np.int64(content[9 + n_samples]))
    n_values, non_diploid = 0, 0
    for i in range(n_samples):
        n_values += flags[i] & _PLOIDY
        non_diploid |= flags[i] & _PLOIDY ^ 2
    n_bytes = (n_values * bits + 7) // 8
    if not 1 <= bits <= 32 or content[8 + n_samples] > 1 or len(packed) != n_bytes:
        return False
    if bits == 8 and not non_diploid:
        is_valid = _decode_diploid(flags, packed, 1, is_phased, row)
    elif bits == 16 and not non_diploid:
        is_valid = _decode_diploid(flags, packed, 2, is_phased, row)
    else:
        is_valid, one, at, n_held, held = True, (1 << bits) - 1, 0, 0, 0
        for i in range(n_samples):
            ploidy, copies, total = int(np.int64(flags[i] & _PLOIDY)), 0, 0
            for place in range(ploidy):
                while n_held < bits:
                    held |= int(np.int64(packed[at])) << n_held
                    n_held, at = n_held + 8, at + 1
                value, held, n_held = held & one, held >> bits, n_held - bits
                copies, total = copies + value * (1 if is_phased else ploidy - place), total + value
            row[i] = np.nan
            if flags[i] < _MISSING and ploidy:
                row[i] = 2 * max(ploidy * one - copies, 0) / (ploidy * one)
                is_valid &= is_phased or total <= one + 1  # Rounding may add the last unit.
    for i in range(len(samples)):
        out[i] = row[samples[i]]
    return is_valid
