"""Find a model's variants in another genotype file, by position and alleles."""

import logging
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.checks import listing
from gwas_brrr.cohort.variants import VariantIndex
from gwas_brrr.errors import InputError

log = logging.getLogger(__name__)

_COMPLEMENT = dict(zip("ACGT", "TGCA", strict=True))
_UNSEEN = ("0", ".")  # PLINK's code for an allele that no sample carries.
_WAYS = ("as written", "with swapped alleles", "on the other strand", "swapped on the other strand")
# Frequency tells the two readings of an A/T or C/G pair apart only this far from one half.
_CLEAR_FREQUENCY, _MIN_SAMPLES = 0.1, 50


@dataclass(frozen=True)
class AlleleMatch:
    found: Ints  # rows of the model
    rows: Ints  # their rows in the genotype file
    swapped: Bools  # True where the file counts the model's other allele


def match_alleles(
    wanted: pd.DataFrame, frequencies: Floats, index: VariantIndex, min_share: float
) -> AlleleMatch:
    rows, ways = _locate(wanted, index)
    alleles = zip(
        wanted["effect_allele"].str.upper(), wanted["other_allele"].str.upper(), strict=True
    )
    ambiguous = np.array([_COMPLEMENT.get(effect) == other for effect, other in alleles]) & (
        ways >= 0
    )
    if ambiguous.any():
        _settle_strands(ambiguous, rows, ways, frequencies, index)
    found = np.flatnonzero(ways >= 0)
    counts = Counter(_WAYS[way] for way in np.sort(ways[found]))
    source, n_absent = index.genotypes.source, len(wanted) - len(found)
    if not len(found) or len(found) < min_share * len(wanted):
        examples = (
            f"{v.chrom}:{v.pos} {v.effect_allele}/{v.other_allele}"
            for v in wanted[ways < 0].itertuples()
        )
        raise InputError(
            f"Only {len(found):,} of the model's {len(wanted):,} variants are in {source}, by "
            f"position and alleles; absent are {listing(examples, 3)}. Check that both use one "
            "genome build, or lower --min-match."
        )
    log.info(
        "Matched %s of the model's %s variants: %s.",
        f"{len(found):,}",
        f"{len(wanted):,}",
        ", ".join(f"{count:,} {way}" for way, count in counts.items()),
    )
    if n_absent:
        log.warning("%s absent variant(s) take their training mean.", f"{n_absent:,}")
    return AlleleMatch(found, rows[found], ways[found] % 2 == 1)


def _locate(wanted: pd.DataFrame, index: VariantIndex) -> tuple[Ints, Ints]:
    """Each variant's row and its index in ``_WAYS``; -1 where it is absent."""
    keys, theirs = index.matcher.match(set(wanted["chrom"])), index.genotypes.variants
    counted, other = theirs["effect_allele"].to_numpy(), theirs["other_allele"].to_numpy()
    labels, unplaced = index.genotypes.labels, defaultdict(list)
    for row in index.rows[theirs["pos"].to_numpy()[index.rows] == 0]:
        unplaced[labels[row]].append(row)
    rows, ways = np.full((2, len(wanted)), -1)
    claims, n_tied = defaultdict(list), 0
    names = ("chrom", "pos", "id", "effect_allele", "other_allele")
    for number, (chrom, pos, name, *alleles) in enumerate(wanted[list(names)].to_numpy().tolist()):
        # Position 0 means unplaced, so only the ID can tell such variants apart.
        here = unplaced[name] if pos == 0 else index.between(keys.get(chrom, ()), pos, pos)
        options = sorted(
            (
                counted[row] in _UNSEEN or other[row] in _UNSEEN,
                way >= 2,
                labels[row] != name,
                way,
                row,
            )
            for row in here
            if (way := _way(alleles, [counted[row], other[row]])) >= 0
        )
        if options:
            ways[number], rows[number] = options[0][-2:]
            claims[rows[number]].append(number)
            n_tied += len(options) > 1 and options[0][:3] == options[1][:3]
    if n_tied:
        log.warning(
            "%d variant(s) occur more than once in %s, and no ID tells the copies apart; the first "
            "is used. Choose the copies with --exclude.",
            n_tied,
            index.genotypes.source,
        )
    # At a site with several alleles, one's other strand can spell another that matches as written.
    for numbers in claims.values():
        if any(ways[number] < 2 for number in numbers):
            ways[[number for number in numbers if ways[number] >= 2]] = -1
    return rows, ways


def _way(ours: list[str], theirs: list[str]) -> int:
    ours, theirs = [allele.upper() for allele in ours], [allele.upper() for allele in theirs]
    readings = [ours, ours[::-1]]
    if all(allele in _COMPLEMENT for allele in ours):
        readings += [[_COMPLEMENT[allele] for allele in reading] for reading in readings]
    for way, reading in enumerate(readings):
        seen = [a == b for a, b in zip(reading, theirs, strict=True) if b not in _UNSEEN]
        if seen and all(seen):
            return way
    return -1


def _settle_strands(
    ambiguous: Bools, rows: Ints, ways: Ints, frequencies: Floats, index: VariantIndex
) -> None:
    """An A/T or C/G pair reads the same on both strands, so other evidence has to tell."""
    others_flipped = ways[~ambiguous & (ways >= 0)] >= 2
    genotypes, numbers = index.genotypes, np.flatnonzero(ambiguous)
    samples = np.arange(0, len(genotypes.samples), 1 + len(genotypes.samples) // 5000)
    counts = genotypes.read(rows[numbers], samples)
    n_called = np.isfinite(counts).sum(axis=1)
    theirs = np.nansum(counts, axis=1) / np.maximum(2 * n_called, 1) - 0.5
    ours = (frequencies[numbers] - 0.5) * np.where(ways[numbers] % 2, -1, 1)
    clear = (np.minimum(np.abs(ours), np.abs(theirs)) > _CLEAR_FREQUENCY) & (
        n_called >= _MIN_SAMPLES
    )
    opposed = clear & (ours * theirs < 0)
    if not others_flipped.any():
        log.warning(
            "%d variant(s) are A/T or C/G pairs, whose strand cannot be seen. No other variant "
            "changed strand, so they are read as written; %d of them then have an allele frequency "
            "on the other side of one half from training.",
            len(numbers),
            opposed.sum(),
        )
        return
    flipped = opposed | (~clear & others_flipped.all())
    unsettled = ~clear & ~others_flipped.all()
    ways[numbers[flipped]] = 3 - ways[numbers[flipped]]
    ways[numbers[unsettled]] = -1
    log.warning(
        "%d variant(s) are A/T or C/G pairs, in a file where strands changed. Allele frequency "
        "settles %d of them; the rest %s.",
        len(numbers),
        clear.sum(),
        "follow the other variants" if others_flipped.all() else "count as absent",
    )
