"""What ``assoc`` and ``merge`` write."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from gwas_brrr import defaults
from gwas_brrr.cli.command import Flag
from gwas_brrr.cli.run import Run

if TYPE_CHECKING:
    from gwas_brrr.report.page import Page
    from gwas_brrr.results.record import ScanResult

TABLES = (".assoc.tsv", ".assoc.json", ".snp_effects.tsv", ".trait_effects.tsv")


class _Test(click.Choice):  # type: ignore[type-arg,unused-ignore]
    """A test's name, with or without the ``p_`` of its column."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return super().convert(value.removeprefix("p_"), param, ctx)


def sort_by(section: str, help: str) -> Flag:
    choices = f"{help} One of {', '.join(defaults.TESTS)}."
    return Flag(
        section, "--sort-by", choices, metavar="TEST", type=_Test(defaults.TESTS), shown="brrr"
    )


def write_scan(run: Run, result: "ScanResult") -> None:
    from gwas_brrr.io.output import write_table
    from gwas_brrr.report.summaries import scan_summary
    from gwas_brrr.results.effects import snp_effects_table, trait_effects_table
    from gwas_brrr.results.rows import SHUFFLED
    from gwas_brrr.results.table import CONTROL, sort_column, sorted_by
    from gwas_brrr.results.verdicts import log_verdicts

    table, record = result.table, result.record
    notes, warnings = run.transcript.contents()
    record = replace(record, notes=notes, warnings=warnings)
    log_verdicts(table, record.fingerprint)
    if result.sample_ids is not None:
        run.write_samples(result.sample_ids)
    label = {CONTROL: SHUFFLED} if CONTROL in table else {}
    for suffix, effects in (
        (".snp_effects.tsv", snp_effects_table),
        (".trait_effects.tsv", trait_effects_table),
    ):
        write_table(run.path(suffix), effects(record.effects, record.traits).assign(**label))
    record.write(run.path(".assoc.json"))
    write_table(run.path(".assoc.tsv"), sorted_by(table, sort_column(run.flags.get("sort_by"))))
    run.wrote(*TABLES)

    def page() -> "Page":
        from gwas_brrr.report.scan_page import scan_page

        return scan_page(result)

    run.report(page, record.fingerprint.get("--seed"))
    run.summarise(scan_summary(table))
