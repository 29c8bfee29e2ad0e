"""The relationship matrix that applies to each chromosome."""

import logging
from dataclasses import dataclass, field

import numpy as np

from gwas_brrr import limits
from gwas_brrr.arrays import Singles
from gwas_brrr.cohort.dosages import DosageReader
from gwas_brrr.cohort.markers import RelatednessMarkers
from gwas_brrr.cohort.matching import match_samples
from gwas_brrr.errors import InputError
from gwas_brrr.io.kinship_files import open_kinship
from gwas_brrr.io.text import FilePath

log = logging.getLogger(__name__)

# Each group costs an eigendecomposition, so a genome of many scaffolds leaves out several at once.
_MAX_GROUPS = 40
WHOLE_GENOME = -1


@dataclass(frozen=True)
class Kinship:
    source: str
    total: Singles  # (N, N), on any scale
    markers: RelatednessMarkers | None = None
    n_variants: int = 0
    groups: dict[str, int] = field(default_factory=dict)  # chromosome -> the group left out with it

    def group(self, chromosome: str) -> int:
        return self.groups.get(chromosome, WHOLE_GENOME)

    def matrix(self, group: int) -> Singles:
        if group == WHOLE_GENOME or self.markers is None:
            return self.total
        own, count = self.markers.relationship(
            key for key, number in self.groups.items() if number == group
        )
        return np.subtract(self.total, own, out=own) if count < self.n_variants else self.total


def load_kinship(source: FilePath, dosages: DosageReader, threads: int) -> Kinship:
    """``source`` is ``auto`` or a file."""
    if len(dosages.samples) > limits.KINSHIP_SAMPLES:
        raise InputError(
            f"--kinship holds a dense matrix and takes at most {limits.KINSHIP_SAMPLES:,} samples; "
            f"this study has {len(dosages.samples):,}. Remove close relatives with --remove, and "
            "adjust for ancestry with --pcs instead."
        )
    return _from_genotypes(dosages, threads) if source == "auto" else _from_file(source, dosages)


def _from_genotypes(dosages: DosageReader, threads: int) -> Kinship:
    markers = RelatednessMarkers.of(dosages)
    total, n_variants = markers.relationship(markers.chromosomes, threads)
    if not n_variants:
        raise InputError(
            f"{dosages.genotypes.source} has no common variants to measure kinship on. Give "
            "--kinship a matrix computed from other markers."
        )
    groups = {key: number % _MAX_GROUPS for number, key in enumerate(markers.chromosomes)}
    if len(groups) > 1:
        log.info("Kinship from %s variants, leaving out the tested chromosome.", f"{n_variants:,}")
    else:
        groups = {}
        log.warning(
            "The genotypes have one chromosome, so it cannot be left out: kinship comes from all "
            "%s variants, the tested ones included. That costs power. Give the whole genome and "
            "choose the chromosome with --chr.",
            f"{n_variants:,}",
        )
    return Kinship("The kinship matrix", total, markers, n_variants, groups)


def _from_file(path: FilePath, dosages: DosageReader) -> Kinship:
    genotypes = dosages.genotypes
    file = open_kinship(path, genotypes.samples, genotypes.source)
    rows = match_samples(genotypes, file.ids)[dosages.samples]
    if (rows < 0).any():
        example = genotypes.samples["iid"].iloc[dosages.samples[rows < 0][0]]
        keep = "Leave them out with --remove" if file.names else f"Add --keep {file.ids.source}"
        raise InputError(
            f"{file.path} lacks {np.count_nonzero(rows < 0):,} of the study's samples, such as "
            f"{example}. {keep}, or use --kinship auto."
        )
    order = " It has no IDs, so its rows follow the genotypes'." * (file.ids.lines is None)
    log.info("Kinship from %s, the same for every chromosome.%s", file.path, order)
    return Kinship(str(file.path), file.read(rows))
