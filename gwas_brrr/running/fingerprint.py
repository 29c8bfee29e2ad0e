"""Digests of a run's inputs and options, by which shards and resumed runs are matched.

The keys are worded for messages. Stored runs rely on them, and on how each value is computed.
"""

import hashlib
import logging
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from gwas_brrr.arrays import Ints, blocks
from gwas_brrr.cohort.matched import MatchedCohort
from gwas_brrr.io.kinship.dense import is_auto, open_kinship, require_room
from gwas_brrr.io.sumstats.files import SummaryFile
from gwas_brrr.io.sumstats.long_files import TraitRows
from gwas_brrr.io.sumstats.manifest import TraitFiles
from gwas_brrr.io.variant_table import VariantTable
from gwas_brrr.model.settings import FIELD_OF_FLAG
from gwas_brrr.options.scan import Request
from gwas_brrr.sources.unequal_variance import CORRECTIONS
from gwas_brrr.sumstats.meta.reading import ChosenCohort
from gwas_brrr.sumstats.panel import Panel
from gwas_brrr.variants.regions import Region

log = logging.getLogger(__name__)

REGIONS = "regions"
SHARD = "--shard"
FILE_TIMES = "genotype file dates"
# Whether the summary files get a correction that 0.2.0 lacked. Later runs need not agree on it, as
# those of two chromosomes may not.
REVISED_SUMMARIES = "corrections of the summary files (the earlier release made none)"
# The roles that 0.2.0 knew. The others follow from the header and the options.
_STORED_ROLES = (
    "chrom pos id effect_allele other_allele ref alt beta odds_ratio se z p log10p frequency n "
    "cases controls test keys values"
)
IGNORE_VARIANCE = "--ignore-unequal-variance"
READING = "rules for half calls and haploid dosages (changed after 0.2.0)"
# The options that change a result, and that the matched data do not show.
_MODEL = "noise rank snr hidden_rank hidden_variance shrinkage hidden_shrinkage burn_in thin"
_ADJUSTMENTS = "transform kinship ignore_shared_environment ignore_unequal_variance pcs"
_COMMON = f"{_MODEL} chains iterations {_ADJUSTMENTS} seed engine permutations".split()
_FILTERS = ("maf", "geno", "min_info")
SCAN_OPTIONS = (*_COMMON, "permute_below", "shard", "shuffle", *_FILTERS)
_OF_SUMMARIES = ("ld_in_sample", "sample_size", "max_trait_missing", "sumstats_columns")
SUMMARY_OPTIONS = (*SCAN_OPTIONS, *_OF_SUMMARIES)
POWER_OPTIONS = (*_COMMON, "methods", "sample_sizes", "repeats", *_FILTERS)
# What a run that was stored before an option existed had in its place, if not None.
_IMPLIED = {
    "--ignore-shared-environment": False,
    "--shuffle": False,
    "--ld-in-sample": False,
    REVISED_SUMMARIES: False,
}
# A file beyond 32 MB is sampled: reading a biobank twice would double the cost of a scan.
_PIECE_BYTES = 2**16
_N_PIECES = 512
_N_SUMMARY_PIECES = 64  # fewer, as there is a file for each trait


def differences(saved: dict[str, str], current: dict[str, str]) -> list[str]:
    """List the parts in which two fingerprints differ."""
    implied = {part: str(_IMPLIED.get(part)) for part in saved | current}
    if REVISED_SUMMARIES in saved and REVISED_SUMMARIES in current:
        del implied[REVISED_SUMMARIES]
    if not (checks_variance(saved) and checks_variance(current)):
        implied.pop(IGNORE_VARIANCE, None)  # What matters then is whether anything is corrected.
    return [part for part, old in implied.items() if saved.get(part, old) != current.get(part, old)]


def checks_variance(fingerprint: dict[str, str]) -> bool:
    """Whether the run's release looked for unequal variance, which 0.2.0 and earlier did not."""
    return IGNORE_VARIANCE in fingerprint


def warn_of_families(path: Path, saved: dict[str, str], current: dict[str, str]) -> None:
    """Warn if an earlier release's rows with kinship, which lack a guard, meet today's."""
    has_kinship = saved.get("--kinship", "None") != "None"
    if has_kinship and checks_variance(current) and not checks_variance(saved):
        log.warning(
            "An earlier release wrote %s. With --kinship, its p-values can be far too small where "
            "a rare allele's carriers are one outlying family. Repeat it if such alleles matter.",
            path,
        )


def stale_advice(saved: dict[str, str], current: dict[str, str]) -> str:
    """Explain, after a refusal, that an earlier release's rows lack a correction, if they do."""
    if checks_variance(saved) or current.keys().isdisjoint(CORRECTIONS.values()):
        return ""
    return (
        " These data need a correction for unequal variance, which the earlier release lacked. Its "
        f"p-values can be far too small, so repeat its scan. {IGNORE_VARIANCE} gives the same ones."
    )


