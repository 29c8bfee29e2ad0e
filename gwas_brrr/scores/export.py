"""Write a model's scores in the PGS Catalog's format 2.0, whole or cut to their main variants."""

import gzip
import logging
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from gwas_brrr._version import __version__
from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.checks import listing
from gwas_brrr.files import atomic_file
from gwas_brrr.io.chromosomes import chromosome_key
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.model_file import SavedModel
from gwas_brrr.io.output import number_lines, safe_names
from gwas_brrr.options.prediction import CATALOG_BUILDS
from gwas_brrr.parallel import map_threads
from gwas_brrr.scores.apply import genetic_part
from gwas_brrr.scores.losses import allow_for_loss

log = logging.getLogger(__name__)

_SUFFIX = ".txt.gz"
_COLUMNS = "rsID chr_name chr_position effect_allele other_allele effect_weight"
# PLINK's codes. The pseudo-autosomal regions have the coordinates of X.
_HUMAN = dict.fromkeys(["23", "25", "XY", "PAR1", "PAR2"], "X") | {"24": "Y", "26": "MT"}
_CHECKED_SAMPLES = 2000  # They give a squared correlation of 0.95 to within 0.002.
_COMPRESSION = 3  # Digits hardly shrink, and higher levels take several times as long.


def cut_to(model: SavedModel, share: float) -> SavedModel:
    """Keep each trait's largest effects, until they make up ``share`` of the sum of 2pq b^2."""
    if share == 1:
        return model
    effects, spreads = model.effects.copy(), model.frequencies * (1 - model.frequencies)
    for column in effects.T:
        sizes = spreads * (column / (np.abs(column).max() or 1)) ** 2
        order = np.argsort(-sizes, kind="stable")
        column[order[np.searchsorted(np.cumsum(sizes[order]), share * sizes.sum()) + 1 :]] = 0
    log.info("Each score is cut to the variants that carry %g of it.", share)
    return replace(allow_for_loss(model, effects == 0)[0], effects=effects)


def agreement(
    whole: SavedModel,
    cut: SavedModel,
    genotypes: Genotypes,
    rows: Ints,
    samples: Ints,
    threads: int,
) -> Floats:
    """Return each trait's squared correlation between two models' scores in these samples."""
    found, swapped = np.arange(len(rows)), np.zeros(len(rows), dtype=bool)
    samples = samples[:: 1 + (len(samples) - 1) // _CHECKED_SAMPLES]
    first, second = (
        genetic_part(one, genotypes, found, rows, swapped, samples, threads).scores
        for one in (whole, cut)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        first, second = ((one - one.mean(axis=0)) / one.std(axis=0) for one in (first, second))
    return np.asarray(np.mean(first * second, axis=0) ** 2)


def write_scores(folder: Path, model: SavedModel, build: str, threads: int) -> pd.DataFrame:
    """Write a file for each trait, and return their names, sizes and intercepts."""
    names = safe_names(model.traits)
    if changed := [f"{a} as {b}" for a, b in zip(model.traits, names, strict=True) if a != b]:
        log.info("Scoring files name %s.", listing(changed))
    if build not in CATALOG_BUILDS:
        log.warning("The PGS Catalog's tools know only the builds %s.", listing(CATALOG_BUILDS, 10))
    starts = _variant_cells(model, build)
    folder.mkdir(parents=True, exist_ok=True)

    def write(trait: int) -> int:
        # A score of nothing keeps one row, as the format needs one.
        rows = np.flatnonzero(model.effects[:, trait]).tolist() or [0]
        weights = number_lines(model.effects[rows, trait][:, None])
        lines = [starts[row] + weight for row, weight in zip(rows, weights, strict=True)]
        header = _header(model, model.traits[trait], names[trait], build, len(rows))
        with atomic_file(folder / f"{names[trait]}{_SUFFIX}") as file:
            file.write(gzip.compress(b"\n".join([header, *lines, b""]), _COMPRESSION, mtime=0))
        return len(rows)

    counts = list(map_threads(write, range(len(names)), threads))
    files = [f"{name}{_SUFFIX}" for name in names]
    if others := sorted({path.name for path in folder.glob(f"*{_SUFFIX}")} - set(files)):
        log.warning("%s also holds %s, which are not of this model.", folder, listing(others))
    columns = {"trait": model.traits, "file": files, "n_variants": counts}
    return pd.DataFrame(columns | {"intercept": model.intercepts})


def _variant_cells(model: SavedModel, build: str) -> list[bytes]:
    variants = model.variants
    known = model.about.get("chromosomes", {})
    chroms = {label: known.get(label, chromosome_key(label)) for label in set(variants["chrom"])}
    if build in CATALOG_BUILDS and build != "NR":  # These are human.
        if coded := {f"{key} as {_HUMAN[key]}" for key in chroms.values() if key in _HUMAN}:
            log.info("Scoring files name chromosome %s, as %s does.", listing(sorted(coded)), build)
        chroms = {label: _HUMAN.get(key, key) for label, key in chroms.items()}
    alleles = [variants[name].str.upper() for name in ("effect_allele", "other_allele")]
    if not alleles[0].equals(variants["effect_allele"]):
        log.warning(
            "Scoring files have alleles in upper case, as their format asks, so plink2 --score "
            "will miss those that the genotypes have in lower case. For it, use the .weights.tsv."
        )
    is_placed = (variants["pos"] > 0) & (variants["chrom"] != "0")
    is_spelt = alleles[0].str.fullmatch("[ACGT]+") & alleles[1].str.fullmatch("[ACGT]+")
    if count := int((~is_placed | ~is_spelt).sum()):
        log.warning(
            "%s variant(s) lack a position, or have alleles that are not bases. They are written, "
            "but the PGS Catalog's tools cannot match them.",
            f"{count:,}",
        )
    positions = variants["pos"].astype(str).where(variants["pos"] > 0, "")
    columns = variants["id"], variants["chrom"].map(chroms), positions, *alleles
    return ["\t".join([*cells, ""]).encode() for cells in zip(*map(list, columns), strict=True)]


def _header(model: SavedModel, trait: str, name: str, build: str, count: int) -> bytes:
    scale = "normal scores" if model.quantiles else "the trait's units"
    fields = {
        "pgs_id": name,
        "pgs_name": name,
        "trait_reported": re.sub(r"[=\s]", " ", trait),
        "genome_build": build,
        "variants_number": count,
        "weight_type": "beta",
    }
    lines = [
        f"###PGS CATALOG SCORING FILE - by gwas-brrr {__version__}, with weights in {scale}",
        "#format_version=2.0",
        "##POLYGENIC SCORE (PGS) INFORMATION",
        *(f"#{key}={value}" for key, value in fields.items()),
        _COLUMNS.replace(" ", "\t"),
    ]
    return "\n".join(lines).encode()
