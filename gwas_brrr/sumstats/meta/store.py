"""Hold a cohort's estimates in a temporary file, so that memory does not grow with the cohorts."""

import mmap
import tempfile
import threading
import weakref
from typing import IO, NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.errors import InputError

_IN_MEMORY = 2**26  # bytes; also the most that is mapped at a time


class Estimates(NamedTuple):
    """Results in the files' units, for the allele that the panel counts; NaN where unknown."""

    betas: Floats
    errors: Floats
    sizes: Floats
    frequencies: Floats


_N_FIELDS = len(Estimates._fields)
_CELL_BYTES = 4 * _N_FIELDS


class EstimateStore:
    """Each trait's ``Estimates`` at each variant of the panel; zeros where there is no result."""

    def __init__(self, n_traits: int, n_variants: int) -> None:
        self._shape = n_traits, n_variants, _N_FIELDS
        self._lock = threading.Lock()
        self._cells: Floats32 | IO[bytes]
        if n_traits * n_variants * _CELL_BYTES <= _IN_MEMORY:
            self._cells = np.zeros(self._shape, dtype=np.float32)
        else:
            self._cells = tempfile.TemporaryFile()  # noqa: SIM115  (closed with this object)
            weakref.finalize(self, self._cells.close)
            self._cells.truncate(n_traits * n_variants * _CELL_BYTES)

    def add(self, trait: int, variants: Ints, estimates: Floats32) -> None:
        """Store one trait's results, (P, 4). Threads may do so at once."""
        if isinstance(self._cells, np.ndarray):
            self._cells[trait, variants] = estimates
            return
        first = int(variants.min())
        cells = np.zeros((variants.max() + 1 - first, _N_FIELDS), dtype=np.float32)
        cells[variants - first] = estimates
        try:
            with self._lock:
                self._cells.seek((trait * self._shape[1] + first) * _CELL_BYTES)
                self._cells.write(cells.data)
                self._cells.flush()
        except OSError as error:
            raise InputError(
                f"The cohorts' results do not fit in {tempfile.gettempdir()} ({error.strerror}). "
                f"They take {_CELL_BYTES} bytes for each cohort, trait and variant of the panel. "
                "Set TMPDIR to a folder with more room."
            ) from error

    def at(self, traits: Ints, variants: Ints) -> Floats32:
        """Read these traits' results, (4, P, K)."""
        found = np.empty((len(traits), len(variants), _N_FIELDS), dtype=np.float32)
        span = int(np.ptp(variants)) + 1 if len(variants) else 1
        step = max(_IN_MEMORY // (span * _CELL_BYTES), 1)
        for first in range(0, len(traits), step):
            found[first : first + step] = self._mapped()[
                traits[first : first + step, None], variants
            ]
        return found.T

    def _mapped(self) -> Floats32:
        """View the cells. A new map each time lets go of the pages that were read."""
        if isinstance(self._cells, np.ndarray):
            return self._cells
        mapped = mmap.mmap(self._cells.fileno(), 0, access=mmap.ACCESS_READ)
        return np.frombuffer(mapped, dtype=np.float32).reshape(self._shape)

    def __getstate__(self) -> Floats32:
        """Send the cells themselves, as a cluster's workers cannot open the file."""
        return self._mapped()

    def __setstate__(self, cells: Floats32) -> None:
        self._shape, self._lock, self._cells = cells.shape, threading.Lock(), cells
