"""Match a list of variants to the genotypes, and harmonise its alleles and strands."""

import logging
import threading
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.variant_table import UNSEEN_ALLELES, VariantTable
from gwas_brrr.variants.index import VariantIndex
from gwas_brrr.variants.lookup import WAYS, Readings, VariantLookup

log = logging.getLogger(__name__)

_CLEAR_FREQUENCY = 0.1  # A judgement: frequency tells the strand only this far from one half.
_MIN_SAMPLES = 50  # gives a frequency a standard error of at most half of _CLEAR_FREQUENCY
_SAME_FREQUENCY = 0.1  # A judgement: the largest gap at which frequency confirms an indel.
_TWIN_FREQUENCY = 0.02  # A judgement: the largest gap between two probes of one variant.
_OTHER_FREQUENCY = 0.2  # A judgement: populations of one continent seldom differ by more.
_BLOCK_VARIANTS = 512  # 10 MB of dosages in the 5,000 samples that give a frequency


@dataclass(frozen=True)
class VariantList:
    """Variants to find in the genotypes, such as a model's or a summary file's."""

    source: str  # for messages, as in "the model"
    variants: pd.DataFrame  # with the columns of ``VariantTable.variants``
    frequencies: Floats  # of the effect allele; NaN where unknown
    n_samples: float = np.inf  # behind those frequencies
    keeps_repeats: bool = False  # Equally sure repeats then share a row; the caller judges them.

    def examples(self, numbers: Ints) -> str:
        rows = self.variants.iloc[numbers[:3]].to_dict("records")
        places = (v["id"] if v["pos"] < 0 else f"{v['chrom']}:{v['pos']}" for v in rows)
        alleles = (f"{v['effect_allele']}/{v['other_allele'] or '?'}" for v in rows)
        return listing(map(" ".join, zip(places, alleles, strict=True)))


class Strands(NamedTuple):
    """Counts of palindromic SNPs (A/T and C/G), by how their strand was settled."""

    n_pairs: int = 0
    n_clear: int = 0  # whose frequency is far enough from one half to tell
    n_opposed: int = 0  # of those, with the frequency of the other strand
    n_unsettled: int = 0  # which count as absent
    some_changed: bool = False  # among the other variants
    all_changed: bool = False


@dataclass(frozen=True)
class AlleleMatch:
    found: Ints  # rows of the list
    rows: Ints  # their rows in the genotype file
    ways: Ints  # indexes of WAYS
    frequencies: Floats  # of the list's effect allele, in the genotypes
    n_called: Floats  # the samples behind those
    is_far: Bools  # whether the list's frequency is too far from that
    is_tied: Bools  # whether another row of the file fits as well
    is_mirrored: bool  # whether the list's frequencies are mostly those of the other allele
    strands: Strands
    doubtful_indels: Ints  # rows of the list that count as absent
    n_moved: int  # to another position, so that all were matched by rsID
    n_unlike: int  # at a genotyped place, but with other alleles
    n_repeats: int  # of an earlier variant of the list, which count as absent
    n_twins: int  # repeats that share their row
    is_revised: bool  # whether release 0.2.0, which went by the alleles as written, may differ

    def take(self, kept: Bools) -> "AlleleMatch":
        names = ("found", "rows", "ways", "frequencies", "n_called", "is_far", "is_tied")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    @property
    def swapped(self) -> Bools:
        """Whether the file counts the list's other allele, for each variant found."""
        return np.asarray(self.ways % 2 == 1)

    @property
    def tally(self) -> str:
        counts = zip(WAYS, np.bincount(self.ways).tolist(), strict=False)
        return ", ".join(f"{count:,} {way}" for way, count in counts if count)


class _Frequencies:
    """Allele frequencies in up to a few thousand samples. Each row is read once, when needed."""

    def __init__(self, table: VariantTable, samples: Ints | None) -> None:
        self._table, self._samples, self._lock = table, samples, threading.Lock()
        self._n_called, self.shares = np.full((2, len(table.variants)), np.nan)

    def of(self, rows: Ints, ways: Ints) -> tuple[Floats, Floats]:
        """Return the frequency of the list's effect allele, and the number of calls behind it."""
        with self._lock:
            new = np.unique(rows[np.isnan(self._n_called[rows])])
            for start in range(0, len(new), _BLOCK_VARIANTS):
                block = new[start : start + _BLOCK_VARIANTS]
                counted = self._table.allele_frequencies(block, self._samples)
                self.shares[block], self._n_called[block] = counted
        shares = self.shares[rows]
        return np.where(ways % 2, 1 - shares, shares), self._n_called[rows]


