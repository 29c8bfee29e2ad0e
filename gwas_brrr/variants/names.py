"""Find the variants that set lists, annotations and weights name."""

import logging
import re
from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gwas_brrr.arrays import Bools, Ints
from gwas_brrr.checks import listing
from gwas_brrr.io.genotypes.plink_text import variant_frame
from gwas_brrr.io.text_arrays import as_text
from gwas_brrr.variants.identity import SPELT_NAME, matches
from gwas_brrr.variants.index import VariantIndex
from gwas_brrr.variants.lookup import VariantLookup

log = logging.getLogger(__name__)

_SPELT_NAME = re.compile(SPELT_NAME)
_PLACED = r"^[^:_]+[:_-]\d+[:_-]."
_PLACED_SNP = r"\d[:_-][ACGTacgt][:_/>-][ACGTacgt](_\w+)?$"
_FEWEST_INDELS = 10  # A judgement, as is the next: fewer may all be absent by chance.
_LOST_INDELS = 0.25  # of the share of SNPs that are found


class Found(NamedTuple):
    """Each name's number, in ascending order, with each row that it names."""

    numbers: Ints
    rows: Ints
    is_by_id: Bools  # whether the name is that row's own ID, and no other row's

    def take(self, which: Bools) -> "Found":
        return Found._make(part[which] for part in self)

    def surest(self, keys: Ints) -> "Found":
        """Of the pairs that share a key, keep those found by ID if there are any."""
        return self.take(self.is_by_id | ~np.isin(keys, keys[self.is_by_id]))


