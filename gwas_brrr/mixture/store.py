"""Keep the training genotypes in the form that the mixture's sweeps read again and again."""

import logging
import tempfile
import threading
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.io.genotypes.calls import Calls
from gwas_brrr.mixture.call_blocks import CallBlock
from gwas_brrr.mixture.dense_blocks import Block
from gwas_brrr.parallel import map_in_batches
from gwas_brrr.sources.call_products import Bases, gram_of_calls
from gwas_brrr.variants.dosages import DosageBlock, DosageReader

log = logging.getLogger(__name__)

BLOCK_SNPS = 128  # A judgement: threads meet once a block, and each SNP keeps a row of its LD.
# An allele's effect has a prior variance in proportion to its SNP's variance to this power, which
# is LDAK's estimate for human traits.
_POWER = -0.25
_IN_MEMORY = 2**27  # bytes; a judgement: more go to a file
_STEPS = 127  # for each copy of an allele, so that a dosage fits a byte
_CONSTANT = 1e-24  # Rounding's share of a column's sum of squares, once it is centred.


class _Packed(NamedTuple):
    codes: NDArray[Any]
    levels: Floats  # centred, but not scaled
    means: Floats
    variances: Floats
    bases: Bases | None = None


class GenotypeStore:
    """Blocks of SNPs, whose values are (x - ``means``) x ``scales``.

    Hard calls take three bits. A large store is a file without a name, so no kill leaves it behind.
    """

    def __init__(self, packed: Iterable[_Packed], n_samples: int, folder: Path | None) -> None:
        self.n_samples, self.bounds = n_samples, [0]
        place = str(folder) if folder else None
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=place)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._places: list[tuple[int, tuple[int, ...], np.dtype[Any], Bases | None]] = []
        facts = []
        for codes, levels, means, variances, bases in packed:
            self._places.append((self._file.tell(), codes.shape, codes.dtype, bases))
            self._write(codes, folder)
            self.bounds.append(self.bounds[-1] + len(means))
            facts.append((levels, means, variances))
        levels, self.means, variances = map(np.concatenate, zip(*facts, strict=True))
        scales = np.where(variances > 0, variances, np.inf) ** (_POWER / 2)
        self.scales: Floats = scales / (np.sqrt(np.mean(variances * scales**2)) or 1.0)
        self._levels = (levels * self.scales[:, None]).astype(np.float32)
        if (size := self._file.tell()) > _IN_MEMORY and folder:
            log.info("A scratch file in %s holds the genotypes: %.2g GB.", folder, size / 1e9)

    @classmethod
    def of_files(cls, reader: DosageReader, rows: Ints, folder: Path | None, threads: int) -> Self:
        """Store these variants, which have passed the reader's filters."""
        parts = [rows[start : start + BLOCK_SNPS] for start in range(0, len(rows), BLOCK_SNPS)]
        packed = map_in_batches(lambda part: _pack(reader.read(part)), parts, threads)
        store = cls(packed, len(reader.samples), folder)
        if any(kind == np.uint8 for _, _, kind, _ in store._places):
            log.info("The mixture is trained on dosages rounded to 1/%d of a copy.", _STEPS)
        return store

    @classmethod
    def of_array(cls, x: Floats | Floats32) -> Self:
        """Store any features, (N, P), with NaN where one is missing."""
        starts = range(0, x.shape[1], BLOCK_SNPS)
        return cls((_pack_columns(x[:, i : i + BLOCK_SNPS]) for i in starts), len(x), None)

    def read(self, number: int) -> Block:
        start, shape, kind, bases = self._places[number]
        codes = np.empty(shape, kind)
        with self._lock:
            self._file.seek(start)
            self._file.readinto(codes.data)
        snps = slice(self.bounds[number], self.bounds[number + 1])
        if bases:
            return CallBlock(codes, self._levels[snps], bases, self.scales[snps])
        return Block(codes, self._levels[snps])

    def _write(self, codes: NDArray[Any], folder: Path | None) -> None:
        try:
            self._file.write(codes.data)
        except OSError as error:
            place = f"a scratch copy of the genotypes in {folder or tempfile.gettempdir()}"
            raise OSError(error.errno, error.strerror, place) from error


def _pack(block: DosageBlock) -> _Packed:
    means, variances = block.means, block.sums_of_squares / block.shape[1]
    if isinstance(block.stored, Calls):
        return _pack_calls(block.stored, means, variances)
    steps = block.stored  # Ours to change.
    steps += means[:, None].astype(np.float32)
    steps *= _STEPS
    codes = np.rint(steps, out=steps).clip(0, 255, out=steps).astype(np.uint8)
    return _Packed(codes, _line(-means, np.full(len(means), 1 / _STEPS)), means, variances)


def _pack_columns(columns: Floats | Floats32) -> _Packed:
    x = np.array(columns.T, dtype=np.float64, order="C")
    is_missing = np.isnan(x)
    calls = (
        Calls.of_counts(x.astype(np.float32)) if np.isin(x[~is_missing], range(3)).all() else None
    )
    x[is_missing] = 0
    means, sizes = x.sum(axis=1) / np.maximum((~is_missing).sum(axis=1), 1), np.mean(x**2, axis=1)
    x = np.where(is_missing, 0, x - means[:, None])
    variances = np.mean(x**2, axis=1)
    variances[variances <= _CONSTANT * sizes] = 0
    if calls:
        return _pack_calls(calls, means, variances)
    deviations = np.sqrt(variances)
    codes = (x / np.where(deviations > 0, deviations, np.inf)[:, None]).astype(np.float32)
    return _Packed(codes, _line(np.zeros(len(x)), deviations), means, variances)


def _pack_calls(calls: Calls, means: Floats, variances: Floats) -> _Packed:
    bases = Bases.choose(calls, means, gram_of_calls(calls, means))
    return _Packed(calls.planes, np.arange(3) - means[:, None], means, variances, bases)


def _line(intercepts: Floats, slopes: Floats) -> NDArray[Any]:
    return np.column_stack([intercepts, slopes, np.zeros(len(slopes))])
