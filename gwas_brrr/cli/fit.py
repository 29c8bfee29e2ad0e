"""``gwas-brrr fit``."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from gwas_brrr.cli import flags
from gwas_brrr.cli.command import Command, Flag
from gwas_brrr.cli.run import USED_SAMPLES, Run, running

if TYPE_CHECKING:
    from gwas_brrr.io.genotypes.base import Genotypes
    from gwas_brrr.predict.fit import FitResult
    from gwas_brrr.report.page import Page

_FILES = (".model.npz", ".weights.tsv", ".fit.tsv")
_CHECKPOINTS = ".fit.progress"


def training_flags(needs_pheno: bool) -> list[Flag]:
    return [
        *flags.data(transform="none", needs_pheno=needs_pheno),
        *flags.regions(),
        flags.method(),
        *flags.folds(),
        flags.noise(),
        *flags.model(can_tune=True),
        *flags.output(),
        flags.seed(),
        flags.threads(),
        flags.resume(),
    ]


@contextmanager
def trained(run: Run, genotypes: "Genotypes") -> Iterator["FitResult"]:
    """Train a model. Its checkpoints stay until the caller has written its files."""
    from gwas_brrr.options.prediction import PredictionRequest, chosen_method
    from gwas_brrr.predict.fit import Workplace, run_fit
    from gwas_brrr.running.checkpoints import Checkpoints

    request, method = PredictionRequest.from_flags(run.flags), chosen_method(run.flags)
    checkpoints = Checkpoints(run.path(_CHECKPOINTS), run.flags["resume"])
    work = Workplace(run.threads, run.progress, run.folder, checkpoints)
    yield run_fit(genotypes, run.flags["pheno"], request, method, work)
    checkpoints.remove()


@click.command(
    cls=Command,
    first="--bfile --pheno --covar --extract --transform --method --folds-by-family --out",
    params=[*training_flags(needs_pheno=True), *flags.report()],
    epilog="""\b
Example:
  gwas-brrr fit --bfile geno --pheno traits.tsv --covar covar.tsv \\
    --method auto --out results/model""",
)
def fit(**params: Any) -> None:
    """Train a model that predicts the traits from SNPs.

    Use --method auto, which takes a whole genome and usually predicts best.

    Writes PREFIX.model.npz for predict, PREFIX.weights.tsv for plink2 --score, each trait's
    held-out accuracy in PREFIX.fit.tsv, and PREFIX.html.
    """
    with running(params, [*_FILES, USED_SAMPLES, ".html"]) as run:
        from gwas_brrr.io.model_file import write_model, write_weights
        from gwas_brrr.io.output import EXACT, write_table
        from gwas_brrr.predict.checks import warn_of_plink_score
        from gwas_brrr.report.summaries import fit_summary

        with trained(run, run.genotypes()) as result:
            warn_of_plink_score(result.model, result.genotypes)
            run.write_samples(result.sample_ids)
            write_model(run.path(".model.npz"), result.model)
            write_table(run.path(".fit.tsv"), result.table, EXACT)
            write_weights(run.path(".weights.tsv"), result.model, run.threads)
            run.wrote(*_FILES)

        def page() -> "Page":
            from gwas_brrr.report.prediction_pages import fit_page

            return fit_page(result)

        run.report(page)
        run.summarise(fit_summary(result))
