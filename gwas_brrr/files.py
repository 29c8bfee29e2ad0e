"""Write files atomically, lock them, and find folders that may be written to."""

import errno
import logging
import os
import platform
import re
import secrets
import signal
import sys
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Literal

log = logging.getLogger(__name__)

_HOST = f"{zlib.crc32(platform.node().encode(errors='replace')):08x}"
_LOCKED_BYTE = 2**31 - 2  # Far past the content, which SMB would otherwise bar readers from.
_MOMENT_SECONDS = 5  # A judgement: ample time for a writer to lock the file that it has made.
_IDLE_SECONDS = 3600  # A judgement: no live writer pauses for so long.
# How users, terminals and schedulers end a job, or warn it before they do.
_ENDING_SIGNALS = ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGXCPU", "SIGUSR1", "SIGUSR2")

_unfinished: set[Path] = set()  # this process's partial files
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unfinished.clear)


def try_lock(file: IO[Any]) -> Literal["locked", "busy", "unsupported"]:
    """Lock a file that is open for writing, until this process closes it or dies.

    A POSIX record lock works over NFS, and forks do not inherit it, so no worker can keep it alive.
    """
    if sys.platform == "win32":
        return "unsupported"
    import fcntl

    try:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, _LOCKED_BYTE)
    except OSError as error:
        return "busy" if error.errno in (errno.EACCES, errno.EAGAIN) else "unsupported"
    return "locked"


@contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    """Open a binary file that replaces ``path`` only once it is complete and on disk."""
    remove_abandoned(path)
    # Not the process ID, which jobs in containers share.
    partial = path.with_name(f".{path.name}.{_HOST}{secrets.token_hex(4)}.partial")
    _unfinished.add(partial)
    try:
        with _tidy_if_killed(), partial.open("wb") as file:
            is_locked = try_lock(file) == "locked"
            yield file
            file.flush()
            os.fsync(file.fileno())
            if not is_locked:  # Windows renames no open file.
                file.close()
            partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)
        _unfinished.discard(partial)


@contextmanager
def _tidy_if_killed() -> Iterator[None]:
    """Remove the partial files before a signal ends the process.

    Only meanwhile, as a handler must wait for compiled code, and a kill should otherwise be prompt.
    """
    numbers = []
    if threading.current_thread() is threading.main_thread():
        known = (getattr(signal, name) for name in _ENDING_SIGNALS if hasattr(signal, name))
        numbers = [number for number in known if signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, _tidy_and_die)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _tidy_and_die(number: int, _: object) -> None:
    remove_unfinished()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # The first process of a container is spared the default action.


def remove_unfinished() -> None:
    """Remove this process's partial files, as it is about to end without unwinding."""
    for partial in _unfinished.copy():
        with suppress(OSError):
            partial.unlink()


def remove_abandoned(path: Path) -> None:
    """Remove the partial copies of ``path`` that killed processes left, or name doubtful ones."""
    form = re.compile(rf"\.{re.escape(path.name)}\.[0-9a-f]+\.partial")
    with suppress(OSError):
        names = os.listdir(path.parent)  # noqa: PTH208  (a folder may hold very many files)
        ours = {partial.name for partial in _unfinished.copy()}
        for name in filter(form.fullmatch, names):
            if name not in ours:
                with suppress(OSError):
                    _remove_if_abandoned(path.with_name(name))


def _remove_if_abandoned(partial: Path) -> None:
    status = partial.stat()
    idle = time.time() - status.st_mtime
    if not status.st_size and idle < _MOMENT_SECONDS:
        return
    with partial.open("r+b") as file:
        state = try_lock(file)
    if state == "busy":
        return
    # Some network file systems keep each machine's locks to itself.
    is_known_dead = state == "locked" and partial.suffixes[-2].startswith(f".{_HOST}")
    if is_known_dead or idle > _IDLE_SECONDS:
        partial.unlink()
        log.info("Removed %s, which a killed run left unfinished.", partial)
    else:
        log.warning("%s is an unfinished copy. Delete it, unless a run is writing it.", partial)


def can_write(path: Path) -> bool:
    """Make the file's folder if need be, and say whether it takes new files."""
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The system lets root write anywhere, but a folder marked read-only is meant to stay so.
        return os.access(path.parent, os.W_OK) and bool(path.parent.stat().st_mode & 0o222)
    except OSError:
        return False


def user_cache() -> list[Path]:
    """List our folder in the user's cache; nothing if the user has no home."""
    try:
        return [Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "gwas-brrr")]
    except RuntimeError:
        return []