class AlleleMatcher:
    """A thread-safe matcher for any number of lists. Frequencies are those in ``samples``."""

    def __init__(self, index: VariantIndex, samples: Ints | None = None) -> None:
        self._table, self.lookup = index.table, VariantLookup(index)
        self._frequencies = _Frequencies(index.table, samples)

    @property
    def frequencies(self) -> Floats:
        """Each row's effect allele frequency; NaN for rows that no list has matched."""
        return np.asarray(self._frequencies.shares)

    def match(self, wanted: VariantList) -> AlleleMatch:
        candidates, n_moved, n_unlike = self.lookup.candidates(wanted.variants)
        readings, doubtful = self._without_doubtful_indels(candidates, wanted)
        chosen, is_tied, n_twins = _assign(readings, wanted)
        n_repeats = np.count_nonzero(np.bincount(readings.numbers)) - len(chosen.numbers)
        ways, strands = self._settle_strands(chosen, wanted)
        kept = ways >= 0
        found, rows, ways = chosen.numbers[kept], chosen.rows[kept], ways[kept]
        listed, (genotyped, n_called) = wanted.frequencies[found], self._frequencies.of(rows, ways)
        # In a few samples no one variant can tell, but together they can.
        sides = ((listed - 0.5) * (genotyped - 0.5))[np.abs(listed - 0.5) > _OTHER_FREQUENCY]
        return AlleleMatch(
            *(found, rows, ways, genotyped, n_called),
            is_far=_is_far(listed, genotyped, n_called, wanted.n_samples),
            is_tied=is_tied[kept],
            is_mirrored=bool(np.sum(sides < 0) > 3 * np.sum(sides > 0) + 10),
            strands=strands,
            doubtful_indels=doubtful,
            n_moved=n_moved,
            n_unlike=n_unlike,
            n_repeats=int(n_repeats),
            n_twins=n_twins,
            is_revised=_overrules_order(candidates, chosen)
            or self.lookup.needs_trimming(wanted.variants, chosen),
        )

    def _without_doubtful_indels(
        self, readings: Readings, wanted: VariantList
    ) -> tuple[Readings, Ints]:
        """Drop readings that may take an indel for its opposite: AT>A is not A>AT.

        An identical ID decides first. Next is the order of the alleles, and then their frequency.
        """
        has_id = np.zeros(len(readings.numbers), dtype=bool)
        has_id[readings.is_indel] = self.lookup.has_own_id(
            wanted.variants, readings.take(readings.is_indel)
        )
        is_asked = readings.is_indel & (~has_id | (readings.ways == 1) | readings.is_contested)
        if not is_asked.any():
            return readings, readings.numbers[:0]
        is_opposite, is_known = self.lookup.directions(wanted.variants, readings, is_asked)
        readings = readings._replace(is_opposite=is_opposite)
        indels, is_known, has_id = readings.take(is_asked), is_known[is_asked], has_id[is_asked]
        numbers, rows = indels.numbers, indels.rows
        is_open = has_id | ~(np.isin(numbers, numbers[has_id]) | np.isin(rows, rows[has_id]))
        is_turned = indels.ways % 2 == 1
        has_rival = np.zeros(len(numbers), dtype=bool)
        for keys in (numbers, rows):
            turned, unturned = keys[is_open & is_turned], keys[is_open & ~is_turned]
            has_rival |= np.isin(keys, turned) & np.isin(keys, unturned)
        is_plain = is_known | ~(has_rival | indels.has_unseen_allele)
        is_fit = is_open & is_plain & ~indels.is_opposite
        asked = np.flatnonzero(is_open & ~is_fit)
        listed = wanted.frequencies[numbers[asked]]
        genotyped, n_called = self._frequencies.of(rows[asked], indels.ways[asked])
        is_clear = is_clear_frequency(listed, genotyped, n_called)
        is_opposed = is_clear & ((listed - 0.5) * (genotyped - 0.5) < 0)
        is_close = is_clear & (np.abs(listed - genotyped) < _SAME_FREQUENCY)
        is_fit[asked] = ~is_opposed & ((has_id & is_plain)[asked] | is_close)
        is_kept = ~is_asked
        is_kept[is_asked] = is_fit
        return readings.take(is_kept), np.setdiff1d(numbers, numbers[is_fit])

    def _settle_strands(self, chosen: Readings, wanted: VariantList) -> tuple[Ints, Strands]:
        """Settle the strand of palindromic SNPs. The way is -1 where nothing tells it."""
        ways, pairs = chosen.ways.copy(), np.flatnonzero(chosen.is_palindrome)
        changed = ways[chosen.has_strand & ~chosen.is_palindrome] >= 2
        listed = wanted.frequencies[chosen.numbers[pairs]]
        genotyped, n_called = self._frequencies.of(chosen.rows[pairs], ways[pairs])
        clear = is_clear_frequency(listed, genotyped, n_called)
        opposed = clear & ((listed - 0.5) * (genotyped - 0.5) < 0)
        counts = len(pairs), int(clear.sum()), int(opposed.sum())
        if not changed.any():
            return ways, Strands(*counts)
        flipped, unsettled = opposed | (~clear & changed.all()), ~clear & ~changed.all()
        ways[pairs[flipped]] = 3 - ways[pairs[flipped]]
        ways[pairs[unsettled]] = -1
        return ways, Strands(*counts, int(unsettled.sum()), True, bool(changed.all()))


