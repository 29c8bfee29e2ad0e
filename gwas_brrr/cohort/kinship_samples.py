"""Match a file of relationships to the study's samples."""

import logging

import numpy as np
from scipy.sparse import coo_array, csr_array, identity

from gwas_brrr import limits
from gwas_brrr.arrays import Ints, Sparse
from gwas_brrr.checks import listing
from gwas_brrr.cohort.dosages import DosageReader
from gwas_brrr.cohort.families import family_numbers
from gwas_brrr.cohort.matching import match_samples
from gwas_brrr.errors import InputError
from gwas_brrr.io.kinship_files import KinshipFile
from gwas_brrr.io.sparse_kinship import LEAST_KINSHIP, PairFile

log = logging.getLogger(__name__)


def rows_of_all(file: KinshipFile | PairFile, dosages: DosageReader) -> Ints:
    """Each of the study's samples' row in the file."""
    genotypes = dosages.genotypes
    rows = match_samples(genotypes, file.ids)[dosages.samples]
    if (rows < 0).any():
        example = genotypes.samples["iid"].iloc[dosages.samples[rows < 0][0]]
        has_list = file.ids.source != str(file.path)
        keep = f"Add --keep {file.ids.source}" if has_list else "Leave them out with --remove"
        raise InputError(
            f"{file.path} lacks {np.count_nonzero(rows < 0):,} of the study's samples, such as "
            f"{example}. {keep}, or use --kinship auto."
        )
    return rows


def sparse_matrix(file: PairFile, dosages: DosageReader) -> Sparse:
    """The relationship matrix of the study's samples."""
    rows = _rows_of_relatives(file, dosages) if file.is_king else rows_of_all(file, dosages)
    n_samples, places = len(rows), np.full(len(file.ids.iids), -1)
    places[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
    low, high = np.sort([places[file.first], places[file.second]], axis=0)
    low, high, values = (part[(low >= 0) & (file.values != 0)] for part in (low, high, file.values))
    _, first, same = np.unique(low * n_samples + high, return_index=True, return_inverse=True)
    names = dosages.genotypes.samples["iid"].to_numpy()[dosages.samples]
    if len(clashes := np.flatnonzero(np.abs(values - values[first][same]) > 1e-4)):
        raise InputError(
            f"{file.path} gives the pair {names[low[clashes[0]]]} and {names[high[clashes[0]]]} "
            "two values. Keep one."
        )
    low, high, values = low[first], high[first], values[first]
    half = coo_array((np.where(low == high, values / 2, values), (low, high)), (n_samples,) * 2)
    matrix = csr_array(half + half.T + file.is_king * identity(n_samples))
    families = family_numbers(matrix)
    sizes = np.bincount(families)
    if sizes.max() > limits.FAMILY_SAMPLES:
        raise InputError(
            f"{file.path} links {sizes.max():,} samples, such as "
            f"{names[families == sizes.argmax()][0]}, into one family; at most "
            f"{limits.FAMILY_SAMPLES:,} can be decomposed. Keep only close relatives (plink2 "
            "--king-table-filter 0.0442, or GCTA's --make-bK-sparse 0.05 within one ancestry), "
            "remove samples that seem related to very many, and adjust for ancestry with --pcs."
        )
    log.info(
        "Sparse kinship from %s: %s related pairs; %s samples in %s families, the largest of %s.",
        " and ".join(map(str, file.paths)),
        *(
            f"{n:,}"
            for n in (np.sum(low < high), sizes[sizes > 1].sum(), np.sum(sizes > 1), sizes.max())
        ),
    )
    return matrix


def _rows_of_relatives(file: PairFile, dosages: DosageReader) -> Ints:
    """Each of the study's samples' row in a table of relatives; -1 for one that has none."""
    genotypes = dosages.genotypes
    if file.n_distant:
        log.info(
            "%s: %s pairs with a kinship below %g count as unrelated.",
            *(file.path, f"{file.n_distant:,}", LEAST_KINSHIP),
        )
    if not file.ids.iids:
        log.warning("%s lists no relatives, so all samples count as unrelated.", file.path)
        return np.full(len(dosages.samples), -1)
    rows = match_samples(genotypes, file.ids, is_list=True)
    if (rows < 0).all():
        raise InputError(
            f"{file.path} and {genotypes.source} have no sample in common. The first has "
            f"{listing(file.ids.iids[:3])}; the second has "
            f"{listing(genotypes.samples['iid'][:3])}. Make the IDs agree."
        )
    return rows[dosages.samples]
