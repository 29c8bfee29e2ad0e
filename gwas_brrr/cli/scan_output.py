"""Write the tables and the report of ``assoc`` and ``merge``."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from gwas_brrr.cli.command import Flag
from gwas_brrr.cli.replication_output import DUPLICATES, page_of, summarise
from gwas_brrr.cli.run import USED_SAMPLES, Run, log
from gwas_brrr.cli.streamed_output import log_streamed, write_streamed
from gwas_brrr.stages import begin_stage
from gwas_brrr.stats.registry import P_VALUES

if TYPE_CHECKING:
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
    _write_tables(run, _with_log(run, write_streamed(run, result)))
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

    def page() -> "Page":
        from gwas_brrr.report.scan_page import scan_page

        return page_of(replication, scan_page(result)) if replication else scan_page(result)

    run.report(page, result.record.settings.seed)
    run.summarise(scan_summary(result))
    if replication:
        summarise(run, replication)


def _with_log(run: Run, result: "ScanResult") -> "ScanResult":
    notes, warnings = run.transcript.contents()
    return replace(result, record=replace(result.record, notes=notes, warnings=warnings))


def _write_tables(run: Run, result: "ScanResult") -> list[str]:
    """Replace an earlier run's tables, and return the suffixes of the new ones."""
    from gwas_brrr.io.output import write_table
    from gwas_brrr.results.effects import snp_effects_table, trait_effects_table
    from gwas_brrr.results.signals import (
        burden_effects_table,
        credible_table,
        lead_effects_table,
        loci_table,
    )
    from gwas_brrr.results.table import labelled, sort_column, sorted_by

    begin_stage("writing the tables")
    table, record = result.table, result.record
    others = {
        ".snp_effects.tsv": snp_effects_table(record.effects, record.traits),
        ".trait_effects.tsv": trait_effects_table(record.effects, record.traits),
    }
    if record.signals is not None:
        others[".loci.tsv"] = loci_table(record.signals, record.traits)
        leads = lead_effects_table(record.signals, record.traits, record.settings.cohorts)
        others[".lead_effects.tsv"] = leads
        others[".credible.tsv"] = credible_table(record.signals)
    if result.masks is not None:
        others[".masks.tsv"] = result.masks
    if result.masks is not None and record.signals is not None:
        others[".burden_effects.tsv"] = burden_effects_table(record.signals, record.traits)
    for suffix, other in others.items():
        write_table(run.path(suffix), labelled(other, table))
    if result.duplicate_ids is not None and len(result.duplicate_ids):
        others[DUPLICATES] = result.duplicate_ids.rename(columns={"FID": "#FID"})
        write_table(run.path(DUPLICATES), others[DUPLICATES])
    if result.sample_ids is not None:
        others[USED_SAMPLES] = result.sample_ids.rename(columns={"FID": "#FID"})
        write_table(run.path(USED_SAMPLES), others[USED_SAMPLES])
    # First, so that no kill can leave them beside the new table.
    for stale in (run.path(suffix) for suffix in _OPTIONAL if suffix not in others):
        if stale.exists():
            stale.unlink()
            log.info("Removed %s, which belonged to the table that was replaced.", stale)
    record.write(run.path(".assoc.json"))
    write_table(run.path(".assoc.tsv"), sorted_by(table, sort_column(run.flags.get("sort_by"))))
    return [".assoc.tsv", ".assoc.json", *others]
