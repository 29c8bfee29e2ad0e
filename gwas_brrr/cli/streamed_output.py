"""Check, write and tidy the outputs by variant of ``assoc`` and ``merge``."""

from dataclasses import replace
from typing import TYPE_CHECKING

from gwas_brrr.cli.run import Run, log
from gwas_brrr.errors import InputError

if TYPE_CHECKING:
    from gwas_brrr.results.record import ScanResult


def check_streamed(run: Run) -> None:
    """Refuse, before the scan, to put an output where it cannot go."""
    from gwas_brrr.results.streamed import holds_input, output_kinds, require_place

    for kind in output_kinds():
        if run.flags.get(kind.keyword):
            require_place(kind, path := run.path(kind.suffix))
            if holds_input(path, run.inputs):
                raise InputError(
                    f"The output {path} would overwrite an input. Choose another --out."
                )


def write_streamed(run: Run, result: "ScanResult") -> "ScanResult":
    """Write the scan's outputs and record them; remove the others that an earlier run left."""
    from gwas_brrr.results.streamed import holds_input, output_kinds, remove_output, require_place

    written = {}
    for kind, write in result.pending:
        require_place(kind, path := run.path(kind.suffix))
        written[kind.flag] = write(path)
    for kind in output_kinds():
        path = run.path(kind.suffix)
        # A manifest or a pattern may name files in a folder.
        may_be_read = holds_input(path, run.inputs) or (kind.is_folder and "sumstats" in run.flags)
        if kind.flag not in written and not may_be_read and remove_output(kind, path):
            log.info("Removed %s, which belonged to the table that was replaced.", path)
    return replace(result, record=replace(result.record, streamed=written))


def log_streamed(run: Run, result: "ScanResult") -> None:
    from gwas_brrr.results.streamed import output_kinds

    for kind in output_kinds():
        if written := result.record.streamed.get(kind.flag):
            kind.log(written.facts)
        elif (path := run.path(kind.suffix)).exists():
            log.info("%s is not this run's output. It is kept, as it may be an input.", path)
