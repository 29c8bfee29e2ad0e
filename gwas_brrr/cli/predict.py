"""``gwas-brrr predict``."""

import logging
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gwas_brrr import defaults
from gwas_brrr.cli import flags
from gwas_brrr.cli.command import Command, Flag
from gwas_brrr.cli.fit import score_share, trained, training_flags
from gwas_brrr.cli.run import GENOTYPE_FLAGS, USED_SAMPLES, Run, running
from gwas_brrr.errors import InputError
from gwas_brrr.stages import begin_stage

if TYPE_CHECKING:
    from gwas_brrr.report.page import Page
    from gwas_brrr.scores.apply import Prediction
    from gwas_brrr.scores.evaluation import Evaluation

log = logging.getLogger(__name__)

_PREDICTIONS = ".pred.tsv"
_DEVIATIONS = ".pred_sd.tsv"
_CALL_RATES = ".call_rates.tsv"
_ACCURACY = ".accuracy.tsv"
_OF_THE_COMMAND = {*GENOTYPE_FLAGS, "model", "out", "quiet", "seed", "no_report"}


@click.command(
    cls=Command,
    first="--model --bfile --covar --out --pheno --group-by --measured --keep",
    params=[
        Flag("Saved model", "--model", "A .model.npz file from fit.", **flags.FILE),
        Flag(
            "Saved model",
            "--min-match",
            "Refuse if a smaller share of its variants is found.",
            metavar="SHARE",
            type=click.FloatRange(0, 1),
            default=defaults.MIN_MATCH,
        ),
        Flag(
            "Saved model",
            "--group-by",
            "Also give the accuracy for each level of this column of --pheno or --covar, or FID.",
            metavar="COLUMN",
        ),
        Flag(
            "Saved model",
            "--measured",
            "Traits that the samples have, to help predict their other traits.",
            **flags.FILE,
        ),
        score_share("Saved model"),
        *training_flags(needs_pheno=False),
        *flags.report(),
    ],
    epilog="""\b
Examples:
  gwas-brrr predict --model results/model.model.npz --bfile new --out results/new
  gwas-brrr predict --model results/model.model.npz --bfile new --pheno new.tsv \\
    --covar new.covar.tsv --group-by site --out results/checked
  gwas-brrr predict --bfile geno --pheno measured.tsv --method auto --out results/all""",
)
def predict(**params: Any) -> None:
    """Predict the traits of genotyped samples.

    Writes PREFIX.pred.tsv, its standard errors in PREFIX.pred_sd.tsv, and PREFIX.call_rates.tsv.
    With --model and --pheno, it scores the predictions in PREFIX.accuracy.tsv and PREFIX.html.
    Without --model, it first trains on --pheno, as fit does.
    """
    is_saved, suffixes = bool(params["model"]), [_PREDICTIONS, _DEVIATIONS, _CALL_RATES]
    if not is_saved:
        suffixes += [USED_SAMPLES]
    elif params["pheno"]:
        suffixes += [_ACCURACY, ".html"]
    with running(params, suffixes) as run, ExitStack() as stack:
        from gwas_brrr.io.model_file import read_model
        from gwas_brrr.report.summaries import fit_summary
        from gwas_brrr.scores.evaluation import apply_model, evaluate

        _check_source(run.flags)
        genotypes = run.genotypes()
        if is_saved:
            model = read_model(Path(run.flags["model"]))
        else:
            result = stack.enter_context(trained(run, genotypes))
            run.summarise(fit_summary(result))
            run.write_samples(result.sample_ids)
            model = result.model
        begin_stage("predicting")
        pheno = run.flags.get("pheno") if is_saved else None
        prediction, answers = apply_model(model, genotypes, pheno, run.flags, run.threads, is_saved)
        _write_prediction(run, prediction)
        if answers:
            _write_evaluation(run, evaluate(prediction, answers))
        else:
            run.warn_of_stale(_ACCURACY)


def _write_prediction(run: Run, prediction: "Prediction") -> None:
    from gwas_brrr.io.output import write_table

    write_table(run.path(_PREDICTIONS), prediction.table(prediction.traits()), "%.10g")
    write_table(run.path(_CALL_RATES), prediction.ids.assign(call_rate=prediction.call_rates))
    if prediction.deviations is None:
        log.info(
            "The model comes from an earlier release, and lacks the held-out errors that %s "
            "needs. Fit it again to get standard errors.",
            _DEVIATIONS,
        )
        if run.path(_DEVIATIONS).exists():
            run.path(_DEVIATIONS).unlink()
            log.info("Removed %s, which was of another model.", run.path(_DEVIATIONS))
        run.wrote(_PREDICTIONS, _CALL_RATES)
    else:
        write_table(run.path(_DEVIATIONS), prediction.table(prediction.standard_errors()))
        if prediction.model.quantiles:
            log.info(
                "After rank normalisation, a prediction is a median, and its standard error is the "
                "width of its 95% interval over 3.92. That interval is as skewed as the trait."
            )
        run.wrote(_PREDICTIONS, _DEVIATIONS, _CALL_RATES)


def _write_evaluation(run: Run, evaluation: "Evaluation") -> None:
    from gwas_brrr.io.output import write_table
    from gwas_brrr.report.summaries import accuracy_summary

    def page() -> "Page":
        from gwas_brrr.report.accuracy_page import accuracy_page

        return accuracy_page(evaluation)

    write_table(run.path(_ACCURACY), evaluation.table, "%.10g")
    run.wrote(_ACCURACY)
    run.report(page)
    run.summarise(accuracy_summary(evaluation))


def _check_source(flags: dict[str, Any]) -> None:
    from gwas_brrr.options.data import pick
    from gwas_brrr.options.prediction import FOR_ACCURACY, FOR_SAVED_MODELS, ApplyOptions

    pick(ApplyOptions, flags)  # Refuses a bad value before any training.
    scoring = {*FOR_ACCURACY, "pheno", "figures"}
    given = {name for name, value in flags.items() if value is not False}
    if not given & {"model", "pheno"}:
        raise InputError("Give a saved model with --model, or traits to train on with --pheno.")
    if "model" in given and (idle := given - _OF_THE_COMMAND - FOR_SAVED_MODELS - scoring):
        raise InputError(
            f"{flags['model']} is already trained, so {_spelt(idle)} cannot apply. Leave that out."
        )
    scoring = given & (scoring if "model" in given else {"group_by", "figures"})
    if scoring and not {"model", "pheno"} <= given:
        raise InputError(
            f"{_spelt(scoring)} can apply only to the accuracy of a saved model. Give both --model "
            "and --pheno, or leave that out."
        )


def _spelt(names: set[str]) -> str:
    return ", ".join(f"--{name.replace('_', '-')}" for name in sorted(names))
