"""Compute X'X and X'Q of hard calls from their bits, several times as fast as by multiplying.

X is the counts less their ``means``, with 0 where a call is missing. That is t - c, for the shift
c = mean - 1, and t = count - 1 or, without a call, c.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints
from gwas_brrr.io.genotypes.calls import CALLED, HOMOZYGOUS, NONE, WORD, Calls, Planes
from gwas_brrr.kernels.instructions import count_bits, keep_compact, lowest_bit, prefetch
from gwas_brrr.kernels.jit import inlined, kernel
from gwas_brrr.kernels.lanes import WIDTH, WIDTH32, load, load_row, store

_CONSTANT = -1  # in place of a base's number
_STRETCH = 512  # words that are summed in single precision
_PAIRED_ROWS = 32  # These meet every other variant while they are in the cache.


def gram_of_calls(calls: Calls, means: Floats) -> Floats:
    """Count X'X exactly."""
    gram, shifts = np.empty((len(means), len(means))), means - 1
    _signed_overlaps(calls.planes, gram)
    if (has_gaps := calls.tallies.sum(axis=1) < calls.n_samples).any():
        _centre_with_gaps(calls.planes, shifts, has_gaps, calls.n_samples, gram)
    else:
        gram -= shifts[:, None] * shifts * calls.n_samples
    return gram


class Bases(NamedTuple):
    """Where each variant's sums start: at its commonest call, or an earlier variant in LD with it.

    Only the samples that differ from the base need then be added up.
    """

    variants: Ints
    signs: Ints
    shifts: Floats

    @classmethod
    def choose(cls, calls: Calls, means: Floats, gram: Floats) -> Self:
        shifts, bases = means - 1, np.full(len(means), _CONSTANT)
        signs = calls.tallies.argmax(axis=1) - 1
        _choose_bases(gram, shifts, calls.n_samples, bases, signs)
        return cls(bases, signs, shifts)

    def complete(self, differences: Floats, totals: Floats) -> Floats:
        """Return X'columns from their ``sum_differences``, and the columns' own ``totals``."""
        cross: Floats = (self.signs * (self.variants == _CONSTANT))[:, None] * totals
        cross += differences
        _add_bases(self.variants, self.signs, cross)
        cross -= self.shifts[:, None] * totals
        return cross


