"""Tell which of a variant's two alleles an annotation describes."""

import logging
import re
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Bools, Ints
from gwas_brrr.io.regions.annotations import Annotations
from gwas_brrr.io.text_arrays import as_text
from gwas_brrr.io.variant_table import VariantTable
from gwas_brrr.variants.identity import spelt_order, trimmed
from gwas_brrr.variants.names import Found, VariantNames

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
_LOCATION = re.compile(r"(.+):(\d{1,12})(?:-(\d{1,12}))?")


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


def with_located(found: Found, entries: Annotations, names: VariantNames) -> Found:
    """Add the entries of VEP's table that only their location and allele find.

    An entry with an ID is sought so only if the IDs that were found confirm the genome build.
    """
    variants, alleles = names.table.variants, entries.alleles or []
    columns = [variants[name].to_numpy() for name in ("pos", "effect_allele", "other_allele")]
    if not len(left := np.setdiff1d(np.arange(len(alleles)), found.numbers)):
        return found
    labels = {place.rpartition(":")[0] for place in entries.locations} - {""}
    chromosomes = {
        label: [names.index.chromosomes[key] for key in keys if key in names.index.chromosomes]
        for label, keys in names.index.matcher.match(labels).items()
    }

    def rows_of(number: int) -> Iterator[int]:
        if not alleles[number] or not (parts := _LOCATION.fullmatch(entries.locations[number])):
            return
        start, end = int(parts[2]), int(parts[3] or parts[2])
        for one in chromosomes.get(parts[1], ()):
            for row in one.rows[slice(*one.positions.searchsorted([start - 1, start + 1]))]:
                position, effect, other = (column[row] for column in columns)
                spans = _span(position, effect, other), _span(position, other, effect)
                if (start, end, alleles[number]) in spans:
                    yield int(row)

    step = 1 + len(found.rows) // _PROBED_VARIANTS
    probed = zip(found.numbers[::step], found.rows[::step], strict=True)
    agree = [row in rows_of(number) for number, row in probed if alleles[number]]
    is_confirmed = 2 * sum(agree) > len(agree)
    sought = (n for n in left.tolist() if is_confirmed or entries.variants[n] == ".")
    pairs = np.array([(n, row) for n in sought for row in rows_of(n)], np.int64).reshape(-1, 2)
    added = pairs[:, 0], names.originals(pairs[:, 1]), np.zeros(len(pairs), dtype=bool)
    return Found._make(map(np.append, found, added))


def _span(position: int, ref: str, alt: str) -> tuple[int, int, str]:
    """Write a variant as VEP does: its first and last base, or those around an insertion."""
    ref, alt = ref.upper(), alt.upper()
    if len(ref) == len(alt) or ref[:1] != alt[:1]:
        return position, position + len(ref) - 1, alt
    if len(ref) == 1:
        return position, position + 1, alt[1:]
    return position + 1, position + len(ref) - 1, alt[1:] or "-"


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
