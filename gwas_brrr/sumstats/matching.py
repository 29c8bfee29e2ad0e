"""Bring all traits' summary statistics together, on the variants and alleles of one panel."""

import logging
import threading
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gwas_brrr import limits
from gwas_brrr.arrays import Bools, Floats, Floats32, Ints
from gwas_brrr.checks import listing, suggest
from gwas_brrr.cohort.matched import log_dropped_traits
from gwas_brrr.errors import InputError
from gwas_brrr.io.sumstats.manifest import TraitFiles
from gwas_brrr.options.data import DataOptions, split_names
from gwas_brrr.parallel import map_threads
from gwas_brrr.sumstats.frequencies import minor_frequencies
from gwas_brrr.sumstats.panel import Panel
from gwas_brrr.sumstats.quality import TraitMatcher, TraitReport, TraitScores
from gwas_brrr.sumstats.z_scores import USUAL
from gwas_brrr.variants.alleles import AlleleMatcher
from gwas_brrr.variants.index import VariantIndex, all_variants

log = logging.getLogger(__name__)

_MAX_READERS = 8  # Each holds the panel's rows of one file.
_N_NOTES = 20  # traits whose reading is told on the terminal and in the report: a judgement
_WARNINGS_OF_A_KIND = 2  # Further traits are only named, to keep the log readable.
_LEVEL_UNIT = 5e-4  # Two bytes then span a factor of 10^7 either way.
_ROUNDING_UNIT = 0.005  # also the least that is allowed for, as models differ in their covariates
_LARGE_GAP = 0.25  # of the variants; a judgement: more than two imputations of one panel differ by


class Information:
    """Each result's log(1 / se^2), with the most by which rounding moved it, in three bytes."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._levels, self._rounding = np.zeros(shape, np.int16), np.zeros(shape, np.uint8)
        self.has_errors = np.zeros(shape[0], dtype=bool)
        self.medians = np.zeros(shape[0])  # which the stored levels lack
        self.variances = np.zeros(shape[1])  # the largest 2 f (1 - f) in any file; 0 if unknown
        self._lock = threading.Lock()

    def add(self, trait: int, found: TraitScores) -> None:
        with self._lock:
            variances = 2 * found.frequencies * (1 - found.frequencies)
            self.variances[found.rows] = np.fmax(self.variances[found.rows], variances)
        rounding = np.maximum(np.ceil(found.rounding / _ROUNDING_UNIT), 1)
        if (is_known := np.isfinite(found.information) & (rounding < 256)).any():
            levels, rows = found.information[is_known], found.rows[is_known]
            self.medians[trait] = median = np.median(levels)
            levels = np.rint((levels - median) / _LEVEL_UNIT)
            self._levels[trait, rows] = np.clip(levels, -(2**15), 2**15 - 1)
            self._rounding[trait, rows], self.has_errors[trait] = rounding[is_known], True

    def keep(self, traits: Ints) -> None:
        self._levels, self._rounding = _kept(self._levels, traits), _kept(self._rounding, traits)
        self.has_errors, self.medians = self.has_errors[traits], self.medians[traits]

    def at(self, variants: Ints) -> tuple[Floats, Floats]:
        """Return the levels, NaN where unknown, and their rounding; each (P, K)."""
        steps = self._rounding[:, variants].T
        levels = np.where(steps > 0, self._levels[:, variants].T * _LEVEL_UNIT, np.nan)
        return levels, np.maximum(steps, 1) * _ROUNDING_UNIT


@dataclass(frozen=True)
class MatchedSummaries:
    """All traits' results. Column j of each array is variant j of the panel."""

    trait_names: tuple[str, ...]
    z: Floats32  # (K, V) for the allele that the panel counts; 0 where there is no result
    shares: NDArray[np.uint16]  # (K, V): percent of the trait's usual sample size; 0 for no result
    n_samples: Floats  # (K,): the usual sample sizes
    most_samples: float  # of any row of any file
    frequencies: Floats  # (V,): in the panel
    information: Information | None = None  # until the shares have been checked against it
    is_inferred: Bools | None = None  # (V,): whether that changed a variant's shares
    is_revised: bool = False  # whether release 0.2.0 took other results from the same files
    has_own_correlation: bool = False  # from the scan that wrote the files, so it needs no check

    @cached_property
    def n_results(self) -> Ints:
        """The number of traits that have each variant."""
        return np.asarray(sum(row > 0 for row in self.shares))  # by rows, to spare memory

    @cached_property
    def is_used(self) -> Bools:
        return 2 * self.n_results > len(self.trait_names)

    @cached_property
    def whole_shares(self) -> Floats:
        """Each trait's largest share, (K,), which is taken to be all of its samples."""
        return np.asarray(self.shares.max(axis=1), dtype=float)

    def testable(self, maf: float) -> Ints:
        """List the used variants that vary in the panel, and reach this MAF there."""
        minor = minor_frequencies(self.frequencies)
        return np.flatnonzero(self.is_used & (minor > 0) & (minor >= maf))

    def allele_counts(self, variants: Ints) -> Floats:
        """Return the expected minor allele count in each trait's samples, (P, K)."""
        minor = minor_frequencies(self.frequencies[variants, None])
        most = self.shares[:, variants].max(axis=0)[:, None] / USUAL
        return np.asarray(2 * minor * most * self.n_samples)

    def at(self, variants: Ints) -> tuple[Floats, Floats]:
        """Return the z-scores and the shares, each (P, K)."""
        return self.z[:, variants].T.astype(float), self.shares[:, variants].T.astype(float)


