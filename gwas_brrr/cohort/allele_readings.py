"""The rows of a genotype file that each variant of a list could be, by place, ID and alleles."""

import logging
import re
from collections import defaultdict
from typing import NamedTuple

import pandas as pd

from gwas_brrr.cohort.variants import VariantIndex

log = logging.getLogger(__name__)

COMPLEMENT = dict(zip("ACGT", "TGCA", strict=True))
WAYS = ("as written", "with swapped alleles", "on the other strand", "swapped on the other strand")
_UNSEEN = ("0", ".")  # PLINK's code for an allele that no sample carries.
_RSID = re.compile(r"rs\d+")


class Reading(NamedTuple):
    number: int  # the row of the list
    row: int  # of the genotype file
    way: int  # an index of WAYS
    has_same_id: bool
    has_unseen_allele: bool
    is_swapped_indel: bool

    @property
    def rank(self) -> tuple[bool, bool, bool, bool, int]:
        """Lower is surer."""
        doubts = self.has_unseen_allele, self.way >= 2, self.is_swapped_indel, not self.has_same_id
        return *doubts, self.way


def possible_readings(wanted: pd.DataFrame, index: VariantIndex, source: str) -> list[Reading]:
    """By position; or by rsID where that finds more, as it does on another genome build."""
    keys, theirs = index.matcher.match(set(wanted["chrom"])), index.genotypes.variants
    ids, positions, counted, other = (
        theirs[name].to_numpy() for name in ("id", "pos", "effect_allele", "other_allele")
    )
    labels, unplaced = index.genotypes.labels, defaultdict(list)
    for row in index.rows[positions[index.rows] == 0]:
        unplaced[labels[row]].append(row)
    chroms, places, names, *alleles = (
        wanted[name].tolist() for name in ("chrom", "pos", "id", "effect_allele", "other_allele")
    )

    def readings(number: int, rows: list[int]) -> list[Reading]:
        ours = [alleles[0][number], alleles[1][number]]
        is_indel = len(ours[0]) != len(ours[1])
        return [
            Reading(
                number,
                row,
                way,
                names[number] in (labels[row], ids[row]) and names[number] != ".",
                counted[row] in _UNSEEN or other[row] in _UNSEEN,
                is_indel and way == 1,
            )
            for row in rows
            if (way := _way(ours, [counted[row], other[row]])) >= 0
        ]

    by_place = []
    for number, (chrom, pos, name) in enumerate(zip(chroms, places, names, strict=True)):
        # Position 0 means unplaced, so only the ID can tell such variants apart.
        here = index.between(keys.get(chrom, ()), pos, pos).tolist() if pos else unplaced[name]
        by_place += readings(number, here)
    n_placed = len({one.number for one in by_place})
    if n_placed == len(wanted):
        return by_place

    named = defaultdict(list)
    rsids = [name for name in names if _RSID.fullmatch(name)]
    for row in index.rows[theirs["id"].isin(rsids).to_numpy()[index.rows]].tolist():
        named[ids[row]].append(row)
    by_id = [one for n, name in enumerate(names) for one in readings(n, named.get(name, []))]
    found = {one.number for one in by_id}
    if len(found) <= n_placed:
        return by_place
    n_moved = len(found - {one.number for one in by_id if positions[one.row] == places[one.number]})
    log.warning(
        "%s of %s's variants lie elsewhere in %s, which seems to be on another genome build. "
        "Variants are matched by rsID and alleles instead.",
        *(f"{n_moved:,}", source, index.genotypes.source),
    )
    # Where most have moved, a variant at the old position is there by chance.
    return by_id + [one for one in by_place if one.number not in found and 2 * n_moved < len(found)]


def _way(ours: list[str], theirs: list[str]) -> int:
    ours, theirs = [allele.upper() for allele in ours], [allele.upper() for allele in theirs]
    readings = [ours, ours[::-1]]
    if all(allele in COMPLEMENT for allele in ours):
        readings += [[COMPLEMENT[allele] for allele in reading] for reading in readings]
    for way, reading in enumerate(readings):
        seen = [a == b for a, b in zip(reading, theirs, strict=True) if b not in _UNSEEN]
        if seen and all(seen):
            return way
    return -1
