"""Cache a genotype file's index or converted copy for later runs.

A cache file holds any blocks of data, then its contents as compressed JSON, then where those start.
"""

import hashlib
import json
import logging
import os
import stat
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

from gwas_brrr.errors import InputError
from gwas_brrr.files import atomic_file, can_write, remove_abandoned, user_cache

log = logging.getLogger(__name__)

Contents: TypeAlias = dict[str, Any]

FOLDER_VARIABLE = "GWAS_BRRR_CACHE"
_SUFFIX = ".gwas-brrr"
_VERSION = 3
_POINTER_BYTES = 8
_SAMPLED_BYTES = 2**16  # hashed at each end; a judgement: noticing a changed file against time


def prepared(
    source: Path, kind: str, make: Callable[[IO[bytes]], Contents]
) -> tuple[Path, Contents]:
    """Return the path and contents of the up-to-date cache of this ``kind`` for ``source``.

    If there is none, ``make`` writes the blocks and returns the contents. Runs that do so at the
    same time write the same bytes, so either may replace the other's file.
    """
    stamp, places = _stamp(source, kind), _cache_paths(source)
    for place in places:
        if (contents := _read_contents(place)) and contents.get("stamp") == stamp:
            remove_abandoned(place)
            log.info("%s: using its %s in %s.", source, kind, place)
            return place.absolute(), contents
    path = next(filter(can_write, places), None)
    if path is None:
        folders = " or ".join(str(place.parent) for place in places)
        raise InputError(
            f"{source} is read through its {kind}, which cannot be written in {folders}. Set "
            f"{FOLDER_VARIABLE} to a folder that you may write to."
        )
    log.info("%s: reading it through once, to keep its %s in %s.", source, kind, path)
    with atomic_file(path) as file:
        with suppress(OSError):  # Whoever may not read the genotypes may not read their copy.
            Path(file.name).chmod(source.stat().st_mode & 0o644 | stat.S_IWUSR)
        contents = make(file) | {"stamp": stamp}
        start = file.tell()
        file.write(zlib.compress(json.dumps(contents).encode(), 1))
        file.write(start.to_bytes(_POINTER_BYTES, "little"))
    return path.absolute(), contents


def _stamp(source: Path, kind: str) -> list[object]:
    status = source.stat()
    with source.open("rb") as file:
        ends = file.read(_SAMPLED_BYTES)
        file.seek(max(status.st_size - _SAMPLED_BYTES, 0))
        ends += file.read()
    return [_VERSION, kind, status.st_size, status.st_mtime_ns, hashlib.sha256(ends).hexdigest()]


def _cache_paths(source: Path) -> list[Path]:
    """List where the cache may go, the best first."""
    name = f"{source.name}.{hashlib.sha256(bytes(source.resolve())).hexdigest()[:12]}{_SUFFIX}"
    if chosen := os.environ.get(FOLDER_VARIABLE):
        return [Path(chosen, name)]
    # Beside the genotypes there is room, cluster workers can see it, and their access rules apply.
    return [source.with_name(source.name + _SUFFIX), *(folder / name for folder in user_cache())]


def _read_contents(path: Path) -> Contents | None:
    try:
        with path.open("rb") as file:
            end = file.seek(-_POINTER_BYTES, os.SEEK_END)
            start = file.seek(int.from_bytes(file.read(), "little"))
            return dict(json.loads(zlib.decompress(file.read(max(end - start, 0)))))
    except (OSError, OverflowError, ValueError, zlib.error):
        return None