def chosen_traits(traits: list[TraitFiles], options: DataOptions) -> list[TraitFiles]:
    known = {one.trait: one for one in traits}
    names = split_names(options.pheno_name, known) or list(known)
    if absent := [name for name in names if name not in known]:
        raise InputError(
            f"--sumstats has no trait {absent[0]!r} (--pheno-name).{suggest(absent[0], known)} Its "
            f"traits are {listing(known)}."
        )
    if len(names) > limits.TRAITS:
        raise InputError(
            f"--sumstats has {len(names):,} traits; the limit is {limits.TRAITS:,}. Choose some "
            "with --pheno-name."
        )
    return [known[name] for name in names]


def match_summaries(
    panel: Panel,
    traits: list[TraitFiles],
    sample_size: int | None,
    options: DataOptions,
    threads: int,
    keep: Callable[[int, Ints, Floats32], None] | None = None,
) -> MatchedSummaries:
    """Match the files to the whole panel, unfiltered, so that every shard sees the same.

    ``keep`` is given each trait's number, its variants and their estimates.
    """
    index = all_variants(panel.table)
    matcher = AlleleMatcher(index, panel.samples)
    # Zeros take no memory until they are written, so neither do chromosomes without results.
    shape = len(traits), len(panel.table.variants)
    z, shares = np.zeros(shape, dtype=np.float32), np.zeros(shape, dtype=np.uint16)
    match = TraitMatcher(matcher, index, sample_size, options.min_info)
    information = Information(shape)

    def read(number: int) -> TraitReport:
        found = match(traits[number])
        z[number, found.rows], shares[number, found.rows] = found.z, found.shares
        information.add(number, found)
        if keep:
            keep(number, found.rows, found.estimates)
        return found.report

    sizes, by_kind, is_revised = [], defaultdict(list), False
    reports = map_threads(read, range(len(traits)), min(threads, _MAX_READERS))
    for trait, report in zip(traits, reports, strict=True):
        sizes.append((report.n_samples, report.most_samples))
        is_revised |= report.is_revised
        log.log(logging.INFO if len(sizes) <= _N_NOTES else logging.DEBUG, "%s", report.note)
        for kind, text in report.warnings.items():
            by_kind[kind].append((trait.trait, text))
    if (n_more := len(traits) - _N_NOTES) > 0:
        log.info("The log file says the like of %s more trait(s).", f"{n_more:,}")
    pa.default_memory_pool().release_unused()
    for found in by_kind.values():
        texts = [text for _, text in found[:_WARNINGS_OF_A_KIND]]
        if others := [name for name, _ in found[_WARNINGS_OF_A_KIND:]]:
            texts[-1] += f" The like holds for {listing(others, 20)}."
        for text in texts:
            log.warning("%s", text)
    names = tuple(one.trait for one in traits)
    usual, most = np.array(sizes).T
    matched = MatchedSummaries(names, z, shares, usual, float(most.max()), matcher.frequencies)
    matched = replace(matched, information=information, is_revised=is_revised)
    matched = _without_sparse_traits(matched, options.max_trait_missing)
    _log_summaries(matched)
    _warn_of_gaps(matched, index)
    return matched


