"""Share one bounded pool of open files among the genotype readers."""

import os
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gwas_brrr.arrays import Ints

_BYTES_AT_ONCE = 2**20  # a judgement: fewer reads against memory
_POOL_SIZE = 16  # a judgement: threads that read at once against open files


def _max_open() -> int:
    """Limit the pool to a quarter of the allowed files, leaving room for logs and libraries."""
    if sys.platform == "win32":
        return _POOL_SIZE
    import resource

    allowed = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return max(1, allowed // 4) if 0 <= allowed < 4 * _POOL_SIZE else _POOL_SIZE


MAX_OPEN = _max_open()

_slots = threading.BoundedSemaphore(MAX_OPEN)
_lock = threading.RLock()  # A reader may be collected while this thread holds the lock.
_idle: list[tuple["Handles", Any]] = []  # the longest unused first
_n_in_use = 0


class Handles:
    """A reader's claim on the pool. Each handle serves one thread at a time, and has ``close``."""

    def __init__(self, owner: object) -> None:
        weakref.finalize(owner, self._close_idle)

    @contextmanager
    def lend(self, open_one: Callable[[], Any]) -> Iterator[Any]:
        global _n_in_use
        with _slots:
            with _lock:
                _n_in_use += 1
                entry = next((entry for entry in reversed(_idle) if entry[0] is self), None)
                if entry:
                    _idle.remove(entry)
                while _idle and len(_idle) + _n_in_use > MAX_OPEN:
                    _idle.pop(0)[1].close()
            try:
                entry = entry or (self, open_one())
                yield entry[1]
            finally:
                with _lock:
                    _n_in_use -= 1
                    _idle.extend([entry] if entry else [])

    def _close_idle(self) -> None:
        with _lock:
            for entry in [entry for entry in _idle if entry[0] is self]:
                _idle.remove(entry)
                entry[1].close()


def _close_all_idle() -> None:
    """Close all idle files, whose positions a forked process would share with the others."""
    with _lock:
        while _idle:
            _idle.pop()[1].close()


if sys.platform != "win32":
    os.register_at_fork(before=_close_all_idle)


def read_spans(handles: Handles, path: Path, bounds: Ints, rows: Ints) -> Iterator[memoryview]:
    """Yield the bytes ``bounds[i]:bounds[i + 1]`` of each row i, reading neighbours together."""
    starts, stops = bounds[:-1][rows], bounds[1:][rows]
    is_apart = (starts[1:] != stops[:-1]) | (np.diff(starts // _BYTES_AT_ONCE) != 0)
    for run in np.split(np.arange(len(rows)), 1 + np.flatnonzero(is_apart)) if len(rows) else ():
        first = int(starts[run[0]])
        with handles.lend(lambda: path.open("rb")) as file:
            file.seek(first)
            content = memoryview(file.read(int(stops[run[-1]]) - first))
        for start, stop in zip(starts[run].tolist(), stops[run].tolist(), strict=True):
            yield content[start - first : stop - first]
