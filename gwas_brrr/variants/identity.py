"""Define what makes two variants the same: position and alleles, after trimming shared bases.

A SNP is the same whichever allele comes first. An indel is not: A>AT inserts what AT>A deletes.
Files seldom say which allele is the reference, so that is learnt from IDs and from their SNPs.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gwas_brrr.arrays import Bools, Ints
from gwas_brrr.io.text_arrays import as_text

# As in 1:100:A:T, SAIGE's 1:100_A/T, gnomAD's 1-100-A-T and GTEx's chr1_100_A_T_b38.
SPELT_NAME = (
    r"^(?P<chrom>[^;]+?)[:_-](?P<pos>\d{1,12})[:_-](?P<ref>[A-Za-z*]+|-)[:_/>-]"
    r"(?P<alt>[A-Za-z*]+(?:,[A-Za-z*]+)*|-)(?:_b3[78]|_rs\d+)?$"
)
PLACE_AS_ID = r"^[^:_]+[:_]\d+$"
_BASES = re.compile("[ACGTN]+")
# A judgement: of a list whose effect allele is the minor one, far more SNPs than this are turned.
_STRAY_SHARE = 0.02
_FEWEST_TURNED = 5  # Fewer SNPs may all be turned by chance.


class Identities(NamedTuple):
    positions: Ints
    effect: pa.Array
    other: pa.Array


def trimmed(position: int, first: str, second: str) -> tuple[int, str, str]:
    """Trim the bases that both alleles end in, and then start with. Each allele keeps one."""
    first, second = first.upper(), second.upper()
    if not (_BASES.fullmatch(first) and _BASES.fullmatch(second)):
        return position, first, second
    spare, start, end = min(len(first), len(second)) - 1, 0, 0
    while end < spare and first[-1 - end] == second[-1 - end]:
        end += 1
    while start + end < spare and first[start] == second[start]:
        start += 1
    moved = position + start if position > 0 else position
    return moved, first[start : len(first) - end], second[start : len(second) - end]


def identities(variants: pd.DataFrame | pa.Table) -> Identities:
    """Trim the alleles of a table with the columns of ``VariantTable.variants``."""
    positions = np.asarray(variants["pos"].to_numpy(), dtype=np.int64)
    effect, other = (as_text(variants[name]) for name in ("effect_allele", "other_allele"))
    is_padded = np.minimum(lengths(effect), lengths(other)) > 1
    if not is_padded.any():
        return Identities(positions, effect, other)
    mask, positions = pa.array(is_padded), positions.copy()
    padded = (alleles.filter(mask).to_pylist() for alleles in (effect, other))
    moved, effects, others = zip(*map(trimmed, positions[is_padded].tolist(), *padded), strict=True)
    positions[is_padded] = moved
    return Identities(
        positions,
        pc.replace_with_mask(effect, mask, as_text(effects)),
        pc.replace_with_mask(other, mask, as_text(others)),
    )


def lengths(texts: pa.Array) -> Ints:
    return np.asarray(pc.binary_length(texts).fill_null(0).to_numpy())


def matches(texts: pa.Array, pattern: str) -> Bools:
    return np.asarray(pc.match_substring_regex(texts, pattern).fill_null(False))


class SpeltOrder(NamedTuple):
    is_spelt: Bools  # whether the ID holds the variant's alleles
    is_effect_first: Bools  # whether it then names the effect allele as the reference


def spelt_order(ids: pa.Array, effect: pa.Array, other: pa.Array) -> SpeltOrder:
    """Read which allele comes first in IDs such as ``1:100:A:AT``, which may be padded."""
    without_rsids = pc.if_else(pc.starts_with(ids, "rs"), "", ids)  # for speed
    parts = pc.extract_regex(without_rsids, SPELT_NAME)
    ref, alt = (pc.struct_field(parts, name).fill_null("") for name in ("ref", "alt"))
    named = lengths(pc.utf8_trim(alt, "-")) - lengths(pc.utf8_trim(ref, "-"))
    stated = lengths(effect) - lengths(other)

    def reads(first: pa.Array, second: pa.Array) -> Bools:
        is_same = np.asarray(pc.and_(pc.equal(ref, first), pc.equal(alt, second)).fill_null(False))
        return np.asarray(is_same & (lengths(ref) > 0))

    is_effect_first = np.where(stated != 0, named == -stated, reads(effect, other))
    is_effect_second = np.where(stated != 0, named == stated, reads(other, effect))
    return SpeltOrder(is_effect_first | is_effect_second, is_effect_first)


class Direction(NamedTuple):
    is_opposite: Bools  # whether the two files take different alleles for the reference
    is_known: Bools  # False where their SNPs show that the order of alleles means nothing


def directions(
    is_swapped: Bools, is_snp: Bools, listed: SpeltOrder, genotyped: SpeltOrder
) -> Direction:
    """Judge whether each pair of variants with the same two alleles is one change or its opposite.

    A file's effect allele may be ALT, REF or either, and so may the last allele in its IDs. SNPs
    match in any order, so they show how the two files' orders are related.
    """
    usual = _usual_turn(is_swapped[is_snp])
    is_opposite = is_swapped != bool(usual)
    is_known = np.full(len(is_swapped), usual is not None)
    is_turned = is_swapped ^ listed.is_effect_first ^ genotyped.is_effect_first
    for in_list, in_genotypes in ((True, False), (False, True), (True, True)):
        is_kind = (listed.is_spelt == in_list) & (genotyped.is_spelt == in_genotypes)
        snps = is_turned[is_kind & is_snp]
        if (len(snps) or (in_list and in_genotypes)) and (turn := _usual_turn(snps)) is not None:
            is_opposite[is_kind], is_known[is_kind] = is_turned[is_kind] != turn, True
    return Direction(is_opposite, is_known)


def _usual_turn(is_turned: Bools) -> bool | None:
    """Whether nearly all SNPs have their alleles in the other order; None if only some have."""
    n_turned, n_stray = np.count_nonzero(is_turned), _STRAY_SHARE * len(is_turned)
    if n_turned <= n_stray:
        return False
    return True if n_turned >= max(len(is_turned) - n_stray, _FEWEST_TURNED) else None
