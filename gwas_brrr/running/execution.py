"""Run tasks on threads, processes or a Dask cluster, saving each result as it arrives."""

import logging
import pickle
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, TypeVar

from gwas_brrr.checks import require_count
from gwas_brrr.cores import allowed_cores
from gwas_brrr.errors import InputError
from gwas_brrr.io.text import missing_extra
from gwas_brrr.parallel import Progress, as_finished, map_threads, single_threaded_blas
from gwas_brrr.running.forks import as_finished_in_forks
from gwas_brrr.running.journal import Journal
from gwas_brrr.running.relay import relayed
from gwas_brrr.running.spool import Sink, Spool

log = logging.getLogger(__name__)


Task = TypeVar("Task")

_CONNECT_SECONDS = 5  # a judgement: a slow scheduler against a long wait for a wrong address
FEW_TASKS = 16  # A judgement: so few are soon done or mostly arithmetic, so threads serve.


@dataclass(frozen=True, kw_only=True)
class Execution:
    """The threads, cluster, journal and progress bar of a run. None of them changes a result."""

    threads: int = field(default_factory=allowed_cores)
    forks: bool = False  # whether processes may take the place of threads
    scheduler: str | None = None
    journal: Journal | None = None
    progress: Progress | None = None
    spool: Spool | None = None  # for outputs that are too large to return

    def __post_init__(self) -> None:
        require_count("--threads", self.threads, 1)

    def begin(self, fingerprint: dict[str, str]) -> list[Any]:
        """Fail early if the cluster cannot serve, and return what an earlier run finished."""
        if self.scheduler:
            with _connect(self.scheduler) as client:
                _require_same_versions(client)
        return self.journal.begin(fingerprint) if self.journal else []

    @contextmanager
    def sink(self) -> Iterator[Sink]:
        """Give the way to the spool for the tasks that are run meanwhile."""
        assert self.spool is not None
        if not self.scheduler:
            yield self.spool
            return
        with _connect(self.scheduler) as client, relayed(client, self.spool) as sink:
            yield sink

    def run(
        self,
        work: Callable[[Task], Any],
        tasks: Sequence[Task],
        sizes: Sequence[float],
        prepare: Callable[[], None] = lambda: None,
        watch: Callable[[Any], None] = lambda _: None,
        are_long: bool = False,
    ) -> list[Any]:
        """Return the tasks' results in any order. ``sizes`` weigh the tasks on the progress bar.

        ``prepare`` makes the large arrays that tasks would make on first use, for forks to share.
        ``watch`` sees each result as it arrives. Tasks that ``are_long`` get forks however few.
        """
        may_fork = self.forks and self.threads > 1 and len(tasks) > 1
        if self.scheduler:
            arrivals = _on_cluster(self.scheduler, work, tasks)
        elif may_fork and are_long:
            next(map_threads(lambda step: step(), [prepare], 1))
            arrivals = as_finished_in_forks(work, tasks, self.threads)
        elif may_fork and len(tasks) > FEW_TASKS:
            arrivals = _in_forks(work, tasks, self.threads, prepare)
        else:
            arrivals = as_finished(work, tasks, self.threads)
        results, done, total = [], 0.0, sum(sizes)
        if self.progress:
            self.progress(done, total)
        with closing(arrivals):
            for number, result in arrivals:
                if self.journal:
                    self.journal.record(result)
                results.append(result)
                watch(result)
                done += sizes[number]
                if self.progress:
                    self.progress(done, total)
        return results


def _in_forks(
    work: Callable[[Task], Any], tasks: Sequence[Task], count: int, prepare: Callable[[], None]
) -> Generator[tuple[int, Any], None, None]:
    """Run tasks in forks; the first runs here, so that its kernels are compiled or loaded once."""
    steps: list[Callable[[], Any]] = [partial(work, tasks[0]), prepare]
    first, _ = map_threads(lambda step: step(), steps, 2)
    yield 0, first
    with closing(as_finished_in_forks(work, tasks[1:], count)) as arrivals:
        for number, result in arrivals:
            yield number + 1, result


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("--scheduler", "cluster") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check the address, such as "
            "tcp://host:8786, and that `dask scheduler` is running."
        ) from error


def _on_cluster(
    address: str, work: Callable[[Task], Any], tasks: Sequence[Task]
) -> Generator[tuple[int, Any], None, None]:
    from distributed import KilledWorker, as_completed

    with _connect(address) as client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        n_threads = sum(client.nthreads().values())
        log.info("Dask has %d worker thread(s)%s.", n_threads, "" if n_threads else "; waiting")
        # As a task, not scattered data, the cohort outlives any worker: the scheduler can redo it.
        shared = client.submit(_Parcel.unpack, pickle.dumps(work), pure=False)
        futures = client.map(
            _work_remotely,
            list(map(pickle.dumps, tasks)),
            parcel=shared,
            version=_local_version(),
            pure=False,
        )
        numbers = {future.key: number for number, future in enumerate(futures)}
        for future in as_completed(futures, loop=client.loop):
            try:
                yield numbers[future.key], future.result()
            except FileNotFoundError as error:
                raise InputError(
                    f"A Dask worker cannot find {error.filename}. Put the genotypes on storage "
                    "that every worker sees at that path."
                ) from error
            except ImportError:  # A late worker may lack even the code that checks its version.
                _require_same_versions(client)
                raise
            except (KilledWorker, CancelledError) as error:
                raise ConnectionError(
                    f"The Dask cluster lost a task ({error}). Check that the scheduler is up and "
                    "that workers have enough memory, and go on with --resume."
                ) from error


@dataclass(frozen=True)
class _Parcel:
    """A task's function, sent to Dask workers as one string of bytes.

    Dask would pass the arrays between workers as slices of a message. Those can be misaligned, and
    NumPy then multiplies them without BLAS, which rounds differently.
    """

    work: Callable[[Any], Any]

    @staticmethod
    def unpack(packed: bytes) -> "_Parcel":
        return _Parcel(pickle.loads(packed))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parcel.unpack, (pickle.dumps(self.work),)


def _work_remotely(task: bytes, parcel: _Parcel, version: str) -> Any:
    _require_version("A Dask worker that joined late", _local_version(), version)
    single_threaded_blas()  # Never undone: another task may be running in this process.
    return parcel.work(pickle.loads(task))


def _describer() -> Callable[[], str]:
    def describe() -> str:
        """Name the installed version. Self-contained, so a worker without gwas-brrr can run it."""
        import zlib
        from pathlib import Path

        try:
            import gwas_brrr
        except ImportError:
            return "no gwas-brrr"
        sources = sorted(Path(gwas_brrr.__file__).parent.rglob("*.py"))
        checksum = zlib.crc32(b"".join(path.read_bytes().replace(b"\r", b"") for path in sources))
        return f"gwas-brrr {gwas_brrr.__version__} (code {checksum:08x})"

    return describe


_local_version = cache(_describer())


def _require_same_versions(client: Any) -> None:
    for address, version in client.run(_describer()).items():
        _require_version(f"The Dask worker at {address}", version, _local_version())


def _require_version(who: str, theirs: str, ours: str) -> None:
    if theirs != ours:
        raise InputError(
            f"{who} has {theirs}, but this run uses {ours}, so their results could differ. "
            "Install the same version everywhere, and restart the cluster."
        )
