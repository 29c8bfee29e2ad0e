"""The packed rows of a .bed file."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Ints
from gwas_brrr.errors import InputError
from gwas_brrr.io.text import BED_MAGIC


def read_rows(path: Path, variants: Ints, width: int, out: NDArray[np.uint8]) -> None:
    """Put these rows of ``width`` bytes at the start of the flat ``out``, a run at a time."""
    breaks = ((variants[1:] - variants[:-1] != 1).nonzero()[0] + 1).tolist()
    with path.open("rb", buffering=0) as file:
        for start, stop in zip([0, *breaks], [*breaks, len(variants)], strict=True):
            done = start * width
            if start < stop:
                file.seek(len(BED_MAGIC) + int(variants[start]) * width)
            while done < stop * width:
                if not (count := file.readinto(out[done : stop * width].data)):
                    raise InputError(f"{path} was cut short while it was read. Copy it again.")
                done += count
