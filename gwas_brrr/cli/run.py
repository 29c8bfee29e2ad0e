"""Wrap a command's work with its log, output checks, progress and exit status."""

import errno
import logging
import operator
import os
import platform
import shlex
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gwas_brrr._version import __version__
from gwas_brrr.cli.command import given_flags
from gwas_brrr.cli.console import (
    ConsoleHandler,
    FileHandler,
    Heartbeat,
    Meter,
    ProgressBar,
    Transcript,
)
from gwas_brrr.cores import allowed_cores
from gwas_brrr.errors import InputError
from gwas_brrr.files import remove_unfinished
from gwas_brrr.stages import begin_stage

if TYPE_CHECKING:
    import pandas as pd

    from gwas_brrr.io.genotypes.base import Genotypes
    from gwas_brrr.replication.result import Replication
    from gwas_brrr.report.page import Page
    from gwas_brrr.results.record import ScanResult
    from gwas_brrr.running.execution import Execution

log = logging.getLogger("gwas_brrr")

USED_SAMPLES = ".used.id"
DUPLICATES = ".duplicates.id"
GENOTYPE_FLAGS = ("bfile", "pfile", "bgen", "vcf")


class Run:
    def __init__(self, flags: dict[str, Any], command_line: str, stack: ExitStack) -> None:
        self.flags, self.command_line, self._stack = flags, command_line, stack
        self.transcript = Transcript()
        self.written_early: list[str] = []  # the suffixes of files saved before the last stage
        self._meter: Meter
        self._publish: Callable[[Callable[[], list[str]]], list[str]] = operator.call

    def begin(self) -> None:
        """Start showing the progress, on a terminal or else in the log, which must be open."""
        is_watched = sys.stderr.isatty() and not self.flags["quiet"]
        self._meter = ProgressBar() if is_watched else Heartbeat()
        _attach(self._stack, self._meter)
        begin_stage("reading the inputs")

    def path(self, suffix: str) -> Path:
        return Path(self.flags["out"] + suffix)

    @property
    def folder(self) -> Path:
        return self.path(".log").parent

    @property
    def inputs(self) -> list[str]:
        """The paths that the command's flags give."""
        names: list[str] = []
        for param in click.get_current_context().command.params:
            if isinstance(param.type, click.Path) and (value := self.flags.get(str(param.name))):
                names += [value] if isinstance(value, str) else value
        return names

    @property
    def threads(self) -> int:
        return int(self.flags.get("threads") or allowed_cores())

    def genotypes(self) -> "Genotypes":
        from gwas_brrr.io.genotypes.files import open_genotypes, read_bgen, read_vcf

        flags = self.flags
        given = [f"--{name}" for name in GENOTYPE_FLAGS if name in flags]
        if len(given) > 1:
            raise InputError(f"Both {given[0]} and {given[1]} are given. Give one of them.")
        if "bgen" in flags:
            return read_bgen(flags["bgen"], flags.get("sample"))
        if "sample" in flags:
            raise InputError("--sample names the samples of --bgen. To choose samples, use --keep.")
        if "vcf" in flags:
            return read_vcf(flags["vcf"])
        return open_genotypes(flags.get("bfile") or flags.get("pfile", ()), pgen="pfile" in flags)

    def execution(self, journal_suffix: str) -> "Execution":
        from gwas_brrr.running.execution import Execution
        from gwas_brrr.running.forks import can_fork
        from gwas_brrr.running.journal import Journal
        from gwas_brrr.running.spool import Spool

        return Execution(
            threads=self.threads,
            forks=can_fork(),
            scheduler=self.flags.get("scheduler"),
            journal=Journal(self.path(journal_suffix), self.flags["resume"]),
            progress=self.progress,
            spool=Spool(self.path(f"{journal_suffix}.rows"), self.flags["resume"]),
        )

    def progress(self, done: float, total: float) -> None:
        self._meter.update(done, total)

    def write_samples(self, ids: "pd.DataFrame") -> None:
        from gwas_brrr.io.output import write_table

        write_table(self.path(USED_SAMPLES), _as_list(ids))
        self.wrote(USED_SAMPLES)

    def wrote(self, *suffixes: str) -> None:
        log.info("Wrote %s.", ", ".join(str(self.path(suffix)) for suffix in suffixes))

    def warn_of_stale(self, *suffixes: str) -> None:
        """Warn of any of these files, which this run does not write."""
        if stale := [str(path) for path in map(self.path, suffixes) if path.exists()]:
            log.warning("An earlier run left %s, which this one does not renew.", ", ".join(stale))

    def summarise(self, text: str) -> None:
        """Print the result on standard output, and in the log."""
        self._meter.pause()
        log.info("%s", text, extra={"is_summary": True})

    def prepare_report(self, load: Callable[[], object]) -> None:
        """Have a spare core ``load`` the report's libraries meanwhile, in a process of its own."""
        from gwas_brrr.running.forks import can_fork, standby

        is_due = not self.flags["no_report"] and "matplotlib" not in sys.modules
        if is_due and self.threads > 1 and can_fork():
            self._publish = self._stack.enter_context(standby(load))

    def report(self, build: Callable[[], "Page"], seed: object = None) -> None:
        """Write the HTML page and figures, after the tables. A failure is only a warning.

        After ``prepare_report``, ``build`` must be picklable.
        """
        page = None if self.flags["no_report"] else self.path(".html")
        figures = self.flags.get("figures")
        try:
            if not page and not figures:
                return
            begin_stage("drawing the report")
            from gwas_brrr.running.forks import can_fork

            about = self.command_line, self.flags.get("seed", seed), *self.transcript.contents()
            processes, folder = self.threads if can_fork() else 1, self.path(".figures")
            job = partial(_write_report, build, about, page, processes, folder, figures)
            for warning in self._publish(job):
                log.warning("%s", warning)
            self.wrote(*[name for name, due in ((".html", page), (".figures/", figures)) if due])
        except Exception as error:
            log.warning("The report could not be written (%r). The tables are whole.", error)
            log.debug("The cause:", exc_info=True)
            with suppress(OSError):  # An earlier run's page would now show other numbers.
                self.path(".html").unlink()


