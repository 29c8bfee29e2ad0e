"""Look up variants in the genotypes by position, ID and alleles, or by name."""

import re
from collections import defaultdict
from collections.abc import Sequence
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
from gwas_brrr.variants.index import VariantIndex

WAYS = ("as written", "with swapped alleles", "on the other strand", "swapped on the other strand")
# Alleles have codes. The bases come first, in an order that makes 3 - code the complement.
_BASES = "ACGT"
_Codes: TypeAlias = NDArray[np.integer[Any]]
_UNSEEN, _NOT_GIVEN, _FOREIGN = -1, -2, -3
_SPECIAL = {"0": _UNSEEN, ".": _UNSEEN, "": _NOT_GIVEN}  # 0 is PLINK's allele that no one carries.
_PLACE = re.compile(r"(.+?)[:_](\d+)[:_]([A-Za-z*]+)[:_/]([A-Za-z*]+)")


class Readings(NamedTuple):
    """Candidate matches: each entry pairs a variant of the list with a row of the genotypes."""

    numbers: Ints  # rows of the list
    rows: Ints
    ways: Ints  # indexes of WAYS
    has_same_id: Bools
    has_unseen_allele: Bools
    is_swapped_indel: Bools
    has_strand: Bools  # whether the alleles are single bases
    is_palindrome: Bools  # A/T or C/G

    def take(self, which: Ints | Bools) -> "Readings":
        return Readings._make(part[which] for part in self)

    def joined(self, other: "Readings") -> "Readings":
        return Readings._make(map(np.append, self, other))

    @property
    def penalties(self) -> Ints:
        """Each match's rank; lower is surer."""
        alleles = 8 * self.has_unseen_allele + 4 * (self.ways >= 2) + 2 * self.is_swapped_indel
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
    alleles: _Codes  # (2, variants): the codes of the effect allele and the other one


class VariantLookup:
    """The chosen variants of a genotype file, ready for many lists. Safe to use from threads."""

    def __init__(self, index: VariantIndex) -> None:
        self._index, variants, rows = index, index.table.variants, index.rows
        self._positions = variants["pos"].to_numpy()
        self._order = {key: number for number, key in enumerate(index.chromosomes)}
        sizes = [len(chromosome.rows) for chromosome in index.chromosomes.values()]
        chromosomes = np.repeat(np.arange(len(sizes)), sizes)
        self._by_place = _Multimap(self._positions[rows] * len(sizes) + chromosomes, rows)
        self._codes = _SPECIAL | {base: code for code, base in enumerate(_BASES)}
        alleles = []
        for name in ("effect_allele", "other_allele"):
            places, spelt = factorise(as_text(variants[name]))
            codes = [self._codes.setdefault(text.upper(), len(self._codes)) for text in spelt]
            alleles.append(np.array(codes, dtype=np.int32)[places])
        self._alleles = np.array(alleles)
        self._lengths = np.ones(len(self._codes) + 3, dtype=np.int32)
        self._lengths[list(self._codes.values())] = [max(len(text), 1) for text in self._codes]
        self._labels = text_hashes(as_text(index.table.labels))
        self._ids = text_hashes(as_text(variants["id"]))
        self._no_id = text_hashes(as_text(["."]))[0]
        self._ids[self._ids == self._no_id] = self._labels[self._ids == self._no_id]
        self._keys_of_labels: dict[frozenset[str], dict[str, tuple[str, ...]]] = {}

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

        A part of a file cannot tell what its labels mean, so any but a plain autosome's may be any.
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
        ids, positions = as_text(wanted["id"]), wanted["pos"].to_numpy(dtype=np.int64)
        alleles = [self._coded(wanted[name]) for name in ("effect_allele", "other_allele")]
        listed = _Listed(ids, text_hashes(ids), np.array(alleles))
        unplaced = np.flatnonzero(positions <= 0)
        named, there = self._named(listed, unplaced)
        fits = (positions[named] < 0) | (self._positions[there] == 0)
        numbers, rows = self._at_same_place(wanted, positions)
        numbers, rows = np.append(numbers, named[fits]), np.append(rows, there[fits])
        by_place = self._readings(listed, numbers, rows)
        is_placed = _among(by_place.numbers, len(wanted))
        n_unlike = np.count_nonzero(_among(numbers, len(wanted)) & ~is_placed)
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

    def _coded(self, alleles: "pd.Series[str]") -> _Codes:
        places, spelt = factorise(as_text(alleles))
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
        is_rsid = pc.match_substring_regex(listed.ids.take(numbers), r"^rs\d+$")
        is_rsid = is_rsid.to_numpy(zero_copy_only=False)
        return self._readings(listed, numbers[is_rsid], rows[is_rsid])

    def _readings(self, listed: _Listed, numbers: Ints, rows: Ints) -> Readings:
        """Keep the pairs whose alleles agree in one of the ``WAYS``; the first that fits counts."""
        (effect, other), stored = listed.alleles[:, numbers], self._alleles[:, rows]
        if (is_open := other == _NOT_GIVEN).any():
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
        keys = listed.keys[numbers]
        readings = Readings(
            numbers,
            rows,
            ways,
            (keys == self._labels[rows]) | (keys == self._ids[rows]),
            is_unseen[0] | is_unseen[1],
            (ways == 1) & (self._lengths[effect] != self._lengths[other]),
            has_strand,
            has_strand & (effect + other == 3),
        )
        fits = (ways >= 0) & ~(is_unseen[0] & is_unseen[1])
        return readings if fits.all() else readings.take(fits)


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


