"""Match chromosome labels between the genotypes and regions, filters or lists of variants."""

import logging
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Bools, Ints
from gwas_brrr.checks import listing
from gwas_brrr.io.chromosomes import REFSEQ_NAMES, chromosome_key
from gwas_brrr.io.genotypes.base import FEMALE, MALE
from gwas_brrr.io.variant_table import VariantTable

log = logging.getLogger(__name__)

_HUMAN_NON_PAR = (2_781_480, 154_931_043)  # on X, in both GRCh37 and GRCh38
_HUMAN_PAR1_END = 2_699_520  # in GRCh37, the shorter of the two
_HUMAN_X_END = 156_040_895  # in GRCh38, the longer of the two
_PSEUDO_AUTOSOMAL = ("XY", "PAR1", "PAR2")  # These use the coordinates of X.
_HUMAN_CODES = {"23": "X", "24": "Y", "25": "XY", "26": "MT"}
_NOT_AUTOSOMES = ("X", "Y", "MT", "0", *_PSEUDO_AUTOSOMAL)
# Where human variants with these codes lie, on any build. Arrays count a block at 90 Mb as XY.
_HUMAN_SPANS = {"25": ((0, 3e6), (88e6, 93.5e6), (153e6, 157e6)), "26": ((0, 17_000),)}
_MIN_PLACED = 20  # A judgement: the positions of fewer variants say little of their chromosome.


class _Evidence(NamedTuple):
    """Whether the genotypes' 23 to 26 are PLINK's codes for human X, Y, XY and MT."""

    are_codes: bool | None  # None where nothing tells
    reason: str = ""


class ChromosomeMatcher:
    """A map from another file's chromosome labels to the keys of the genotyped chromosomes."""

    def __init__(self, table: VariantTable, labels: Iterable[str]) -> None:
        self._table = table
        self._meanings = {chromosome_key(label): self.meaning(label) for label in labels}

    def meaning(self, label: str) -> str:
        """Return the label's key, after ``--chr-map`` and RefSeq's accessions."""
        key = chromosome_key(label)
        return self._table.chr_map.get(key) or REFSEQ_NAMES.get(key.partition(".")[0], key)

    def match(
        self, labels: Iterable[str], aliases: Mapping[str, str] | None = None
    ) -> dict[str, tuple[str, ...]]:
        """Return each matched label's keys: several for X, if its PAR is labelled apart.

        Give all of a file's labels, as together they tell the species. ``aliases`` holds second
        names that the file itself gives them.
        """
        asked, known = {label: self.meaning(label) for label in labels}, {*self._meanings.values()}
        for label, alias in (aliases or {}).items():
            if label in asked and asked[label] not in known:
                asked[label] = self.meaning(alias)
        literal, names = self._match(asked, {}), set(asked.values())
        if not _may_be_human(names) or self.is_other_species:
            return literal
        codes = dict(_HUMAN_CODES)
        if "25" in names and "X" not in map(_whole, known) and not self._evidence.are_codes:
            del codes["25"]  # Two files that only count their chromosomes may have an autosome 25.
        coded = self._match(asked, codes)
        guesses = {
            f"{code} as {codes[code]}": code
            for label, keys in coded.items()
            for key in set(keys) - set(literal.get(label, ()))
            for code in (asked[label], self._meanings[key])
            if code in codes
        }
        if not guesses:
            return literal
        if self._evidence.are_codes is False:
            if coded.keys() - literal.keys():
                log.warning(
                    "Chromosomes 23 to 26 of %s are not read as human X, Y, XY and MT, because %s. "
                    "If they are, say so, as in --chr-map 23=X.",
                    *(self._table.source, self._evidence.reason),
                )
            return literal
        is_sure = self._evidence.are_codes and "23" in names
        self._log_guess(sorted(guesses.values()), "to match the files' labels", bool(is_sure))
        return coded

    def has_code_of(self, label: str) -> bool:
        """Whether the genotypes have the number that PLINK would give this label in humans."""
        return self.meaning(label) in map(_HUMAN_CODES.get, self._meanings.values())

    def is_pseudo_autosomal(self, label: str) -> bool:
        """Whether a label that ``match`` has joined with X names a pseudo-autosomal region."""
        return self.meaning(label) in ("25", *_PSEUDO_AUTOSOMAL)

    def autosomes(self) -> list[str]:
        """Return the keys of the genotyped autosomes."""
        if codes := [name for name in self._meanings.values() if name in self._codes]:
            is_sure = bool(self._evidence.are_codes)
            self._log_guess(codes, "and so left out of kinship and components", is_sure)
        return [key for key in self._meanings if self.plain_name(key) not in _NOT_AUTOSOMES]

    def plain_name(self, key: str) -> str:
        """Return X, Y or MT, however the genotypes label them, or any other chromosome's key."""
        name = self._meanings[key]
        name = _whole(self._codes.get(name, name) if name in _HUMAN_CODES else name)
        return name if name in _NOT_AUTOSOMES else key

    def _match(self, asked: dict[str, str], codes: dict[str, str]) -> dict[str, tuple[str, ...]]:
        carried: dict[str, list[str]] = {}
        for key, name in self._meanings.items():
            carried.setdefault(_whole(codes.get(name, name)), []).append(key)
        letters = {key: codes.get(name, name) for key, name in self._meanings.items()}
        matched = {}
        for label, name in asked.items():
            letter = codes.get(name, name)
            ranked = [(letters[key] != letter, key) for key in carried.get(_whole(letter), ())]
            if ranked:
                matched[label] = tuple(key for _, key in sorted(ranked))
        return matched

    def _log_guess(self, codes: list[str], purpose: str, is_sure: bool) -> None:
        log.log(
            logging.INFO if is_sure else logging.WARNING,
            "Chromosome %s, as PLINK numbers human ones, %s. --chr-map %s confirms that; "
            "--chr-map 23=23 keeps 23 to 26 as autosomes.",
            listing(f"{code} is read as {_HUMAN_CODES[code]}" for code in codes),
            purpose,
            ",".join(f"{code}={_HUMAN_CODES[code]}" for code in codes),
        )

    @property
    def _codes(self) -> dict[str, str]:
        return {} if self.is_other_species or self._evidence.are_codes is False else _HUMAN_CODES

    @cached_property
    def is_other_species(self) -> bool:
        is_pinned = any(self._table.chr_map.get(code) == code for code in _HUMAN_CODES)
        return is_pinned or not _may_be_human(set(self._meanings.values()))

    @cached_property
    def _evidence(self) -> _Evidence:
        table, rows = self._table, self._rows_by_code()
        if "23" in rows:
            males, females = (table.heterozygosity(rows["23"], sex) for sex in (MALE, FEMALE))
            if males > 0.5:
                return _Evidence(False, "males are heterozygous on 23")
            if males < 0.2 and females > 0.5:
                return _Evidence(True)
        for code in ("24", "26"):
            if code in rows and table.heterozygosity(rows[code]) > 0.5:
                return _Evidence(False, f"samples are heterozygous on {code}")
        for code, spans in _HUMAN_SPANS.items():
            at = table.variants["pos"].to_numpy()[rows.get(code, [])]
            n_inside = sum(np.count_nonzero((low <= at) & (at <= high)) for low, high in spans)
            if len(at) >= _MIN_PLACED and n_inside < len(at) / 2:
                return _Evidence(False, f"the positions on {code} do not fit {_HUMAN_CODES[code]}")
        return _Evidence(None)

    def _rows_by_code(self) -> dict[str, Ints]:
        if not _HUMAN_CODES.keys() & self._meanings.values():
            return {}
        chrom = self._table.variants["chrom"]
        names = chrom.map({label: self.meaning(label) for label in chrom.unique()})
        rows = {code: np.flatnonzero(names == code) for code in _HUMAN_CODES}
        return {code: found for code, found in rows.items() if len(found)}


