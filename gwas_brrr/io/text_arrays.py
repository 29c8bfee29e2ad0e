"""Convert, encode and hash columns of millions of strings, without a Python object for each."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gwas_brrr.arrays import Ints
from gwas_brrr.kernels.jit import kernel


def as_text(cells: Any, trim: bool = False) -> pa.Array:
    """Convert a Series or any array to one Arrow array of strings."""
    texts = cells if isinstance(cells, pa.Array | pa.ChunkedArray) else pa.array(cells)
    texts = texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts
    texts = texts.cast(pa.string())
    return pc.utf8_trim(texts, " \t\u00a0\ufeff\u200b") if trim else texts


def factorise(texts: pa.Array) -> tuple[Ints, list[str]]:
    """Factorise strings: return each one's index among the distinct values, and those values."""
    encoded = texts.dictionary_encode()
    return encoded.indices.to_numpy().astype(np.int64), encoded.dictionary.to_pylist()


def text_hashes(texts: pa.Array) -> Ints:
    """Hash each string to 64 bits (FNV-1a). Among a billion, two are unlikely to collide."""
    _, offsets, data = texts.buffers()
    bounds = np.frombuffer(offsets or b"", np.int32)[texts.offset : texts.offset + len(texts) + 1]
    return _fowler_noll_vo(bounds, np.frombuffer(data or b"", np.uint8))


@kernel
def _fowler_noll_vo(bounds: NDArray[np.int32], data: NDArray[np.uint8]) -> Ints:
    keys = np.empty(max(len(bounds) - 1, 0), dtype=np.uint64)
    for row in range(len(keys)):
        key = np.uint64(0xCBF29CE484222325)
        for at in range(bounds[row], bounds[row + 1]):
            key = (key ^ np.uint64(data[at])) * np.uint64(0x100000001B3)
        keys[row] = key
    return keys.view(np.int64)