class _Assignment(NamedTuple):
    chosen: Readings
    is_tied: Bools
    n_twins: int


def _assign(readings: Readings, wanted: VariantList) -> _Assignment:
    """Choose each variant's surest reading, in the list's order, using each row once."""
    numbers = readings.numbers
    is_chosen = ~readings.is_contested
    contested, is_tied = np.flatnonzero(~is_chosen), np.zeros(len(numbers), dtype=bool)
    rivals, n_twins = readings.take(contested), 0
    owners: dict[int, int] = {}  # by row, the variant
    choices: dict[int, tuple[int, int]] = {}  # by variant, its reading and that one's penalty
    ranked = np.array([rivals.penalties, rivals.ways, rivals.numbers, rivals.rows, contested])
    for penalty, _, number, row, reading in sorted(ranked.T.tolist()):
        if number in choices:
            is_tied[choices[number][0]] |= row not in owners and choices[number][1] == penalty
        elif row not in owners or (
            penalty == choices[owners[row]][1]
            if wanted.keeps_repeats
            else _are_twins([owners[row], number], wanted)
        ):
            n_twins += row in owners
            choices[number], is_chosen[reading] = (reading, penalty), True
            owners.setdefault(row, number)
    order = np.flatnonzero(is_chosen)[np.argsort(numbers[is_chosen], kind="stable")]
    return _Assignment(readings.take(order), is_tied[order], n_twins)


def _overrules_order(candidates: Readings, chosen: Readings) -> bool:
    """Whether an indel is not taken as written, or is swapped without an ID to confirm that."""
    plain = [one.numbers[one.is_indel & (one.ways == 0)] for one in (candidates, chosen)]
    is_turned = chosen.is_indel & (chosen.ways == 1) & ~chosen.is_opposite & ~chosen.has_same_id
    return bool(is_turned.any() or not np.isin(*plain, kind="table").all())


def _are_twins(pair: list[int], wanted: VariantList) -> bool:
    """Whether these are two probes of one variant, between which a model split its weight."""
    alleles = (wanted.variants[name] for name in ("effect_allele", "other_allele"))
    is_alike = np.ptp(wanted.frequencies[pair]) < _TWIN_FREQUENCY
    return bool(is_alike and all(column.iloc[pair].nunique() == 1 for column in alleles))


def is_clear_frequency(listed: Floats, genotyped: Floats, n_called: Floats) -> Bools:
    """Whether both frequencies are far enough from one half to tell which allele is which."""
    is_far = np.minimum(np.abs(listed - 0.5), np.abs(genotyped - 0.5)) > _CLEAR_FREQUENCY
    return np.asarray(is_far & (n_called >= _MIN_SAMPLES))


