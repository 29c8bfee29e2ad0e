"""Digests of a run's inputs and options, by which shards and resumed runs are matched."""

import hashlib
from pathlib import Path

import numpy as np

from gwas_brrr.arrays import blocks
from gwas_brrr.cohort.matched import MatchedCohort
from gwas_brrr.io.kinship.dense import open_kinship
from gwas_brrr.io.kinship.sparse import PairFile
from gwas_brrr.io.sumstats.files import SummaryFile
from gwas_brrr.io.sumstats.manifest import TraitFiles
from gwas_brrr.variants.dosages import DosageReader
from gwas_brrr.variants.regions import Region

REGIONS, SHARD, FILE_TIMES = "regions", "--shard", "genotype file dates"

# A larger file is sampled: reading a biobank twice would double the cost of a scan.
_PIECE, _N_PIECES = 2**16, 512
_N_SUMMARY_PIECES = 64


def fingerprint(
    matched: MatchedCohort, regions: list[Region], flags: dict[str, object]
) -> dict[str, str]:
    """Keys are worded for messages. Stored runs rely on them and on how each value is computed."""
    parts = _of_genotypes(matched.dosages, regions) | {
        "traits": _traits_digest(matched),
        "covariates": _digest(matched.covariates),
    }
    if flags["kinship"] not in (None, "auto"):
        genotypes = matched.dosages.genotypes
        file = open_kinship(str(flags["kinship"]), genotypes.samples, genotypes.source)
        paths = file.paths if isinstance(file, PairFile) else [file.path]
        flags = flags | {"kinship": _digest(*map(_file_digest, paths), *file.ids.iids)}
    return parts | _of_flags(flags)


def summary_fingerprint(
    panel: DosageReader, traits: list[TraitFiles], regions: list[Region], flags: dict[str, object]
) -> dict[str, str]:
    """Of the files as they are, so that scans with each chromosome's panel can be merged."""
    parts: list[object] = []
    for one in traits:
        parts += [one.trait, one.n_samples]
        for part in one.parts:
            parts.append(sorted(part.layout.columns.items()))
            if isinstance(part, SummaryFile):
                parts += [_file_digest(part.path, _N_SUMMARY_PIECES), part.n_samples]
    return _of_genotypes(panel, regions) | {"traits": _digest(*parts)} | _of_flags(flags)


def _of_genotypes(dosages: DosageReader, regions: list[Region]) -> dict[str, str]:
    genotypes = dosages.genotypes
    samples = genotypes.samples.iloc[dosages.samples]
    large = [path for path in genotypes.paths if path.stat().st_size > _PIECE * _N_PIECES]
    return {
        "genotypes": _digest(*map(_file_digest, genotypes.paths)),
        FILE_TIMES: _digest(*(path.stat().st_mtime_ns for path in large)),
        "samples": _digest("\0".join([*samples["fid"].tolist(), *samples["iid"].tolist()])),
        REGIONS: _digest(*(part for region in regions for part in _region_parts(region))),
    }


def _of_flags(flags: dict[str, object]) -> dict[str, str]:
    return {
        f"--{flag.replace('_', '-')}": _digest(value)
        if isinstance(value, np.ndarray)
        else str(value)
        for flag, value in flags.items()
    }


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


def _file_digest(path: Path, n_pieces: int = _N_PIECES) -> str:
    size, digest = path.stat().st_size, hashlib.sha256()
    with path.open("rb") as file:
        for start in range(0, size, max(_PIECE, size // n_pieces)):
            file.seek(start)
            digest.update(file.read(_PIECE))
    return f"{size}:{digest.hexdigest()}"
