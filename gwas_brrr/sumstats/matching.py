"""Bring all traits' summary statistics together, on the variants and alleles of one panel."""

import logging
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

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
from gwas_brrr.sumstats.panel import Panel
from gwas_brrr.sumstats.quality import TraitMatcher, TraitReport
from gwas_brrr.sumstats.z_scores import USUAL
from gwas_brrr.variants.alleles import AlleleMatcher
from gwas_brrr.variants.index import all_variants

log = logging.getLogger(__name__)

_MAX_READERS = 8  # Each holds the panel's rows of one file.
_WARNINGS_OF_A_KIND = 2  # Further traits are only named, to keep the log readable.


@dataclass(frozen=True)
class MatchedSummaries:
    """All traits' results. Column j of each array is variant j of the panel."""

    trait_names: tuple[str, ...]
    z: Floats32  # (K, V) for the allele that the panel counts; 0 where there is no result
    shares: NDArray[np.uint8]  # (K, V): percent of the trait's usual sample size; 0 for no result
    n_samples: Floats  # (K,): the usual sample sizes
    most_samples: float  # of any row of any file
    frequencies: Floats  # (V,): in the panel

    @cached_property
    def n_results(self) -> Ints:
        """The number of traits that have each variant."""
        return np.asarray(sum(row > 0 for row in self.shares))  # by rows, to spare memory

    @cached_property
    def is_used(self) -> Bools:
        return 2 * self.n_results > len(self.trait_names)

    def allele_counts(self, variants: Ints) -> Floats:
        """Return the expected minor allele count in each trait's samples, (P, K)."""
        minor = 0.5 - np.abs(self.frequencies[variants, None] - 0.5)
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
    max_missing: float,
    threads: int,
) -> MatchedSummaries:
    """Match the files to the whole panel, unfiltered, so that every shard sees the same."""
    matcher = AlleleMatcher(all_variants(panel.table), panel.samples)
    # Zeros take no memory until they are written, so neither do chromosomes without results.
    shape = len(traits), len(panel.table.variants)
    z, shares = np.zeros(shape, dtype=np.float32), np.zeros(shape, dtype=np.uint8)
    match = TraitMatcher(matcher, panel.table, sample_size)

    def read(number: int) -> TraitReport:
        found = match(traits[number])
        z[number, found.rows], shares[number, found.rows] = found.z, found.shares
        return found.report

    sizes, by_kind = [], defaultdict(list)
    reports = map_threads(read, range(len(traits)), min(threads, _MAX_READERS))
    for trait, report in zip(traits, reports, strict=True):
        sizes.append((report.n_samples, report.most_samples))
        log.info("%s", report.note)
        for kind, text in report.warnings.items():
            by_kind[kind].append((trait.trait, text))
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
    matched = _without_sparse_traits(matched, max_missing)
    _log_summaries(matched)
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
    for new, old in enumerate(kept):  # In place, as a copy would double the memory.
        z[new], shares[new] = z[old], shares[old]
    names, sizes = tuple(names[trait] for trait in kept), matched.n_samples[kept]
    z, shares = z[: len(kept)], shares[: len(kept)]
    return replace(matched, trait_names=names, z=z, shares=shares, n_samples=sizes)


def _log_summaries(matched: MatchedSummaries) -> None:
    sizes = dict.fromkeys(f"{n:,.0f}" for n in (min(matched.n_samples), max(matched.n_samples)))
    log.info(
        "Using %s trait(s), of %s samples, at %s variants of the panel.",
        *(f"{len(matched.trait_names):,}", " to ".join(sizes), f"{matched.is_used.sum():,}"),
    )
    if n_few := np.count_nonzero(~matched.is_used & (matched.n_results > 0)):
        log.info("Dropped %s variants that half of the traits or more lack.", f"{n_few:,}")
    log.info("Traits: %s.", listing(matched.trait_names, 300))
