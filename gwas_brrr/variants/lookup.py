"""Look up variants in the genotypes by position, ID and alleles."""

from functools import cached_property
from itertools import zip_longest
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gwas_brrr.arrays import Bools, Ints
from gwas_brrr.io.text_arrays import as_text, factorise, text_hashes
from gwas_brrr.io.variant_table import NO_ALLELES, UNSEEN_ALLELES
from gwas_brrr.variants.identity import (
    PLACE_AS_ID,
    Direction,
    SpeltOrder,
    directions,
    identities,
    lengths,
    matches,
    spelt_order,
)
from gwas_brrr.variants.index import VariantIndex

WAYS = ("as written", "with swapped alleles", "on the other strand", "swapped on the other strand")
# Alleles have codes. The bases come first, in an order that makes 3 - code the complement.
_BASES = "ACGT"
_Codes: TypeAlias = NDArray[np.integer[Any]]
_UNSEEN, _NOT_GIVEN, _FOREIGN = -1, -2, -3
# 0 is PLINK's allele that no one carries.
_SPECIAL = dict.fromkeys(("0", ".", *UNSEEN_ALLELES), _UNSEEN) | {"": _NOT_GIVEN}
_ALLELES = ("effect_allele", "other_allele")
_PROBED_SNPS = 2000  # A judgement: ample to show in which order two files write their alleles.


class Readings(NamedTuple):
    """Candidate matches: each entry pairs a variant of the list with a row of the genotypes."""

    numbers: Ints  # rows of the list
    rows: Ints
    ways: Ints  # indexes of WAYS
    has_same_id: Bools
    has_unseen_allele: Bools
    is_indel: Bools
    is_opposite: Bools  # an indel that may be the opposite change; False until that is judged
    has_strand: Bools  # whether the alleles are single bases
    is_palindrome: Bools  # A/T or C/G

    def take(self, which: Ints | Bools) -> "Readings":
        return Readings._make(part[which] for part in self)

    def joined(self, other: "Readings") -> "Readings":
        return Readings._make(map(np.append, self, other))

    @property
    def is_contested(self) -> Bools:
        """Whether another reading has the same variant or the same row."""
        counts = (np.bincount(keys)[keys] for keys in (self.numbers, self.rows))
        return np.asarray(np.maximum(*counts) > 1)

    @property
    def penalties(self) -> Ints:
        """Each match's rank; lower is surer."""
        alleles = 8 * self.has_unseen_allele + 4 * (self.ways >= 2) + 2 * self.is_opposite
        return np.asarray(alleles + ~self.has_same_id)


class Candidates(NamedTuple):
    readings: Readings
    n_moved: int  # variants that only their rsID finds, as they lie elsewhere
    n_unlike: int  # variants whose place or ID is genotyped, but with other alleles


class _Multimap:
    """A hash table from integer keys to the rows that have them."""

    def __init__(self, keys: Ints, rows: Ints) -> None:
        order = np.argsort(keys, kind="stable")
        distinct, self._starts, counts = np.unique(keys[order], True, return_counts=True)
        self._keys, self._rows, self._counts = pd.Index(distinct), rows[order], counts
        self.has(distinct[:1])  # pandas builds its table at first use, which threads would race to.

    def has(self, keys: Ints) -> Bools:
        return np.asarray(self._keys.get_indexer(pd.Index(keys)) >= 0)

    def pairs(self, keys: Ints, numbers: Ints) -> tuple[Ints, Ints]:
        """Pair each of the ``numbers`` with each row that has its key."""
        places = self._keys.get_indexer(pd.Index(keys))
        numbers, places = numbers[places >= 0], places[places >= 0]
        counts = self._counts[places]
        shifts = np.repeat(self._starts[places] - np.cumsum(counts) + counts, counts)
        return np.repeat(numbers, counts), self._rows[shifts + np.arange(len(shifts))]


class _Listed(NamedTuple):
    ids: pa.Array
    keys: Ints  # of the IDs
    alleles: _Codes  # (2, variants): the codes of the effect allele and the other one, trimmed
    lengths: Ints  # (2, variants): of those alleles


