"""Check cohorts against each other, and combine their z-scores at every variant."""

import logging
from dataclasses import replace

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Ints, blocks, row_squares
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.sumstats.cohorts import plain_name
from gwas_brrr.sumstats.matching import MatchedSummaries
from gwas_brrr.sumstats.meta.analysis import MetaAnalysis, normalised_weights
from gwas_brrr.sumstats.meta.cohort import Cohort
from gwas_brrr.sumstats.meta.overlap import find_overlaps
from gwas_brrr.sumstats.meta.units import common_units
from gwas_brrr.sumstats.panel import Panel

log = logging.getLogger(__name__)

_PROBED = 200  # SNPs; a judgement: enough for the median of their inbreeding
_MOST_COMPARED = 20_000  # SNPs, for units and overlap; a judgement: time against precision
_MOST_COMPARED_CELLS = 2**24  # over all cohorts and traits: 130 MB


def aligned(cohorts: list[Cohort], panel: Panel, frequencies: Floats) -> MetaAnalysis:
    """Bring the cohorts to the same traits and units, and look for shared samples."""
    names = list(dict.fromkeys(name for cohort in cohorts for name in cohort.trait_names))
    numbers = {name: number for number, name in enumerate(names)}
    columns = [np.array([numbers[name] for name in cohort.trait_names]) for cohort in cohorts]
    has_snp = np.array([cohort.has_snp for cohort in cohorts])
    most = min(_MOST_COMPARED, _MOST_COMPARED_CELLS // (len(cohorts) * len(names)))
    samples = [_spread(np.flatnonzero(own), most // len(cohorts)) for own in has_snp]
    variants = np.unique(np.hstack(samples))
    units = common_units(cohorts, columns, names, variants, frequencies, _inbred(panel, variants))
    meta = MetaAnalysis(
        cohorts, tuple(names), columns, units, frequencies, np.zeros((len(cohorts),) * 2)
    )
    is_compared = (has_snp.sum(axis=0) > 1) & (np.abs(frequencies - 0.5) < 0.5)
    if is_compared.any():
        compared = _spread(np.flatnonzero(is_compared), most)
        meta = replace(meta, overlaps=find_overlaps(meta, panel, compared))
    return meta


def combined_summaries(meta: MetaAnalysis) -> MatchedSummaries:
    """Combine the z-scores, each with the share of all cohorts' samples that it rests on."""
    names, frequencies = meta.trait_names, meta.frequencies
    has_snp = np.array([cohort.has_snp for cohort in meta.cohorts])
    seen = np.flatnonzero(has_snp.any(axis=0))
    shape, usual = (len(names), len(frequencies)), meta.sizes.sum(axis=0)
    z, percent = np.zeros(shape, dtype=np.float32), np.zeros(shape, dtype=np.uint16)
    for block in blocks(len(seen), 4 * meta.sizes.size):
        results = meta.results(rows := seen[block])
        z[:, rows] = np.sum(normalised_weights(results.information) * results.z, axis=0).T
        total = np.einsum("cjk,ck->kj", results.shares, meta.sizes) / usual[:, None]
        percent[:, rows] = np.maximum(np.rint(total), total > 0)
    summaries = MatchedSummaries(names, z, percent, usual, meta.n_samples, frequencies)
    if meta.cohorts[1:]:
        _log_cohorts(meta, summaries, has_snp)
        _warn_of_names(meta)
    for cohort in (one for one in meta.cohorts if one.whole_shares is not None):
        log.info(
            "%s is itself a meta-analysis, and does not say which cohorts lack a variant. The "
            "tests are conservative at such variants; the cohorts' own folders give more power.",
            cohort.name,
        )
    return summaries


def _inbred(panel: Panel, variants: Ints) -> float:
    """Return the genotypes' deviation over that of outbred ones, which is 1.41 for inbred lines."""
    block = panel.read(_spread(variants, _PROBED))
    if panel.samples is None or not len(block.variants):
        return 1.0
    expected = panel.size * block.means * (1 - block.means / 2)
    return float(np.sqrt(np.median(row_squares(block.values) / expected)))


def _spread(variants: Ints, most: int) -> Ints:
    """Thin the variants evenly, to at most so many, or to one."""
    return variants[:: 1 + len(variants) // max(most, 1)]


def _log_cohorts(meta: MetaAnalysis, summaries: MatchedSummaries, has_snp: Bools) -> None:
    names, is_used = meta.trait_names, summaries.is_used
    if not (n_used := int(is_used.sum())):
        raise InputError(
            f"No variant has a result for most of the cohorts' traits, {listing(names)}. Name each "
            "trait alike in all cohorts, or choose some with --pheno-name."
        )
    log.info(
        "Meta-analysis of %d cohorts by inverse variance, with fixed effects: %s trait(s) in up to "
        "%s samples, at %s variants, of which %s are in every cohort.",
        *(len(meta.cohorts), f"{len(names):,}", f"{summaries.n_samples.max():,.0f}"),
        *(f"{n_used:,}", f"{np.sum(has_snp.all(axis=0) & is_used):,}"),
    )
    if n_few := np.count_nonzero(has_snp.any(axis=0) & ~is_used):
        log.info("Dropped %s variants that half of all traits or more lack.", f"{n_few:,}")
    for cohort, own, sizes in zip(meta.cohorts, has_snp, meta.sizes, strict=True):
        lacking = [names[k] for k in np.flatnonzero(sizes == 0)]
        gaps = [f"the trait(s) {listing(lacking)}"] if lacking else []
        if n_lacking := np.count_nonzero(is_used & ~own):
            gaps.append(f"{n_lacking:,} of the variants")
        if gaps:
            log.info("%s lacks %s.", cohort.name, ", and ".join(gaps))


def _warn_of_names(meta: MetaAnalysis) -> None:
    """Warn of traits that may be the same under other names."""
    names = meta.trait_names
    for cohort, sizes in zip(meta.cohorts, meta.sizes, strict=True):
        if not np.any((sizes > 0) & (np.count_nonzero(meta.sizes, axis=0) > 1)):
            log.warning(
                "No other cohort has a trait of %s, such as %s, so none of them is combined. Name "
                "each trait alike in all cohorts; a manifest can rename them.",
                *(cohort.name, listing(cohort.trait_names, 3)),
            )
    spellings: dict[str, list[str]] = {}
    for name, count in zip(names, np.count_nonzero(meta.sizes, axis=0), strict=True):
        if count < len(meta.cohorts):
            spellings.setdefault(plain_name(name), []).append(name)
    for alike in spellings.values():
        columns = [names.index(name) for name in alike]
        if alike[1:] and np.count_nonzero(meta.sizes[:, columns], axis=1).max() == 1:
            message = "%s count as different traits. If they are one, name it alike in a manifest."
            log.warning(message, listing(alike))
