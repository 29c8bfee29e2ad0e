"""The options of ``fit``, ``predict`` and ``compare``."""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gwas_brrr import defaults
from gwas_brrr.checks import listing, require_between, require_choice, require_count
from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.samples import TableSource
from gwas_brrr.model.settings import FIELD_OF_FLAG, ModelSettings
from gwas_brrr.options.data import DataOptions, RegionOptions, pick

log = logging.getLogger(__name__)

CATALOG_BUILDS = ("GRCh38", "GRCh37", "hg38", "hg19", "NCBI36", "hg18", "NCBI35", "hg17", "NR")
# The options that apply to a trained model, and those that apply only to scoring its predictions.
FOR_SAVED_MODELS = {
    "sample", "min_match", "covar", "missing_code", "keep_minus_nine", "keep", "remove", "extract",
    "exclude", "chr", "threads", "id_name", "below_limit", "chr_map", "min_info", "measured",
    "score_share",
}  # fmt: skip
FOR_ACCURACY = {"pheno_name", "covar_name", "covar_categorical", "group_by"}
_LEAST_SHARE = 0.01


@dataclass(frozen=True, kw_only=True)
class PredictionOptions:
    rank: int | str = "cv"
    snr: float | str = "cv"
    transform: str = "none"
    folds: int = defaults.FOLDS
    folds_by_family: bool = False
    seed: int = defaults.SEED

    def __post_init__(self) -> None:
        require_choice("--transform", self.transform, defaults.TRANSFORMS)
        require_count("--folds", self.folds, 2)
        require_count("--seed", self.seed, 0)


@dataclass(frozen=True, kw_only=True)
class ApplyOptions:
    min_match: float = defaults.MIN_MATCH
    measured: TableSource | None = None
    group_by: str | None = None
    score_share: float = 1.0

    def __post_init__(self) -> None:
        require_between("--min-match", self.min_match, 0, 1)
        require_between("--score-share", self.score_share, _LEAST_SHARE, 1)


def genome_build(name: str) -> str:
    """Return a build's name, spelt as the PGS Catalog does if it is one of theirs."""
    if not re.fullmatch(r"[\w.+-]+", name):
        raise InputError(f"--build takes one word, such as GRCh38, or NR if unknown; not {name!r}.")
    return {one.lower(): one for one in CATALOG_BUILDS}.get(name.lower(), name)


@dataclass(frozen=True)
class PredictionRequest:
    data: DataOptions
    regions: RegionOptions
    model: ModelSettings
    options: PredictionOptions
    n_sweeps: int | None = None  # --iterations, if given; the mixture has a default of its own

    @classmethod
    def from_flags(cls, given: Mapping[str, Any]) -> "PredictionRequest":
        fixed = {name: None for name in ("rank", "snr") if given.get(name) == "cv"}
        model = ModelSettings.from_flags({**given, **fixed})
        options = pick(PredictionOptions, given)
        if given.get("method") == "mixture":
            given = {"max_trait_missing": defaults.MIXTURE_TRAIT_MISSING, **given}
        data, regions = pick(DataOptions, given), pick(RegionOptions, given)
        return cls(data, regions, model, options, given.get("iterations"))


def chosen_method(given: Mapping[str, Any]) -> str:
    """Return the method's name; ``--noise`` and ``--method`` can both name a BRRR variant."""
    method, noise = given.get("method"), given.get("noise")
    if method and noise and method != noise:
        raise InputError(f"--method {method} and --noise {noise} disagree. Give one of them.")
    is_fixed = {given.get("rank"), given.get("snr")} - {None, "cv"}
    if method == "ridge" and is_fixed:
        raise InputError(
            "Ridge has no rank and chooses its own penalty. Leave out --rank and --snr."
        )
    if method == "mixture" and is_fixed:
        raise InputError("The mixture has no settings to choose. Leave out --rank and --snr.")
    idle = [flag for flag in FIELD_OF_FLAG if flag in given.keys() - {"iterations", "rank", "snr"}]
    if method == "mixture" and idle:
        log.warning(
            "The mixture does not use %s.", listing(f"--{i.replace('_', '-')}" for i in idle)
        )
    if not method and not noise:
        log.info(
            "The method is latent, by default. --method auto usually predicts better, and takes "
            "a whole genome."
        )
    return str(method or noise or "latent")
