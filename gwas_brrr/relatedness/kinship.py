"""Load the GRM for each chromosome: from a dense or sparse file, or by LOCO from the genotypes."""

import logging
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import coo_array, csr_array, identity

from gwas_brrr import limits
from gwas_brrr.arrays import Floats, Floats32, Ints, Sparse
from gwas_brrr.checks import listing
from gwas_brrr.cohort.adjusted import AdjustedCohort
from gwas_brrr.cohort.sample_ids import match_samples
from gwas_brrr.errors import InputError
from gwas_brrr.io.kinship.dense import (
    KinshipFile,
    KinshipSource,
    is_auto,
    open_kinship,
    require_room,
)
from gwas_brrr.io.kinship.sparse import LEAST_KINSHIP, PairFile
from gwas_brrr.relatedness.families import family_numbers, whiten_families
from gwas_brrr.relatedness.litters import Litters, fit_litters
from gwas_brrr.relatedness.loco import whiten_loco
from gwas_brrr.relatedness.markers import RelatednessMarkers
from gwas_brrr.relatedness.pedigree import Relatives, sampled_rows
from gwas_brrr.relatedness.row_order import warn_of_wrong_order
from gwas_brrr.relatedness.whitening import KinshipSpectrum, Whitened, whiten
from gwas_brrr.variants.dosages import DosageReader

log = logging.getLogger(__name__)

_MAX_GROUPS = 40  # A judgement: each LOCO group costs time, so many scaffolds share groups.
_SHARED_SAMPLES = 2000  # A judgement: with fewer, a decomposition for each group is about as quick.
_SHARED_GROUPS = 6  # A judgement, for the same reason.
_ROUNDING = 1e-4  # A judgement: a pair's two printed values may differ by this much.
WHOLE_GENOME = -1


@dataclass(frozen=True)
class Kinship(ABC):
    # Each chromosome's LOCO group; empty if none is left out.
    groups: dict[str, int] = field(default_factory=dict, kw_only=True)
    relatives: Relatives = field(kw_only=True)
    litters: Litters | None = field(default=None, kw_only=True)

    def group(self, chromosome: str) -> int:
        return self.groups.get(chromosome, WHOLE_GENOME)

    def members(self, group: int) -> list[str]:
        return [key for key, number in self.groups.items() if number == group]

    def closeness(self, pairs: Ints) -> Floats:
        """Divide each pair's relationship by the lesser of its samples' own: 1 for copies."""
        matrix = self.relatives.matrix
        return np.asarray(matrix[pairs[:, 0], pairs[:, 1]] / matrix.diagonal()[pairs].min(axis=1))

    def with_litters(self, cohort: AdjustedCohort) -> "Kinship":
        """Add a term for the sibships, if everyone is related and the traits need it."""
        return self

    def fitted_to(self, cohort: AdjustedCohort) -> "Kinship":
        """Do any work that all LOCO groups share."""
        return self

    @abstractmethod
    def whiten(self, cohort: AdjustedCohort, group: int) -> Whitened: ...


@dataclass(frozen=True)
class MatrixKinship(Kinship):
    source: str
    matrix: Floats32  # (N, N), on any scale

    def closeness(self, pairs: Ints) -> Floats:
        # Among distinct subpopulations, even copies do not stand out enough to be in ``relatives``.
        unrelated = np.median(sampled_rows(self.matrix))
        own = self.matrix.diagonal()[pairs].min(axis=1) - unrelated
        return np.asarray((self.matrix[pairs[:, 0], pairs[:, 1]] - unrelated) / own)

    def with_litters(self, cohort: AdjustedCohort) -> Kinship:
        if self.relatives.is_complete:
            return self
        litters = fit_litters(cohort, self.matrix, self.relatives.matrix, self.source)
        if litters is None:
            return self
        return replace(self, matrix=litters.added_to(self.matrix), litters=litters)

    def whiten(self, cohort: AdjustedCohort, group: int) -> Whitened:
        return whiten(cohort, self.matrix, self.source)


@dataclass(frozen=True)
class FamilyKinship(Kinship):
    source: str

    def whiten(self, cohort: AdjustedCohort, group: int) -> Whitened:
        return whiten_families(cohort, self.relatives.matrix, self.source)


@dataclass(frozen=True)
class MarkerKinship(MatrixKinship):
    """A GRM from the genotypes, decomposed anew for each LOCO group."""

    markers: RelatednessMarkers
    n_variants: int

    def fitted_to(self, cohort: AdjustedCohort) -> Kinship:
        (n_samples, n_traits), n_groups = cohort.traits.shape, len(set(self.groups.values()))
        is_large = n_samples > max(
            _SHARED_SAMPLES, 10 * n_traits, 1.5 * self.n_variants / (n_groups or 1)
        )
        sizes = list(map(len, self.markers.chromosomes.values()))
        if not is_large or n_groups < _SHARED_GROUPS or max(sizes) > sum(sizes) / 3:
            return self
        log.info("Decomposing the kinship matrix once; heritabilities are the whole genome's.")
        whole = KinshipSpectrum.of(cohort, self.matrix, self.source)
        return SharedKinship(
            whole, self.markers, groups=self.groups, relatives=self.relatives, litters=self.litters
        )

    def whiten(self, cohort: AdjustedCohort, group: int) -> Whitened:
        part, count = self.markers.relationship(self.members(group))
        rest = np.subtract(self.matrix, part, out=part) if count < self.n_variants else self.matrix
        return whiten(cohort, rest, self.source)