def cohort_fingerprint(
    matched: MatchedCohort, regions: list[Region], request: Request[Any], names: tuple[str, ...]
) -> dict[str, str]:
    genotypes, kinship = matched.dosages.genotypes, request.options.kinship
    if kinship is not None and not is_auto(kinship):
        require_room(kinship, matched.n_samples)
        file = open_kinship(kinship, genotypes.samples, genotypes.source)
        kinship = _digest(*map(_file_digest, file.paths), *file.ids.iids)
    data = {"traits": _traits_digest(matched), "covariates": _digest(matched.covariates)}
    options = _of_options(request, names) | {"--kinship": str(kinship)}
    # Up to 0.2.0 these were read otherwise, so its results for such files are not to be joined.
    counts_half_calls = genotypes.has_half_calls and getattr(request.options, "is_rare", False)
    if counts_half_calls or genotypes.has_uncalled_haploids:
        data[READING] = "2"
    return _of_variants(genotypes, matched.dosages.id_list, regions) | data | options


def training_fingerprint(
    matched: MatchedCohort, variants: Ints, options: dict[str, object]
) -> dict[str, str]:
    """Describe a fit on these rows of the genotypes, with the ``options`` that shape its chains."""
    parts = _of_variants(matched.dosages.genotypes, matched.dosages.id_list, [])
    data = {"traits": _traits_digest(matched), "covariates": _digest(matched.covariates)}
    named = {name: str(value) for name, value in options.items()}
    return parts | data | {"variants": _digest(variants)} | named


def summary_fingerprint(
    panel: Panel,
    cohorts: list[ChosenCohort],
    regions: list[Region],
    request: Request[Any],
    conditions: str | None,
) -> dict[str, str]:
    """Digest the files as they are, so that scans with each chromosome's panel can be merged."""
    matrices = [None if one.correlation is None else one.correlation.to_numpy() for one in cohorts]
    is_known = any(matrix is not None for matrix in matrices)
    parts = {
        **_of_variants(panel.table, panel.id_list, regions),
        "traits": _digest(*(part for one in cohorts for part in _summary_parts(one.files.traits))),
        **_of_options(request, SUMMARY_OPTIONS),
        "--sumstats": "True",
        "--trait-correlation": _digest(*matrices) if is_known else "None",
        "--condition": str(conditions),
    }
    if cohorts[1:]:
        parts["cohorts"] = _digest(*((one.files.name, len(one.files.traits)) for one in cohorts))
    return parts


def _summary_parts(traits: list[TraitFiles]) -> list[object]:
    parts: list[object] = []
    digest_of = cache(partial(_file_digest, n_pieces=_N_SUMMARY_PIECES))
    for trait in traits:
        parts += [trait.trait, trait.n_samples]
        for part in trait.parts:
            columns = part.layout.columns.items()
            parts.append(sorted(pair for pair in columns if pair[0] in _STORED_ROLES.split()))
            whole = part.table.whole if isinstance(part, TraitRows) else part
            if isinstance(whole, SummaryFile):
                parts += [digest_of(whole.path), whole.n_samples]
    return parts


def _of_variants(table: VariantTable, ids: Sequence[str], regions: list[Region]) -> dict[str, str]:
    large = [path for path in table.paths if path.stat().st_size > _PIECE_BYTES * _N_PIECES]
    return {
        "genotypes": _digest(*map(_file_digest, table.paths)),
        FILE_TIMES: _digest(*(path.stat().st_mtime_ns for path in large)),
        "samples": _digest("\0".join(ids)),
        REGIONS: _digest(*(part for region in regions for part in _region_parts(region))),
    }


def _of_options(request: Request[Any], names: tuple[str, ...]) -> dict[str, str]:
    model = {flag: getattr(request.model, field) for flag, field in FIELD_OF_FLAG.items()}
    values = model | vars(request.data) | vars(request.options)
    return {f"--{name.replace('_', '-')}": str(values[name]) for name in names}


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
    """Digest the traits' names and values, with infinity for NaN, without copying them whole."""
    digest = hashlib.sha256("".join(f"{name}\0" for name in matched.trait_names).encode())
    for rows in blocks(len(matched.traits), 16 * len(matched.trait_names)):
        block = np.ascontiguousarray(np.nan_to_num(matched.traits[rows], nan=np.inf))
        digest.update(block.data)
    digest.update(b"\0")
    return digest.hexdigest()[:24]


def _file_digest(path: Path, n_pieces: int = _N_PIECES) -> str:
    size, digest = path.stat().st_size, hashlib.sha256()
    with path.open("rb") as file:
        for start in range(0, size, max(_PIECE_BYTES, size // n_pieces)):
            file.seek(start)
            digest.update(file.read(_PIECE_BYTES))
    return f"{size}:{digest.hexdigest()}"
