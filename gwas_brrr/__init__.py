"""Multi-trait gene scans and prediction with latent-noise Bayesian reduced-rank regression.

The names in ``__all__`` are the public interface. The subpackages are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gwas_brrr._version import __version__
from gwas_brrr.errors import InputError

if TYPE_CHECKING:
    from gwas_brrr.api import power, scan, scan_signals, scan_summary
    from gwas_brrr.io.genotypes.files import read_bgen, read_plink, read_vcf
    from gwas_brrr.models import Model, fit, load_model
    from gwas_brrr.predict.estimator import BRRR
    from gwas_brrr.predict.estimator_cv import BRRRCV
    from gwas_brrr.predict.estimator_mixture import MixtureRegressor

__all__ = [
    "BRRR",
    "BRRRCV",
    "InputError",
    "MixtureRegressor",
    "Model",
    "__version__",
    "fit",
    "load_model",
    "power",
    "read_bgen",
    "read_plink",
    "read_vcf",
    "scan",
    "scan_signals",
    "scan_summary",
]

# Imported on first use: scikit-learn and Numba take over a second to load.
_HOMES = {
    "BRRR": "predict.estimator",
    "BRRRCV": "predict.estimator_cv",
    "MixtureRegressor": "predict.estimator_mixture",
    "Model": "models",
    "fit": "models",
    "load_model": "models",
    "power": "api",
    "read_bgen": "io.genotypes.files",
    "read_plink": "io.genotypes.files",
    "read_vcf": "io.genotypes.files",
    "scan": "api",
    "scan_signals": "api",
    "scan_summary": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
