"""``gwas-brrr assoc``."""

from functools import partial
from typing import Any

import click

from gwas_brrr import defaults
from gwas_brrr.cli import flags
from gwas_brrr.cli.command import Command, Flag
from gwas_brrr.cli.replication_output import REPLICATION_TABLES, write_replication
from gwas_brrr.cli.run import USED_SAMPLES, running
from gwas_brrr.cli.scan_output import TABLES, load_report, sort_by, write_before_search, write_scan
from gwas_brrr.cli.streamed_output import check_streamed

_JOURNAL = ".assoc.progress"
_REPLICATION_JOURNAL = ".replication.progress"
_SUMMARY = "Summary statistics"

# fmt: off
_SUMMARY_FLAGS = [
    Flag(_SUMMARY, "--sumstats", "GWAS results in place of --pheno: a file for each trait, a "
         "manifest, or cohorts' folders to meta-analyse. The genotypes are then the LD panel.",
         multiple=True, **flags.FILE),
    Flag(_SUMMARY, "--sumstats-columns", "What the files' columns hold, if their layout is not "
         "known: effect_allele=EA,other_allele=NEA,id=SNP,beta=B,se=SE.", metavar="ROLE=NAME,...",
         multiple=True),
    Flag(_SUMMARY, "--ld-in-sample", "The genotypes are the very samples of those GWAS, which "
         "allows BRRR's tests.", is_flag=True),
    Flag(_SUMMARY, "--trait-correlation", "A matrix of the traits' correlations, times the overlap "
         "of their samples.", shown="estimated", **flags.FILE),
    Flag(_SUMMARY, "--sample-size", "For files that give none.", **flags.COUNT),
    Flag(_SUMMARY, "--write-sumstats", "Write each trait's GWAS to the folder PREFIX.sumstats, in "
         "the GWAS Catalog's format. --sumstats reads and combines such folders.", is_flag=True),
    Flag(_SUMMARY, "--build", "The genotypes' genome build, such as GRCh38, for the metadata of "
         "--write-sumstats.", metavar="NAME", shown="NR, not reported"),
]
_TEST_FLAGS = [
    Flag("Signals", "--condition", "Add these SNPs to the covariates.", metavar="ID[,ID]",
         multiple=True),
    Flag("Signals", "--condition-list", "The same for the IDs in this file.", **flags.FILE),
    Flag("Signals", "--from-scan", "After merge: find the signals of this .assoc.tsv file, without "
         "scanning again.", **flags.FILE),
    Flag("Signals", "--replicate", "Test the signals of another scan's .loci.tsv file in this "
         "cohort. With --regions, scan those too.", **flags.FILE),
    Flag("By variant", "--variants", "Also test each variant alone: PREFIX.variants.tsv.gz. "
         "Without --regions, windows cover the genome.", is_flag=True),
    Flag("Permutations", "--permute-below", "Check p_omnibus and p_brrr by permutation where each "
         "is below this.", metavar="P", type=float, shown=defaults.PERMUTE_BELOW),
    Flag("Permutations", "--permutations", "At most this many for a region; 0 for none.",
         shown=defaults.SCAN_PERMUTATIONS, **flags.COUNT),
    Flag("Permutations", "--shuffle", "A negative control: scan with the adjusted traits shuffled "
         "among samples.", is_flag=True),
]
# fmt: on


@click.command(
    cls=Command,
    first="--bfile --pheno --covar --regions --sort-by --out --kinship --pcs --rare --sumstats",
    params=[
        *flags.data(transform="rint", needs_pheno=False),
        *_SUMMARY_FLAGS,
        *flags.regions(),
        *flags.relatedness(),
        *flags.rare_variants(),
        *_TEST_FLAGS,
        flags.engine("fast"),
        flags.noise(),
        *flags.model(can_tune=False),
        *flags.output(),
        sort_by("Running", "Order the table by this test; use omnibus."),
        flags.seed(),
        flags.threads(),
        *flags.report(),
        *flags.long_run(),
        Flag("Running", "--shard", "Do part I of N; join the parts with merge.", metavar="I/N"),
    ],
    epilog="""\b
Examples:
  gwas-brrr assoc --bfile geno --pheno traits.tsv --covar covar.tsv \\
    --regions glist-hg19 --flank-kb 20 --sort-by omnibus --out results/scan
  gwas-brrr assoc --sumstats 'gwas/*.tsv.gz' --bfile panel \\
    --regions glist-hg19 --sort-by omnibus --out results/summary""",
)
def assoc(**params: Any) -> None:
    """Test every gene against all traits at once.

    Writes PREFIX.assoc.tsv, the independent signals in PREFIX.loci.tsv with PREFIX.lead_effects.tsv
    and PREFIX.credible.tsv, and PREFIX.html. The p-value to report is p_omnibus.
    """
    if params["pheno"] is None and not params["sumstats"]:
        raise click.UsageError("Missing option '--pheno', or '--sumstats' in its place.")
    suffixes = [*TABLES, USED_SAMPLES, ".html", _JOURNAL, *REPLICATION_TABLES, _REPLICATION_JOURNAL]
    with running(params, suffixes) as run:
        from gwas_brrr.assoc.scan import run_scan
        from gwas_brrr.options.scan import asks_for_scan, scan_request

        request = scan_request(run.flags)
        check_streamed(run)
        run.prepare_report(load_report)
        inputs, replication = (run.genotypes(), run.flags.get("pheno"), request), None
        if request.options.replicate is not None:
            from gwas_brrr.replication.run import run_replication

            execution = run.execution(_REPLICATION_JOURNAL)
            replication = run_replication(*inputs, execution, run.flags.get("sort_by"))
            write_replication(run, replication, is_alone=not asks_for_scan(request))
        if asks_for_scan(request):
            execution = run.execution(_JOURNAL)
            result = run_scan(*inputs, execution, partial(write_before_search, run))
            write_scan(run, result, replication)
            run.path(_JOURNAL).unlink()
            if execution.spool:
                execution.spool.remove()
        if replication:
            run.path(_REPLICATION_JOURNAL).unlink(missing_ok=True)
