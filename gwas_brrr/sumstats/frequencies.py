"""Compare a summary file's allele frequencies with the panel's."""

from dataclasses import replace

import numpy as np

from gwas_brrr.arrays import Bools, Floats
from gwas_brrr.variants.alleles import AlleleMatch, VariantList

FEWEST = 20  # variants, to judge a file by their share
_FAR_RARER = 0.1  # of the panel's MAF; a judgement, as is the count below which that matters
_FEW_COPIES = 100
_MAJOR = 0.6  # a judgement: the panel's frequency from which an allele is surely the major one
_MANY_MAJOR = 0.02  # a judgement: a smaller share of such alleles are stray mix-ups
_OTHER_MAF = 0.2  # as for the frequency of a known allele


def minor_frequencies(frequencies: Floats) -> Floats:
    """Fold either allele's frequencies into minor allele frequencies."""
    return 0.5 - np.abs(frequencies - 0.5)


def as_proportions(frequencies: Floats) -> Floats:
    """Read frequencies, which may be percentages; NaN for what cannot be one."""
    known = frequencies[np.isfinite(frequencies)]
    if len(known) >= FEWEST and np.mean(known > 1) > 0.5:
        frequencies = frequencies / 100 if known.max() <= 100 else frequencies * np.nan
    return np.where(np.abs(frequencies - 0.5) <= 0.5, frequencies, np.nan)


def is_folded(wanted: VariantList, match: AlleleMatch, is_called_minor: bool) -> bool:
    """Whether the frequencies are the minor allele's, whichever is the effect allele.

    They never pass a half, though the panel has many effect alleles as major ones. If it has nearly
    all so, the alleles may as well be the wrong way round.
    """
    listed = wanted.frequencies[match.found]
    if not (is_known := np.isfinite(listed)).any() or np.nanmax(wanted.frequencies) > 0.5:
        return False
    is_major = match.frequencies[is_known] > _MAJOR
    n_opposed = int(np.sum(is_major & (listed[is_known] < 1 - _MAJOR)))
    if is_called_minor:
        return n_opposed > 0
    return n_opposed > max(_MANY_MAJOR * len(is_major), 3) and not match.is_mirrored


def unfolded(wanted: VariantList, match: AlleleMatch) -> tuple[VariantList, AlleleMatch]:
    """Put minor allele frequencies on the panel's side of a half, and compare them there."""
    minor, frequencies = wanted.frequencies[match.found], wanted.frequencies.copy()
    frequencies[match.found] = np.where(match.frequencies > 0.5, 1 - minor, minor)
    chance = 5 * np.sqrt(0.125 / np.maximum(match.n_called, 1))  # five standard errors at most
    is_far = np.abs(frequencies[match.found] - match.frequencies) > np.maximum(_OTHER_MAF, chance)
    return replace(wanted, frequencies=frequencies), replace(match, is_far=is_far)


def is_far_rarer(wanted: VariantList, match: AlleleMatch) -> Bools:
    """Whether the panel's MAF, by which the tests allow for few carriers, overstates them."""
    maf, panel = minor_frequencies(np.stack((wanted.frequencies[match.found], match.frequencies)))
    return np.asarray((maf < _FAR_RARER * panel) & (2 * maf * wanted.n_samples < _FEW_COPIES))


def fst(wanted: VariantList, match: AlleleMatch) -> float:
    """Estimate Hudson's Fst between study and panel, with the alleles the closer way round."""
    p, q = wanted.frequencies[match.found], match.frequencies
    if (known := np.isfinite(p + q)).sum() < FEWEST:
        return 0.0
    p, q, n_called = p[known], q[known], match.n_called[known]
    p = np.where((p - 0.5) * (q - 0.5) < -0.04, 1 - p, p)
    by_chance = q * (1 - q) / (2 * n_called - 1) + p * (1 - p) / (2 * wanted.n_samples)
    excess = np.sum((p - q) ** 2 - by_chance) - 4 * np.sqrt(2 * by_chance @ by_chance)
    total = max(np.sum(p * (1 - q) + q * (1 - p)), 1e-9)
    return float(np.sum((p - q) ** 2 - by_chance) / total) if excess > 0 else 0.0
