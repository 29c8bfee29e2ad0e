"""The one matcher of variants: finds a list's variants, and their alleles, in a genotype file."""

import logging
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.checks import listing
from gwas_brrr.cohort.allele_readings import COMPLEMENT, WAYS, Reading, possible_readings
from gwas_brrr.cohort.variants import VariantIndex
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes import Genotypes

log = logging.getLogger(__name__)

# Frequency tells two readings apart only this far from one half.
_CLEAR_FREQUENCY, _MIN_SAMPLES = 0.1, 50
_SAME_FREQUENCY, _TWIN_FREQUENCY = 0.1, 0.02
_OTHER_FREQUENCY = 0.2  # Populations of one continent seldom differ by more.
_MAX_SAMPLES, _BLOCK_VARIANTS = 5000, 512
_PLACE_AS_ID = re.compile(r"[^:_]+[:_]\d+")


@dataclass(frozen=True)
class AlleleMatch:
    found: Ints  # rows of the list
    rows: Ints  # their rows in the genotype file
    swapped: Bools  # True where the file counts the list's other allele


@dataclass(frozen=True)
class VariantList:
    """Variants from elsewhere, such as a model's."""

    source: str  # for messages, as in "the model"
    variants: pd.DataFrame  # with the columns of ``Genotypes.variants``
    frequencies: Floats  # of the effect allele; NaN where unknown
    n_samples: float = np.inf  # behind those frequencies

    def examples(self, numbers: Ints) -> str:
        rows = self.variants.iloc[numbers[:3]].itertuples()
        return listing(f"{v.chrom}:{v.pos} {v.effect_allele}/{v.other_allele}" for v in rows)


