"""``gwas-brrr merge``."""

from pathlib import Path
from typing import Any

import click

from gwas_brrr.cli import flags
from gwas_brrr.cli.command import Command, Flag
from gwas_brrr.cli.run import running
from gwas_brrr.cli.scan_output import TABLES, sort_by, write_scan


@click.command(
    cls=Command,
    params=[
        click.Argument(["files"], nargs=-1, required=True, metavar="FILE...", type=click.Path()),
        Flag(
            "Checks",
            "--allow-missing",
            "Go on although shards, their .assoc.json files or their rows by variant are missing.",
            is_flag=True,
        ),
        *flags.output(),
        sort_by("Running", "Order the table by this test."),
        *flags.report(),
    ],
    epilog="""\b
Example:
  gwas-brrr merge results/shard*.assoc.tsv --sort-by omnibus --out results/scan""",
)
def merge(**params: Any) -> None:
    """Join the .assoc.tsv files of shards or chromosomes.

    Ranks and q-values are computed again. Writes the same files as assoc, but not the signals:
    find those with assoc --from-scan.
    """
    with running(params, [*TABLES, ".html"]) as run:
        from gwas_brrr.results.merge import merge_scans

        paths = [Path(name) for name in run.flags["files"]]
        write_scan(run, merge_scans(paths, run.flags["allow_missing"]))
