"""``--condition``: SNPs as further covariates."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd

from gwas_brrr.checks import listing, suggest
from gwas_brrr.cohort.matched import MatchedCohort
from gwas_brrr.errors import InputError
from gwas_brrr.options.data import IdList, Names, split_names
from gwas_brrr.variants.dosages import DosageBlock, DosageReader
from gwas_brrr.variants.index import listed_ids

log = logging.getLogger(__name__)


def conditioned(matched: MatchedCohort, names: Names, id_list: IdList | None) -> MatchedCohort:
    """The SNPs may be any in the genotypes, whatever the filters. Missing calls take the mean."""
    if names is None and id_list is None:
        return matched
    block = conditioning_snps(matched.dosages, names, id_list)
    return replace(matched, covariates=np.hstack([matched.covariates, block.values.T]))


def conditioning_snps(dosages: DosageReader, names: Names, id_list: IdList | None) -> DosageBlock:
    genotypes = dosages.genotypes
    named = split_names(names)
    wanted = {*named, *(() if id_list is None else listed_ids(id_list, genotypes))}
    ids, labels = genotypes.variants["id"].to_numpy(), genotypes.labels
    rows = np.flatnonzero(pd.Index(ids).isin(wanted) | pd.Index(labels).isin(wanted))
    absent = wanted - {*ids[rows], *labels[rows]}
    if fatal := [name for name in named if name in absent] or (sorted(absent) * (not len(rows))):
        raise InputError(
            f"{genotypes.source} has no variant {listing(fatal, 3)} to condition on."
            f"{suggest(fatal[0], labels[:5000])} Its IDs look like {listing(labels[:3])}."
        )
    if not wanted:
        raise InputError("--condition and --condition-list name no variant. List one ID a line.")
    if shared := [row for row in rows if labels[row] not in wanted]:
        raise InputError(
            f"{ids[shared[0]]} names several variants of {genotypes.source}, so it cannot be "
            f"conditioned on. Name the one that you mean, such as {labels[shared[0]]}."
        )
    if absent:
        log.warning("Not genotyped, so not conditioned on: %s.", listing(sorted(absent), 20))
    block = replace(dosages, maf=0.0, geno=1.0).read(rows)
    if constant := sorted(set(rows) - set(block.variants)):
        log.warning(
            "Constant in these samples, so not conditioned on: %s.", listing(labels[constant])
        )
    log.info(
        "Conditioning on %d SNP(s): %s.", len(block.variants), listing(labels[block.variants], 50)
    )
    return block
