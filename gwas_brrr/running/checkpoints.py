"""Save the state of long chains now and then, so that ``--resume`` can go on.

The format is a folder with a NumPy archive for each chain. Beside the chain's arrays, an archive
holds the format's version and the run's fingerprint.
"""

import json
import logging
import shutil
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.errors import InputError
from gwas_brrr.files import atomic_file
from gwas_brrr.running.journal import AFRESH, require_same_run

log = logging.getLogger(__name__)

Arrays: TypeAlias = dict[str, NDArray[Any]]

FORMAT_VERSION = 1
_LEAST_SECONDS = 1.0  # between two saves of a chain
_WORK_PER_SAVE = 50  # A judgement: saving then takes 2% of the time.


@dataclass
class Checkpoints:
    folder: Path
    resume: bool
    _fingerprint: dict[str, str] = field(default_factory=dict, init=False)
    _due: dict[int, float] = field(default_factory=dict, init=False)

    def begin(self, fingerprint: dict[str, str]) -> None:
        """Refuse another run's checkpoints; or without ``resume``, set them aside."""
        self._fingerprint, saved = fingerprint, sorted(self.folder.glob("chain*.npz"))
        if self.resume and saved:
            for path in saved:
                header = json.loads(_read(path, ["header"])["header"].tobytes())
                require_same_run(self.folder, header, FORMAT_VERSION, fingerprint)
            log.info("Resuming from %s, which holds %d chain(s).", self.folder, len(saved))
        elif self.resume:
            log.info("%s holds no chain, so the run starts from the beginning.", self.folder)
        elif saved:
            shutil.rmtree(aside := f"{self.folder}.old", ignore_errors=True)
            self.folder.replace(aside)
            log.info("Starting afresh without --resume; the unfinished run is kept as %s.", aside)

    def load(self, chain: int, names: list[str] | None = None) -> Arrays | None:
        path = self._path(chain)
        return _read(path, names) if path.exists() else None

    def is_due(self, chain: int) -> bool:
        return time.monotonic() >= self._due.setdefault(chain, time.monotonic() + _LEAST_SECONDS)

    def save(self, chain: int, arrays: Arrays) -> None:
        started = time.monotonic()
        header = json.dumps({"format": FORMAT_VERSION, "fingerprint": self._fingerprint})
        self.folder.mkdir(exist_ok=True)
        named: dict[str, Any] = arrays | {"header": np.frombuffer(header.encode(), np.uint8)}
        with atomic_file(self._path(chain)) as file:
            np.savez(file, **named)
        now = time.monotonic()
        self._due[chain] = now + max(_LEAST_SECONDS, _WORK_PER_SAVE * (now - started))

    def remove(self) -> None:
        """Remove what this run has saved."""
        if self._fingerprint:
            shutil.rmtree(self.folder, ignore_errors=True)

    def _path(self, chain: int) -> Path:
        return self.folder / f"chain{chain + 1}.npz"


def _read(path: Path, names: list[str] | None) -> Arrays:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            return {name: archive[name] for name in names or archive.files}
    except MemoryError:
        raise
    except Exception as error:  # Damage surfaces as many kinds, from zip and NumPy.
        raise InputError(f"{path} is damaged ({error}): {AFRESH}") from error
