"""Find variants that a file holds twice, whose carriers a burden would count twice."""

import logging
from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Ints
from gwas_brrr.checks import listing
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.variants.identity import identities
from gwas_brrr.variants.regions import Region

log = logging.getLogger(__name__)


def without_copies(regions: list[Region], genotypes: Genotypes) -> tuple[list[Region], Ints]:
    """Replace each record by another of the same variant that has all of its carriers.

    Also return each row's replacement. Records with different carriers, as of two batches, stay.
    """
    originals, overlapping = np.arange(len(genotypes.variants)), []
    used = np.flatnonzero(np.bincount(np.concatenate([region.variants for region in regions])))
    for rows in _repeated(genotypes, used):
        counts = genotypes.read_seen(rows, np.arange(len(genotypes.samples)))
        order = np.argsort(np.isnan(counts).sum(axis=1), kind="stable")[::-1]  # The best is last.
        rows, counts, left = rows[order], np.nan_to_num(counts[order]), set(range(len(rows)))
        for copy, other in permutations(range(len(rows)), 2):
            if {copy, other} <= left and (counts[copy] <= counts[other]).all():
                originals[rows[originals[rows] == rows[copy]]] = rows[other]
                left.remove(copy)
        if ((counts[sorted(left)] >= 0.5).sum(axis=0) > 1).any():
            overlapping.append(genotypes.labels[rows[0]])
    if overlapping:
        log.warning(
            "%s has several records of %s variant(s), such as %s, which share some carriers and "
            "not others. The shared ones count twice in a mask. Choose a record with --exclude.",
            *(genotypes.source, f"{len(overlapping):,}", listing(overlapping, 3)),
        )
    if n_copies := np.count_nonzero(originals != np.arange(len(originals))):
        log.info(
            "Dropped %s variants that repeat another record and its carriers.", f"{n_copies:,}"
        )
        regions = [replace(one, variants=pd.unique(originals[one.variants])) for one in regions]
    return regions, originals


def _repeated(genotypes: Genotypes, rows: Ints) -> list[Ints]:
    """Group those of these rows that are one variant."""
    variants = genotypes.variants.iloc[rows]
    positions, effect, other = identities(variants)
    places = pd.DataFrame({"chrom": variants["chrom"].to_numpy(), "pos": positions})
    shared = np.flatnonzero(places.duplicated(keep=False) & (positions > 0))
    keys = places.iloc[shared].assign(
        effect=effect.take(shared).to_pylist(), other=other.take(shared).to_pylist()
    )
    # A label such as <DEL> does not say how far a variant reaches.
    keys = keys[keys.duplicated(keep=False) & keys["effect"].map(str.isalpha).astype(bool)]
    return [rows[group.index] for _, group in keys.groupby(list(keys.columns))]
