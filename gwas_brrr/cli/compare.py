"""``gwas-brrr compare``."""

from typing import TYPE_CHECKING, Any

import click

from gwas_brrr import defaults
from gwas_brrr.cli import flags
from gwas_brrr.cli.command import Command, Flag
from gwas_brrr.cli.run import USED_SAMPLES, running

if TYPE_CHECKING:
    from gwas_brrr.report.page import Page

_TABLES = (".compare.tsv", ".differences.tsv")


@click.command(
    cls=Command,
    first="--bfile --pheno --covar --extract --methods --folds --folds-by-family --out",
    params=[
        *flags.data(transform="none"),
        *flags.regions(),
        Flag(
            "Prediction",
            "--methods",
            f"These run only when named, or with all: {', '.join(defaults.SLOW_METHODS)}.",
            shown=", ".join(defaults.QUICK_METHODS),
            **flags.NAMES,
        ),
        *flags.folds(),
        *flags.model(can_tune=True),
        *flags.output(),
        flags.seed(),
        flags.threads(),
        *flags.report(),
    ],
    epilog="""\b
Example:
  gwas-brrr compare --bfile geno --pheno traits.tsv --extract snps.txt \\
    --methods latent,independent,ridge --out results/methods""",
)
def compare(**params: Any) -> None:
    """Cross-validate prediction methods on the same folds.

    Each method is tuned inside each training set. Writes PREFIX.compare.tsv, paired differences in
    PREFIX.differences.tsv, and PREFIX.html.
    """
    with running(params, [*_TABLES, USED_SAMPLES, ".html"]) as run:
        from gwas_brrr.io.output import write_table
        from gwas_brrr.options.prediction import PredictionRequest
        from gwas_brrr.predict.compare import compare_methods, method_list
        from gwas_brrr.predict.dataset import load_training_data
        from gwas_brrr.predict.folds import random_folds
        from gwas_brrr.report.summaries import comparison_summary

        request, names = PredictionRequest.from_flags(run.flags), method_list(params["methods"])
        dataset, matched, _, parts, builders = load_training_data(
            run.genotypes(), run.flags["pheno"], request, names, run.threads, run.folder
        )
        folds = random_folds(request.options.folds, request.options.seed)
        result = compare_methods(
            dataset,
            names,
            request,
            folds(dataset),
            folds,
            run.threads,
            run.progress,
            parts,
            builders,
        ).on_one_scale()
        run.write_samples(matched.sample_ids)
        write_table(run.path(".compare.tsv"), result.table())
        write_table(run.path(".differences.tsv"), result.differences())
        run.wrote(*_TABLES)

        def page() -> "Page":
            from gwas_brrr.report.prediction_pages import comparison_page

            return comparison_page(result, list(matched.trait_names))

        run.report(page)
        run.summarise(comparison_summary(result))