@dataclass(frozen=True)
class SharedKinship(Kinship):
    """A GRM from the genotypes, with one decomposition that each LOCO group is taken out of."""

    whole: KinshipSpectrum
    markers: RelatednessMarkers

    def closeness(self, pairs: Ints) -> Floats:
        """Return 1 for pairs with the same genotypes, from which this matrix is made."""
        return np.ones(len(pairs))

    def whiten(self, cohort: AdjustedCohort, group: int) -> Whitened:
        markers = self.markers.standardised(self.members(group))
        return whiten_loco(markers, self.whole, cohort.space)


def load_kinship(source: KinshipSource, dosages: DosageReader, threads: int) -> Kinship:
    """Read a relationship matrix, or compute it from the genotypes if ``source`` is ``auto``."""
    require_room(source, len(dosages.samples))
    genotypes = dosages.genotypes
    file = None if is_auto(source) else open_kinship(source, genotypes.samples, genotypes.source)
    if isinstance(file, PairFile):
        return FamilyKinship(file.source, relatives=Relatives(_sparse_matrix(file, dosages)))
    if file is None:
        return _from_genotypes(dosages, threads)
    rows = _rows_of_all(file, dosages)
    order = " It has no IDs, so its rows follow the genotypes'." if file.ids.lines is None else ""
    log.info("Kinship from %s, the same for every chromosome.%s", file.source, order)
    matrix = file.read(rows)
    if file.ids.lines is None:
        warn_of_wrong_order(matrix, dosages, file.source)
    return MatrixKinship(file.source, matrix, relatives=Relatives.of_dense(matrix))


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
    source, relatives = "The kinship matrix", Relatives.of_dense(total)
    return MarkerKinship(source, total, markers, n_variants, groups=groups, relatives=relatives)


def _rows_of_all(file: KinshipFile | PairFile, dosages: DosageReader) -> Ints:
    """Find each analysed sample's row in the file, which must have them all."""
    genotypes = dosages.genotypes
    rows = match_samples(genotypes, file.ids)[dosages.samples]
    if (rows < 0).any():
        example = genotypes.samples["iid"].iloc[dosages.samples[rows < 0][0]]
        has_list = file.ids.source != file.source
        keep = f"Add --keep {file.ids.source}" if has_list else "Leave them out with --remove"
        raise InputError(
            f"{file.source} lacks {np.count_nonzero(rows < 0):,} of the study's samples, such as "
            f"{example}. {keep}, or use --kinship auto."
        )
    return rows


def _sparse_matrix(file: PairFile, dosages: DosageReader) -> Sparse:
    """Build the sparse GRM of the analysed samples."""
    rows = _rows_of_relatives(file, dosages) if file.is_king else _rows_of_all(file, dosages)
    n_samples, places = len(rows), np.full(len(file.ids.iids), -1)
    places[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
    low, high = np.sort([places[file.first], places[file.second]], axis=0)
    low, high, values = (part[(low >= 0) & (file.values != 0)] for part in (low, high, file.values))
    _, first, same = np.unique(low * n_samples + high, return_index=True, return_inverse=True)
    names = dosages.genotypes.samples["iid"].to_numpy()[dosages.samples]
    if len(clashes := np.flatnonzero(np.abs(values - values[first][same]) > _ROUNDING)):
        raise InputError(
            f"{file.source} gives the pair {names[low[clashes[0]]]} and {names[high[clashes[0]]]} "
            "two values. Keep one."
        )
    low, high, values = low[first], high[first], values[first]
    half = coo_array((np.where(low == high, values / 2, values), (low, high)), (n_samples,) * 2)
    matrix = csr_array(half + half.T)
    if file.is_king:  # Its table has no diagonal.
        matrix = csr_array(matrix + identity(n_samples))
    families = family_numbers(matrix)
    sizes = np.bincount(families)
    if sizes.max() > limits.FAMILY_SAMPLES:
        raise InputError(
            f"{file.source} links {sizes.max():,} samples, such as "
            f"{names[families == sizes.argmax()][0]}, into one family; at most "
            f"{limits.FAMILY_SAMPLES:,} can be decomposed. Keep only close relatives (plink2 "
            "--king-table-filter 0.0442, or GCTA's --make-bK-sparse 0.05 within one ancestry), "
            "remove samples that seem related to very many, and adjust for ancestry with --pcs."
        )
    counts = np.sum(low < high), sizes[sizes > 1].sum(), np.sum(sizes > 1), sizes.max()
    log.info(
        "Sparse kinship from %s: %s related pairs; %s samples in %s families, the largest of %s.",
        *(" and ".join(map(str, file.paths)), *(f"{count:,}" for count in counts)),
    )
    return matrix


def _rows_of_relatives(file: PairFile, dosages: DosageReader) -> Ints:
    """Find each analysed sample's row in a table of relatives; -1 for one that has none."""
    genotypes = dosages.genotypes
    if file.n_distant:
        log.info(
            "%s: %s pairs with a kinship below %g count as unrelated.",
            *(file.source, f"{file.n_distant:,}", LEAST_KINSHIP),
        )
    if file.lacks_kin and genotypes.samples["fid"].iloc[dosages.samples].duplicated().any():
        log.warning(
            "%s holds no pairs within a family, so those count as unrelated. KING writes them to a "
            ".kin file: put it beside this one, under the same name.",
            file.source,
        )
    if not file.ids.iids:
        log.warning("%s lists no relatives, so all samples count as unrelated.", file.source)
        return np.full(len(dosages.samples), -1)
    rows = match_samples(genotypes, file.ids, is_list=True)
    if (rows < 0).all():
        raise InputError(
            f"{file.source} and {genotypes.source} have no sample in common. The first has "
            f"{listing(file.ids.iids[:3])}; the second has "
            f"{listing(genotypes.samples['iid'][:3])}. Make the IDs agree."
        )
    return rows[dosages.samples]