def _without_sparse_traits(matched: MatchedSummaries, max_missing: float) -> MatchedSummaries:
    names, z, shares = matched.trait_names, matched.z, matched.shares
    if not (n_used := int(matched.is_used.sum())):
        raise InputError(
            f"No variant has a result for most of the traits {listing(names)}. If the files are "
            "one trait's chromosomes, list them under that trait in a manifest."
        )
    lacking = np.array([1 - np.count_nonzero(row[matched.is_used]) / n_used for row in shares])
    if not (is_sparse := lacking > max_missing).any():
        return matched
    reason = f"without a result for over {max_missing:.0%} of the SNPs (--max-trait-missing)"
    if is_sparse.all():
        raise InputError(f"Every trait is {reason}. Raise that limit.")
    log_dropped_traits(names, is_sparse, reason)
    kept = np.flatnonzero(~is_sparse)
    if matched.information:
        matched.information.keep(kept)
    names, sizes = tuple(names[trait] for trait in kept), matched.n_samples[kept]
    z, shares = _kept(z, kept), _kept(shares, kept)
    return replace(matched, trait_names=names, z=z, shares=shares, n_samples=sizes)


def _kept(array: NDArray[Any], rows: Ints) -> NDArray[Any]:
    """Keep these ascending rows in place, as a copy would double the memory."""
    for new, old in enumerate(rows):
        array[new] = array[old]
    return array[: len(rows)]


def _warn_of_gaps(matched: MatchedSummaries, index: VariantIndex) -> None:
    """Warn if a trait lacks much of what the others have, and name any whole chromosomes."""
    is_seen = matched.n_results > 0
    lacking = 1 - np.array([np.count_nonzero(row) for row in matched.shares]) / is_seen.sum()
    used = [np.count_nonzero(row[matched.is_used]) for row in matched.shares]
    n_lost = is_seen.sum() - min(used)  # not tested, or tested without the poorest trait
    if n_lost <= _LARGE_GAP * is_seen.sum():
        return
    poorest = int(lacking.argmax())
    absent = [
        chromosome.label
        for chromosome in index.chromosomes.values()
        if is_seen[chromosome.rows].any() and not matched.shares[poorest, chromosome.rows].any()
    ]
    cause = "Files from different arrays or imputations do that, and so does one that is cut short."
    if absent:
        cause = f"It has none on chromosome {listing(absent)}: check that its files are complete."
    log.warning(
        "Of the %s variants with a result in some trait, %s can be tested, and %s lacks %s. %s",
        *(f"{is_seen.sum():,}", f"{matched.is_used.sum():,}", matched.trait_names[poorest]),
        *(f"{lacking[poorest]:.0%}", cause),
    )


def _log_summaries(matched: MatchedSummaries) -> None:
    sizes = dict.fromkeys(f"{n:,.0f}" for n in (min(matched.n_samples), max(matched.n_samples)))
    log.info(
        "Using %s trait(s), of %s samples, at %s variants of the panel.",
        *(f"{len(matched.trait_names):,}", " to ".join(sizes), f"{matched.is_used.sum():,}"),
    )
    if n_few := np.count_nonzero(~matched.is_used & (matched.n_results > 0)):
        log.info("Dropped %s variants that half of the traits or more lack.", f"{n_few:,}")
    log.info("Traits: %s.", listing(matched.trait_names, 20))
