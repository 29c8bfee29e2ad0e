"""``fit``, ``load_model`` and ``Model`` for Python."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from scipy.special import ndtri

from gwas_brrr import defaults
from gwas_brrr.checks import require_between, require_choice, suggest, suggests_keywords
from gwas_brrr.io.chromosomes import ChromosomeMap
from gwas_brrr.io.genotypes.files import as_genotypes
from gwas_brrr.io.model_file import SavedModel, read_model, write_model
from gwas_brrr.io.tables.samples import TableSource
from gwas_brrr.io.text import FilePath
from gwas_brrr.options.data import IdList, Names, SampleList, pick, plain_values
from gwas_brrr.options.prediction import (
    FOR_ACCURACY,
    FOR_SAVED_MODELS,
    ApplyOptions,
    PredictionRequest,
    chosen_method,
    genome_build,
)
from gwas_brrr.predict.fit import Workplace, run_fit
from gwas_brrr.running.execution import Execution
from gwas_brrr.scores.apply import Prediction, require_validation
from gwas_brrr.scores.evaluation import Answers, apply_model, evaluate
from gwas_brrr.scores.export import cut_to, write_scores


class Model:
    """A fitted model of the traits, from ``fit`` or ``load_model``.

    Its methods take genotypes and tables in any form that ``scan`` does. Their ``options`` are the
    flags of ``gwas-brrr predict --model``, with underscores: ``keep``, ``min_match`` and so on.
    """

    def __init__(self, saved: SavedModel) -> None:
        self._saved = saved

    def __repr__(self) -> str:
        return f"<Model: {len(self._saved.variants):,} variants x {len(self.traits):,} traits>"

    @property
    def traits(self) -> list[str]:
        return list(self._saved.traits)

    @property
    def variants(self) -> pd.DataFrame:
        """Each variant's chrom, id, pos, effect_allele and other_allele."""
        return self._saved.variants.reset_index(drop=True)

    @property
    def weights(self) -> pd.DataFrame:
        """The effects of one copy of each effect allele, by variant ID and trait."""
        return pd.DataFrame(self._saved.effects, self.variants["id"], self.traits, copy=True)

    @property
    def accuracy(self) -> pd.DataFrame:
        """Each trait's ``r2`` and ``r2_se`` in the training cohort's held-out samples."""
        validation = require_validation(self._saved, "accuracy")
        return pd.DataFrame({"trait": self.traits, "r2": validation.r2, "r2_se": validation.r2_se})

    def save(self, path: FilePath) -> None:
        """Write a ``.model.npz`` file, which the command line reads too."""
        write_model(Path(path), self._saved)

    def predict(
        self,
        genotypes: Any,
        *,
        covar: TableSource | None = None,
        measured: TableSource | None = None,
        return_std: bool = False,
        **options: Any,
    ) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
        """Return the table of ``.pred.tsv``; with ``return_std``, that of ``.pred_sd.tsv`` too.

        With ``measured`` traits, each cell is also predicted from its sample's other traits. It is
        then a prediction of the trait, and not a genetic value.
        """
        if return_std:
            require_validation(self._saved, "return_std")
        prediction = self._apply(genotypes, None, covar, measured, options)[0]
        traits = prediction.table(prediction.traits())
        return (traits, prediction.table(prediction.standard_errors())) if return_std else traits

    def predict_interval(
        self,
        genotypes: Any,
        *,
        covar: TableSource | None = None,
        measured: TableSource | None = None,
        coverage: float = 0.95,
        **options: Any,
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return lower and upper bounds for the traits. After ``rint`` they follow any skew."""
        require_between("coverage", coverage, 0, 1)
        require_validation(self._saved, "predict_interval")
        prediction = self._apply(genotypes, None, covar, measured, options)[0]
        low, high = prediction.interval(ndtri((1 + coverage) / 2))
        return prediction.table(low), prediction.table(high)

    def evaluate(
        self,
        genotypes: Any,
        pheno: TableSource,
        *,
        covar: TableSource | None = None,
        measured: TableSource | None = None,
        group_by: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Score the predictions against ``pheno``, and return the table of ``.accuracy.tsv``."""
        options["group_by"] = group_by
        prediction, answers = self._apply(genotypes, pheno, covar, measured, options)
        assert answers
        return evaluate(prediction, answers).table

    def write_scores(self, folder: FilePath, build: str, score_share: float = 1.0) -> pd.DataFrame:
        """Write each trait's score in the PGS Catalog's format, and list the files.

        ``evaluate`` with the same ``score_share`` measures what that cut costs.
        """
        model = cut_to(self._saved, ApplyOptions(score_share=score_share).score_share)
        return write_scores(Path(folder), model, genome_build(build), Execution().threads)

    def _apply(
        self,
        genotypes: Any,
        pheno: TableSource | None,
        covar: TableSource | None,
        measured: TableSource | None,
        options: dict[str, Any],
    ) -> tuple[Prediction, Answers | None]:
        known = FOR_SAVED_MODELS | (set() if pheno is None else FOR_ACCURACY)
        if unknown := options.keys() - known:
            name = min(unknown)
            raise TypeError(f"There is no option {name!r} here.{suggest(name, known)}")
        given = plain_values(options) | {"covar": covar, "measured": measured}
        genotypes = as_genotypes(genotypes, options.get("sample"))
        return apply_model(self._saved, genotypes, pheno, given, pick(Execution, given).threads)


def load_model(path: FilePath) -> Model:
    """Open a ``.model.npz`` file of this or any earlier release."""
    return Model(read_model(Path(path)))


@suggests_keywords
def fit(
    genotypes: Any,
    pheno: TableSource,
    *,
    method: str | None = None,
    covar: TableSource | None = None,
    transform: str = "none",
    folds: int = defaults.FOLDS,
    folds_by_family: bool = False,
    pheno_name: Names = None,
    covar_name: Names = None,
    covar_categorical: Names = None,
    id_name: Names = None,
    missing_code: Names = None,
    below_limit: Names = None,
    chr_map: ChromosomeMap | None = None,
    keep_minus_nine: bool = False,
    keep: SampleList | None = None,
    remove: SampleList | None = None,
    extract: IdList | None = None,
    exclude: IdList | None = None,
    chr: Names | int = None,
    maf: float = defaults.MAF,
    geno: float = defaults.GENO,
    min_info: float | None = None,
    max_trait_missing: float | None = None,
    regions: FilePath | pd.DataFrame | None = None,
    regions_format: str | None = None,
    flank_kb: float = 0.0,
    gene: Names = None,
    tile_kb: float | None = None,
    rank: int | str | None = None,
    snr: float | str | None = None,
    shrinkage: Sequence[float] | None = None,
    hidden_rank: int | str | None = None,
    hidden_variance: float | None = None,
    hidden_shrinkage: Sequence[float] | None = None,
    chains: int | None = None,
    iterations: int | None = None,
    burn_in: int | None = None,
    thin: int | None = None,
    seed: int = defaults.SEED,
    threads: int | None = None,
    sample: FilePath | Sequence[FilePath] | None = None,
) -> Model:
    """Train a model that predicts the traits from SNPs, as ``gwas-brrr fit`` does.

    Each keyword is the command's flag with underscores, and None means its default. A large
    mixture keeps a scratch copy of the genotypes in the folder that ``TMPDIR`` names.

    Args:
        method: ``auto`` takes a whole genome, and usually predicts best. The others are
            ``mixture``, ``ridge``, and BRRR's noise models, of which ``latent`` is the default.
        folds: the folds of cross-validation.
        folds_by_family: keep the samples with one FID in one fold.
        rank: BRRR's number of factors; by default, cross-validation chooses it.
        snr: its ratio of signal to noise, likewise.
        genotypes, pheno, and the other keywords: as in ``scan``.

    Raises:
        InputError: for bad input, with its cause and cure.
    """
    given = {name: value for name, value in plain_values(locals()).items() if value is not None}
    require_choice("method", method or "latent", defaults.FIT_METHODS)
    request, method = PredictionRequest.from_flags(given), chosen_method(given)
    work = Workplace(pick(Execution, given).threads, lambda done, total: None, None, None)
    return Model(run_fit(as_genotypes(genotypes, sample), pheno, request, method, work).model)
