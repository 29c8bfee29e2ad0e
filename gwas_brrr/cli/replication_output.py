"""Write the tables and the report of ``assoc --replicate``."""

from functools import partial
from typing import TYPE_CHECKING

from gwas_brrr.cli.run import Run, sample_lists
from gwas_brrr.stages import begin_stage

if TYPE_CHECKING:
    from gwas_brrr.replication.result import Replication
    from gwas_brrr.report.page import Page

REPLICATION_TABLES = (".replication_effects.tsv", ".replication.tsv")


def write_replication(run: Run, result: "Replication", is_alone: bool) -> None:
    """Write the tables. If a scan follows, it lists the samples and writes the page."""
    from gwas_brrr.io.output import write_table

    begin_stage("writing the tables")
    tables = dict(zip(REPLICATION_TABLES, (result.effects, result.table), strict=True))
    if is_alone:
        tables |= sample_lists(result)
    for suffix, table in tables.items():
        write_table(run.path(suffix), table)
    run.wrote(*tables)
    if is_alone:
        run.report(partial(page_of, result), result.settings.seed)
        summarise(run, result)


def page_of(result: "Replication", scan: "Page | None" = None) -> "Page":
    from gwas_brrr.report.replication_page import replication_page

    return replication_page(result, scan)


def summarise(run: Run, result: "Replication") -> None:
    from gwas_brrr.report.replication_summary import replication_summary

    run.summarise(replication_summary(result))
