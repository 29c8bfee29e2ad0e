"""How every Numba kernel is compiled: free of the GIL, and cached on disk where possible."""

import logging
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from gwas_brrr.linking import Kernel

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile ``function`` on its first call, with strict floating-point arithmetic."""
    return _compile(function, fastmath=False)


def compact_kernel(function: Function) -> Function:
    """A kernel whose loops stay as written, as they are short or use lanes. It compiles sooner."""
    return _compile(function, fastmath=False, is_compact=True)


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they vectorise.

    Its inner loops must not store to arrays. A loop that does gets a scalar twin, chosen by how
    close the arrays lie in memory, and one seed would then give different chains.
    """
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def _compile(function: Function, fastmath: bool | set[str], is_compact: bool = False) -> Function:
    compiled = Kernel(function, is_compact, fastmath=fastmath, error_model="numpy")
    try:
        compiled._cache = _CheckedCache(function)  # What cache=True does, with our own class.
    except RuntimeError:  # Numba found no writable folder for its cache.
        _notice.can_cache = False
    return cast(Function, compiled)


class _CheckedCache(FunctionCache):  # type: ignore[misc]
    """Compiles again where a crash or a full disk has damaged a file."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFile(self._cache_file)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would first import its whole compiler, but finished code needs only the runtime.
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)  # type: ignore[attr-defined,unused-ignore]


class _CheckedFile:
    """Stores a checksum with the machine code, since loading damaged code can crash Python."""

    def __init__(self, file: Any) -> None:
        self._file, self.flush = file, file.flush

    def load(self, key: object) -> Any:
        try:
            if (entry := self._file.load(key)) is None:
                return None
            checksum, packed = entry
            if checksum == zlib.crc32(packed):
                # Processes that compile at the same time can give two signatures one file.
                owner, data = pickle.loads(packed)
                return data if owner == key else None
        except Exception:  # A damaged pickle can raise anything.
            log.debug("A file of the compiler's cache is damaged, so it is made again.")
        with suppress(OSError):
            self.flush()
        return None

    def save(self, key: object, data: object) -> None:
        packed = dumps((key, data))
        try:
            self._file.save(key, (zlib.crc32(packed), packed))
        except Exception as error:  # The kernel works all the same.
            log.debug("A compiled kernel could not be cached (%r).", error)


def inlined(function: Function) -> Function:
    """A scalar helper that becomes part of each kernel that calls it."""
    return cast(Function, numba.njit(inline="always")(function))


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Explains the pause, once, when one of our kernels is compiled."""

    can_cache = True
    told = False

    def on_start(self, started: Any) -> None:
        if self.told or not started.data["dispatcher"].py_func.__module__.startswith("gwas_brrr"):
            return
        self.told = True
        later = (
            "later runs skip this"
            if self.can_cache
            else "set NUMBA_CACHE_DIR to a writable folder and later runs will skip this"
        )
        log.info("Compiling the numerical kernels for this machine; %s.", later)

    def on_end(self, ended: Any) -> None:
        """Numba requires this method."""


_notice = _CompileNotice()
event.register("numba:compile", _notice)