class _Counts:
    """Allele frequencies of some rows of the genotypes, in up to a few thousand samples."""

    def __init__(self, genotypes: Genotypes, rows: Ints) -> None:
        self._rows = np.unique(rows)
        samples = np.arange(0, len(genotypes.samples), 1 + len(genotypes.samples) // _MAX_SAMPLES)
        self._n_called, self._sums = np.zeros((2, len(self._rows)))
        for start in range(0, len(self._rows), _BLOCK_VARIANTS):
            block = slice(start, start + _BLOCK_VARIANTS)
            counts = genotypes.read(self._rows[block], samples)
            self._n_called[block] = np.isfinite(counts).sum(axis=1)
            self._sums[block] = np.nansum(counts, axis=1)

    def of(self, rows: Ints, ways: Ints) -> tuple[Floats, Floats]:
        """The frequency of the list's effect allele under these readings, and the calls behind."""
        places = np.searchsorted(self._rows, rows)
        n_called = self._n_called[places]
        counted = np.where(n_called, self._sums[places] / np.maximum(2 * n_called, 1), np.nan)
        return np.where(ways % 2, 1 - counted, counted), n_called


def match_alleles(wanted: VariantList, index: VariantIndex, min_share: float) -> AlleleMatch:
    readings = possible_readings(wanted.variants, index, wanted.source)
    counts = _Counts(index.genotypes, np.array([one.row for one in readings], dtype=np.int64))
    readings = _without_doubtful_indels(readings, wanted, index, counts)
    rows, ways = _assign(readings, wanted, index.genotypes.source)
    _settle_strands(rows, ways, wanted, counts)
    found = np.flatnonzero(ways >= 0)
    source, n_wanted = index.genotypes.source, len(wanted.variants)
    if not len(found) or len(found) < min_share * n_wanted:
        absent = wanted.examples(np.flatnonzero(ways < 0))
        raise InputError(
            f"Only {len(found):,} of {wanted.source}'s {n_wanted:,} variants are in {source}, by "
            f"alleles and position or rsID; absent are {absent}. "
            "Check that both use one genome build and one coding of alleles, or lower --min-match."
        )
    tally = Counter(WAYS[way] for way in np.sort(ways[found]))
    log.info(
        "Matched %s of %s's %s variants: %s.",
        *(f"{len(found):,}", wanted.source, f"{n_wanted:,}"),
        ", ".join(f"{count:,} {way}" for way, count in tally.items()),
    )
    _check_frequencies(wanted, found, *counts.of(rows[found], ways[found]), source)
    return AlleleMatch(found, rows[found], ways[found] % 2 == 1)


def _without_doubtful_indels(
    readings: list[Reading], wanted: VariantList, index: VariantIndex, counts: _Counts
) -> list[Reading]:
    """A>AT with its alleles swapped spells AT>A, which is another variant."""
    doubtful = [one for one in readings if one.is_swapped_indel]
    if not doubtful:
        return readings
    numbers, rows, ways = np.array([(one.number, one.row, one.way) for one in doubtful]).T
    ours, (theirs, n_called) = wanted.frequencies[numbers], counts.of(rows, ways)
    is_clear = _is_clear(ours, theirs, n_called)
    is_opposed = is_clear & ((ours - 0.5) * (theirs - 0.5) < 0)
    ids = index.genotypes.variants["id"].to_numpy()[rows]
    has_id = [
        one.has_same_id and not _PLACE_AS_ID.fullmatch(name)
        for one, name in zip(doubtful, ids, strict=True)
    ]
    confirmed = ~is_opposed & (has_id | (is_clear & (np.abs(ours - theirs) < _SAME_FREQUENCY)))
    refused = {one for one, is_kept in zip(doubtful, confirmed, strict=True) if not is_kept}
    kept = [one for one in readings if one not in refused]
    if len(lost := np.setdiff1d(numbers, [one.number for one in kept])):
        log.warning(
            "%s insertion(s) or deletion(s), such as %s, are in %s only with swapped alleles, "
            "which may be the opposite change. Neither ID nor frequency confirms them, so they "
            "count as absent.",
            *(f"{len(lost):,}", wanted.examples(lost), index.genotypes.source),
        )
    return kept


def _assign(readings: list[Reading], wanted: VariantList, source: str) -> tuple[Ints, Ints]:
    """Each variant's row and its index in ``WAYS``, -1 if it is absent. A row serves once."""
    rows, ways = np.full((2, len(wanted.variants)), -1)
    owners: dict[int, Reading] = {}
    tied, n_twins = set(), 0
    for reading in sorted(readings, key=lambda one: (one.rank, one.number, one.row)):
        owner = owners.get(reading.row)
        if ways[reading.number] >= 0:
            if not owner and owners[rows[reading.number]].rank[:-1] == reading.rank[:-1]:
                tied.add(reading.number)
        elif not owner or _are_twins(owner, reading, wanted):
            rows[reading.number], ways[reading.number] = reading.row, reading.way
            owners.setdefault(reading.row, reading)
            n_twins += owner is not None
    if tied:
        log.warning(
            "%d variant(s) occur more than once in %s, and no ID tells the copies apart; the first "
            "is used. Choose the copies with --exclude.",
            *(len(tied), source),
        )
    if n_twins:
        message = "%s lists %d variant(s) twice, at one frequency; one row of %s serves both."
        log.warning(message, wanted.source.capitalize(), n_twins, source)
    return rows, ways


def _are_twins(one: Reading, other: Reading, wanted: VariantList) -> bool:
    """Two probes of one variant, whose weight a model has split between them."""
    pair = [one.number, other.number]
    alleles = wanted.variants[["effect_allele", "other_allele"]].iloc[pair].to_numpy()
    is_alike = np.ptp(wanted.frequencies[pair]) < _TWIN_FREQUENCY
    return bool(is_alike and (alleles[0] == alleles[1]).all())


def _is_clear(ours: Floats, theirs: Floats, n_called: Floats) -> Bools:
    is_far = np.minimum(np.abs(ours - 0.5), np.abs(theirs - 0.5)) > _CLEAR_FREQUENCY
    return np.asarray(is_far & (n_called >= _MIN_SAMPLES))


def _settle_strands(rows: Ints, ways: Ints, wanted: VariantList, counts: _Counts) -> None:
    """An A/T or C/G pair reads the same on both strands, so other evidence has to tell."""
    effect, other = (wanted.variants[f"{name}_allele"].str.upper() for name in ("effect", "other"))
    is_pair = (effect.map(COMPLEMENT) == other).to_numpy()
    has_strand = (effect.isin(COMPLEMENT) & other.isin(COMPLEMENT)).to_numpy()
    numbers = np.flatnonzero(is_pair & (ways >= 0))
    if not len(numbers):
        return
    others_flipped = ways[has_strand & ~is_pair & (ways >= 0)] >= 2
    ours, (theirs, n_called) = wanted.frequencies[numbers], counts.of(rows[numbers], ways[numbers])
    clear = _is_clear(ours, theirs, n_called)
    opposed = clear & ((ours - 0.5) * (theirs - 0.5) < 0)
    if not others_flipped.any():
        log.warning(
            "%d variant(s) are A/T or C/G pairs, whose strand cannot be seen. No other variant "
            "changed strand, so they are read as written; %d of them then have an allele frequency "
            "on the other side of one half from %s's.",
            *(len(numbers), opposed.sum(), wanted.source),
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


def _check_frequencies(
    wanted: VariantList, found: Ints, theirs: Floats, n_called: Floats, source: str
) -> None:
    ours = wanted.frequencies[found]
    pooled, gap = (ours + theirs) / 2, np.abs(ours - theirs)
    error = np.sqrt(
        pooled * (1 - pooled) / 2 * (1 / np.maximum(n_called, 1) + 1 / wanted.n_samples)
    )
    # One file in 10,000 passes this by chance, if its samples are outbred and unrelated.
    differs = (gap > _OTHER_FREQUENCY) & (gap > -ndtri(5e-5 / len(found)) * error)
    # In a few samples no one variant can tell, but together they can.
    sides = ((ours - 0.5) * (theirs - 0.5))[np.abs(ours - 0.5) > _OTHER_FREQUENCY]
    if np.count_nonzero(sides < 0) > 3 * np.count_nonzero(sides > 0) + 10:
        log.warning(
            "Allele frequencies in %s mostly mirror %s's, so its alleles seem to be the wrong way "
            "round, and so would be every result. Check how the file was converted.",
            *(source, wanted.source),
        )
    elif differs.any():
        first = np.argmax(np.where(differs, gap, 0))
        log.warning(
            "%s of the %s matched variants have an allele frequency far from %s's, such as %s with "
            "%.2f for %.2f. Unless the population differs, they are other variants, or their "
            "alleles are mixed up: leave them out with --exclude.",
            *(f"{differs.sum():,}", f"{len(found):,}", wanted.source),
            *(wanted.examples(found[[first]]), theirs[first], ours[first]),
        )
