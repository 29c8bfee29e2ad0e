"""Save the results of finished tasks as a run proceeds, so that ``--resume`` can go on.

The format is JSON lines: a header with the format version, the writer and the run's fingerprint,
and then a checksum and one task's result on each line. A result says itself which work it covers.
"""

import io
import json
import logging
import secrets
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gwas_brrr.errors import InputError
from gwas_brrr.io.output import write_text
from gwas_brrr.running.fingerprint import differences, stale_advice, warn_of_families

log = logging.getLogger(__name__)

FORMAT_VERSION = 2  # Version 1 has the same lines; the results in them lack fields.
AFRESH = "run without --resume to start afresh."


@dataclass(frozen=True)
class Journal:
    path: Path
    resume: bool
    writer: str = field(default_factory=lambda: secrets.token_hex(8), init=False)

    def begin(self, fingerprint: dict[str, str]) -> list[Any]:
        """Return the results that an earlier run saved."""
        finished = []
        if self.resume and self.path.exists():
            finished = self._load(fingerprint)
            log.info("Resuming from %s, which holds %d finished tasks.", self.path, len(finished))
        elif self.resume:
            log.info("%s does not exist, so the run starts from the beginning.", self.path)
        elif self.path.exists():
            aside = self.path.replace(f"{self.path}.old")
            log.info("Starting afresh without --resume; the unfinished run is kept as %s.", aside)
        header = {"format": FORMAT_VERSION, "writer": self.writer, "fingerprint": fingerprint}
        write_text(self.path, "".join([json.dumps(header), "\n", *map(_line, finished)]))
        return finished

    def record(self, result: Any) -> None:
        """Append a result, unless another run has replaced the file, as it can without locks."""
        try:
            with self.path.open("r+b") as file:
                if self.writer.encode() not in file.readline():
                    raise InputError(
                        f"Another run has taken over {self.path}, so this one stops. Give each "
                        "run its own --out."
                    )
                file.seek(0, io.SEEK_END)
                file.write(_line(result).encode())
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from error

    def _load(self, fingerprint: dict[str, str]) -> list[Any]:
        first, *lines = self.path.read_bytes().split(b"\n")
        try:
            header = json.loads(first)
        except ValueError as error:
            raise InputError(f"{self.path} is damaged: {AFRESH}") from error
        require_same_run(self.path, header, FORMAT_VERSION, fingerprint)
        warn_of_families(self.path, header["fingerprint"], fingerprint)
        # A kill can tear the last line; its task is simply done again.
        whole = [line[9:] for line in lines if line[:8] == b"%08x" % zlib.crc32(line[9:])]
        return [json.loads(line) for line in whole if line]


def require_same_run(path: Path, header: Any, version: int, fingerprint: dict[str, str]) -> None:
    """Refuse saved progress unless its header has this fingerprint, and at most this version."""
    try:
        is_newer, saved = header["format"] > version, dict(header["fingerprint"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: {AFRESH}") from error
    if is_newer:
        raise InputError(f"{path} comes from a newer gwas-brrr. Upgrade, or {AFRESH}")
    if changed := differences(saved, fingerprint):
        raise InputError(
            f"{path} belongs to a run with different {', '.join(changed)}. Restore the "
            f"earlier inputs and options, or {AFRESH}{stale_advice(saved, fingerprint)}"
        )


def _line(result: Any) -> str:
    text = json.dumps(result, separators=(",", ":"))
    return f"{zlib.crc32(text.encode()):08x} {text}\n"
