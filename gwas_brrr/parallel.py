"""Threads and random streams that leave results independent of how work is divided."""

import hashlib
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is limited too)
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Result = TypeVar("Result")
Progress = Callable[[float, float], None]  # Called with the work done and the work in all.

_BATCH = 4  # tasks for each thread; a judgement: idle threads against memory


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[object]:
    """Limit BLAS to one thread: its rounding depends on the count, and it competes with ours."""
    return cast(AbstractContextManager[object], _thread_pools().limit(limits=1))


def as_finished(
    work: Callable[[Task], Result], tasks: Iterable[Task], threads: int
) -> Generator[tuple[int, Result], None, None]:
    """Yield each task's number and result. Leaving early cancels what has not begun."""
    # Never on the main thread: Ctrl-C arrives there, and crashes Numba as it unpacks a generator.
    if threads == 1 and threading.current_thread() is not threading.main_thread():
        yield from enumerate(map(work, tasks))
        return
    pool = ThreadPoolExecutor(threads)
    try:
        numbers = {pool.submit(work, task): number for number, task in enumerate(tasks)}
        for future in as_completed(numbers):
            yield numbers.pop(future), future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def map_threads(
    work: Callable[[Task], Result], tasks: Iterable[Task], threads: int
) -> Iterator[Result]:
    """Yield ``work(task)`` in the order of ``tasks``."""
    early, due = {}, 0
    for number, result in as_finished(work, tasks, threads):
        early[number] = result
        while due in early:
            yield early.pop(due)
            due += 1


def map_in_batches(
    work: Callable[[Task], Result], tasks: Sequence[Task], threads: int
) -> Iterator[Result]:
    """Do as ``map_threads``, but never run far ahead of the reader, as the results are large."""
    size = _BATCH * threads
    for start in range(0, len(tasks), size):
        yield from map_threads(work, tasks[start : start + size], threads)


def meanwhile(work: Callable[[], Result], threads: int) -> Callable[[], Result]:
    """Begin ``work`` on a spare thread, if there is one, and return a way to get its result."""
    if threads == 1:
        return work
    pool = ThreadPoolExecutor(1)
    future = pool.submit(work)
    pool.shutdown(wait=False)
    return future.result


def stream(seed: int, *identity: object) -> np.random.SeedSequence:
    """Seed a random stream by what it is for, never by the order of work."""
    digest = hashlib.sha256("\0".join(map(str, identity)).encode()).digest()
    return np.random.SeedSequence([seed, int.from_bytes(digest[:16], "little")])
