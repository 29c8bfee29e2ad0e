"""Carry pieces of output from Dask workers, which may not see the output folder, to the spool."""

import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from gwas_brrr.running.spool import Sink, Spool

# Judgements: the scheduler's memory against waiting workers, and a slow disk against a worker that
# waits for a run that was killed.
_WAITING_PIECES = 32
_PATIENCE_SECONDS = 120


@dataclass(frozen=True)
class _QueueSink:
    name: str

    def put(self, stream: str, start: int, stop: int, content: bytes) -> None:
        from distributed import Queue, get_client

        queue = Queue(self.name, get_client(), _WAITING_PIECES)
        try:
            queue.put([stream, start, stop, content], timeout=_PATIENCE_SECONDS)
        except TimeoutError:
            raise ConnectionError(
                f"A Dask worker could not hand over its rows for {_PATIENCE_SECONDS} s. Check the "
                "network and the output's disk"
            ) from None
        finally:
            queue.close()


@contextmanager
def relayed(client: Any, spool: Spool) -> Iterator[Sink]:
    """Give a sink for the cluster's workers. All that they put is in the spool once this ends."""
    from distributed import Queue

    name = f"gwas-brrr-{secrets.token_hex(8)}"
    queue, failures = Queue(name, client, _WAITING_PIECES), []

    def receive() -> None:
        try:
            while piece := queue.get():
                spool.put(*piece)
        except BaseException as error:
            failures.append(error)

    receiver = threading.Thread(target=receive, daemon=True)
    receiver.start()
    try:
        yield _QueueSink(name)
        if not failures:
            queue.put([], timeout=_PATIENCE_SECONDS)
            receiver.join()
    except Exception:
        if not failures:  # Otherwise a full disk, say, is why the workers gave up.
            raise
    finally:
        with suppress(Exception):
            queue.close()
    if failures:
        raise failures[0]
