"""What ``assoc`` and ``merge`` write."""

from dataclasses import replace
from typing import TYPE_CHECKING

from gwas_brrr.cli.run import Run

if TYPE_CHECKING:
    from gwas_brrr.report.page import Page
    from gwas_brrr.results.record import ScanResult

TABLES = (".assoc.tsv", ".assoc.json", ".snp_effects.tsv", ".trait_effects.tsv")


def write_scan(run: Run, result: "ScanResult") -> None:
    from gwas_brrr.io.output import write_table
    from gwas_brrr.report.summaries import scan_summary
    from gwas_brrr.results.effects import snp_effects_table, trait_effects_table
    from gwas_brrr.results.verdicts import log_verdicts

    table, record = result.table, result.record
    notes, warnings = run.transcript.contents()
    record = replace(record, notes=notes, warnings=warnings)
    log_verdicts(table, record.used_kinship)
    if result.sample_ids is not None:
        run.write_samples(result.sample_ids)
    write_table(run.path(".snp_effects.tsv"), snp_effects_table(record.effects, record.traits))
    write_table(run.path(".trait_effects.tsv"), trait_effects_table(record.effects, record.traits))
    record.write(run.path(".assoc.json"))
    write_table(run.path(".assoc.tsv"), table)
    run.wrote(*TABLES)

    def page() -> "Page":
        from gwas_brrr.report.scan_page import scan_page

        return scan_page(result)

    run.report(page, record.fingerprint.get("--seed"))
    run.summarise(scan_summary(table))
