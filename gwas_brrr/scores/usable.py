"""Leave a model's poorly imputed variants out of a prediction (``--min-info``)."""

import logging

import numpy as np

from gwas_brrr.arrays import Ints, blocks
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.variants.alleles import AlleleMatch
from gwas_brrr.variants.imputation_quality import POORLY_IMPUTED, InfoFilter

log = logging.getLogger(__name__)


def well_imputed(
    match: AlleleMatch, genotypes: Genotypes, samples: Ints, least: float, fewest: float
) -> AlleleMatch:
    """Keep the matches whose imputation quality is at least ``least``; there must be ``fewest``."""
    info = InfoFilter.of(genotypes, samples, least)
    info.log_basis(genotypes, samples)
    is_poor = np.zeros(len(match.rows), dtype=bool)
    for block in blocks(len(match.rows), len(samples)):
        is_poor[block] = info.fails_among(genotypes, match.rows[block], samples)
    if (n_kept := np.count_nonzero(~is_poor)) < max(fewest, 1):
        raise InputError(
            f"Only {n_kept:,} of the model's variants pass --min-info in {genotypes.source}. Lower "
            "that, or --min-match."
        )
    log.info("Dropped %s of the model's variants as %s.", f"{is_poor.sum():,}", POORLY_IMPUTED)
    return match.take(~is_poor)
