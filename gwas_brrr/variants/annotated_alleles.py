"""Tell which of a variant's two alleles an annotation describes."""

import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Bools, Ints
from gwas_brrr.io.text_arrays import as_text
from gwas_brrr.io.variant_table import VariantTable
from gwas_brrr.variants.identity import spelt_order, trimmed

log = logging.getLogger(__name__)

EFFECT = 1
OTHER = -1
UNKNOWN = 0
_PROBED_VARIANTS = 200  # A judgement: ample to tell how a file orders its alleles.
_RARE = 0.05  # Below this frequency, the minor allele is nearly always ALT.
# Judgements: the shares of rare variants with a major ALT that show it to be REF, or either.
_REVERSED = 0.75
_MIXED = 0.25
_FEWEST_MAJOR = 5


def annotated_sides(
    table: VariantTable, names: NDArray[np.object_], rows: Ints, source: object
) -> NDArray[np.int8]:
    """Return EFFECT or OTHER for the ALT allele of each named row, or UNKNOWN.

    ALT is the last allele of a name like ``1:100:A:T``, or else the effect allele. Frequencies
    check that: BGEN files often have REF there, and some names have their alleles sorted.
    """
    alleles = (as_text(table.variants[f"{one}_allele"].iloc[rows]) for one in ("effect", "other"))
    is_spelt, is_effect_first = spelt_order(as_text(names), *alleles)
    sides = np.where(is_effect_first, OTHER, EFFECT).astype(np.int8)
    for kind in filter(len, map(np.flatnonzero, (is_spelt, ~is_spelt))):
        probed = kind[:: 1 + len(kind) // _PROBED_VARIANTS]
        excess = (table.allele_frequencies(rows[probed], None)[0] - 0.5) * sides[probed]
        n_major, n_rare = (np.count_nonzero(one > 0.5 - _RARE) for one in (excess, abs(excess)))
        if is_spelt[kind[0]] and n_major < _FEWEST_MAJOR:
            continue  # It takes more than a few variants to overrule their names.
        if n_major > _REVERSED * n_rare:
            sides[kind] *= -1
        elif not n_rare or (n_major > _MIXED * n_rare and n_major >= _FEWEST_MAJOR):
            sides[kind] = UNKNOWN
            message = "%s: neither names nor genotypes tell ALT, so the minor allele is annotated."
            log.info(message, source)
    return sides


def has_allele(table: VariantTable, rows: Ints, alleles: Sequence[str]) -> Bools:
    """Whether VEP's allele, if given, is each row's ALT: several alleles may share an ID."""
    effects, others = (table.variants[f"{one}_allele"].iloc[rows] for one in ("effect", "other"))
    fits = [
        (allele in _spellings(other, effect), allele in _spellings(effect, other), not allele)
        for allele, effect, other in zip(alleles, effects, others, strict=True)
    ]
    is_effect, is_other, is_empty = np.array(fits, dtype=bool).reshape(-1, 3).T
    is_snp = (effects.map(len) == others.map(len)).to_numpy()
    # A SNP fits either way. Turned round, an indel is its opposite, so it must follow the SNPs.
    is_reversed = np.count_nonzero(is_other & is_snp) > np.count_nonzero(is_effect & is_snp)
    is_alt = np.where(is_snp, is_effect | is_other, is_other if is_reversed else is_effect)
    return np.asarray(is_alt | is_empty)


def _spellings(ref: str, alt: str) -> set[str]:
    """List how VEP may write ALT: whole, or without the base that an indel shares with REF."""
    _, short_ref, short_alt = trimmed(1, ref, alt)
    forms = {(ref.upper(), alt.upper()), (short_ref, short_alt)}
    cut = {second[1:] or "-" for first, second in forms if first[:1] == second[:1]}
    return cut | {second for _, second in forms}
