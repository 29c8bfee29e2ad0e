"""Run tasks in forked copies of this process, which share its memory but not the GIL.

A gene's tests are hundreds of small steps, at each of which threads would wait for the GIL. Only
the command line forks: a program that imports the package may hold locks and files of its own.
"""

import gc
import logging
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_work_on: Callable[[Any], Any]  # In a copy: does what it is handed.


@cache
def can_fork() -> bool:
    """Whether forking is safe: not on macOS, nor in containers without the queue's semaphores."""
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return False
    try:
        multiprocessing.get_context("fork").Lock()
    except (OSError, ImportError):
        return False
    return True


def as_finished_in_forks(
    work: Callable[[Task], Result], tasks: Sequence[Task], count: int
) -> Generator[tuple[int, Result], None, None]:
    """Yield each task's number and result. The copies end when this does, or is left or killed."""
    try:
        with _pool(min(count, len(tasks)), lambda number: work(tasks[number])) as submit:
            numbers = {submit(number): number for number in range(len(tasks))}
            for future in as_completed(numbers):
                yield numbers.pop(future), future.result()
    except BrokenProcessPool:
        raise MemoryError(
            "A worker process was killed or crashed. The usual cause is lack of memory: ask for "
            "more, or use fewer --threads"
        ) from None


@contextmanager
def standby(get_ready: Callable[[], object]) -> Iterator[Callable[[Callable[[], Any]], Any]]:
    """Fork a copy that gets ready meanwhile, and give a way to run a picklable job in it.

    If the copy has died, the job runs here.
    """

    def run(job: Callable[[], Any]) -> Any:
        with suppress(BrokenProcessPool):
            return submit(job).result()
        return job()

    with _pool(1, lambda job: job(), cuts_off=True) as submit:
        submit(get_ready)
        yield run


@contextmanager
def _pool(
    count: int, work_on: Callable[[Any], Any], cuts_off: bool = False
) -> Iterator[Callable[[Any], "Future[Any]"]]:
    """Give a way to hand things to ``work_on`` in copies, which are forked on its first use.

    At the end their work is awaited, unless there was an error or it ``cuts_off``.
    """

    def submit(thing: object) -> "Future[Any]":
        with warnings.catch_warnings():  # The other threads only log and draw; copies do neither.
            warnings.filterwarnings("ignore", ".* is multi-threaded", DeprecationWarning)
            return pool.submit(_do, thing)

    lifeline, context = os.pipe(), multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(count, context, _begin, (work_on, *lifeline))
    try:
        yield submit
        if not cuts_off:
            pool.shutdown()
    finally:
        for end in lifeline:
            os.close(end)
        pool.shutdown(wait=cuts_off)  # Python trips over a pool that is still closing at its exit.


def _begin(work_on: Callable[[Any], Any], listening: int, held: int) -> None:
    global _work_on
    _work_on = work_on
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.disable()
    sys.stderr = sys.__stderr__
    gc.freeze()  # Collecting would write to every shared object, and so copy it.
    os.close(held)
    threading.Thread(target=_end_with_parent, args=(listening,), daemon=True).start()


def _end_with_parent(listening: int) -> None:
    os.read(listening, 1)  # Returns once the parent has closed its end, or has died.
    os._exit(1)


def _do(thing: object) -> Any:
    return _work_on(thing)
