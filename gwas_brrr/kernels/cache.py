"""Keep compiled kernels on disk, and never load one that is outdated or damaged.

Numba's own cache overlooks a change in a callee from another file, has no checksums, and can mix up
two signatures that processes save at once. So Numba works in a private folder, which is stored as
one zip file for each kernel and signature: written atomically, and labelled with its sources.
"""

import hashlib
import logging
import os
import re
import shutil
import sys
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import BadZipFile, ZipFile

import numba
from llvmlite import binding  # type: ignore[import-untyped]

from gwas_brrr.errors import InputError
from gwas_brrr.files import atomic_file, can_write, user_cache

log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from gwas_brrr([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_lock = threading.Lock()  # Numba's cache folder is one setting for the whole process.


def source_digest(function: Callable[..., Any]) -> bytes:
    """Hash the function's module, and every module of ours that it imports, however indirectly."""
    paths = [Path(function.__code__.co_filename)]
    for path in paths:
        paths += [other for other in _module(path)[1] if other not in paths]
    return hashlib.sha256(b"".join(_module(path)[0] for path in paths)).hexdigest().encode()


@cache
def _module(path: Path) -> tuple[bytes, list[Path]]:
    """Read a module's hash, and the files of the modules that it imports."""
    source, imported = path.read_bytes(), []
    for dotted, names in _IMPORT.findall(source):
        target = _PACKAGE.joinpath(*dotted.decode().split("."))
        members = re.findall(r"\w+", names.decode()) if target.is_dir() else []
        imported += [f"{target / name}.py" for name in members] or [f"{target}.py"]
    return hashlib.sha256(source).digest(), list(filter(Path.is_file, map(Path, imported)))


def compiled(
    function: Callable[..., Any], signature: tuple[Any, ...], options: dict[str, Any], digest: bytes
) -> Callable[..., Any]:
    """Load the function's machine code for these argument types, or compile and store it."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined,unused-ignore]
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but the kernels of gwas-brrr use processor instructions "
            "that plain Python lacks. Unset it for this program."
        )
    decorate: Any = numba.njit(signature, nogil=True, cache=True, **options)
    with _lock, suppress(OSError), TemporaryDirectory(prefix="gwas-brrr-") as private:
        archives = _archives(function, signature)
        if not any(_unpack(archive, digest, private) for archive in archives):
            _announce(any(map(can_write, archives)))
        config: Any = numba.config
        usual, config.CACHE_DIR = config.CACHE_DIR, private
        try:
            dispatcher: Callable[..., Any] = decorate(function)
        finally:
            config.CACHE_DIR = usual
        if dispatcher.stats.cache_misses:  # type: ignore[attr-defined]
            _pack(Path(private), digest, next(filter(can_write, archives), None))
        return dispatcher
    log.debug("There is no room for temporary files, so a kernel is compiled without the cache.")
    uncached: Callable[..., Any] = numba.njit(signature, nogil=True, **options)(function)
    return uncached


def _archives(function: Callable[..., Any], signature: tuple[Any, ...]) -> list[Path]:
    """List where the kernel may be stored. Machines that share a disk each get their own file."""
    source = Path(function.__code__.co_filename)
    machine = sys.version, numba.__version__, _processor()
    tag = hashlib.sha256(repr((source, signature, machine)).encode()).hexdigest()[:16]
    folders = [source.with_name("__pycache__"), *user_cache()]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        folders = [Path(chosen, "gwas-brrr")]
    return [folder / f"{source.stem}.{function.__name__}.{tag}.zip" for folder in folders]


@cache
def _processor() -> str:
    features = ""
    with suppress(RuntimeError):  # LLVM cannot list them on every platform.
        features = binding.get_host_cpu_features().flatten()
    return f"{binding.get_host_cpu_name()} {features}"


def _unpack(archive: Path, digest: bytes, folder: str) -> bool:
    """Extract the archive if it is whole and was compiled from these very sources."""
    damage = OSError, EOFError, BadZipFile, RuntimeError, ValueError, zlib.error
    with suppress(*damage), ZipFile(archive) as packed:
        if packed.comment == digest and packed.testzip() is None:
            packed.extractall(folder)
            return True
    for part in Path(folder).iterdir():  # A full disk leaves cut files, which Numba would load.
        shutil.rmtree(part)
    return False


def _pack(folder: Path, digest: bytes, archive: Path | None) -> None:
    if archive:
        with suppress(OSError), atomic_file(archive) as file, ZipFile(file, "w") as packed:
            packed.comment = digest
            for path in filter(Path.is_file, folder.rglob("*")):
                packed.write(path, path.relative_to(folder))


@cache
def _announce(can_store: bool) -> None:
    """Explain the pause, once."""
    advice = "" if can_store else "set NUMBA_CACHE_DIR to a writable folder and "
    log.info("Compiling the numerical kernels for this task; %slater runs reuse them.", advice)
