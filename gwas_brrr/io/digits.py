"""Print numbers in compiled code. Each kernel writes at ``at``, and returns where it ended."""

import math

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Floats
from gwas_brrr.kernels.instructions import keep_compact
from gwas_brrr.kernels.jit import kernel

_DIGITS = 6  # as in PLINK; a z-score is then within five millionths of itself
_SMALLEST, _LARGEST = 1e-300, 1e300  # so that scaling to those digits cannot overflow
_CELL_BYTES = 32  # with an exponent of any size
_POWERS = 10.0 ** np.arange(-308, 309)
_TAB, _NEWLINE, _MINUS, _POINT, _ZERO, _EXPONENT, _N, _A = b"\t\n-.0eNA"

Bytes = NDArray[np.uint8]


def exponential_lines(logs: Floats) -> list[str]:
    """Print rows of numbers from their natural logarithms, with tabs, and NA for NaN."""
    text = np.empty(_CELL_BYTES * logs.size, np.uint8)
    return text[: _put_lines(text, np.ascontiguousarray(logs))].tobytes().decode().splitlines()


@kernel
def _put_lines(text: Bytes, logs: Floats) -> int:
    keep_compact()
    at = 0
    for row in range(len(logs)):
        for column in range(logs.shape[1]):
            if math.isfinite(logs[row, column]):
                at = put_exponential(text, at, logs[row, column])
            else:
                text[at], text[at + 1], at = _N, _A, at + 2
            text[at], at = _TAB, at + 1
        text[at - 1] = _NEWLINE
    return at


@kernel
def put_exponential(text: Bytes, at: int, log: float) -> int:
    """Write e^log, even where no float holds it, as in 3.1e-5012."""
    log10 = log / math.log(10)
    power = math.floor(log10)
    scaled = math.exp((log10 - power + _DIGITS - 1) * math.log(10))
    return _put_scaled(text, at, int(scaled + 0.5), power)


@kernel
def put_float(text: Bytes, at: int, value: float) -> int:
    size = min(abs(value), _LARGEST)
    if size < _SMALLEST:
        text[at] = _ZERO
        return at + 1
    text[at] = _MINUS
    power = math.floor((math.frexp(size)[1] - 1) * math.log10(2))  # or one too few
    power += size >= _POWERS[len(_POWERS) // 2 + power + 1]
    digits = int(size * _POWERS[len(_POWERS) // 2 + _DIGITS - 1 - power] + 0.5)
    return _put_scaled(text, at + (value < 0), digits, power)


@kernel
def _put_scaled(text: Bytes, at: int, digits: int, power: int) -> int:
    """Write a number's leading digits, of which the first counts 10^power, much as %g does."""
    if digits >= 10**_DIGITS:  # Rounding carried over.
        digits, power = digits // 10, power + 1
    is_plain = -5 < power < _DIGITS
    # Loops of fixed length, and zeros that may be overwritten, spare the processor wrong guesses.
    for place in range(_DIGITS):
        text[np.uint64(at + place)] = _ZERO
    n_whole = max(power + 1, 0) if is_plain else 1  # of the digits, before the point
    first = at - power if n_whole == 0 else at
    rest, n_kept, is_trailing = np.uint32(digits), _DIGITS, True
    for place in range(_DIGITS - 1, -1, -1):
        rest, digit = np.uint32(rest // np.uint32(10)), rest % np.uint32(10)
        text[np.uint64(first + place + (place >= n_whole))] = _ZERO + digit
        is_trailing &= bool(digit == 0)
        n_kept -= is_trailing
    text[np.uint64(at + max(n_whole, 1))] = _POINT
    end = first + max(n_kept, n_whole) + (n_kept > n_whole)
    if is_plain:
        return end
    text[end], text[end + 1] = _EXPONENT, _MINUS
    return put_whole(text, end + 1 + (power < 0), abs(power))


@kernel
def put_whole(text: Bytes, at: int, number: int) -> int:
    end, rest = at + 1, number // 10
    while rest:
        end, rest = end + 1, rest // 10
    for place in range(end - 1, at - 1, -1):
        text[place] = _ZERO + number % 10
        number //= 10
    return end