def sample_lists(result: "ScanResult | Replication") -> dict[str, "pd.DataFrame"]:
    """Return the lists of duplicated and of analysed samples that name any, by their suffix."""
    lists = {DUPLICATES: result.duplicate_ids, USED_SAMPLES: result.sample_ids}
    return {suffix: _as_list(ids) for suffix, ids in lists.items() if ids is not None and len(ids)}


def _as_list(ids: "pd.DataFrame") -> "pd.DataFrame":
    """Give IDs the header that ``--keep`` takes, here and in PLINK 2."""
    return ids.rename(columns={"FID": "#FID"})


def _write_report(
    build: Callable[[], "Page"],
    provenance: tuple[str, object, list[str], list[str]],
    path: Path | None,
    processes: int,
    folder: Path,
    figure_format: str | None,
) -> list[str]:
    """Write the page if it has a path, and figures if they have a format; return any warnings."""
    from gwas_brrr.report.page import Provenance

    page = build()
    warnings = page.write(path, Provenance(*provenance), processes) if path else []
    return warnings + (page.save_figures(folder, figure_format) if figure_format else [])


@contextmanager
def running(params: dict[str, Any], suffixes: Sequence[str]) -> Iterator[Run]:
    """Run a command. ``suffixes`` name every file that it may write, besides the log."""
    context, started = click.get_current_context(), time.perf_counter()
    words = ["gwas-brrr", str(context.info_name), *context.meta["arguments"]]
    with ExitStack() as stack:
        run = Run(given_flags(params), shlex.join(words), stack)
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.DEBUG)
        _attach(stack, ConsoleHandler(run.flags["quiet"]))
        try:
            _check_outputs(run, [".log", *suffixes])
            log_file = FileHandler(run.path(".log"), appends=bool(params.get("resume")))
            _attach(stack, log_file)
            log.info("gwas-brrr %s, %s", __version__, time.strftime("%Y-%m-%d %H:%M:%S"))
            log.debug("Command: %s", run.command_line)
            log.debug("Process %d on %s; cores: %d", os.getpid(), platform.node(), run.threads)
            if log_file.is_unguarded:
                log.info("Files cannot be locked here, so start no other run with this --out.")
            if "seed" in run.flags:
                log.debug("Seed: %d", run.flags["seed"])
            _attach(stack, run.transcript)
            run.begin()
            yield run
            log.info("Done in %.1f s.", time.perf_counter() - started)
        except InputError as error:
            log.error("%s", error)
            raise SystemExit(2) from None
        except KeyboardInterrupt:
            log.error("Interrupted.%s", _how_to_resume(params))
            remove_unfinished()
            stack.close()
            os._exit(1)  # Python would wait for the threads' current tasks, which can take long.
        except (OSError, MemoryError, FloatingPointError) as error:
            cause = str(error) or "Out of memory: use fewer --threads, samples or variants"
            if isinstance(error, OSError) and error.errno == errno.EMFILE:
                cause += ". Raise the limit with ulimit -n, or use fewer --threads"
            log.error("%s. Earlier results are whole.%s", cause.rstrip("."), _how_to_resume(params))
            raise SystemExit(1) from None
        except Exception as error:
            log.debug("The cause:", exc_info=True)
            log.error(
                "A fault in gwas-brrr: %r. Please report it, with %s.", error, run.path(".log")
            )
            raise SystemExit(1) from error


def _attach(stack: ExitStack, handler: logging.Handler) -> None:
    log.addHandler(handler)
    stack.callback(handler.close)
    stack.callback(log.removeHandler, handler)


def _how_to_resume(params: dict[str, Any]) -> str:
    return " To go on, run the same command with --resume." if "resume" in params else ""


def _check_outputs(run: Run, suffixes: list[str]) -> None:
    out = run.flags["out"]
    if not out or out.endswith(("/", os.sep)):
        raise InputError(f"--out {out!r} names no file. Give a prefix, such as results/scan.")
    inputs = run.inputs
    try:
        for path in map(run.path, suffixes):
            if path.is_dir():
                raise InputError(
                    f"{path} is a folder, so it cannot be written. Choose another --out."
                )
            if path.exists() and any(map(path.samefile, filter(os.path.exists, inputs))):
                raise InputError(
                    f"The output {path} would overwrite an input. Choose another --out."
                )
        run.path(".log").parent.mkdir(parents=True, exist_ok=True)
        probe = run.path(f".{os.getpid()}.probe")
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"--out {out} cannot be written ({error.strerror}: {error.filename}). Choose a prefix "
            "in a folder that you may write to."
        ) from error
