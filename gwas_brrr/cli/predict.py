"""``gwas-brrr predict``."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from gwas_brrr import defaults
from gwas_brrr.cli import flags
from gwas_brrr.cli.command import Command, Flag
from gwas_brrr.cli.fit import trained, training_flags
from gwas_brrr.cli.run import GENOTYPE_FLAGS, USED_SAMPLES, running
from gwas_brrr.errors import InputError

_TABLES = (".pred.tsv", ".call_rates.tsv")
_FOR_SAVED_MODELS = {
    *GENOTYPE_FLAGS, "sample", "model", "min_match", "covar", "missing_code", "keep_minus_nine",
    "keep", "remove", "extract", "exclude", "chr", "out", "quiet", "seed", "threads", "no_report",
    "id_name", "below_limit", "chr_map", "min_info",
}  # fmt: skip


@click.command(
    cls=Command,
    first="--model --bfile --covar --keep --out",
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
        *training_flags(needs_pheno=False),
        # predict has no page, but scripts pass one set of flags to every command.
        Flag("Running", "--no-report", "", is_flag=True, hidden=True),
    ],
    epilog="""\b
Examples:
  gwas-brrr predict --model results/model.model.npz --bfile new --out results/new
  gwas-brrr predict --bfile geno --pheno measured.tsv --method auto --out results/all""",
)
def predict(**params: Any) -> None:
    """Predict the traits of genotyped samples.

    Applies --model; or trains on --pheno, as fit does, and predicts every genotyped sample. Writes
    PREFIX.pred.tsv, and each sample's share of called variants in PREFIX.call_rates.tsv.
    """
    suffixes = [*_TABLES, *([] if params["model"] else [USED_SAMPLES])]
    with running(params, suffixes) as run, ExitStack() as stack:
        from gwas_brrr.files import atomic_file
        from gwas_brrr.io.model_file import read_model
        from gwas_brrr.io.output import PRINTED, append_table
        from gwas_brrr.options.data import DataOptions, pick
        from gwas_brrr.predict.apply import predict_blocks
        from gwas_brrr.report.summaries import fit_summary

        _check_source(run.flags)
        genotypes = run.genotypes()
        if "model" in run.flags:
            model = read_model(Path(run.flags["model"]))
        else:
            result = stack.enter_context(trained(run, genotypes))
            run.summarise(fit_summary(result))
            run.write_samples(result.sample_ids)
            model = result.model
        options = pick(DataOptions, run.flags)
        blocks = predict_blocks(
            model, genotypes, options, run.flags["min_match"], "model" in run.flags, run.threads
        )
        with (
            atomic_file(run.path(_TABLES[0])) as traits,
            atomic_file(run.path(_TABLES[1])) as calls,
        ):
            for number, block in enumerate(blocks):
                append_table(traits, block.traits, "%.10g", header=number == 0)
                append_table(calls, block.call_rates, PRINTED, header=number == 0)
        run.wrote(*_TABLES)


def _check_source(given: dict[str, Any]) -> None:
    if "model" not in given and "pheno" not in given:
        raise InputError("Give a saved model with --model, or traits to train on with --pheno.")
    idle = [name for name in given.keys() - _FOR_SAVED_MODELS if given[name] is not False]
    if "model" in given and idle:
        names = ", ".join(f"--{name.replace('_', '-')}" for name in sorted(idle))
        raise InputError(
            f"{given['model']} is already trained, so {names} cannot apply. Leave out."
        )
