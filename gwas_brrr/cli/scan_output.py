"""Write the tables and the report of ``assoc`` and ``merge``."""

from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

import click

from gwas_brrr.cli.command import Flag
from gwas_brrr.cli.replication_output import page_of, summarise
from gwas_brrr.cli.run import DUPLICATES, Run, log, sample_lists
from gwas_brrr.cli.streamed_output import log_streamed, write_streamed
from gwas_brrr.stages import begin_stage
from gwas_brrr.stats.registry import P_VALUES

if TYPE_CHECKING:
    import pandas as pd

    from gwas_brrr.replication.result import Replication
    from gwas_brrr.report.page import Page
    from gwas_brrr.results.record import ScanResult

_SIGNALS = (".loci.tsv", ".lead_effects.tsv", ".credible.tsv")
_OPTIONAL = (*_SIGNALS, ".masks.tsv", ".burden_effects.tsv", DUPLICATES)
TABLES = (".assoc.tsv", ".assoc.json", *_OPTIONAL, ".snp_effects.tsv", ".trait_effects.tsv")


class _Test(click.Choice):  # type: ignore[type-arg,unused-ignore]
    """A test's name, with or without the ``p_`` of its column."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return super().convert(value.removeprefix("p_"), param, ctx)


def sort_by(section: str, help: str) -> Flag:
    choices = f"{help} One of {', '.join(P_VALUES)}."
    return Flag(section, "--sort-by", choices, metavar="TEST", type=_Test(P_VALUES), shown="brrr")


def write_before_search(run: Run, result: "ScanResult") -> None:
    """Write the tables that need no signals, so that a job that runs out of time keeps them."""
    run.path(".html").unlink(missing_ok=True)  # An earlier run's page would show other numbers.
    run.written_early = _write_tables(run, _with_log(run, write_streamed(run, result)))
    log.info(
        "Wrote %s, still without signals. If the run is stopped now, --resume or --from-scan "
        "finds them.",
        run.path(".assoc.tsv"),
    )


def write_scan(run: Run, result: "ScanResult", replication: "Replication | None" = None) -> None:
    from gwas_brrr.report.summaries import scan_summary
    from gwas_brrr.results.verdicts import log_verdicts

    result = write_streamed(run, result)
    logged = _with_log(run, result)
    log_streamed(run, result)
    log_verdicts(result.table, result.record)
    run.wrote(*_write_tables(run, logged), *(one.kind.suffix for one in result.pending))

    shown = replace(result, sample_ids=None, duplicate_ids=None, pending=())
    run.report(partial(_page, shown, replication), result.record.settings.seed)
    run.summarise(scan_summary(result))
    if replication:
        summarise(run, replication)


def load_report() -> None:
    """Load all that drawing a scan's page needs, which takes about a second."""
    import_module("gwas_brrr.report.scan_page")
    import_module("gwas_brrr.report.page").warm_up()


def _page(result: "ScanResult", replication: "Replication | None") -> "Page":
    from gwas_brrr.report.scan_page import scan_page

    return page_of(replication, scan_page(result)) if replication else scan_page(result)


def _with_log(run: Run, result: "ScanResult") -> "ScanResult":
    notes, warnings = run.transcript.contents()
    return replace(result, record=replace(result.record, notes=notes, warnings=warnings))


def _write_tables(run: Run, result: "ScanResult") -> list[str]:
    """Replace an earlier run's tables, and return the suffixes of the new ones."""
    from gwas_brrr.io.output import write_table
    from gwas_brrr.results.table import sort_column, sorted_by

    begin_stage("writing the tables")
    others = _other_tables(result)
    for suffix, other in others.items():
        if suffix not in run.written_early:  # Signals change none of these.
            write_table(run.path(suffix), other)
    # First, so that no kill can leave them beside the new table.
    for stale in (run.path(suffix) for suffix in _OPTIONAL if suffix not in others):
        if stale.exists():
            stale.unlink()
            log.info("Removed %s, which belonged to the table that was replaced.", stale)
    result.record.write(run.path(".assoc.json"))
    order = sort_column(run.flags.get("sort_by"))
    write_table(run.path(".assoc.tsv"), sorted_by(result.table, order))
    return [".assoc.tsv", ".assoc.json", *others]


def _other_tables(result: "ScanResult") -> dict[str, "pd.DataFrame"]:
    """Build the tables that go beside the scan's own, by their suffix."""
    from gwas_brrr.results.effects import snp_effects_table, trait_effects_table
    from gwas_brrr.results.signals import (
        burden_effects_table,
        credible_table,
        lead_effects_table,
        loci_table,
    )
    from gwas_brrr.results.table import labelled

    record, signals, traits = result.record, result.record.signals, result.record.traits
    tables = {
        ".snp_effects.tsv": snp_effects_table(record.effects, traits),
        ".trait_effects.tsv": trait_effects_table(record.effects, traits),
    }
    if signals is not None:
        tables[".loci.tsv"] = loci_table(signals, traits, record.settings.is_summary)
        tables[".lead_effects.tsv"] = lead_effects_table(signals, traits, record.settings.cohorts)
        tables[".credible.tsv"] = credible_table(signals)
    if result.masks is not None:
        tables[".masks.tsv"] = result.masks
    if result.masks is not None and signals is not None:
        tables[".burden_effects.tsv"] = burden_effects_table(signals, traits)
    tables = {suffix: labelled(table, result.table) for suffix, table in tables.items()}
    return tables | sample_lists(result)
