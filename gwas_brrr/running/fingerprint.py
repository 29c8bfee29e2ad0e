"""Digests of a run's inputs and options, by which shards and resumed runs are matched."""

import hashlib
from pathlib import Path

import numpy as np

from gwas_brrr.cohort.blocks import blocks
from gwas_brrr.cohort.matched import MatchedCohort
from gwas_brrr.cohort.regions import Region
from gwas_brrr.io.kinship_files import open_kinship

REGIONS, SHARD, FILE_TIMES = "regions", "--shard", "genotype file dates"

# A larger file is sampled: reading a biobank twice would double the cost of a scan.
_PIECE, _N_PIECES = 2**16, 512


def fingerprint(
    matched: MatchedCohort, regions: list[Region], flags: dict[str, object]
) -> dict[str, str]:
    """Keys are worded for messages. Stored runs rely on them and on how each value is computed."""
    genotypes = matched.dosages.genotypes
    samples = genotypes.samples.iloc[matched.dosages.samples]
    large = [path for path in genotypes.paths if path.stat().st_size > _PIECE * _N_PIECES]
    parts = {
        "genotypes": _digest(*map(_file_digest, genotypes.paths)),
        FILE_TIMES: _digest(*(path.stat().st_mtime_ns for path in large)),
        "samples": _digest("\0".join([*samples["fid"].tolist(), *samples["iid"].tolist()])),
        "traits": _traits_digest(matched),
        "covariates": _digest(matched.covariates),
        REGIONS: _digest(*(part for region in regions for part in _region_parts(region))),
    }
    if flags["kinship"] not in (None, "auto"):
        file = open_kinship(str(flags["kinship"]), genotypes.samples, genotypes.source)
        flags = flags | {"kinship": _digest(_file_digest(file.path), *file.ids.iids)}
    return parts | {f"--{flag.replace('_', '-')}": str(value) for flag, value in flags.items()}


def _region_parts(region: Region) -> list[object]:
    annotations = (part for part in (region.categories, region.weights) if part is not None)
    return [region.name, region.chrom, region.start, region.end, region.variants, *annotations]


def _digest(*parts: object) -> str:
    digest = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        digest.update(np.ascontiguousarray(part).data if is_array else str(part).encode())
        digest.update(b"\0")
    return digest.hexdigest()[:24]


def _traits_digest(matched: MatchedCohort) -> str:
    """``_digest`` of the names and the matrix, with infinity for NaN, without copying it whole."""
    digest = hashlib.sha256("".join(f"{name}\0" for name in matched.trait_names).encode())
    for rows in blocks(len(matched.traits), 16 * len(matched.trait_names)):
        block = np.ascontiguousarray(np.nan_to_num(matched.traits[rows], nan=np.inf))
        digest.update(block.data)
    digest.update(b"\0")
    return digest.hexdigest()[:24]


def _file_digest(path: Path) -> str:
    size, digest = path.stat().st_size, hashlib.sha256()
    with path.open("rb") as file:
        for start in range(0, size, max(_PIECE, size // _N_PIECES)):
            file.seek(start)
            digest.update(file.read(_PIECE))
    return f"{size}:{digest.hexdigest()}"
