"""How every Numba kernel is compiled: free of the GIL, and cached on disk where possible."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile ``function`` on its first call, with strict floating-point arithmetic."""
    return _compile(function, fastmath=False)


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they vectorise.

    Its inner loops must not store to arrays. A loop that does gets a scalar twin, chosen by how
    close the arrays lie in memory, and one seed would then give different chains.
    """
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    # Without inlining, a freshly compiled kernel and its cached copy link to different builds of
    # their callees, which can round differently, so a first run would differ from later ones.
    options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy", "forceinline": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Numba found no writable folder for its cache.
        _notice.can_cache = False
        return cast(Function, numba.njit(**options)(function))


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
