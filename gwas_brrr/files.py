"""Write files atomically, and find folders that may be written to."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO


@contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    """Open a binary file that replaces ``path`` only once it is complete and on disk."""
    # Not the process ID, which jobs in containers share.
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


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
