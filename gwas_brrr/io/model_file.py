"""Read and write saved models: NumPy archives of plain arrays and a JSON text, no pickles."""

import json
import zipfile
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gwas_brrr import limits
from gwas_brrr._version import __version__
from gwas_brrr.arrays import Floats, Floats32, blocks
from gwas_brrr.errors import InputError
from gwas_brrr.files import atomic_file
from gwas_brrr.io.genotypes.plink_text import variant_frame
from gwas_brrr.io.output import write_matrix
from gwas_brrr.io.text import is_out_of_files, require_file

FORMAT_VERSION = 2  # Version 1 has no validation.
_TEXTS = ("chrom", "id", "effect_allele", "other_allele")
_NUMBERS = ("frequencies", "effects", "trait_means", "covariate_means", "covariate_effects")


@dataclass(frozen=True, kw_only=True)
class Validation:
    """What training leaves for judging new predictions, on the scale that is modelled."""

    r2: Floats  # (K,) in held-out samples, like the next five; NaN where too few were measured
    r2_se: Floats
    squared_correlations: Floats
    error_deviations: Floats
    error_correlation: Floats  # (K, K); empty if there are too many traits
    score_deviations: Floats  # of the genetic part
    covariate_covariance: Floats  # (terms, terms)
    sample_digests: NDArray[np.uint64]


@dataclass(frozen=True, kw_only=True)
class SavedModel:
    """A fitted linear predictor of the traits from dosages x and covariates c:
    trait_means + (x - 2 frequencies) @ effects + (c - covariate_means) @ covariate_effects.
    """

    variants: pd.DataFrame  # as in ``Genotypes``
    frequencies: Floats  # (P,) of the effect allele in training
    effects: Floats | Floats32  # (P, K) per copy of it
    traits: list[str]
    trait_means: Floats
    covariates: list[tuple[str, tuple[str, ...] | None]]  # name, and a category's levels
    covariate_means: Floats  # (terms,)
    covariate_effects: Floats  # (terms, K)
    quantiles: list[Floats]  # per trait, (2, knots) values and normal scores; none without rint
    about: dict[str, Any]
    validation: Validation | None = None

    @property
    def intercepts(self) -> Floats:
        """The prediction for no effect alleles and average covariates."""
        parts = blocks(*self.effects.shape)
        return self.trait_means - 2 * sum(self.frequencies[i] @ self.effects[i] for i in parts)


def write_weights(path: Path, model: SavedModel, threads: int) -> None:
    """Write the SNP weights in the column order that ``plink2 --score`` expects by default."""
    names = model.variants[["id", "effect_allele"]].rename(columns={"id": "snp"})
    write_matrix(path, names, model.traits, model.effects, threads)


def write_model(path: Path, model: SavedModel) -> None:
    description = {
        "written_by": f"gwas-brrr {__version__}",
        "traits": model.traits,
        "covariates": model.covariates,
        "about": model.about,
        "variants": {name: model.variants[name].tolist() for name in _TEXTS},
    }
    arrays: dict[str, Any] = {name: getattr(model, name) for name in _NUMBERS}
    arrays |= {f"quantiles_{number}": knots for number, knots in enumerate(model.quantiles)}
    arrays |= vars(model.validation) if model.validation else {}
    with atomic_file(path) as file:
        np.savez(  # Not compressed: effects hardly shrink, and a genome's would take a minute.
            file,
            format_version=np.int64(FORMAT_VERSION),
            description=np.frombuffer(json.dumps(description).encode(), dtype=np.uint8),
            positions=model.variants["pos"].to_numpy(),
            **arrays,
        )


def read_model(path: Path) -> SavedModel:
    require_file(path)
    try:
        with zipfile.ZipFile(path) as packed:
            size = sum(member.file_size for member in packed.infolist())
            if size > max(limits.TEXT_BYTES, path.stat().st_size):
                raise ValueError("it unpacks to more than the limit")
        with np.load(path, allow_pickle=False) as archive:
            version = int(archive["format_version"])
            if version <= FORMAT_VERSION:
                return _read(archive)
    except Exception as error:  # Damage surfaces as many kinds, from zip, zlib, JSON and NumPy.
        if is_out_of_files(error):
            raise
        raise InputError(
            f"{path} is damaged, or is not a gwas-brrr model ({error}). Give the .model.npz file "
            "that gwas-brrr fit wrote; copy it again if need be."
        ) from error
    raise InputError(
        f"{path} has model format {version}, from a newer gwas-brrr; this one reads "
        f"up to format {FORMAT_VERSION}. Upgrade gwas-brrr."
    )


def _read(archive: Any) -> SavedModel:
    description = json.loads(archive["description"].tobytes())
    chrom, ids, effect, other = (description["variants"][name] for name in _TEXTS)
    traits = description["traits"]
    n_maps = len(traits) if "quantiles_0" in archive else 0
    numbers = {name: archive[name] for name in _NUMBERS}
    model = SavedModel(
        variants=variant_frame(chrom, ids, archive["positions"], effect, other),
        traits=traits,
        covariates=[(name, levels and tuple(levels)) for name, levels in description["covariates"]],
        quantiles=[archive[f"quantiles_{number}"] for number in range(n_maps)],
        about=description["about"],
        validation=_read_validation(archive) if "r2" in archive else None,
        **numbers,
    )
    n_snps, n_traits = len(model.variants), len(traits)
    n_terms = sum(len(levels) - 1 if levels else 1 for _, levels in model.covariates)
    shapes = (n_snps,), (n_snps, n_traits), (n_traits,), (n_terms,), (n_terms, n_traits)
    checked = list(zip(numbers.items(), shapes, strict=True))
    if validation := model.validation:
        size = n_traits if validation.error_correlation.size else 0
        more = {
            "error_deviations": (n_traits,),
            "error_correlation": (size, size),
            "score_deviations": (n_traits,),
            "covariate_covariance": (n_terms, n_terms),
        }
        checked += [((name, getattr(validation, name)), shape) for name, shape in more.items()]
    for (name, values), shape in checked:
        if values.shape != shape or not np.isfinite(values).all():
            raise ValueError(f"its {name} have the wrong size, or are not finite")
    return model


def _read_validation(archive: Any) -> Validation:
    return Validation(**{one.name: archive[one.name] for one in fields(Validation)})
