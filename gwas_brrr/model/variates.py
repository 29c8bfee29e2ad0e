"""Random numbers in bulk, several times faster than drawing them one by one.

Each call takes one key from the chain's generator and expands it with SplitMix64, which has no
state to carry, so the loops vectorise. Values have single precision.
"""

import numpy as np

from gwas_brrr.arrays import Floats, Floats32
from gwas_brrr.kernels.jit import kernel

_F = np.float32
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@kernel
def _word(key: np.uint64, index: int) -> np.uint64:
    z = key + np.uint64(index) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def _uniform(bits: np.uint64) -> np.float32:
    """Return a uniform in (0, 1], from the lowest 31 bits."""
    return (_F(np.int32(bits & np.uint64(0x7FFFFFFF))) + _F(0.5)) * _F(2.0**-31)


@kernel
def _uniform_pairs(rng: np.random.Generator, count: int) -> tuple[Floats32, Floats32]:
    """Draw uniforms in a loop of their own: beside 64-bit words, half as many fit a vector."""
    key, low, high = np.uint64(rng.random() * 2.0**63), np.empty(count, _F), np.empty(count, _F)
    for i in range(count):
        word = _word(key, i)
        low[i], high[i] = _uniform(word), _uniform(word >> np.uint64(32))
    return low, high


@kernel
def _minus_log(x: np.float32) -> np.float32:
    """Return -log x in (0, 1]: x = 2^power m, and log m = 2 atanh((m - 1) / (m + 1))."""
    bits = _F(x).view(np.int32)
    power = np.int32(np.int32(bits - 0x3F3504F3) >> 23)  # The constant is the root of a half.
    m = np.int32(bits - (power << 23)).view(np.float32)
    s = (m - _F(1)) / (m + _F(1))
    t = s * s
    series = _F(2) + t * (_F(2 / 3) + t * (_F(2 / 5) + t * (_F(2 / 7) + t * _F(2 / 9))))
    return _F(abs(_F(power) * _F(0.6931471805599453) + s * series))


@kernel
def normals(rng: np.random.Generator, n_rows: int, n_columns: int) -> Floats:
    """Draw standard normals, by Box and Muller's method."""
    half = (n_rows * n_columns + 1) // 2
    (lengths, angles), out = _uniform_pairs(rng, half), np.empty(2 * half)
    first, second = out[:half], out[half:]
    for i in range(half):
        radius = np.sqrt(_F(2) * _minus_log(lengths[i]))
        # A quarter of the angle is small enough for short series; two doublings restore it.
        x = (angles[i] - _F(0.5)) * _F(np.pi / 2)
        t = x * x
        sine = x + x * t * (
            _F(-1 / 6) + t * (_F(1 / 120) + t * (_F(-1 / 5040) + t * _F(1 / 362880)))
        )
        cosine = _F(1) + t * (
            _F(-1 / 2) + t * (_F(1 / 24) + t * (_F(-1 / 720) + t * _F(1 / 40320)))
        )
        sine, cosine = _F(2) * sine * cosine, (cosine - sine) * (cosine + sine)
        first[i] = radius * _F(2) * sine * cosine
        second[i] = radius * (cosine - sine) * (cosine + sine)
    return out[: n_rows * n_columns].reshape(n_rows, n_columns)


@kernel
def gamma_twos(rng: np.random.Generator, n_rows: int, n_columns: int) -> Floats:
    """Draw Gamma(2, 1) variates, each the sum of two exponentials."""
    (first, second), out = _uniform_pairs(rng, n_rows * n_columns), np.empty(n_rows * n_columns)
    for i in range(len(out)):
        out[i] = _minus_log(first[i] * second[i])
    return out.reshape(n_rows, n_columns)