class VariantLookup:
    """The chosen variants of a genotype file, ready for many lists. Safe to use from threads."""

    def __init__(self, index: VariantIndex) -> None:
        self._index, variants, rows = index, index.table.variants, index.rows
        self._positions, *alleles = identities(variants)
        self._order = {key: number for number, key in enumerate(index.chromosomes)}
        sizes = [len(chromosome.rows) for chromosome in index.chromosomes.values()]
        chromosomes = np.repeat(np.arange(len(sizes)), sizes)
        self._by_place = _Multimap(self._positions[rows] * len(sizes) + chromosomes, rows)
        self._codes = _SPECIAL | {base: code for code, base in enumerate(_BASES)}
        self._alleles = np.array([self._learn(texts) for texts in alleles])
        self._written = np.array([self._learn(as_text(variants[name])) for name in _ALLELES])
        self._lengths = np.ones(len(self._codes) + 3, dtype=np.int32)
        self._lengths[list(self._codes.values())] = [max(len(text), 1) for text in self._codes]
        self._labels = text_hashes(as_text(index.table.labels))
        self._id_texts = as_text(variants["id"])
        self._ids = text_hashes(self._id_texts)
        self._no_id = text_hashes(as_text(["."]))[0]
        self._ids[self._ids == self._no_id] = self._labels[self._ids == self._no_id]
        self._keys_of_labels: dict[frozenset[str], dict[str, tuple[str, ...]]] = {}

    def _learn(self, alleles: pa.Array) -> _Codes:
        places, spelt = factorise(alleles)
        codes = [self._codes.setdefault(text.upper(), len(self._codes)) for text in spelt]
        return np.asarray(np.array(codes, dtype=np.int32)[places])

    @cached_property
    def _autosomes(self) -> dict[str, int]:
        """The number in the index of each of the chromosomes 1 to 22 that has one label."""
        meanings = [self._index.matcher.meaning(key) for key in self._order]
        plain = (str(n) for n in range(1, 23) if meanings.count(str(n)) == 1)
        return {name: meanings.index(name) for name in plain}

    @cached_property
    def _by_position(self) -> _Multimap:
        return _Multimap(self._positions[self._index.rows], self._index.rows)

    @cached_property
    def _by_id(self) -> _Multimap:
        rows = self._index.rows
        renamed = rows[self._labels[rows] != self._ids[rows]]
        return _Multimap(
            np.append(self._ids[rows], self._labels[renamed]), np.append(rows, renamed)
        )

    def may_hold(self, chroms: pa.Array, positions: Ints, ids: pa.Array) -> Bools:
        """Whether each variant may be genotyped: a quick filter, so that a reader can drop rows.

        The positions are those of ``identities``. A part of a file cannot tell what its labels
        mean, so any but a plain autosome's may be any.
        """
        places, labels = factorise(chroms)
        keys = map(self._index.matcher.meaning, labels)
        numbers = np.array([self._autosomes.get(key, -1) for key in keys], dtype=np.int64)[places]
        held = self._by_place.has(positions * len(self._order) + numbers) & (numbers >= 0)
        if (is_open := (numbers < 0) & (positions > 0)).any():
            held[is_open] = self._by_position.has(positions[is_open])
        if not held.all():
            held[~held] = self._by_id.has(text_hashes(ids)[~held])
        return held

    def candidates(self, wanted: pd.DataFrame) -> Candidates:
        """Find candidates by position, or by rsID if that finds more, as on another genome build.

        A variant with a negative position has none, and goes by its ID. So does one at position 0,
        which means unplaced, but only among the unplaced.
        """
        ids, (positions, *alleles) = as_text(wanted["id"]), identities(wanted)
        codes = np.array([self._coded(texts) for texts in alleles])
        listed = _Listed(ids, text_hashes(ids), codes, np.maximum([*map(lengths, alleles)], 1))
        unplaced = np.flatnonzero(positions <= 0)
        named, there = self._named(listed, unplaced)
        fits = (positions[named] < 0) | (self._positions[there] == 0)
        numbers, rows = self._at_same_place(wanted, positions)
        numbers, rows = np.append(numbers, named[fits]), np.append(rows, there[fits])
        by_place = self._readings(listed, numbers, rows)
        is_placed = _among(by_place.numbers, len(wanted))
        unlike = np.flatnonzero(_among(numbers, len(wanted)) & ~is_placed)
        marks = (pc.is_in(texts.take(unlike), pa.array(NO_ALLELES)) for texts in alleles)
        n_unlike = len(unlike) - np.count_nonzero(pc.or_(*marks))
        if not len(self._by_rsid(listed, np.flatnonzero(~is_placed)).numbers):
            return Candidates(by_place, 0, int(n_unlike))

        by_id = self._by_rsid(listed, np.arange(len(wanted)))
        is_found = _among(by_id.numbers, len(wanted))
        if is_found.sum() <= is_placed.sum():
            return Candidates(by_place, 0, int(n_unlike))
        stayed = by_id.numbers[self._positions[by_id.rows] == positions[by_id.numbers]]
        n_moved = int(is_found.sum() - _among(stayed, len(wanted)).sum())
        # Where most have moved, a variant at the old position is there by chance.
        rest = ~is_found[by_place.numbers] & (2 * n_moved < is_found.sum())
        return Candidates(by_id.joined(by_place.take(rest)), n_moved, 0)

    def directions(self, wanted: pd.DataFrame, readings: Readings, asked: Bools) -> Direction:
        """Judge which ``asked`` readings take another allele for the reference than the list."""
        is_snp = readings.has_strand & ~readings.is_palindrome
        probed = np.flatnonzero(is_snp)[:: 1 + np.count_nonzero(is_snp) // _PROBED_SNPS]
        is_judged = asked.copy()
        is_judged[probed] = True
        part = readings.take(is_judged)
        listed, stored = _order(wanted, part.numbers), _order(self._index.table.variants, part.rows)
        is_own = self._ids[part.rows] == self._labels[part.rows]  # A shared ID tells no direction.
        stored = SpeltOrder._make(flags & is_own for flags in stored)
        judged = directions(part.ways % 2 == 1, is_snp[is_judged], listed, stored)
        is_opposite, is_known = np.zeros(len(is_snp), dtype=bool), np.ones(len(is_snp), dtype=bool)
        is_opposite[is_judged], is_known[is_judged] = judged
        return Direction(is_opposite & asked, is_known)

    def needs_trimming(self, wanted: pd.DataFrame, readings: Readings) -> bool:
        """Whether any of these variants has alleles of other lengths than its row."""
        listed = sum(lengths(as_text(wanted[name])).clip(1) for name in _ALLELES)
        stored = self._lengths[self._written[:, readings.rows]].sum(axis=0)
        has_both = (lengths(as_text(wanted["other_allele"])) > 0)[readings.numbers]
        is_compared = has_both & ~readings.has_unseen_allele
        return bool(((np.asarray(listed)[readings.numbers] != stored) & is_compared).any())

    def has_own_id(self, wanted: pd.DataFrame, readings: Readings) -> Bools:
        """Whether both files give a variant one ID, which is neither made up nor just a place."""
        ids = self._id_texts.take(readings.rows)
        is_same = text_hashes(ids) == text_hashes(as_text(wanted["id"].iloc[readings.numbers]))
        return np.asarray(is_same & readings.has_same_id & ~matches(ids, PLACE_AS_ID))

    def _coded(self, alleles: pa.Array) -> _Codes:
        places, spelt = factorise(alleles)
        codes = [self._codes.get(text.upper(), _FOREIGN) for text in spelt]
        return np.asarray(np.array(codes, dtype=np.int32)[places])

    def _at_same_place(self, wanted: pd.DataFrame, positions: Ints) -> tuple[Ints, Ints]:
        places, labels = factorise(as_text(wanted["chrom"]))
        if (known := frozenset(labels) - {""}) not in self._keys_of_labels:  # It may log a guess.
            self._keys_of_labels[known] = self._index.matcher.match(known)
        keys, order = self._keys_of_labels[known], self._order
        meant = [[order[key] for key in keys.get(label, ()) if key in order] for label in labels]
        pairs = [np.empty((2, 0), dtype=np.int64)]
        # X can mean several chromosomes, if its pseudo-autosomal parts are labelled apart.
        for choice in zip_longest(*meant, fillvalue=-1):
            chromosomes = np.array(choice)[places]
            placed = np.flatnonzero((positions > 0) & (chromosomes >= 0))
            sought = positions[placed] * len(order) + chromosomes[placed]
            pairs.append(np.array(self._by_place.pairs(sought, placed)))
        numbers, rows = np.hstack(pairs)
        return numbers, rows

    def _named(self, listed: _Listed, numbers: Ints) -> tuple[Ints, Ints]:
        if not len(numbers):
            return numbers, numbers
        return self._by_id.pairs(listed.keys[numbers], numbers)

    def _by_rsid(self, listed: _Listed, numbers: Ints) -> Readings:
        numbers, rows = self._named(listed, numbers)
        is_rsid = matches(listed.ids.take(numbers), r"^rs\d+$")
        return self._readings(listed, numbers[is_rsid], rows[is_rsid])

    def _readings(self, listed: _Listed, numbers: Ints, rows: Ints) -> Readings:
        """Keep the pairs whose alleles agree in one of the ``WAYS``; the first that fits counts."""
        (effect, other), stored = listed.alleles[:, numbers], self._alleles[:, rows]
        if (is_open := other == _NOT_GIVEN).any():
            written = self._written[:, rows]  # One allele alone cannot be trimmed.
            stored = np.where(is_open & (effect == written).any(axis=0), written, stored)
            other = np.where(is_open, _implied(effect, stored), other)
        has_strand = _is_base(effect) & _is_base(other)
        ways = np.full(len(numbers), -1)
        is_unseen = stored == _UNSEEN
        for way, pair in enumerate([(effect, other), (other, effect)]):
            fits = ((pair[0] == stored[0]) | is_unseen[0]) & ((pair[1] == stored[1]) | is_unseen[1])
            ways[fits & (ways < 0)] = way
        left = np.flatnonzero((ways < 0) & has_strand)
        for way, pair in enumerate([(effect, other), (other, effect)], 2):
            flipped = 3 - np.array([pair[0][left], pair[1][left]])
            fits = ((flipped == stored[:, left]) | is_unseen[:, left]).all(axis=0)
            ways[left[fits & (ways[left] < 0)]] = way
        keys, sizes = listed.keys[numbers], listed.lengths[:, numbers]
        readings = Readings(
            numbers,
            rows,
            ways,
            (keys == self._labels[rows]) | (keys == self._ids[rows]),
            is_unseen[0] | is_unseen[1],
            np.where(is_open, self._lengths[effect] != self._lengths[other], sizes[0] != sizes[1]),
            np.zeros(len(numbers), dtype=bool),
            has_strand,
            has_strand & (effect + other == 3),
        )
        fits = (ways >= 0) & ~(is_unseen[0] & is_unseen[1])
        return readings if fits.all() else readings.take(fits)


def _order(variants: pd.DataFrame, rows: Ints) -> SpeltOrder:
    return spelt_order(*(as_text(variants[name].iloc[rows]) for name in ("id", *_ALLELES)))


def _implied(effect: _Codes, stored: _Codes) -> _Codes:
    """Infer the other allele from the genotypes, for a list that gives only effect alleles."""
    flipped = np.where(_is_base(stored).all(axis=0), 3 - stored, _FOREIGN)
    fits = [effect == stored[0], effect == stored[1], effect == flipped[0], effect == flipped[1]]
    return np.asarray(np.select(fits, [stored[1], stored[0], flipped[1], flipped[0]], _FOREIGN))


def _is_base(codes: _Codes) -> Bools:
    return np.asarray((codes >= 0) & (codes < len(_BASES)))


def _among(numbers: Ints, size: int) -> Bools:
    present = np.zeros(size, dtype=bool)
    present[numbers] = True
    return present