class VariantNames:
    """A look-up by ID, or else by ``chrom:pos:ref:alt``, as SAIGE's users name variants."""

    def __init__(self, index: VariantIndex, originals: Ints | None = None) -> None:
        """``originals`` gives for each row the one that stands for it, if some are copies."""
        self.index, self.table, self._originals = index, index.table, originals
        self._labels = index.table.labels
        self._ids = index.table.variants["id"].to_numpy(dtype=object)

    @cached_property
    def _lookup(self) -> VariantLookup:
        return VariantLookup(self.index)

    @cached_property
    def _has_own_id(self) -> Bools:
        """Whether each row's ID is its label, and no other row's: copies may share both."""
        is_own: Bools = self._ids == self._labels
        is_own[is_own] = ~pd.Index(self._ids[is_own], dtype=object).duplicated(keep=False)
        return is_own

    def originals(self, rows: Ints) -> Ints:
        """Replace each copy by the row that stands for it."""
        return rows if self._originals is None else self._originals[rows]

    def find(self, names: Sequence[str], source: object) -> Found:
        """Find names by a row's own ID, then by position and alleles, then by a shared ID.

        Warnings name the ``source``. With None there are none.
        """
        asked = np.array(names, dtype=object)
        own = np.flatnonzero(self._has_own_id)
        known = pd.Index(self._ids[own], dtype=object)
        places = known.get_indexer(pd.Index(asked, dtype=object))
        absent = np.flatnonzero(places < 0)
        if len(upper := absent[matches(as_text(asked[absent]), r"^R[Ss]\d+$")]):
            places[upper] = known.get_indexer(pd.Index([name.lower() for name in asked[upper]]))
        by_id = np.array([np.flatnonzero(places >= 0), own[places[places >= 0]]])
        by_place, left = self._by_place(asked, np.flatnonzero(places < 0), source)
        pairs = np.hstack([by_id, by_place, self._by_alias(asked, left)])
        pairs[1] = self.originals(pairs[1])
        order = np.argsort(pairs[0], kind="stable")
        found = Found(pairs[0, order], pairs[1, order], order < by_id.shape[1])
        self._warn_of_lost_indels(asked, found.numbers, source)
        return found

    def _by_place(
        self, names: NDArray[np.object_], numbers: Ints, source: object
    ) -> tuple[Ints, Ints]:
        """Return (2, pairs) of names and rows, and the names that met no row with their alleles."""
        meaning = cache(self.index.matcher.meaning)
        # A list for the whole genome often meets the file of one chromosome.
        absent = {str(n) for n in range(1, 23)} - set(map(meaning, self.index.chromosomes))
        spelt = [
            (number, *variant)
            for number in numbers.tolist()
            if (parts := _SPELT_NAME.match(names[number])) and meaning(parts["chrom"]) not in absent
            for variant in _variants_in(parts)
        ]
        if not spelt:
            return np.empty((2, 0), dtype=np.int64), numbers
        owners, chroms, positions, refs, alts = zip(*spelt, strict=True)
        wanted = variant_frame(chroms, [""] * len(spelt), positions, alts, refs)
        readings = self._lookup.candidates(wanted).readings
        readings = readings.take((readings.ways < 2) & ~readings.has_unseen_allele)
        asked = readings.is_indel | readings.is_contested
        is_opposite, is_known = self._lookup.directions(wanted, readings, asked)
        has_better = np.isin(readings.numbers, readings.numbers[~is_opposite])
        is_kept = ~(is_opposite & (readings.is_indel | has_better))
        met = np.array(owners, dtype=np.int64)[readings.numbers]
        if source and len(doubtful := np.setdiff1d(met[~is_known], met[is_kept])):
            log.warning(
                "%s: %s insertion(s) or deletion(s), such as %s, are genotyped only with swapped "
                "alleles, which may be the opposite change, so they count as absent. Give the "
                "genotypes IDs of the form chrom:pos:ref:alt, or name these variants by their IDs.",
                *(source, f"{len(doubtful):,}", listing(names[doubtful[:3]])),
            )
        return np.array([met[is_kept], readings.rows[is_kept]]), np.setdiff1d(numbers, met)

    def _by_alias(self, names: NDArray[np.object_], numbers: Ints) -> Ints:
        """Find (2, pairs) by a label, an ID that rows share, or one of a VCF's ``rs1;rs2``."""
        if not len(numbers):
            return np.empty((2, 0), dtype=np.int64)
        ids, labels = self._ids, self._labels
        renamed = np.flatnonzero(~self._has_own_id).tolist()
        aliases = [(name, row) for row in renamed for name in (labels[row], ids[row])]
        joined = np.flatnonzero(matches(as_text(ids), ";")).tolist()
        # After a split, each row has the IDs of all, so one that spells out alleles is no alias.
        parts = ((name, row) for row in joined for name in ids[row].split(";"))
        aliases += [part for part in parts if not _SPELT_NAME.match(part[0])]
        known = pd.DataFrame([pair for pair in aliases if pair[0] != "."], columns=["name", "row"])
        pairs = pd.DataFrame({"name": names[numbers], "number": numbers}).merge(known)
        return np.asarray(pairs[["number", "row"]].drop_duplicates().to_numpy(np.int64).T)

    def _warn_of_lost_indels(self, names: NDArray[np.object_], found: Ints, source: object) -> None:
        """Warn if SNPs are found and indels are not: loss-of-function masks rest on the latter."""
        is_found = np.bincount(found, minlength=len(names)) > 0
        if not source or is_found.all():
            return
        is_snp = matches(texts := as_text(names), _PLACED_SNP)
        is_indel = matches(texts, _PLACED) & ~is_snp
        if is_indel.sum() < _FEWEST_INDELS or not is_snp.any():
            return
        shares = is_found[is_snp].mean(), is_found[is_indel].mean()
        if shares[1] >= _LOST_INDELS * shares[0]:
            return
        variants = self.index.table.variants
        sizes = [variants[name].str.len().to_numpy() for name in ("effect_allele", "other_allele")]
        if len(indels := np.flatnonzero(sizes[0] != sizes[1])) >= _FEWEST_INDELS:
            log.warning(
                "%s: %.0f%% of its SNPs are genotyped, but only %.0f%% of its indels. The files "
                "seem to write indels differently: it has %s, and the genotypes have %s. Name "
                "them alike, after bcftools norm -f with the reference genome.",
                *(source, 100 * shares[0], 100 * shares[1]),
                *(listing(names[is_indel & ~is_found][:2]), listing(self._labels[indels[:2]])),
            )


def _variants_in(parts: re.Match[str]) -> list[tuple[str, int, str, str]]:
    """List the (chromosome, position, REF, ALT) that a name may spell out.

    Ensembl leaves out the base before an indel, which may then be any. So may a leading N.
    """
    chrom, position, ref, variants = parts["chrom"], int(parts["pos"]), parts["ref"], []
    for alt in parts["alt"].split(","):
        if "-" in (ref, alt):
            tails = ref.strip("-"), alt.strip("-")
            variants += [(chrom, position - 1, base + tails[0], base + tails[1]) for base in "ACGT"]
        elif ref[0] == alt[0] == "N":
            variants += [(chrom, position, base + ref[1:], base + alt[1:]) for base in "ACGT"]
        else:
            variants.append((chrom, position, ref, alt))
    return variants
