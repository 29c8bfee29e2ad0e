"""Read .zst files, and detect the truncation that zstandard's own reader passes over."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import zstandard

_READ_BYTES = 4096  # a judgement: small, as a few bytes can unpack to megabytes


def open_zstd(path: Path, mode: str) -> IO[bytes]:
    return io.BufferedReader(_Stream(path.open(mode)))


class _Stream(io.RawIOBase):
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._pieces, self._ready = file, _unpacked(file), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._ready = self._ready or memoryview(next(filter(None, self._pieces), b""))
        count = min(len(buffer), len(self._ready))
        buffer[:count], self._ready = self._ready[:count], self._ready[count:]
        return count

    def close(self) -> None:
        self._file.close()
        super().close()


def _unpacked(file: IO[bytes]) -> Iterator[bytes]:
    frame = None
    while packed := file.read(_READ_BYTES):
        while packed:
            frame = frame or zstandard.ZstdDecompressor().decompressobj()
            try:
                yield frame.decompress(packed)
            except zstandard.ZstdError as error:
                raise OSError(str(error)) from error
            packed, frame = (frame.unused_data, None) if frame.eof else (b"", frame)
    if frame:
        raise EOFError("it ends inside a compressed frame")
