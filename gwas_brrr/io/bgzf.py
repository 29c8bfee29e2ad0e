"""Write and walk BGZF: gzip in small members, which concatenate and which tabix can index.

The layout is that of the SAM specification, section 4.1.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import IO

from isal import isal_zlib

_MAGIC = bytes.fromhex("1f8b08040000000000ff060042430200")
_HEAD = len(_MAGIC) + 2  # with the block's size
_TAIL = struct.Struct("<II")  # the text's checksum and length
_TEXT_BYTES = 0xFF00  # as in htslib; even text that does not compress then fits a block
# ISA-L's levels 1 and 2 are a third faster, but their bytes now and then vary with the thread that
# runs them. This one is still over twice as fast as zlib's fastest, and packs better.
_LEVEL = 3
END = _MAGIC + bytes.fromhex("1b0003000000000000000000")  # the empty block that ends a file


def compress(text: bytes) -> bytes:
    """Compress whole lines into blocks. A block ends with a line, unless that is too long."""
    blocks, view, start = [], memoryview(text), 0
    while start < len(text):
        stop = text.rfind(b"\n", start, start + _TEXT_BYTES) + 1 or start + _TEXT_BYTES
        part = view[start:stop]
        packed = isal_zlib.compress(part, _LEVEL, -zlib.MAX_WBITS)
        size = _HEAD + len(packed) + _TAIL.size
        tail = _TAIL.pack(isal_zlib.crc32(part), len(part))
        blocks += [_MAGIC, (size - 1).to_bytes(2, "little"), packed, tail]
        start = stop
    return b"".join(blocks)


def read_blocks(file: IO[bytes]) -> Iterator[bytes]:
    """Yield the compressed blocks from the file's position on. Other data raise ValueError."""
    while head := file.read(_HEAD):
        if not head.startswith(_MAGIC):
            raise ValueError("not BGZF")
        yield head + file.read(int.from_bytes(head[len(_MAGIC) :], "little") + 1 - _HEAD)


def text_of(block: bytes, most: int = 0) -> bytes:
    """Decompress a block, or only its first ``most`` bytes."""
    return zlib.decompressobj(-zlib.MAX_WBITS).decompress(block[_HEAD : -_TAIL.size], most)


def ends_within_line(block: bytes) -> bool:
    """Whether the next block goes on with this one's line, which only a full block can need."""
    is_full = _TAIL.unpack(block[-_TAIL.size :])[1] == _TEXT_BYTES
    return is_full and not text_of(block).endswith(b"\n")