class VariantNames:
    """A look-up by ID, or else by ``chrom:pos:allele:allele``, as SAIGE's users name variants."""

    def __init__(self, index: VariantIndex) -> None:
        self._index, table = index, index.table
        ids, labels = table.variants["id"].to_numpy(dtype=object), table.labels
        shared = np.flatnonzero((ids != labels) & (ids != "."))
        names = np.append(labels, ids[shared])
        self._rows = np.append(np.arange(len(labels)), shared)
        self._names = pd.Index(names, dtype=object)

    def find(self, names: Sequence[str]) -> tuple[Ints, Ints]:
        """Pair each name's number, in ascending order, with each row that it names."""
        asked = pd.Index(np.array(names, dtype=object), dtype=object)
        if self._names.is_unique:
            numbers, places = np.arange(len(asked)), self._names.get_indexer(asked)
        else:
            known = pd.DataFrame({"name": self._names, "place": range(len(self._names))})
            pairs = pd.DataFrame({"name": asked}).reset_index().merge(known, how="left")
            numbers, places = pairs["index"].to_numpy(), pairs["place"].fillna(-1).to_numpy(int)
        placed = self._by_place(names, numbers[places < 0].tolist())
        numbers = np.append(numbers[places >= 0], placed[:, 0])
        rows = np.append(self._rows[places[places >= 0]], placed[:, 1])
        order = np.argsort(numbers, kind="stable")
        return numbers[order], rows[order]

    def _by_place(self, names: Sequence[str], numbers: list[int]) -> Ints:
        """Find (pairs, 2) by position. Alleles may be swapped, unless both orders are genotyped."""
        asked = defaultdict(list)
        for number in numbers:
            if parts := _PLACE.fullmatch(names[number]):
                asked[parts[1]].append((number, int(parts[2]), parts[3].upper(), parts[4].upper()))
        variants, pairs = self._index.table.variants, []
        others, effects = (
            variants[name].to_numpy(object) for name in ("other_allele", "effect_allele")
        )
        for label, keys in self._index.matcher.match(asked).items():
            for number, position, *alleles in asked[label]:
                rows = self._index.between(keys, position, position).tolist()
                there = [[others[row].upper(), effects[row].upper()] for row in rows]
                wanted = alleles if alleles in there else alleles[::-1]
                pairs += [(number, rows[n]) for n, pair in enumerate(there) if pair == wanted]
        return np.array(pairs, dtype=np.int64).reshape(-1, 2)
