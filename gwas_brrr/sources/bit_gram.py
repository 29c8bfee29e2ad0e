"""X'X of hard calls by counting bits: exact, and several times as fast as multiplying."""

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Bools, Floats, Singles
from gwas_brrr.instructions import count_bits
from gwas_brrr.jit import kernel

_HOMOZYGOUS, _NONE, _CALLED = range(3)  # the planes; _NONE is for calls of no effect allele


def gram_of_calls(x: Singles, means: Floats) -> Floats | None:
    """``x @ x.T`` for counts less their ``means``, with 0 where missing; None for dosages.

    With t = count - 1 and c = mean - 1, a row is t - c where it is called.
    """
    planes = np.zeros((len(x), 3, 2 * -(-x.shape[1] // 64)), dtype=np.uint32)
    n_called = np.empty(len(x))
    if not _fill_planes(x, means.astype(np.float32), planes, n_called):
        return None
    return _products(planes.view(np.uint64), means - 1, n_called, n_called < x.shape[1])


@kernel
def _fill_planes(x: Singles, means: Singles, planes: NDArray[np.uint32], n_called: Floats) -> bool:
    """Bit b of word w is sample b x words + w, which vectorises. False if a value is no call."""
    n_words, no = planes.shape[2], np.uint32(0)
    for snp in range(len(x)):
        none, one, two = -means[snp], np.float32(1) - means[snp], np.float32(2) - means[snp]
        homozygous, nones, called = (
            planes[snp, _HOMOZYGOUS],
            planes[snp, _NONE],
            planes[snp, _CALLED],
        )
        n_calls = n_others = np.uint32(0)
        for number in range(32):
            part, bit = x[snp, number * n_words : (number + 1) * n_words], np.uint32(1 << number)
            for w in range(len(part)):
                is_none, is_even = part[w] == none, (part[w] == none) | (part[w] == two)
                is_call = is_even | (part[w] == one)
                nones[w] |= bit if is_none else no
                homozygous[w] |= bit if is_even else no
                called[w] |= bit if is_call else no
                n_calls = np.uint32(n_calls + is_call)
                n_others = np.uint32(n_others + (~is_call & (part[w] != 0)))
        if n_others:
            return False
        n_called[snp] = n_calls
    return True


@kernel
def _products(
    planes: NDArray[np.uint64], shifts: Floats, n_called: Floats, has_gaps: Bools
) -> Floats:
    gram = np.empty((len(planes), len(planes)))
    for j in range(len(planes)):
        ours, our_signs, our_calls = planes[j, _HOMOZYGOUS], planes[j, _NONE], planes[j, _CALLED]
        for k in range(j + 1):
            theirs, signs, calls = planes[k, _HOMOZYGOUS], planes[k, _NONE], planes[k, _CALLED]
            both = 0
            for w in range(len(ours)):
                shared = ours[w] & theirs[w]
                both += count_bits(shared) - 2 * count_bits(shared & (our_signs[w] ^ signs[w]))
            total = both - shifts[j] * shifts[k] * n_called[j]
            if has_gaps[j] or has_gaps[k]:
                our_sum = their_sum = count = 0
                for w in range(len(ours)):
                    our_sum += count_bits(ours[w] & calls[w]) - 2 * count_bits(
                        our_signs[w] & calls[w]
                    )
                    their_sum += count_bits(theirs[w] & our_calls[w])
                    their_sum -= 2 * count_bits(signs[w] & our_calls[w])
                    count += count_bits(our_calls[w] & calls[w])
                total = both - shifts[k] * our_sum - shifts[j] * (their_sum - shifts[k] * count)
            gram[j, k] = gram[k, j] = total
    return gram
