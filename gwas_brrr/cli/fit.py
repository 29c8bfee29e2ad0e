"""``gwas-brrr fit``."""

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
    ]


def train(run: Run, genotypes: "Genotypes") -> "FitResult":
    from gwas_brrr.options.prediction import PredictionRequest, chosen_method
    from gwas_brrr.predict.fit import run_fit

    request, method = PredictionRequest.from_flags(run.flags), chosen_method(run.flags)
    return run_fit(genotypes, run.flags["pheno"], request, method, run.threads, run.progress)


@click.command(
    cls=Command,
    first="--bfile --pheno --covar --extract --transform --method --folds-by-family --out",
    params=[*training_flags(needs_pheno=True), *flags.report()],
    epilog="""\b
Example:
  gwas-brrr fit --bfile geno --pheno traits.tsv --covar covar.tsv \\
    --extract snps.txt --method auto --out results/model""",
)
def fit(**params: Any) -> None:
    """Train a model that predicts the traits from SNPs.

    Writes PREFIX.model.npz for predict, PREFIX.weights.tsv for plink2 --score, each trait's
    held-out accuracy in PREFIX.fit.tsv, and PREFIX.html.
    """
    with running(params, [*_FILES, USED_SAMPLES, ".html"]) as run:
        from gwas_brrr.io.model_file import write_model
        from gwas_brrr.io.output import EXACT, write_table
        from gwas_brrr.predict.checks import warn_of_plink_score
        from gwas_brrr.report.summaries import fit_summary

        result = train(run, run.genotypes())
        warn_of_plink_score(result.model, result.genotypes)
        run.write_samples(result.sample_ids)
        write_model(run.path(".model.npz"), result.model)
        write_table(run.path(".weights.tsv"), result.model.weights_table(), EXACT)
        write_table(run.path(".fit.tsv"), result.table, EXACT)
        run.wrote(*_FILES)

        def page() -> "Page":
            from gwas_brrr.report.prediction_pages import fit_page

            return fit_page(result)

        run.report(page)
        run.summarise(fit_summary(result))