def cross_of_calls(
    calls: Calls, means: Floats, gram: Floats, columns: Floats32, totals: Floats
) -> Floats:
    """Compute X'columns, (P, R), given X'X, for ``columns`` of (N, R) whose sums are ``totals``."""
    bases, width, n_words = (
        Bases.choose(calls, means, gram),
        columns.shape[1],
        calls.planes.shape[2],
    )
    differences = np.zeros((len(means), width))
    for start in range(0, n_words, _STRETCH):
        tile, sums = aligned(WORD, WIDTH32), aligned(len(means), -(-width // WIDTH32) * WIDTH32)
        stop = min(start + _STRETCH, n_words)
        sum_differences(calls.planes, start, stop, *bases, columns, tile, sums)
        differences += sums[:, :width]
    return bases.complete(differences, totals)


@kernel
def aligned(n_rows: int, width: int) -> Floats32:
    """Return zeros that start on a line of the processor's cache."""
    room = np.zeros(n_rows * width + 16, dtype=np.float32)
    start = (64 - np.int64(room.ctypes.data) % 64) % 64 // 4
    return room[start : start + n_rows * width].reshape(n_rows, width)


@kernel
def _choose_bases(gram: Floats, shifts: Floats, n_samples: int, bases: Ints, signs: Ints) -> None:
    """Base a variant on plus or minus an earlier one that is nearer to its t than ``signs``."""
    keep_compact()
    for j in range(len(gram)):
        least = n_samples * signs[j] * (signs[j] - 2 * shifts[j])  # Distances less |t|^2.
        for k in range(j):
            overlap = gram[j, k] + n_samples * shifts[j] * shifts[k]
            distance = gram[k, k] + n_samples * shifts[k] * shifts[k] - 2 * abs(overlap)
            if distance < least:
                least, bases[j], signs[j] = distance, k, 1 if overlap > 0 else -1


@kernel
def _add_bases(bases: Ints, signs: Ints, cross: Floats) -> None:
    keep_compact()
    for j in range(len(cross)):
        for first in range(0, cross.shape[1] if bases[j] != _CONSTANT else 0, WIDTH):
            base = np.float64(signs[j]) * load(cross, bases[j], first)
            store(cross, j, first, load(cross, j, first) + base)


@kernel
def sum_differences(
    planes: Planes,
    start: int,
    stop: int,
    bases: Ints,
    signs: Ints,
    shifts: Floats,
    columns: Floats32,
    tile: Floats32,
    sums: Floats32,
) -> None:
    """Add (t - sign x the base's t) x columns to ``sums``. A constant base has t = 1.

    One word's samples of some columns are copied to ``tile``, which stays in the nearest cache.
    """
    keep_compact()
    for word in range(start, stop):
        size = min(len(columns) - word * WORD, WORD)
        present, nobody = ~np.uint64(0) >> np.uint64(WORD - size), np.uint64(0)
        for first in range(0, columns.shape[1], WIDTH32):
            for i in range(size):
                store(tile, i, 0, load(columns, word * WORD + i, first))
            zeros = load_row(tile, 0) * np.float32(0)
            for snp in range(len(planes)):
                if snp < WORD:
                    for line in range(first, first + WIDTH32, 16):
                        prefetch(columns, (word + 1) * WORD + snp, line)
                base, sign = bases[snp], signs[snp]
                ours, our_low = planes[snp, HOMOZYGOUS, word], planes[snp, NONE, word]
                theirs, low, gaps = present if sign else nobody, nobody, nobody
                if base != _CONSTANT:
                    theirs, low = planes[base, HOMOZYGOUS, word], planes[base, NONE, word]
                    gaps = present & ~planes[base, CALLED, word]
                if sign < 0:
                    low ^= theirs
                one_apart, lower = ours ^ theirs, our_low | (theirs ^ low)
                total = _added(zeros, tile, one_apart & ~lower, np.float32(1))
                total = _added(total, tile, one_apart & lower, np.float32(-1))
                total = _added(total, tile, (ours ^ our_low) & low, np.float32(2))
                total = _added(total, tile, our_low & (theirs ^ low), np.float32(-2))
                total = _added(total, tile, gaps, np.float32(-sign * shifts[base]))
                gaps = present & ~planes[snp, CALLED, word]
                total = _added(total, tile, gaps, np.float32(shifts[snp]))
                store(sums, snp, first, load(sums, snp, first) + total)


@inlined
def _added(total: Any, tile: Floats32, samples: np.uint64, factor: np.float32) -> Any:
    while samples:
        total += factor * load_row(tile, lowest_bit(samples))
        samples &= samples - np.uint64(1)
    return total


@kernel
def _signed_overlaps(planes: Planes, gram: Floats) -> None:
    """Sum t t over the calls, two variants against two; the edge repeats the last."""
    last = len(planes) - 1
    for start in range(0, len(planes), _PAIRED_ROWS):
        for a in range(start, len(planes), 2):
            for c in range(start, min(start + _PAIRED_ROWS, a + 1), 2):
                b, d = min(a + 1, last), min(c + 1, last)
                ac = ad = bc = bd = 0
                for w in range(planes.shape[2]):
                    p, q = planes[a, HOMOZYGOUS, w], planes[a, NONE, w]
                    r, s = planes[b, HOMOZYGOUS, w], planes[b, NONE, w]
                    t, u = planes[c, HOMOZYGOUS, w], planes[c, NONE, w]
                    v, x = planes[d, HOMOZYGOUS, w], planes[d, NONE, w]
                    ac, ad = ac + _overlap(p, q, t, u), ad + _overlap(p, q, v, x)
                    bc, bd = bc + _overlap(r, s, t, u), bd + _overlap(r, s, v, x)
                gram[a, c], gram[a, d], gram[b, c], gram[b, d] = ac, ad, bc, bd
                gram[c, a], gram[d, a], gram[c, b], gram[d, b] = ac, ad, bc, bd


@kernel
def _overlap(ours: np.uint64, our_signs: np.uint64, theirs: np.uint64, signs: np.uint64) -> int:
    return int(count_bits(ours & theirs) - 2 * count_bits(ours & theirs & (our_signs ^ signs)))


@kernel
def _centre_with_gaps(
    planes: Planes, shifts: Floats, has_gaps: Bools, n_samples: int, gram: Floats
) -> None:
    """Turn the sums of t t into those of (t - c)(t - c), over the samples with both calls."""
    for j in range(len(planes)):
        ours, our_signs, our_calls = planes[j, HOMOZYGOUS], planes[j, NONE], planes[j, CALLED]
        for k in range(j + 1):
            theirs, signs, calls = planes[k, HOMOZYGOUS], planes[k, NONE], planes[k, CALLED]
            shift = shifts[j] * shifts[k] * n_samples
            if has_gaps[j] or has_gaps[k]:
                our_sum = their_sum = count = 0
                for w in range(len(ours)):
                    our_sum += count_bits(ours[w] & calls[w])
                    our_sum -= 2 * count_bits(our_signs[w] & calls[w])
                    their_sum += count_bits(theirs[w] & our_calls[w])
                    their_sum -= 2 * count_bits(signs[w] & our_calls[w])
                    count += count_bits(our_calls[w] & calls[w])
                shift = shifts[k] * our_sum + shifts[j] * (their_sum - shifts[k] * count)
            gram[j, k] = gram[k, j] = gram[j, k] - shift
