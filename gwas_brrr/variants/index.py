"""Choose variants by chromosome and ID, and index them by position."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import TypeVar

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Bools, Ints
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.chromosomes import chromosome_key, chromosome_order, read_chromosome_map
from gwas_brrr.io.tables.cells import unescape_formula
from gwas_brrr.io.tables.layout import find_column
from gwas_brrr.io.text import FilePath, numbered_lines
from gwas_brrr.io.variant_table import SPANNING_DELETIONS, UNSEEN_ALLELES, VariantTable
from gwas_brrr.options.data import DataOptions, IdList, split_names
from gwas_brrr.variants.chromosomes import ChromosomeMatcher

log = logging.getLogger(__name__)

Table = TypeVar("Table", bound=VariantTable)

_ID_NAMES = ["id", "snp", "rsid", "variant_id"]
_MULTIALLELIC = "have more than two alleles"
_SPANNED = "have the allele *, which only repeats a deletion that spans them"
_REFERENCE_SITES = "have only <NON_REF> or <*> beside the reference allele"
_MANY_MULTIALLELIC = 0.05  # A judgement: arrays and reference panels have fewer, exomes more.
_COMMENT = re.compile(r"(^|\s)#(\s.*|$)|^\s*#.*")


@dataclass(frozen=True)
class Chromosome:
    label: str  # as the genotype file writes it
    rows: Ints  # of the genotype file, by position
    positions: Ints

    def between(self, start: int, end: int) -> Ints:
        first, stop = np.searchsorted(self.positions, [start, end + 1])
        return self.rows[first:stop]


@dataclass(frozen=True)
class VariantIndex:
    """The chosen variants. A chromosome that ``--chr`` leaves out has no entry."""

    table: VariantTable
    chromosomes: dict[str, Chromosome]  # by key, in natural order
    labels: tuple[str, ...]  # every chromosome of the file
    matcher: ChromosomeMatcher
    is_restricted: bool = False  # by --chr

    @property
    def rows(self) -> Ints:
        return np.concatenate([chromosome.rows for chromosome in self.chromosomes.values()])

    def between(self, keys: Sequence[str], start: int, end: int) -> Ints:
        """Return the rows in this span, by position, on chromosomes that share coordinates."""
        parts = [
            self.chromosomes[key].between(start, end) for key in keys if key in self.chromosomes
        ]
        if len(parts) < 2:
            return parts[0] if parts else np.empty(0, dtype=np.int64)
        rows = np.concatenate(parts)
        return rows[np.argsort(self.table.variants["pos"].to_numpy()[rows], kind="stable")]


def select_variants(
    table: VariantTable, options: DataOptions, keeps_reference_sites: bool = False
) -> VariantIndex:
    """Apply ``--chr``, ``--extract`` and ``--exclude``, logging what each drops.

    A gVCF's reference sites cannot be tested, but they show that a sample lacks a model's allele.
    Records of * are kept with them, as a model of release 0.2.0 may have weights for those.
    """
    table = with_chr_map(table, options)
    if table.chr_map:
        pairs = (f"{old} as {new}" for old, new in table.chr_map.items())
        log.info("--chr-map reads %s.", listing(pairs))
    wanted = np.ones(len(table.variants), dtype=bool)
    faults = _unusable(table)
    if keeps_reference_sites:
        del faults[_REFERENCE_SITES], faults[_SPANNED]
    if options.extract is not None:
        faults["are not listed in --extract"] = ~_listed(table, options.extract)
    if options.exclude is not None:
        faults["are listed in --exclude"] = _listed(table, options.exclude)
    for reason, faulty in faults.items():
        if count := np.count_nonzero(wanted & faulty):
            log.info("Dropped %s variants that %s.", f"{count:,}", reason)
        wanted &= ~faulty
    if (share := faults[_MULTIALLELIC].mean()) > _MANY_MULTIALLELIC:
        log.warning(
            "%.0f%% of the records of %s have more than two alleles, and are not used. Split them "
            "with bcftools norm -m- -f REFERENCE.",
            *(100 * share, table.source),
        )
    index = _index(table, wanted)
    if asked := _chromosome_list(options, index.labels):
        matched = _chosen_chromosomes(asked, index.matcher)
        if absent := [label for label in asked if label not in matched]:
            problem = (
                f"{table.source} has no chromosome {listing(absent)} (--chr); it has "
                f"{listing(index.labels, 30)}."
            )
            if not matched:
                raise InputError(f"{problem} Choose among those.")
            log.warning("%s", problem)
        keys = {key for meant in matched.values() for key in meant}
        kept = {key: value for key, value in index.chromosomes.items() if key in keys}
        index = replace(index, chromosomes=kept, is_restricted=True)
        log.info("--chr leaves %s variants.", f"{len(index.rows):,}")
    if not len(index.rows):
        raise InputError(
            f"No variant of {table.source} is left after --chr, --extract and --exclude. Its "
            f"IDs look like {listing(table.labels[:3])}. Check the lists against them."
        )
    return index


def with_chr_map(table: Table, options: DataOptions) -> Table:
    return table.with_chr_map(read_chromosome_map(options.chr_map)) if options.chr_map else table


def all_variants(table: VariantTable) -> VariantIndex:
    """Index every usable variant, whatever the filters."""
    return _index(table, ~np.logical_or.reduce(list(_unusable(table).values())))


def _unusable(table: VariantTable) -> dict[str, Bools]:
    alleles = table.variants["effect_allele"]
    several = [allele for allele in alleles.unique() if "," in allele]

    def has(*marks: str) -> Bools:
        return (alleles.isin(marks) | table.variants["other_allele"].isin(marks)).to_numpy()

    return {
        "have a negative position": table.variants["pos"].to_numpy() < 0,
        _MULTIALLELIC: alleles.isin(several).to_numpy(),
        _SPANNED: has(*SPANNING_DELETIONS),
        _REFERENCE_SITES: has(*UNSEEN_ALLELES),
    }


def _index(table: VariantTable, wanted: Bools) -> VariantIndex:
    codes, labels = pd.factorize(table.variants["chrom"])
    first_label = {chromosome_key(label): label for label in reversed(labels)}
    numbers = {key: n for n, key in enumerate(sorted(first_label, key=chromosome_order))}
    order = np.array([numbers[chromosome_key(label)] for label in labels])[codes]
    positions, rows = table.variants["pos"].to_numpy(), np.flatnonzero(wanted)
    rows = rows[np.lexsort((positions[rows], order[rows]))]
    parts = np.split(rows, np.searchsorted(order[rows], np.arange(1, len(numbers))))
    chromosomes = {
        key: Chromosome(first_label[key], part, positions[part])
        for key, part in zip(numbers, parts, strict=True)
    }
    ordered = tuple(first_label[key] for key in numbers)
    return VariantIndex(table, chromosomes, ordered, ChromosomeMatcher(table, ordered))


def _chosen_chromosomes(asked: list[str], matcher: ChromosomeMatcher) -> dict[str, tuple[str, ...]]:
    """Match ``--chr``. X brings its pseudo-autosomal parts along, but they do not bring X."""
    matched = matcher.match(asked)
    for label, keys in list(matched.items()):
        if matcher.is_pseudo_autosomal(label):
            parts = tuple(filter(matcher.is_pseudo_autosomal, keys))
            matched[label] = parts[:1] if chromosome_key(label) in parts else parts
    return {label: keys for label, keys in matched.items() if keys}


def _chromosome_list(options: DataOptions, labels: tuple[str, ...]) -> list[str]:
    asked: list[str] = []
    for word in split_names(options.chr):
        span = re.fullmatch(r"(?:chr)?(\d{1,4})-(?:chr)?(\d{1,4})", word)
        if span and word not in labels and int(span[1]) <= int(span[2]):
            asked += map(str, range(int(span[1]), int(span[2]) + 1))
        else:
            asked.append(word)
    return asked


def _id_column(frame: pd.DataFrame) -> list[object]:
    column = 0 if frame.shape[1] == 1 else find_column(list(map(str, frame.columns)), _ID_NAMES)
    if column is None:
        raise InputError(
            f"The table of variants has no column named {listing(_ID_NAMES)}. Pass its "
            "column of IDs."
        )
    return frame.iloc[:, column].tolist()


def _ids_in_file(path: FilePath, table: VariantTable) -> set[str]:
    """Read every word outside comments, or every cell of a line that looks like CSV."""
    words: set[str] = set()
    joined: list[tuple[str, str]] = []  # each such line's first word, and the line
    for _, line in numbered_lines(path):
        cells = (_COMMENT.sub("", line) if "#" in line else line).split()
        if cells and ("," in cells[0] or ";" in cells[0]):
            joined.append((cells[0].strip('",;'), " ".join(cells)))
        else:
            words.update(cells)
    if joined:
        # A VCF file's IDs may themselves hold semicolons.
        ids = table.variants["id"]
        whole = set(ids[ids.isin({first for first, _ in joined})])
        for first, line in joined:
            mark = " " if first in whole else "," if "," in line.split()[0] else ";"
            # A quoted cell stays whole: it may list the SNPs of a clump or a credible set.
            words.update(re.findall(rf'"[^"]*"|[^"\s{mark}]+', line))
    return {unescape_formula(word.strip('",;')) for word in words} - {""}


def listed_ids(source: IdList, table: VariantTable) -> set[str]:
    """Return the variant IDs in a file, a list or a DataFrame."""
    if isinstance(source, str | PathLike):
        ids = _ids_in_file(source, table)
    else:
        ids = set(map(str, _id_column(source) if isinstance(source, pd.DataFrame) else source))
    return ids - {"."}


def _listed(table: VariantTable, source: IdList) -> Bools:
    ids = listed_ids(source, table)
    known, labels = table.variants["id"], pd.Series(table.labels, dtype=object)
    listed: Bools = known.isin(ids).to_numpy() | labels.isin(ids).to_numpy()
    log.log(
        logging.INFO if listed.any() else logging.WARNING,
        "%s: its %s IDs name %s genotyped variants.",
        source if isinstance(source, str | PathLike) else "The list of variants",
        f"{len(ids):,}",
        f"{listed.sum():,}",
    )
    return listed
