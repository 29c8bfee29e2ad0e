"""Decorators that compile a function with Numba on its first call, free of the GIL.

Only Numba's documented interfaces are used. Python passes a kernel's arguments by position.
"""

from collections.abc import Callable, Hashable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload

from gwas_brrr.kernels.cache import compiled, source_digest

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile with strict floating-point arithmetic."""
    return _kernel(function, fastmath=False)


def summing_kernel(function: Function) -> Function:
    """Compile with sums that may be reordered, so that they vectorise.

    Its inner loops must not store to arrays. A loop that does gets a scalar twin, chosen by how
    close the arrays lie in memory, and one seed would then give different chains.
    """
    # Each caller gets its own copy. A shared one binds to whichever build was loaded first, and
    # builds can order the sums differently.
    return _kernel(function, fastmath={"reassoc", "contract", "nsz"}, forceinline=True)


def inlined(function: Function) -> Function:
    """Make a scalar helper part of each kernel that calls it."""
    return cast(Function, numba.njit(inline="always")(function))


def _kernel(function: Function, **options: Any) -> Function:
    options |= {"error_model": "numpy"}
    # Taken now, as an upgrade may replace the files while this process still runs the old code.
    digest = source_digest(function)
    for_signature = cache(lambda signature: compiled(function, signature, options, digest))
    by_types: dict[Hashable, Callable[..., Any]] = {}

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if (key := _types(arguments)) not in by_types:
            by_types[key] = for_signature(tuple(map(numba.typeof, arguments)))
        return by_types[key](*arguments)

    # Other kernels call a build without the wrapper for Python, which compiles much sooner.
    overload(call, jit_options=options, strict=False)(lambda *_, **__: function)
    return cast(Function, call)


def _types(values: tuple[Any, ...]) -> Hashable:
    """Tell apart all that ``numba.typeof`` does, in a tenth of its time."""
    key: list[object] = [type(values)]
    for value in values:
        if isinstance(value, np.ndarray):
            key += value.dtype, value.ndim, value.flags.num
        else:
            key.append(_types(value) if isinstance(value, tuple) else type(value))
    return tuple(key)
