"""The prediction methods, by name."""

from collections.abc import Iterable
from dataclasses import replace

from gwas_brrr import defaults
from gwas_brrr.model.settings import SAMPLE
from gwas_brrr.options.prediction import PredictionRequest
from gwas_brrr.predict import rivals
from gwas_brrr.predict.methods import Mean, Method, ReducedRank, Ridge

MIXTURE = "mixture"  # It streams the genotypes. All other methods hold them in memory.
# The model without structured noise wins between the two extremes once samples are many.
AUTO_PARTS = ("latent", "independent", "none", "ridge", MIXTURE)

_FIXED: dict[str, Method] = {
    "mean": Mean(),
    "ridge": Ridge(),
    "blm": rivals.BayesianLinear(),
    "multitask": rivals.MultiTask(),
    "krr-linear": rivals.KernelAfterFactors(is_gaussian=False),
    "krr-gaussian": rivals.KernelAfterFactors(is_gaussian=True),
    "gflasso": rivals.GraphFusedLasso(),
}


def needs_rows(names: Iterable[str]) -> bool:
    """Say whether any of these methods works on the samples' rows, and not on their products."""
    return any(_FIXED[name].needs_rows for name in names if name in _FIXED)


def method_named(name: str, request: PredictionRequest) -> Method:
    if name in _FIXED:
        return _FIXED[name]
    rank, snr = request.options.rank, request.options.snr
    if name == "latent-sampled-rank":
        name, rank = "latent", SAMPLE
    return ReducedRank(
        replace(request.model, noise=name),
        defaults.SNR_GRID if snr == "cv" else [snr],
        defaults.RANK_GRID if rank == "cv" else [rank],
    )
