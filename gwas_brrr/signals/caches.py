"""Keep what a search has computed: small results for good, and large ones while they fit.

Each value depends on its key alone. So it does not matter which thread or process computed it,
nor how often, and the signals do not depend on the cores or on the memory.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

Memo: TypeAlias = dict[Hashable, Any]
Method = TypeVar("Method", bound=Callable[..., Any])
Value = TypeVar("Value")


def memoised(method: Method) -> Method:
    """Keep a method's results in its object's ``memo``, by its positional arguments."""

    name = method.__name__

    @wraps(method)
    def looked_up(self: Any, *arguments: Hashable) -> Any:
        if (value := self.memo.get((name, arguments))) is None:
            value = self.memo[name, arguments] = method(self, *arguments)
        return value

    return cast(Method, looked_up)


class Recent:
    """The values that were used last, up to a number of bytes; always the latest two."""

    _FEWEST = 2  # as a retest goes back and forth between a region's forms

    def __init__(self, n_bytes: int) -> None:
        self._room, self._lock = n_bytes, threading.Lock()
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return cast(Value, self._entries[key][0])
        self.add(key, value := make())
        return value

    def add(self, key: Hashable, value: object) -> None:
        size = _size(value)
        with self._lock:
            if key not in self._entries:
                self._entries[key], self._room = (value, size), self._room - size
            while self._room < 0 and len(self._entries) > self._FEWEST:
                self._room += self._entries.popitem(last=False)[1][1]

    def contents(self) -> Memo:
        with self._lock:
            return {key: value for key, (value, _) in self._entries.items()}


def _size(value: object) -> int:
    """Count the bytes of the arrays in a value, its items or its attributes."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    parts = value if isinstance(value, tuple) else getattr(value, "__dict__", {}).values()
    return sum(map(_size, parts))