def _whole(name: str) -> str:
    return "X" if name in _PSEUDO_AUTOSOMAL else name


def _may_be_human(names: set[str]) -> bool:
    """Whether these may be human: sheep, cattle and dogs have autosomes numbered 23 to 26."""
    return not ({"23", "X"} <= names or {"27", "28", "29"} & names)


def haploid_variants(table: VariantTable) -> tuple[Bools, Bools]:
    """Mark the variants of X outside its pseudo-autosomal parts, and those of Y and MT."""
    chroms, positions = table.variants["chrom"], table.variants["pos"]
    matcher = ChromosomeMatcher(table, labels := chroms.unique())
    names = chroms.map(
        {
            label: matcher.plain_name(chromosome_key(label))
            for label in labels
            if not matcher.is_pseudo_autosomal(label)
        }
    )
    is_x = names == "X"
    if not (matcher.is_other_species or (positions[is_x] > _HUMAN_X_END).any()):
        is_x &= positions.between(*_HUMAN_NON_PAR)
    return is_x.to_numpy(bool), names.isin(["Y", "MT"]).to_numpy(bool)


def ploidy_groups(table: VariantTable) -> Ints:
    """Number the chromosomes, with X's pseudo-autosomal part apart; -1 where the build decides."""
    groups, is_x = table.variants["chrom"].factorize()[0], haploid_variants(table)[0]
    is_rest = np.isin(groups, groups[is_x]) & ~is_x
    is_unsure = is_rest & (table.variants["pos"].to_numpy() > _HUMAN_PAR1_END)
    return np.select([is_unsure, is_rest], [-1, groups.max() + 1], groups)