def _is_far(listed: Floats, genotyped: Floats, n_called: Floats, n_samples: float) -> Bools:
    """Whether two allele frequencies differ by much, and by more than sampling explains."""
    is_far: Bools = np.abs(listed - genotyped) > _OTHER_FREQUENCY
    pooled = (listed[is_far] + genotyped[is_far]) / 2
    gap = np.abs(listed[is_far] - genotyped[is_far])
    variance = pooled * (1 - pooled) / 2 * (1 / np.maximum(n_called[is_far], 1) + 1 / n_samples)
    # One file in 10,000 passes this by chance, if its samples are outbred and unrelated.
    is_far[is_far.copy()] = gap**2 > ndtri(5e-5 / max(len(listed), 1)) ** 2 * variance
    return is_far


def match_alleles(wanted: VariantList, index: VariantIndex, min_share: float) -> AlleleMatch:
    """Match one list, and log how that went."""
    match, source = AlleleMatcher(index).match(wanted), index.table.source
    _warn_of_readings(match, wanted, source)
    n_found, n_wanted = len(match.found), len(wanted.variants)
    if n_found < n_wanted and index.table.variants["effect_allele"].isin(UNSEEN_ALLELES).any():
        log.warning(
            "%s is a gVCF, whose blocks of reference calls are read only at their first base. "
            "Variants inside a block count as absent, not as reference calls. Expand the blocks "
            "with bcftools convert --gvcf2vcf.",
            source,
        )
    if not n_found or n_found < min_share * n_wanted:
        absent = wanted.examples(np.setdiff1d(np.arange(n_wanted), match.found))
        raise InputError(
            f"Only {n_found:,} of {wanted.source}'s {n_wanted:,} variants are in {source}, by "
            f"alleles and position or rsID; absent are {absent}. "
            "Check that both use one genome build and one coding of alleles, or lower --min-match."
        )
    log.info(
        "Matched %s of %s's %s variants: %s.",
        *(f"{n_found:,}", wanted.source, f"{n_wanted:,}", match.tally),
    )
    if match.is_mirrored:
        log.warning(
            "Allele frequencies in %s mostly mirror %s's, so its alleles seem to be the wrong way "
            "round, and so would be every result. Check how the file was converted.",
            *(source, wanted.source),
        )
    elif match.is_far.any():
        listed, genotyped = wanted.frequencies[match.found], match.frequencies
        first = np.argmax(np.where(match.is_far, np.abs(listed - genotyped), 0))
        log.warning(
            "%s of the %s matched variants have an allele frequency far from %s's, such as %s with "
            "%.2f for %.2f. Unless the population differs, they are other variants, or their "
            "alleles are mixed up: leave them out with --exclude.",
            *(f"{match.is_far.sum():,}", f"{n_found:,}", wanted.source),
            *(wanted.examples(match.found[[first]]), genotyped[first], listed[first]),
        )
    return match


def _warn_of_readings(match: AlleleMatch, wanted: VariantList, source: str) -> None:
    if match.n_moved:
        log.warning(
            "%s of %s's variants lie elsewhere in %s, which seems to be on another genome build. "
            "Variants are matched by rsID and alleles instead.",
            *(f"{match.n_moved:,}", wanted.source, source),
        )
    if len(lost := match.doubtful_indels):
        log.warning(
            "%s insertion(s) or deletion(s), such as %s, meet a variant of %s that may be the "
            "opposite change. Neither ID nor frequency confirms them, so they count as absent.",
            *(f"{len(lost):,}", wanted.examples(lost), source),
        )
    if match.is_tied.any():
        log.warning(
            "%d variant(s) occur more than once in %s, and no ID tells the copies apart; the first "
            "is used. Choose the copies with --exclude.",
            *(match.is_tied.sum(), source),
        )
    if match.n_twins:
        message = "%s lists %d variant(s) twice, at one frequency; one row of %s serves both."
        log.warning(message, wanted.source.capitalize(), match.n_twins, source)
    strands = match.strands
    if strands.n_pairs and not strands.some_changed:
        log.warning(
            "%d variant(s) are A/T or C/G pairs, whose strand cannot be seen. No other variant "
            "changed strand, so they are read as written; %d of them then have an allele frequency "
            "on the other side of one half from %s's.",
            *(strands.n_pairs, strands.n_opposed, wanted.source),
        )
    elif strands.n_pairs:
        log.warning(
            "%d variant(s) are A/T or C/G pairs, in a file where strands changed. Allele frequency "
            "settles %d of them; the rest %s.",
            strands.n_pairs,
            strands.n_clear,
            "follow the other variants" if strands.all_changed else "count as absent",
        )
