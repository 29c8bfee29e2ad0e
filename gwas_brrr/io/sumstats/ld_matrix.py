"""Read an LD matrix, which stands in for a panel of genotypes."""

import logging

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.plink_text import variant_frame
from gwas_brrr.io.sumstats.columns import loci_in_ids
from gwas_brrr.io.tables.matrices import read_named_matrix
from gwas_brrr.io.text_arrays import as_text
from gwas_brrr.io.variant_table import VariantTable

log = logging.getLogger(__name__)

_ROUNDING = 1e-6  # the error of an eigenvalue from single precision
_PRINTED = 1e-3  # and from a matrix that was written with a few decimals
_MOST_NEGATIVE = 0.1  # of the trace; a judgement of how much can be mended


class LdMatrix(VariantTable):
    """Correlations or covariances of SNPs, for the alleles that a table of z-scores counts.

    ``z_scores`` is that table with the places and alleles that ``variants`` has. ``scales`` are
    the roots of the matrix's diagonal, and ``root`` is L, such that L L' is the correlations.
    """

    def __init__(self, given: pd.DataFrame | Floats, z_scores: pd.DataFrame) -> None:
        z_scores = z_scores.set_index("id") if "id" in z_scores else z_scores
        if isinstance(given, np.ndarray):
            if given.shape != (len(z_scores),) * 2:
                raise InputError(
                    f"The LD matrix is {given.shape} for {len(z_scores)} rows of z-scores. Give it "
                    "their order, or make it a DataFrame with the IDs on both axes."
                )
            given = pd.DataFrame(given, z_scores.index, z_scores.index)
        _, matrix = read_named_matrix(given, "The LD matrix")
        z_scores = z_scores.rename(index=str).drop(columns="frequency", errors="ignore")
        ids = [name for name in matrix.columns if name in z_scores.index]
        if not ids or z_scores.index.has_duplicates:
            raise InputError(
                f"The z-scores have IDs such as {list(z_scores.index[:3])}, and the LD matrix "
                f"{list(matrix.columns[:3])}. Give both the same IDs, each once."
            )
        values = matrix.loc[ids, ids].to_numpy()
        self.scales = np.sqrt(values.diagonal())
        self.root, self.was_mended = _root(values / np.outer(self.scales, self.scales))
        self.variants = _variants(z_scores.loc[ids])
        described = self.variants.set_index("id").reindex(z_scores.index)
        traits = z_scores.drop(columns=described.columns, errors="ignore")
        self.z_scores = pd.concat([traits, described], axis=1)

    @property
    def source(self) -> str:
        return "the LD matrix"

    @property
    def spans(self) -> pd.DataFrame:
        """A region for each chromosome, with all of its variants."""
        spans = self.variants.groupby("chrom")["pos"].agg(start="min", end="max").reset_index()
        return spans.assign(region=[f"{c}:{a}-{b}" for c, a, b in spans.to_numpy()])


def _root(correlation: Floats) -> tuple[Floats, bool]:
    """Factor the matrix, less its negative eigenvalues, as L L'. Say too whether it had any."""
    values, vectors = np.linalg.eigh(correlation)
    if (lost := -values[values < 0].sum() / len(values)) > _MOST_NEGATIVE:
        raise InputError(
            f"The LD matrix is far from positive semi-definite: its negative eigenvalues are "
            f"{lost:.0%} of its trace. Give signed correlations, all from the same samples."
        )
    if correlation.min() >= 0 and len(values) > 20 and np.mean(correlation == 0) < 0.5:
        log.warning("The LD matrix has no negative entry. It must hold signed r, not r squared.")
    if values[0] < -_ROUNDING:
        log.info(
            "The LD matrix is not positive semi-definite. Its %d negative eigenvalue(s), down to "
            "%.2g, are set to zero.",
            *(np.count_nonzero(values < -_ROUNDING), values[0]),
        )
    root = vectors[:, values > _ROUNDING] * np.sqrt(values[values > _ROUNDING])
    return root / np.linalg.norm(root, axis=1, keepdims=True), bool(values[0] < -_PRINTED)


def _variants(z_scores: pd.DataFrame) -> pd.DataFrame:
    """List the variants. Without positions in columns or IDs, number them along chromosome 0."""
    ids, size = list(z_scores.index), len(z_scores)
    if "chrom" in z_scores and "pos" in z_scores:
        chroms, positions = list(map(str, z_scores["chrom"])), z_scores["pos"].to_numpy(dtype=float)
    else:
        labels, positions = loci_in_ids(as_text(ids))
        chroms = labels.to_pylist()
    if not (positions > 0).all():
        chroms, positions = ["0"] * size, np.arange(1.0, size + 1)
    effect, other = (
        list(z_scores[name]) if name in z_scores else [name.removesuffix("_allele")] * size
        for name in ("effect_allele", "other_allele")
    )
    return variant_frame(chroms, ids, positions.astype(np.int64).tolist(), effect, other)
