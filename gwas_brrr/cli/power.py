"""``gwas-brrr power``."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gwas_brrr import defaults
from gwas_brrr.cli import flags
from gwas_brrr.cli.command import Command, Flag
from gwas_brrr.cli.run import USED_SAMPLES, running
from gwas_brrr.cli.scan_output import sort_by
from gwas_brrr.errors import InputError

if TYPE_CHECKING:
    from gwas_brrr.report.page import Page

_TABLES = (".power.tsv", ".null_scores.tsv")
_JOURNAL = ".power.progress"

# fmt: off
_FLAGS = [
    Flag("Regions", "--from-scan", "Take the best regions of this .assoc.tsv file.", **flags.FILE),
    Flag("Regions", "--top", "How many of them.", shown=defaults.POWER_TOP, metavar="N",
         type=click.IntRange(min=1)),
    sort_by("Regions", "Rank them by this test."),
    Flag("Experiment", "--methods", f"Any of {', '.join(defaults.P_VALUE_METHODS)} and the noise "
         "models; independent has rank 1.",
         shown=",".join(defaults.POWER_METHODS), **flags.NAMES),
    Flag("Experiment", "--permutations", "Permuted data sets. Use --engine fast for thousands.",
         shown=defaults.POWER_PERMUTATIONS, **flags.COUNT),
    Flag("Experiment", "--sample-sizes", "Draw subsamples of these sizes.", metavar="N[,N]",
         multiple=True, shown="all samples"),
    Flag("Experiment", "--repeats", "Draw each subsample this many times.", shown=1, **flags.COUNT),
]
# fmt: on


@click.command(
    cls=Command,
    first="--bfile --pheno --covar --regions --gene --from-scan --methods --engine --out",
    params=[
        *flags.data(transform="rint"),
        *flags.regions(),
        *_FLAGS,
        *flags.relatedness(),
        flags.engine("mcmc"),
        flags.noise(),
        *flags.model(can_tune=False, chains=defaults.POWER_CHAINS),
        *flags.output(),
        flags.seed(),
        flags.threads(),
        *flags.report(),
        *flags.long_run(),
    ],
    epilog="""\b
Example:
  gwas-brrr power --bfile geno --pheno traits.tsv --regions glist-hg19 \\
    --gene LIPC,XRCC4 --sample-sizes 4000,2000,1000 --out results/power""",
)
def power(**params: Any) -> None:
    """Compare methods on a few genes, by permutation.

    A method's power is the share of its scores on permuted traits that are weaker than its score
    on the real ones. Writes PREFIX.power.tsv, PREFIX.null_scores.tsv and PREFIX.html.
    """
    with running(params, [*_TABLES, USED_SAMPLES, ".html", _JOURNAL]) as run:
        from gwas_brrr.io.output import write_table
        from gwas_brrr.options.power import power_request
        from gwas_brrr.power_experiment.cases import top_of_scan
        from gwas_brrr.power_experiment.run import run_power
        from gwas_brrr.report.summaries import power_summary

        given, scanned = dict(run.flags), None
        if "from_scan" in given:
            count = given.get("top", defaults.POWER_TOP)
            given, scanned = top_of_scan(Path(given["from_scan"]), count, given)
        elif {"top", "sort_by"} & given.keys() or not {"gene", "regions", "tile_kb"} & given.keys():
            raise InputError(
                "Name the regions with --regions FILE and --gene NAME, or take the best of an "
                "earlier scan with --from-scan FILE and --top N."
            )
        request = power_request(given)
        result = run_power(
            run.genotypes(), given["pheno"], request, run.execution(_JOURNAL), scanned
        )
        run.write_samples(result.sample_ids)
        write_table(run.path(".null_scores.tsv"), result.null_scores())
        write_table(run.path(".power.tsv"), result.table)
        run.path(_JOURNAL).unlink()
        run.wrote(*_TABLES)

        def page() -> "Page":
            from gwas_brrr.report.power_page import power_page

            return power_page(result)

        run.report(page)
        run.summarise(power_summary(result))
