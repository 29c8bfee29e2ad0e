"""Read the stretches of a file that hold some variants."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gwas_brrr.arrays import Ints
from gwas_brrr.io.handles import Handles

_BYTES_AT_ONCE = 2**20


def read_spans(handles: Handles, path: Path, bounds: Ints, rows: Ints) -> Iterator[memoryview]:
    """Row i lies from ``bounds[i]`` to ``bounds[i + 1]``. Neighbours are read together."""
    starts, stops = bounds[:-1][rows], bounds[1:][rows]
    is_apart = (starts[1:] != stops[:-1]) | (np.diff(starts // _BYTES_AT_ONCE) != 0)
    for run in np.split(np.arange(len(rows)), 1 + np.flatnonzero(is_apart)) if len(rows) else ():
        first = int(starts[run[0]])
        with handles.lend(lambda: path.open("rb")) as file:
            file.seek(first)
            content = memoryview(file.read(int(stops[run[-1]]) - first))
        for start, stop in zip(starts[run].tolist(), stops[run].tolist(), strict=True):
            yield content[start - first : stop - first]
