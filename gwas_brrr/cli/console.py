"""Send log messages and progress to the terminal, the log file and the report."""

import logging
import math
import re
import sys
import threading
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path

from gwas_brrr.errors import InputError
from gwas_brrr.files import try_lock

log = logging.getLogger("gwas_brrr")

_FIRST_BEAT_SECONDS = 15.0  # a judgement: short runs stay silent
_LONGEST_BEAT_SECONDS = 60.0  # a judgement: signs of life against a long log
_NOT_ABOUT_DATA = {  # loggers
    "gwas_brrr", "gwas_brrr.files", "gwas_brrr.kernels.cache", "gwas_brrr.running.journal",
    "gwas_brrr.running.checkpoints",
}  # fmt: skip
# A name from a user's file must not be able to move the cursor or recolour the terminal.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        label = f"{record.levelname.title()}: " if record.levelno >= logging.WARNING else ""
        return label + _CONTROL.sub("?", super().format(record))


class ConsoleHandler(logging.Handler):
    def __init__(self, quiet: bool) -> None:
        super().__init__(logging.ERROR if quiet else logging.INFO)
        self.setFormatter(_Formatter())

    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, as the progress bar swaps the streams to keep itself at the bottom.
        stream = sys.stdout if hasattr(record, "is_summary") else sys.stderr
        encoding = getattr(stream, "encoding", None) or "utf-8"
        with suppress(OSError):  # A closed pipe, as after `| head`, is no reason to stop.
            text = self.format(record).encode(encoding, "replace").decode(encoding)
            print(text, file=stream, flush=True)


class FileHandler(logging.FileHandler):
    """A handler that writes the log file, whose lock keeps other runs off the same prefix.

    The system ends a lock with its process, so a killed run leaves nothing in the way.
    """

    def __init__(self, path: Path, appends: bool) -> None:
        super().__init__(path, "a", encoding="utf-8", errors="replace")
        self.setFormatter(_Formatter())
        self.is_unguarded = False
        if self.stream is None or not path.is_file():  # Many logs may be links to /dev/null.
            return
        state = try_lock(self.stream)
        if state == "busy":
            self.close()
            raise InputError(
                f"Another run is still using --out {str(path).removesuffix('.log')}; {path} names "
                "its process. Wait for it to end, stop it, or choose another --out."
            )
        self.is_unguarded = state == "unsupported"
        if not appends:
            self.stream.truncate(0)

    def handleError(self, record: logging.LogRecord) -> None:
        """Stay silent: on a full disk, the next table's write gives the message."""

    def close(self) -> None:
        with suppress(OSError):
            super().close()


class Transcript(logging.Handler):
    """A handler that keeps the log's messages about the data, for the report."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self._records: list[logging.LogRecord] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.name not in _NOT_ABOUT_DATA and not hasattr(record, "is_private"):
            self._records.append(record)

    def contents(self) -> tuple[list[str], list[str]]:
        """Return the notes and the warnings, each once."""
        levels = {record.getMessage(): record.levelno for record in self._records}
        notes = [text for text, level in levels.items() if level < logging.WARNING]
        return notes, [text for text, level in levels.items() if level >= logging.WARNING]


class Meter(logging.Handler, ABC):
    """A handler that shows the stage of a run, and its progress in that stage."""

    def __init__(self) -> None:
        super().__init__()
        self.addFilter(lambda record: hasattr(record, "stage"))

    def emit(self, record: logging.LogRecord) -> None:
        self.begin(vars(record)["stage"])

    @abstractmethod
    def begin(self, stage: str) -> None: ...

    @abstractmethod
    def update(self, done: float, total: float) -> None: ...

    def pause(self) -> None:
        """Leave the terminal to other text, until the next stage."""


class Heartbeat(Meter):
    """A meter that logs the progress now and then, where there is no terminal to show a bar."""

    def __init__(self) -> None:
        super().__init__()
        self._stopped, self._started_at = threading.Event(), time.monotonic()
        self.begin("starting")
        self._thread = threading.Thread(target=self._beat, daemon=True)
        self._thread.start()

    def begin(self, stage: str) -> None:
        self._state = stage, time.monotonic(), 0.0  # One value, as the other thread reads it.

    def update(self, done: float, total: float) -> None:
        self._state = *self._state[:2], done / total if done < total else 0.0

    def _beat(self) -> None:
        pause = _FIRST_BEAT_SECONDS
        while not self._stopped.wait(pause):
            now, (text, begun_at, share) = time.monotonic(), self._state
            if share:
                percent = math.floor(100 * share) or "under 1"
                left = _duration((now - begun_at) * (1 / share - 1))
                text += f", {percent}% done, about {left} left"
            log.info("Still working after %s: %s.", _duration(now - self._started_at), text)
            pause = min(2 * pause, _LONGEST_BEAT_SECONDS)

    def close(self) -> None:
        self._stopped.set()
        self._thread.join()
        super().close()


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:,.0f} min"


class ProgressBar(Meter):
    """A meter for a terminal. Its bar pulses until some of the stage's work is done."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

        super().__init__()
        columns = BarColumn(), TaskProgressColumn(), TimeRemainingColumn(), "{task.fields[left]}"
        self._bar = Progress(
            "{task.description}",
            *columns,
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("", visible=False)

    def begin(self, stage: str) -> None:
        self._bar.remove_task(self._task)
        self._task = self._bar.add_task(stage[0].upper() + stage[1:], total=None, left="")
        self._bar.start()

    def update(self, done: float, total: float) -> None:
        if done:
            is_last = done >= total
            self._bar.update(self._task, completed=done, total=total, left="left", refresh=is_last)

    def pause(self) -> None:
        self._bar.stop()

    def close(self) -> None:
        self.pause()
        super().close()
