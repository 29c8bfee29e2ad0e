"""``gwas-brrr fit``."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from gwas_brrr.cli import flags
from gwas_brrr.cli.command import Command, Flag
from gwas_brrr.cli.run import USED_SAMPLES, Run, running
from gwas_brrr.errors import InputError
from gwas_brrr.stages import begin_stage

if TYPE_CHECKING:
    from gwas_brrr.io.genotypes.base import Genotypes
    from gwas_brrr.predict.fit import FitResult
    from gwas_brrr.report.page import Page

log = logging.getLogger(__name__)

_FILES = (".model.npz", ".weights.tsv", ".fit.tsv")
_CHECKPOINTS = ".fit.progress"
_SCORES = ".scores"
_SCORE_INDEX = ".scores.tsv"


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


def score_share(group: str) -> Flag:
    about = "Cut each score to the variants that carry this share of it, such as 0.99."
    return Flag(group, "--score-share", about, metavar="SHARE", type=float, shown=1)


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
    first="--bfile --pheno --covar --method --out --transform --folds-by-family --build",
    params=[
        *training_flags(needs_pheno=True),
        Flag(
            "Scoring files",
            "--build",
            "The genotypes' genome build, such as GRCh38. With it, PREFIX.scores/ gets a file for "
            "each trait in the PGS Catalog's format.",
            metavar="NAME",
        ),
        score_share("Scoring files"),
        *flags.report(),
    ],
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
    with running(params, [*_FILES, _SCORE_INDEX, USED_SAMPLES, ".html"]) as run:
        from gwas_brrr.io.model_file import write_model, write_weights
        from gwas_brrr.io.output import EXACT, write_table
        from gwas_brrr.report.summaries import fit_summary
        from gwas_brrr.scores.checks import warn_of_plink_score

        build, share = _score_settings(run)
        with trained(run, run.genotypes()) as result:
            warn_of_plink_score(result.model, result.genotypes)
            begin_stage("writing the model")
            run.write_samples(result.sample_ids)
            write_model(run.path(".model.npz"), result.model)
            write_table(run.path(".fit.tsv"), result.table, EXACT)
            write_weights(run.path(".weights.tsv"), result.model, run.threads)
            run.wrote(*_FILES)
            if build:
                _write_scores(run, result, build, share)
            else:
                run.warn_of_stale(_SCORES, _SCORE_INDEX)

        def page() -> "Page":
            from gwas_brrr.report.prediction_pages import fit_page

            return fit_page(result)

        run.report(page)
        run.summarise(fit_summary(result))


def _score_settings(run: Run) -> tuple[str | None, float]:
    from gwas_brrr.options.data import pick
    from gwas_brrr.options.prediction import ApplyOptions, genome_build

    share = pick(ApplyOptions, run.flags).score_share
    if "build" not in run.flags:
        if "score_share" in run.flags:
            raise InputError("--score-share cuts the scoring files. Add --build, to write them.")
        return None, share
    if run.path(_SCORES).is_file():
        raise InputError(f"{run.path(_SCORES)} is a file, and no folder. Choose another --out.")
    return genome_build(run.flags["build"]), share


def _write_scores(run: Run, result: "FitResult", build: str, share: float) -> None:
    from gwas_brrr.io.output import EXACT, write_table
    from gwas_brrr.scores.export import agreement, cut_to, write_scores

    whole, cut = result.model, cut_to(result.model, share)
    index = write_scores(run.path(_SCORES), cut, build, run.threads).assign(r2_with_whole=1.0)
    if share < 1:
        trained_on = result.genotypes, result.variants, result.samples
        index["r2_with_whole"] = agreement(whole, cut, *trained_on, run.threads)
        log.info(
            "The cut leaves a median of %s of %s variants. In the training samples, the squared "
            "correlation of cut and whole scores is %.3f on average and %.3f at worst. R2 falls by "
            "about that factor; predict --pheno --score-share measures it in new samples.",
            *(f"{index['n_variants'].median():,.0f}", f"{len(whole.variants):,}"),
            *(index["r2_with_whole"].mean(), index["r2_with_whole"].min()),
        )
    write_table(run.path(_SCORE_INDEX), index, EXACT)
    run.wrote(f"{_SCORES}/", _SCORE_INDEX)
